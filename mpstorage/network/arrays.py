"""Names for array types, and work on many vectors at once."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Reals: TypeAlias = NDArray[Any]
Phasors: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a scipy.sparse array

BATCH = 25_000  # numbers in one array


def applied(matrix: Sparse, vectors: Phasors) -> Phasors:
    """The matrix times each vector on the last axis."""
    *others, size = vectors.shape
    found = matrix @ vectors.reshape(math.prod(others), size).T
    return np.ascontiguousarray(found.T).reshape(*others, matrix.shape[0])


def batches(items: Indices, numbers: int, least: int = 6) -> list[Indices]:
    """Runs of items, with that many numbers each, that stay within the processor's cache.

    Sparse products are slow on few vectors, so about `least` items go together whatever their size.
    """
    count = math.ceil(len(items) / max(least, BATCH // max(numbers, 1)))
    return np.array_split(items, count) if count else []
