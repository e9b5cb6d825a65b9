"""Cholesky factors of the condensed Newton matrix, by frontal elimination over the steps.

Within a step the set-points are densely coupled through the network. Between steps only a few
variables carry over, such as stored energy. The elimination keeps one dense front, holding what is
alive at that step, and so takes time in proportion to the number of steps.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from mpstorage.network.arrays import Indices, Reals
from mpstorage.solvers.backends.condensed import Dense, Pattern


@dataclass(frozen=True, eq=False)
class _Front:
    """Its variables are in this order: those eliminated here, then those carried on."""

    eliminated: Indices
    carried: Indices
    square: tuple[Any, ...]  # where the set-points' square lies in the front
    bordered: tuple[Any, ...]  # where its borders lie
    inherited: tuple[Any, ...]  # where what the last front carried on lies
    scattered: Indices  # among all scattered entries
    places: Indices  # of those, in the flattened front
    lower: Reals  # its Cholesky factor, written in place
    beyond: Reals  # (carried, eliminated) the rows of the factor below that


class Frontal:
    def __init__(self, pattern: Pattern, first: Indices, last: Indices) -> None:
        """Each variable is alive from its `first` step to its `last`."""
        self._variables, columns = pattern.variables, pattern.columns
        lives = np.zeros(len(first), int)
        lives[pattern.variables] = (last - first + 1)[pattern.variables]
        start = np.cumsum(lives) - lives - first  # + step: an index into `position`
        variable = np.repeat(np.arange(len(first)), lives)
        stage = np.arange(len(variable)) - start[variable]
        rank = columns.shape[1] + (first == last)
        rank[columns] = np.arange(columns.shape[1])
        goes_on = stage < last[variable]
        order = np.lexsort((rank[variable], goes_on, stage))
        edges = np.arange(len(columns) + 1)
        ends = np.searchsorted(stage[order], edges)
        position = np.empty(len(order), int)
        position[order] = np.arange(len(order)) - ends[stage[order]]

        home = np.maximum(first[pattern.row], first[pattern.column])
        row, column = (position[start[v] + home] for v in (pattern.row, pattern.column))
        places, by_home = row * np.diff(ends)[home] + column, np.argsort(home, kind="stable")
        scattered = np.split(by_home, np.searchsorted(home[by_home], edges[1:-1]))
        border_ends = np.searchsorted(pattern.border_step, edges).tolist()
        self._fronts, carried = list[_Front](), np.empty(0, int)
        for t, here in enumerate(np.split(order, ends[1:-1])):
            borders = slice(*border_ends[t : t + 2])
            inherited, points, border = (
                position[start[v] + t] for v in (carried, columns[t], pattern.border[borders])
            )
            eliminated, carried = variable[here[~goes_on[here]]], variable[here[goes_on[here]]]
            blocks = _block(points, points), _block(border, points), _block(inherited, inherited)
            room = (np.empty((len(v), len(eliminated)), order="F") for v in (eliminated, carried))
            self._fronts.append(
                _Front(eliminated, carried, *blocks, scattered[t], places[scattered[t]], *room)
            )

    def factorise(self, scattered: Reals, dense: Dense) -> Indices:
        """From batches of one step. Returns every variable unless the matrix is definite."""
        passed = np.empty((0, 0))
        for front, (squares, borders) in zip(self._fronts, dense):
            count = len(front.eliminated)
            half = np.zeros((count + len(front.carried),) * 2)
            half.ravel()[front.places] = scattered[front.scattered]
            half[front.square] += squares[0]
            half[front.bordered] += borders
            half[front.inherited] += passed / 2
            lower, beyond = front.lower, front.beyond
            np.add(half[:count, :count], half[:count, :count].T, out=lower.T)
            np.add(half[:count, count:], half[count:, :count].T, out=beyond.T)
            if lapack.dpotrf(lower, lower=1, clean=0, overwrite_a=1)[1]:
                return self._variables
            blas.dtrsm(1.0, lower, beyond, side=1, lower=1, trans_a=1, overwrite_b=1)
            passed = half[count:, count:] + half[count:, count:].T - beyond @ beyond.T
        return self._variables[:0]

    def solve(self, x: Reals) -> None:
        for front in self._fronts:
            x[front.eliminated] = part = blas.dtrsv(front.lower, x[front.eliminated], lower=1)
            x[front.carried] -= front.beyond @ part
        for front in reversed(self._fronts):
            part = x[front.eliminated] - x[front.carried] @ front.beyond
            x[front.eliminated] = blas.dtrsv(front.lower, part, lower=1, trans=1)


def _block(rows: Indices, columns: Indices) -> tuple[Any, ...]:
    """An index for this part of a matrix, with slices where they will do."""
    runs = [
        slice(at[0], at[-1] + 1) if len(at) and (np.diff(at) == 1).all() else at
        for at in (rows, columns)
    ]
    return tuple(runs) if any(isinstance(run, slice) for run in runs) else np.ix_(rows, columns)
