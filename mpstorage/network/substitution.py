"""Forward and back substitution for many right-hand sides, three times as fast as SuperLU's.

SciPy's kernel for Y += A·X goes through the rows in order. With X and Y the same array and A
strictly lower triangular, it substitutes. That kernel is not public, so it is tried first.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Phasors, Sparse, applied

TOGETHER = 16  # right-hand sides; SuperLU slows down with more


def solved(factors: Sparse, right: Phasors) -> Phasors:
    """By SuperLU, for vectors on the last axis."""
    rows = right.reshape(-1, right.shape[-1])
    found = np.empty(rows.shape, complex)
    for i in range(0, len(rows), TOGETHER):
        found[i : i + TOGETHER] = factors.solve(rows[i : i + TOGETHER].T).T
    return found.reshape(right.shape)


def through(
    outputs: Sparse, factors: Sparse, inputs: Sparse, dtype: type
) -> Callable[[Phasors], Phasors]:
    """Multiplies vectors on the last axis by outputs·(L·U)⁻¹·inputs."""
    if not _kernel_substitutes():
        return lambda right: applied(outputs, solved(factors, applied(inputs, right))).astype(dtype)
    # One array holds the inputs, L's solution, U's solution from last to first, and the outputs.
    size, first = inputs.shape
    forward, back = first + np.arange(size), first + 2 * size - 1 - np.arange(size)
    last, pivots = first + 2 * size, factors.U.diagonal()
    into, lower = sparse.coo_array(inputs), sparse.tril(factors.L, -1)
    upper, out = sparse.triu(factors.U, 1), sparse.coo_array(outputs)
    values, rows, columns = map(
        np.concatenate,
        zip(
            (into.data, forward[factors.perm_r[into.row]], into.col),
            (-lower.data, forward[lower.row], forward[lower.col]),
            (1 / pivots, back, forward),
            (-upper.data / pivots[upper.row], back[upper.row], back[upper.col]),
            (out.data, last + out.row, back[factors.perm_c[out.col]]),
        ),
    )
    total = last + outputs.shape[0]
    places = rows.astype(np.int32), columns.astype(np.int32)
    matrix = sparse.csr_array((values.astype(dtype), places), shape=(total, total))

    def multiply(vectors: Phasors) -> Phasors:
        work = np.empty((total, math.prod(vectors.shape[:-1])), dtype)
        work[:first], work[first:] = vectors.reshape(work.shape[1], first).T, 0
        _substitute(matrix, work)
        return np.ascontiguousarray(work[last:].T).reshape(*vectors.shape[:-1], total - last)

    return multiply


def _substitute(matrix: Sparse, work: Phasors) -> None:
    flat = work.reshape(-1)
    sparse._sparsetools.csr_matvecs(
        *matrix.shape, work.shape[1], matrix.indptr, matrix.indices, matrix.data, flat, flat
    )


@cache
def _kernel_substitutes() -> bool:
    work = np.ones((64, 3), complex)
    try:
        _substitute(sparse.eye_array(64, k=-1, dtype=complex, format="csr"), work)
    except (AttributeError, TypeError, ValueError):
        return False
    return bool((np.arange(1, 65) == work.T).all())
