"""Importing a feeder file of any kind we read."""

from pathlib import Path

from mpstorage.errors import InputError
from mpstorage.formats.opendss.importer import from_opendss
from mpstorage.formats.text import locate
from mpstorage.study.feeder import Feeder

_OTHER_KINDS = (".toml", ".json", ".m", ".p", ".pkl", ".pickle", ".csv", ".xlsx")


def feeder_file(name: str | Path) -> Path:
    path = locate(name)
    if path.suffix.lower() in _OTHER_KINDS:
        raise InputError(
            f"{path}: this is not an OpenDSS script. Name the feeder's master .dss file."
        )
    return path


def read_feeder_file(name: str | Path) -> Feeder:
    return from_opendss(feeder_file(name))
