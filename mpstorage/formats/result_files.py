"""The files of a saved result."""

import json
import os
import re
import zipfile
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpstorage.errors import InputError
from mpstorage.formats.folder import PRODUCER, SUMMARY, recover, replace_result
from mpstorage.formats.opendss.syntax import quoted
from mpstorage.formats.pandapower.files import net_text
from mpstorage.formats.result import TABLES, Result
from mpstorage.formats.tabular.export import script_text
from mpstorage.formats.tabular.feeder import TabularFeeder
from mpstorage.study.certificate import Certificate
from mpstorage.study.feeder import Feeder
from mpstorage.study.fields import Section
from mpstorage.study.schema import Study
from mpstorage.study.validation import LiveRun, Validation

FORMAT_VERSION = 1
FILES = [
    SUMMARY,
    *(f"{name}.csv" for name in TABLES),
    "prices.csv",
    "voltages.npz",
    "study.json",
    "schedule.dss",
]
SAVED_NET, SAVED_CIRCUIT = "network.json", "network.dss"
_NO_SCRIPT = "! OpenDSS cannot express this network, so there is nothing to replay."
_IN_SUMMARY = (
    *("status", "cost", "cost_without_storage", "cost_parts", "objective", "method", "rounds"),
    *("initial_kwh", "operations_without_storage", "own_control", "notes", "fallback_steps"),
)
_TEXT_COLUMNS = ("storage", "phase", "device", "element", "limit", "run", "kind", "unit", "place")
_LIKE_FORMULA = re.compile(r"['=+\-@\t\r]")  # a spreadsheet would evaluate it, or drop the quote
_SCRIPT_HEAD = (
    "! Replays an mpstorage schedule: the feeder's own script, then one solve per step.\n"
)


def network_files(feeder: Feeder) -> dict[str, str]:
    """What a result keeps of a network that has no OpenDSS script, or no file at all."""
    found = {}
    if isinstance(feeder, TabularFeeder) and feeder.in_memory:
        found[SAVED_NET] = net_text(feeder.tables)
    if isinstance(feeder, TabularFeeder) and feeder.circuit is not None:
        found[SAVED_CIRCUIT] = script_text(feeder)
    return found


def save(result: Result, folder: Path) -> Path:
    replace_result(
        folder, [*FILES, *result._network_files], lambda stage: _write(result, stage, folder)
    )
    return folder


def _write(result: Result, stage: Path, folder: Path) -> None:
    for name, table in result._tables().items():
        texts = {key: table[key].map(_as_text) for key in _TEXT_COLUMNS if key in table}
        table.assign(**texts).to_csv(stage / f"{name}.csv", index=False, encoding="utf-8")
    with (stage / "prices.csv").open("w", encoding="utf-8", newline="") as file:
        pd.DataFrame(columns=["step", *map(_as_text, result.prices.columns)]).to_csv(
            file, index=False, lineterminator="\n"
        )
        np.savetxt(file, np.column_stack([result.prices.index, result.prices]), "%.8g", ",")
    np.savez(
        stage / "voltages.npz",
        node=np.array(result.voltages.columns, str),
        pu=result.voltages.to_numpy(),
    )

    feeder = result.study.feeder
    path = _relative(feeder.path if isinstance(feeder, Feeder) else feeder, folder)
    own = result._network_files
    for name, text in own.items():
        (stage / name).write_text(text, encoding="utf-8")
    _write_json(
        stage / "study.json",
        result.study.given() | {"feeder": SAVED_NET if SAVED_NET in own else path},
    )
    start = (
        f"Redirect {quoted(SAVED_CIRCUIT if SAVED_CIRCUIT in own else path)}"
        if result._commands
        else _NO_SCRIPT
    )
    (stage / "schedule.dss").write_text(
        f"{_SCRIPT_HEAD}{start}\n{result._commands}", encoding="utf-8"
    )
    verdict = result.validation
    summary = {"producer": PRODUCER, "format_version": FORMAT_VERSION}
    summary |= {key: getattr(result, key) for key in _IN_SUMMARY} | {
        "formulation": result.study.formulation,
        "saving": result.saving,
        "certificate": result.certificate,
        "validation": verdict or {"passed": None, "max_voltage_error_pu": None},
        "seconds": result.seconds | {"validate": verdict and verdict.seconds},
        "files": [*FILES, *own],
    }
    _write_json(stage / SUMMARY, summary)


