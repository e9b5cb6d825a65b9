"""A Markov chain fitted to a history of wind or sun."""

import numpy as np

from mpstorage.network.arrays import Reals

LEVELS = 20


class Chain:
    """Its levels each hold an equal share of the history."""

    def __init__(self, history: Reals) -> None:
        self._edges = np.unique(np.quantile(history, np.linspace(0, 1, LEVELS + 1)[1:-1]))
        level, count = np.searchsorted(self._edges, history), len(self._edges) + 1
        seen = np.bincount(level, minlength=count)
        self._values = np.bincount(level, history, count) / np.maximum(seen, 1)
        self._known = np.flatnonzero(seen)
        moves = np.zeros((count, count))
        np.add.at(moves, (level[:-1], level[1:]), 1)
        moves += np.diag(moves.sum(axis=1) == 0)
        self._next = np.cumsum(moves / moves.sum(axis=1, keepdims=True), axis=1)

    def paths(self, start: float, draws: Reals) -> Reals:
        """(paths, steps) that follow `start`, from uniform draws of that shape."""
        level = np.full(len(draws), self._known[np.abs(self._values[self._known] - start).argmin()])
        found = np.empty_like(draws)
        for step, draw in enumerate(draws.T):
            level = (self._next[level, :-1] <= draw[:, None]).sum(axis=1)
            found[:, step] = self._values[level]
        return found
