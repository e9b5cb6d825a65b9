"""LDLᵀ factors of the condensed Newton matrix by QDLDL, for steps with few set-points."""

import numpy as np
import qdldl
from scipy import sparse

from mpstorage.network.arrays import Indices, Reals
from mpstorage.solvers.backends.condensed import Dense, Pattern


class SparseLdl:
    def __init__(self, pattern: Pattern) -> None:
        self._variables, size = pattern.variables, len(pattern.variables)
        number = np.zeros(pattern.variables.max() + 1, np.int64)
        number[pattern.variables] = np.arange(size)
        points, (above, below) = number[pattern.columns], np.triu_indices(pattern.columns.shape[1])
        parts = (
            (points[:, above], points[:, below]),
            (number[pattern.border, None], points[pattern.border_step]),
            (number[pattern.row], number[pattern.column]),
        )
        keys = [(np.maximum(*part) * size + np.minimum(*part)).ravel() for part in parts]
        entries, slot = np.unique(np.concatenate(keys), return_inverse=True)
        squares = np.empty((*points.shape, points.shape[1]), int)
        squares[:, above, below] = slot[: len(keys[0])].reshape(len(points), -1)
        squares[:, below, above] = squares[:, above, below]
        self._slot = np.append(squares, slot[len(keys[0]) :])
        starts = np.searchsorted(entries, np.arange(size + 1) * size)
        self._diagonal = starts[1:] - 1
        self._upper = sparse.csc_matrix((np.zeros(len(entries)), entries % size, starts))
        self._upper.data[self._diagonal] = 1  # any matrix that has factors will fix the ordering
        self._solver = qdldl.Solver(self._upper, upper=True)

    def factorise(self, scattered: Reals, dense: Dense) -> Indices:
        """Returns the variables whose pivots are not positive."""
        squares, borders = zip(*dense)
        terms = np.concatenate([*squares, *borders, scattered], axis=None)
        self._upper.data = np.bincount(self._slot, terms)
        self._upper.data[self._diagonal] *= 2
        self._solver.update(self._upper, upper=True)
        _, pivots, order = self._solver.factors()
        return self._variables[order[~(pivots > 0)]]

    def solve(self, x: Reals) -> None:
        x[self._variables] = self._solver.solve(x[self._variables])
