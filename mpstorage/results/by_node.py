"""The files of a result's voltages and prices, which are written and read piece by piece.

Format 1 has an archive and a table. Format 2, for more steps times nodes than those can bear, has
plain NumPy files that are mapped into memory rather than read.
"""

import json
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy
from numpy.typing import NDArray

from mpstorage.parallel.spill import by_steps, read_steps, write_steps
from mpstorage.results.saved import as_text, write_json

MOST_NODE_STEPS = 30_000_000  # in format 1
AT_ONCE = 400_000  # values
COLUMNS = "column_names.json"
BY_NODE = {1: ["prices.csv", "voltages.npz"], 2: ["prices.npy", "voltages.npy", COLUMNS]}
_KINDS = {"voltages": np.complex128, "prices": np.float32}
Frames = dict[str, pd.DataFrame]  # voltages and prices, by those names


def format_version(voltages: pd.DataFrame) -> int:
    return 1 if voltages.size <= MOST_NODE_STEPS else 2


def _runs(steps: int, columns: int) -> Iterator[range]:
    size = 1 + AT_ONCE // (columns + 1)
    return (range(first, min(first + size, steps)) for first in range(0, steps, size))


def _write_array(file: IO[bytes], values: NDArray[Any], kind: Any) -> None:
    header = {"descr": np.dtype(kind).str, "fortran_order": False, "shape": values.shape}
    npy.write_array_header_1_0(file, header)
    for steps in _runs(*values.shape):
        file.write(read_steps(values, steps).astype(kind, copy=False).tobytes())


def _read_array(file: IO[bytes]) -> NDArray[Any]:
    npy.read_magic(file)
    shape, by_column, kind = npy.read_array_header_1_0(file)
    steps, columns = shape[::-1] if by_column else shape
    values = by_steps(steps, columns, complex)
    for run in _runs(steps, columns):
        data = file.read(len(run) * columns * kind.itemsize)
        write_steps(values, run, np.frombuffer(data, kind).reshape(len(run), columns))
    return values.T if by_column else values


def write_by_node(frames: Frames, stage: Path, folder: Path) -> None:
    """In `stage`. A file that is unchanged in `folder` is left empty."""
    if format_version(frames["voltages"]) == 2:
        write_json(stage / COLUMNS, {name: [*frame.columns] for name, frame in frames.items()})
        for name, frame in frames.items():
            with (stage / f"{name}.npy").open("wb") as file:
                if f"{name}.npy" not in unchanged(frames, folder):
                    _write_array(file, frame.to_numpy(), _KINDS[name])
        return
    voltages, prices = frames["voltages"], frames["prices"]
    with (stage / "prices.csv").open("w", encoding="utf-8", newline="") as text:
        names = ["step", *map(as_text, prices.columns)]
        pd.DataFrame(columns=names).to_csv(text, index=False, lineterminator="\n")
        values = prices.to_numpy()
        for steps in _runs(*values.shape):
            np.savetxt(text, np.column_stack([steps, read_steps(values, steps)]), "%.8g", ",")
    with zipfile.ZipFile(stage / "voltages.npz", "w") as archive:
        with archive.open("node.npy", "w", force_zip64=True) as member:
            npy.write_array(member, np.array(voltages.columns, str))
        with archive.open("pu.npy", "w", force_zip64=True) as member:
            _write_array(member, voltages.to_numpy(), _KINDS["voltages"])


def read_by_node(version: int, file: Callable[[str], Path], steps: int) -> Frames:
    def frame(values: NDArray[Any], columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="step"), columns, copy=False)

    if version == 2:
        names = json.loads(file(COLUMNS).read_text(encoding="utf-8-sig"))
        names = {name: names[name] for name in _KINDS}
        return {name: frame(_mapped(file(f"{name}.npy")), names[name]) for name in _KINDS}
    prices = frame(*_read_prices(file("prices.csv"), steps))
    with (
        zipfile.ZipFile(file("voltages.npz")) as archive,
        archive.open("node.npy") as nodes,
        archive.open("pu.npy") as pu,
    ):
        voltages = frame(_read_array(pu), npy.read_array(nodes).tolist())
    return {"voltages": voltages, "prices": prices}


def _read_prices(path: Path, steps: int) -> tuple[NDArray[Any], list[str]]:
    how: dict[str, Any] = {"index_col": "step", "encoding": "utf-8-sig"}
    names = [name.removeprefix("'") for name in pd.read_csv(path, nrows=0, **how).columns]
    values, done = by_steps(steps, len(names), float), 0
    with pd.read_csv(path, chunksize=1 + 5 * AT_ONCE // (len(names) + 1), **how) as chunks:
        for chunk in chunks:
            write_steps(values, range(done, done := done + len(chunk)), chunk.to_numpy(float))
    return values[:done], names


def _mapped(path: Path) -> NDArray[Any]:
    values: Any = npy.open_memmap(path, "r")
    values.of_file = path.stat()
    return values


def unchanged(frames: Frames, folder: Path) -> list[str]:
    """The files in the folder from which these are mapped. Windows lets nobody replace them."""
    found = []
    for name, frame in frames.items() if format_version(frames["voltages"]) == 2 else ():
        whole: Any = (values := frame.to_numpy())
        while whole is not None and not hasattr(whole, "of_file"):
            whole = getattr(whole, "base", None)
        if (
            whole is not None
            and values.shape == whole.shape
            and (not values.size or values.strides == whole.strides)
            and (path := folder / f"{name}.npy").is_file()
            and os.path.samestat(whole.of_file, path.stat())
        ):
            found.append(path.name)
    return found