def _relative(path: Path, folder: Path) -> str:
    """So that a project's folder can move as a whole."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _as_text(name: str) -> str:
    return "'" + name if _LIKE_FORMULA.match(name) else name


def plain(value: Any) -> Any:
    if isinstance(value, Section):
        return plain(value.given())
    if isinstance(value, Validation | LiveRun | Certificate):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("index"))
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(plain(content), indent=1) + "\n", encoding="utf-8")


def load_result(folder: str | Path, feeder: str | Path | None = None) -> Result:
    """Read a saved result. `feeder` says where its feeder file is now, if that has moved."""
    folder, reading = Path(folder), [SUMMARY]

    def file(name: str) -> Path:
        reading[0] = name
        return folder / name

    try:
        if not file(SUMMARY).exists():
            recover(folder)
        summary = json.loads(file(SUMMARY).read_text(encoding="utf-8-sig"))
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder}: the result has format version {summary['format_version']}, and this "
                f"release reads up to {FORMAT_VERSION}. Upgrade mpstorage."
            )
        parts: dict[str, Any] = {key: summary[key] for key in _IN_SUMMARY} | {
            "notes": tuple(summary["notes"]),
            "fallback_steps": tuple(summary["fallback_steps"]),
            "certificate": (bound := summary["certificate"])
            and Certificate(**bound | {"conditions": tuple(bound["conditions"])}),
            "validation": _validation(summary["validation"]),
            "seconds": {key: summary["seconds"][key] for key in ("import", "solve")},
        }
        parts |= {name: _table(file(f"{name}.csv")) for name in TABLES}
        prices = pd.read_csv(file("prices.csv"), index_col="step", encoding="utf-8-sig").astype(
            float
        )
        with np.load(file("voltages.npz")) as saved:
            voltages = pd.DataFrame(saved["pu"], columns=saved["node"].tolist()).rename_axis("step")
        commands = file("schedule.dss").read_text(encoding="utf-8-sig").split("\n", 2)[2]
        parts["_network_files"] = {
            name: file(name).read_text(encoding="utf-8-sig")
            for name in (SAVED_NET, SAVED_CIRCUIT)
            if name in summary["files"]
        }
        study = json.loads(file("study.json").read_text(encoding="utf-8-sig"))
        study["feeder"] = (folder / study["feeder"] if feeder is None else Path(feeder)).resolve()
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        cause = error.strerror if isinstance(error, OSError) else f"{type(error).__name__}: {error}"
        raise InputError(
            f"{folder / reading[0]}: not part of a whole mpstorage result ({cause}). Name the "
            "folder that a run wrote, or run the study again."
        ) from None
    prices = prices.rename(columns=lambda name: name.removeprefix("'"))
    return Result(
        study=Study(**study), voltages=voltages, prices=prices, _commands=commands, **parts
    )


def _table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str),
        keep_default_na=False,
        float_precision="round_trip",
        encoding="utf-8-sig",
    )
    texts = {key: table[key].str.removeprefix("'") for key in _TEXT_COLUMNS if key in table}
    return table.assign(**texts)


def _validation(saved: dict[str, Any]) -> Validation | None:
    if saved["passed"] is None:
        return None

    def frame(rows: dict[str, Any], name: str) -> pd.DataFrame:
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(name)

    live = saved["live"] and LiveRun(
        **saved["live"] | {"limits": frame(saved["live"]["limits"], "limit")}
    )
    parts: dict[str, Any] = (
        saved
        | {key: tuple(saved[key]) for key in ("failures", "notes")}
        | {
            "errors": frame(saved["errors"], "check"),
            "limits": frame(saved["limits"], "limit"),
            "live": live,
        }
    )
    return Validation(**parts)
