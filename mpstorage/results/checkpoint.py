"""Work done so far, so that a killed run can take up where it was."""

import hashlib
import json
import os
import pickle
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

from mpstorage.bundled import VERSION
from mpstorage.errors import InfeasibleError, InputError, PowerFlowError
from mpstorage.feeder.interface import Feeder
from mpstorage.results.saved import plain
from mpstorage.study.schema import Study

NAME, WINDOWS = "progress.jsonl", ".windows-in-progress"
_ARRAYS = ("_reconstruct", "_frombuffer", "scalar", "ndarray", "dtype")
Entry = TypeVar("Entry")


def feeder_fingerprint(feeder: Feeder) -> str:
    return hashlib.sha256(ascii(feeder.content()).encode()).hexdigest()


def fingerprint(study: Study, *more: object) -> str:
    """Of a settled study without its feeder."""
    keys = {key: value for key, value in study.given().items() if key != "feeder"}
    return hashlib.sha256(json.dumps(plain([keys, *more]), sort_keys=True).encode()).hexdigest()


class ProgressFile:
    """One entry a line."""

    def __init__(self, folder: Path, of: str) -> None:
        self._path, head = folder / NAME, {"mpstorage_progress": of}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            written = self._path.read_bytes() if self._path.exists() else b""
            first = f"{json.dumps(head)}\n".encode()
            if not (written.startswith(first) or first.startswith(written)):
                raise InputError(
                    f"{self._path}: it is not the progress of this study. "
                    "Choose another folder, or delete that file to start afresh."
                )
            whole = written.rfind(b"\n") + 1  # a kill may have cut the last line short
            if written:
                os.truncate(self._path, whole)
        except OSError as error:
            raise _unwritable(self._path, error) from None
        self._lines = written[:whole].splitlines()[1:]
        if not whole:
            self.append(head)

    def earlier(self, read: Callable[[dict[str, Any]], Entry]) -> Iterator[Entry]:
        for number, line in enumerate(self._lines, 2):
            try:
                yield read(json.loads(line))
            except (ValueError, LookupError, TypeError):
                raise InputError(
                    f"{self._path}, line {number}: it is damaged. Delete it and the lines after it."
                ) from None

    def append(self, entry: dict[str, Any]) -> None:
        try:
            with self._path.open("ab") as file:
                file.write(f"{json.dumps(entry)}\n".encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise _unwritable(self._path, error) from None

    def finish(self) -> None:
        self._path.unlink(missing_ok=True)


class Checkpoints:
    """Solved windows, a file each. In a result's folder they outlast a run that is cut off;
    without one they lie in a temporary folder, only to spare memory.
    """

    def __init__(self, folder: Path | None = None, study: Study | None = None) -> None:
        self._parent, self._study = folder, study
        self._made_parent = folder is not None and not folder.exists()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        ended = kind is None or issubclass(kind, InfeasibleError | PowerFlowError)
        if "_folder" in vars(self) and (ended or self._parent is None):
            shutil.rmtree(self._folder if self._parent is None else self._folder.parent, True)
            with suppress(OSError):  # it stays if a result was written
                if self._parent is not None and self._made_parent:
                    self._parent.rmdir()

    @cached_property
    def _folder(self) -> Path:
        """Named after the study, the feeder and our version. Any other's windows are dropped."""
        if self._parent is None or self._study is None:
            return Path(tempfile.mkdtemp(prefix="mpstorage-"))
        name = fingerprint(self._study, feeder_fingerprint(self._study.feeder), VERSION)[:16]
        for other in (self._parent / WINDOWS).glob("*"):
            if other.name != name:
                shutil.rmtree(other, ignore_errors=True)
        return self._parent / WINDOWS / name

    def put(self, key: str, value: object) -> None:
        path = self._folder / key
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with (unfinished := path.with_suffix(".part")).open("wb") as file:
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
            unfinished.replace(path)
        except OSError as error:
            raise _unwritable(path, error) from None

    def get(self, key: str, kinds: Sequence[type]) -> Any:
        """None if it is missing or damaged. It may hold arrays and these classes, and no code."""

        class Unpickler(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                ours = any((module, name) == (kind.__module__, kind.__name__) for kind in kinds)
                if ours or (module.partition(".")[0] == "numpy" and name in _ARRAYS):
                    return super().find_class(module, name)
                raise pickle.UnpicklingError(name)

        with suppress(Exception), (self._folder / key).open("rb") as file:
            return Unpickler(file).load()
        return None

    def forget(self, key: str) -> None:
        (self._folder / key).unlink(missing_ok=True)


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path}: cannot be written ({error.strerror}). Free some space and run again; "
        "the run will resume."
    )
