"""The trust region: how far each time step's dispatch may move in one SQP iteration."""

import numpy as np

from mpstorage.network.arrays import Flags, Reals

UNBOUNDED = 4.0  # a radius, in injection sizes, that never binds
SMALLEST_RADIUS = 1e-6
MEMORY = 4  # moves


class TrustRegion:
    """A radius for each step. It shrinks where the dispatch swings or goes round in circles."""

    def __init__(self, steps: int) -> None:
        self.radius = np.full(steps, UNBOUNDED)
        self._moves: list[Reals] = []

    def binding(self, move: Reals, share: float = 0.99) -> Flags:
        return np.abs(move).max(axis=1, initial=0) > share * self.radius

    def update(self, move: Reals, excused: Flags, exact: Flags) -> None:
        """`excused` steps may swing once: they met a limit the model had not seen, or are
        converging. Nothing is held against steps at which the model is `exact`.
        """
        self._moves = moves = [*self._moves[1 - MEMORY :], move]
        if len(moves) < 2:
            return
        lengths = np.linalg.norm(moves, axis=2)
        cosine = (move * moves[-2]).sum(axis=1) / np.maximum(lengths[-1] * lengths[-2], 1e-300)
        swings = (cosine < -0.3) & (lengths[-1] > 0.6 * lengths[-2]) & ~excused
        circles = np.linalg.norm(np.sum(moves, axis=0), axis=1) < 0.5 * lengths.sum(axis=0)
        circles &= (lengths[-1] > 0.4 * lengths.max(axis=0)) & (len(moves) == MEMORY)
        grows = self.binding(move) & ((cosine > 0.5) | exact)
        # Where little is to be gained, the solver's barrier keeps a steady move short of the edge.
        grows |= self.binding(move, 0.5) & (cosine > 0.95) & (lengths[-1] > 0.9 * lengths[-2])
        grown = np.minimum(self.radius * (1 + grows), UNBOUNDED)
        # A step that hardly moves beside the others swings on their noise.
        least = max(float(np.abs(move).max(initial=0)) / 10, SMALLEST_RADIUS)
        shrunk = np.maximum(np.abs(move).max(axis=1, initial=0) / 2, np.minimum(least, self.radius))
        self.radius = np.where((swings | circles) & ~exact, shrunk, grown)
