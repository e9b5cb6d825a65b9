"""Replacing a result in a folder, all or nothing, beside files that are not ours.

New files are written to a hidden folder first. The earlier ones then move out of the way, and
the new ones move in, with the summary leaving first and arriving last. A folder with a summary
is therefore whole, and one without it can be rolled back, even after the process was killed.
"""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path

from mpstorage.errors import InputError, some

SUMMARY = "summary.json"
PRODUCER = "mpstorage"
_STAGE = ".mpstorage-"
_OURS = re.compile(r"(\w[\w-]*/)?\w[\w.-]*")  # a file in the folder, or one folder down


def _listed(summary: Path) -> list[str]:
    """The files of the result that this is the summary of; none if it is anything else."""
    try:
        content = json.loads(summary.read_text(encoding="utf-8-sig"))
        names = content["files"] if content["producer"] == PRODUCER else []
        return [name for name in names if _OURS.fullmatch(name)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _move(name: str, source: Path, target: Path) -> None:
    """A subfolder is made when it is needed, and removed once it is empty."""
    (target / name).parent.mkdir(exist_ok=True)
    (source / name).replace(target / name)
    if "/" in name:
        with suppress(OSError):
            (source / name).parent.rmdir()


def recover(folder: Path) -> None:
    """Undo a replacement that was cut off half way."""
    for stage in (old.parent for old in folder.glob(f"{_STAGE}*/old")):
        for name in _listed(stage / "new" / SUMMARY):
            if not (stage / "new" / name).exists():
                _move(name, folder, stage / "new")
        if (stage / "new" / SUMMARY).exists():
            old = stage / "old"
            names = [path.relative_to(old).as_posix() for path in old.rglob("*") if path.is_file()]
            for name in sorted(names, key=lambda name: name == SUMMARY):
                _move(name, old, folder)
        shutil.rmtree(stage, ignore_errors=True)


def check_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder in which these files could not be written, or would replace someone's own."""
    try:
        nearest = next(
            path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)
        )
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            cause = "is not writable" if nearest.is_dir() else "is a file, not a folder"
            raise InputError(f"{nearest}: it {cause}. Choose another folder for the results.")
        recover(folder)
        earlier = _listed(folder / SUMMARY)
        foreign = [
            name
            for name in names
            if os.path.lexists(folder / name)
            and (name not in earlier or not (folder / name).is_file())
        ]
    except OSError as error:
        raise _unwritable(folder, error) from None
    if foreign:
        raise InputError(
            f"{folder}: it holds {some(foreign)}, which no earlier result wrote. Choose another "
            "folder for the results, or move those files."
        )


def replace_result(
    folder: Path, names: list[str], write: Callable[[Path], None], kept: Collection[str] = ()
) -> None:
    """`write` puts the named files, the summary among them, in the folder it is given.

    The earlier files that are `kept` stay where they are, whatever it writes under their names.
    """
    check_free(folder, names)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=_STAGE, dir=folder))
        try:
            (new := stage / "new").mkdir()
            write(new)
            for name in names:
                with (new / name).open("rb+") as file:
                    os.fsync(file.fileno())
            (old := stage / "old").mkdir()
            for name in sorted(_listed(folder / SUMMARY), key=lambda name: name != SUMMARY):
                if (folder / name).is_file() and name not in kept:
                    _move(name, folder, old)
            for name in sorted(names, key=lambda name: name == SUMMARY):
                if name not in kept:
                    _move(name, new, folder)
        finally:
            recover(folder)
            shutil.rmtree(stage, ignore_errors=True)
    except OSError as error:
        raise _unwritable(folder, error) from None


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"{folder}: the results cannot be written ({error.strerror or error}); an earlier result "
        "there is untouched. Free some space, close its files in other programs, or choose "
        "another folder."
    )
