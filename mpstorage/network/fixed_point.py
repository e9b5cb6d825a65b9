"""Fixed-point iteration for many steps at once, with Anderson's acceleration."""

from collections.abc import Callable

import numpy as np

from mpstorage.network.arrays import Flags, Indices, Phasors, Reals

NOISE = 1e-8  # below this, an iteration that has stopped improving has met rounding error
HEADWAY_EVERY = 40
MEMORY = 3  # earlier iterates that speed up the next
EXTRAPOLATE_BELOW = 0.02  # pu; further out, extrapolation could reach the low-voltage solution


def iterate(
    update: Callable[[Phasors, Indices | slice], Phasors],
    start: Phasors,
    tolerance: float,
    most: int,
    patient: bool = False,
) -> tuple[Phasors, Flags]:
    """The (steps, values) that `update` leaves as they are, and for which steps they were found.

    Steps leave as they settle, and `update` is told which are left. A `patient` iteration does
    not extrapolate, and goes on as long as it makes headway.
    """
    found, settled = start.copy(), np.zeros(len(start), bool)
    point, todo, mixer = start, np.arange(len(start)), _Anderson(start)
    last, earlier = np.full((2, len(start)), np.inf)
    for count in range(most):
        moved = update(point, todo if len(todo) < len(start) else slice(None))
        residual = (moved - point).view(float)
        change = np.abs(residual).max(axis=1, initial=0.0)
        done = (change < tolerance) | ((change < NOISE) & (change >= last))
        found[todo[done]], settled[todo[done]] = moved[done], True
        going = ~done & (change < 1e3)
        if patient and count and count % HEADWAY_EVERY == 0:
            going &= change < 0.95 * earlier[todo]
            earlier[todo] = change
        if not going.any():
            break
        if not going.all():
            moved, residual = moved[going], residual[going]
            mixer.keep(going)
        point, todo, last = moved, todo[going], change[going]
        if not patient:
            mixer.add(moved.view(float), residual)
            point = mixer.mixed().view(complex) if last.max() < EXTRAPOLATE_BELOW else moved
    return found, settled


class _Anderson:
    """The mix of the last iterates whose residuals come closest to cancelling."""

    def __init__(self, start: Phasors) -> None:
        self._added, self._gram = 0, np.empty((len(start), MEMORY, MEMORY))
        self._newest = self._residual = np.empty((len(start), 0))
        self._moves, self._changes = np.empty((2, MEMORY, len(start), 2 * start.shape[1]))

    def keep(self, steps: Flags) -> None:
        self._newest, self._residual = self._newest[steps], self._residual[steps]
        self._moves, self._changes = self._moves[:, steps], self._changes[:, steps]
        self._gram = self._gram[steps]

    def add(self, newest: Reals, residual: Reals) -> None:
        if self._added:
            slot = (self._added - 1) % MEMORY
            np.subtract(newest, self._newest, out=self._moves[slot])
            np.subtract(residual, self._residual, out=self._changes[slot])
            products = self._products(self._changes[slot], count := min(self._added, MEMORY))
            self._gram[:, slot, :count] = self._gram[:, :count, slot] = products
        self._newest, self._residual, self._added = newest, residual, self._added + 1

    def mixed(self) -> Reals:
        if not (count := min(self._added - 1, MEMORY)):
            return self._newest
        gram = self._gram[:, :count, :count]
        gram = gram + (1e-10 * gram + 1e-300) * np.eye(count)
        shares = np.linalg.solve(gram, self._products(self._residual, count)[..., None])
        moves = self._moves[:count].transpose(1, 0, 2)
        return self._newest - (shares.transpose(0, 2, 1) @ moves)[:, 0]

    def _products(self, vector: Reals, count: int) -> Reals:
        """(steps, count) with the changes of the residual."""
        return (self._changes[:count].transpose(1, 0, 2) @ vector[:, :, None])[..., 0]
