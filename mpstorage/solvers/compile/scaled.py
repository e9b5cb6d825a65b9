"""A program's rows in variables of size one, each row divided by its largest coefficient."""

import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Reals, Sparse
from mpstorage.solvers.compile.program import Rows


class ScaledRows:
    """The methods cover the quadratic part; `rest` holds whatever is not quadratic."""

    def __init__(
        self, rows: Rows, linear: Sparse, constant: Reals, size: Reals, scale: Reals | None = None
    ) -> None:
        self.rest = rows.rest
        linear = (linear @ sparse.diags_array(size)).tocsr()
        self.row, self.one, self.other, weights = rows.products()
        weights = weights * size[self.one] * size[self.other]
        if scale is None:
            scale = (
                abs(linear).max(axis=1).toarray().ravel()
                if linear.nnz
                else np.zeros(linear.shape[0])
            )
            np.maximum.at(scale, self.row, np.abs(weights))
            scale[scale == 0] = 1.0
        self.scale: Reals = scale
        self.linear = (sparse.diags_array(1 / scale) @ linear).tocsr()
        self.constant, self.weights = constant / scale, weights / scale[self.row]

    def products(self, x: Reals) -> Reals:
        return np.bincount(self.row, self.weights * x[self.one] * x[self.other], len(self.scale))

    def values(self, x: Reals) -> Reals:
        return self.linear @ x + self.constant + self.products(x)

    def _by_variable(self, values: Reals) -> Sparse:
        places = np.tile(self.row, 2), np.append(self.one, self.other)
        return sparse.csr_array((values, places), shape=self.linear.shape)

    def hessian(self, multipliers: Reals) -> Sparse:
        places = np.append(self.one, self.other), np.append(self.other, self.one)
        width = self.linear.shape[1]
        return sparse.csr_array(
            (np.tile(self.weights * multipliers[self.row], 2), places), shape=(width, width)
        )

    def pattern(self) -> Sparse:
        """(rows, variables) positive where a row depends on a variable."""
        return abs(self.linear) + self._by_variable(np.ones(2 * len(self.row)))


class Jacobian:
    """The derivatives of quadratic rows, on a pattern that is the same at every point."""

    def __init__(self, rows: ScaledRows) -> None:
        linear, (count, width) = rows.linear.tocoo(), rows.linear.shape
        row = np.concatenate([linear.row, rows.row, rows.row]).astype(np.int64)
        column = np.concatenate([linear.col, rows.one, rows.other])
        entries, slot = np.unique(row * width + column, return_inverse=True)
        starts = np.searchsorted(entries, np.arange(count + 1) * width)
        self.pattern = sparse.csr_array(
            (np.ones(len(entries)), entries % width, starts), shape=(count, width)
        )
        self._constant = np.bincount(slot[: linear.nnz], linear.data, len(entries))
        self._varying = sparse.csr_array(
            (np.tile(rows.weights, 2), (slot[linear.nnz :], np.append(rows.other, rows.one))),
            shape=(len(entries), width),
        )

    def at(self, x: Reals, free: Reals) -> Sparse:
        """With zeros for the variables that are not `free`."""
        pattern = self.pattern
        values = (self._constant + self._varying @ x) * free[pattern.indices]
        return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
