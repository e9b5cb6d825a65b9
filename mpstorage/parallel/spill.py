"""Arrays by step and node that are too large for memory, and so are mapped from a file.

A page of such an array counts as the process's memory once it is touched, so whoever goes through
one does so by `read_steps` and `write_steps`, which hand the pages back.
"""

import codecs
import math
import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpstorage.errors import InputError

IN_MEMORY_BYTES = 64_000_000
Text = NDArray[np.uint8]  # in UTF-8


def by_steps(steps: int, columns: int, kind: Any) -> NDArray[Any]:
    """Zeros. The file, if there is one, goes when the array does."""
    size = math.prod((steps, columns, np.dtype(kind).itemsize))
    if size <= IN_MEMORY_BYTES:
        return np.zeros((steps, columns), kind)
    try:
        with tempfile.TemporaryFile(prefix="mpstorage-") as file:
            if hasattr(os, "posix_fallocate"):  # a full disk would otherwise kill the process later
                os.posix_fallocate(file.fileno(), 0, size)
            return np.memmap(file, kind, "w+", shape=(steps, columns))
    except OSError as error:
        raise _no_room(size, error) from None


def _no_room(size: int, error: OSError) -> InputError:
    return InputError(
        f"{tempfile.gettempdir()}: it cannot take {size / 1e9:.1f} GB of working data "
        f"({error.strerror}). Free some space, or name another folder in the variable TMPDIR."
    )


def text_of(parts: Iterable[str]) -> Text:
    """A text that may be as long, such as a script that sets every load at every step."""
    encoded, first = (part.encode() for part in parts), bytearray()
    while len(first) <= IN_MEMORY_BYTES:
        if (data := next(encoded, None)) is None:
            return np.frombuffer(first, np.uint8)
        first += data
    size = 0
    try:
        with tempfile.TemporaryFile(prefix="mpstorage-") as file:
            for data in chain([bytes(first)], encoded):
                size += file.write(data)
            file.flush()
            return np.memmap(file, np.uint8, "r")
    except OSError as error:
        raise _no_room(max(size, len(first)), error) from None


def read_text(text: Text) -> Iterator[str]:
    runs = (range(first, first + 2**22) for first in range(0, len(text), 2**22))
    return codecs.iterdecode((read_steps(text, run).tobytes() for run in runs), "utf-8")


def read_steps(array: NDArray[Any], steps: range) -> NDArray[Any]:
    values = np.array(array[steps.start : steps.stop])
    _release(array)
    return values


def write_steps(array: NDArray[Any], steps: range, values: NDArray[Any]) -> None:
    array[steps.start : steps.stop] = values
    _release(array)


def _release(array: Any) -> None:
    """Windows has no such call, and trims a process's pages by itself."""
    while isinstance(array, np.ndarray) and getattr(array, "mode", "") != "c":
        array = array.base
    if isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
