"""A simulation's decisions on disk, one a line, so that a killed run can take up where it was."""

import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpstorage.errors import InputError
from mpstorage.formats.result_files import plain
from mpstorage.network.arrays import Phasors
from mpstorage.operation.controller import Decision
from mpstorage.study.case import Case

NAME = "progress.jsonl"


def fingerprint(case: Case, controller: str) -> str:
    study = {key: value for key, value in case.study.given().items() if key != "feeder"}
    found = hashlib.sha256(json.dumps([plain(study), controller], sort_keys=True).encode())
    for values in (case.feeder.network.primitive.data, case.price, *case.power.values()):
        found.update(np.ascontiguousarray(values).tobytes())
    return found.hexdigest()


class Journal:
    def __init__(self, folder: Path, case: Case, controller: str) -> None:
        self._path, self._case = folder / NAME, case
        head = {"mpstorage_progress": fingerprint(case, controller)}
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
            raise self._unwritable(error) from None
        self._lines = written[:whole].splitlines()[1:]
        if not whole:
            self._append(head)

    def earlier(self) -> Iterator[Decision]:
        for number, line in enumerate(self._lines, 2):
            try:
                saved = json.loads(line)
                planned = np.array(saved["kva"], float).view(complex)
                kva = {name: planned[:, own] for name, own in self._case.columns.items()}
                yield Decision(kva, saved["steps"], saved["fallback"], saved["memory"])
            except (ValueError, LookupError, TypeError):
                raise InputError(
                    f"{self._path}, line {number}: it is damaged. Delete it and the lines after it."
                ) from None

    def add(self, decision: Decision, planned: Phasors) -> None:
        self._append(
            {
                "steps": decision.steps,
                "fallback": decision.fallback,
                "memory": dict(decision.memory),
                "kva": planned.view(float).tolist(),
            }
        )

    def finish(self) -> None:
        self._path.unlink(missing_ok=True)

    def _append(self, entry: dict[str, Any]) -> None:
        try:
            with self._path.open("ab") as file:
                file.write(f"{json.dumps(entry)}\n".encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"{self._path}: cannot be written ({error.strerror}). Free some space and run again; "
            "the run will resume."
        )
