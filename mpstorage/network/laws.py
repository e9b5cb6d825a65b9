"""How a device's power depends on its voltage."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mpstorage.network.arrays import Reals

Terms: TypeAlias = tuple[tuple[float, float], ...]
"""A sum of coefficient · v ** exponent, as (coefficient, exponent) pairs."""

ONE: Terms = ((1.0, 0.0),)
SQUARE: Terms = ((1.0, 2.0),)
CORNER_WIDTH = 5e-4  # pu over which the optimiser sees a corner rounded
CUTOFF_STEEPNESS = 500.0


def evaluate(terms: Terms, v: Any) -> Any:
    """The sum of the terms, for a number, an array or a Pyomo expression."""
    return sum(c if e == 0 else c * v if e == 1 else c * v**e for c, e in terms)


def differentiate(terms: Terms) -> Terms:
    return tuple((c * e, e - 1) for c, e in terms if e != 0)


@dataclass(frozen=True)
class Curve:
    """A share of nominal power as a piecewise function of voltage, in pu of the device's rating.

    Piece i holds for corners[i - 1] < v <= corners[i]. A positive `cutoff` fades the
    power out below that voltage, everywhere but on the first piece.
    """

    pieces: tuple[Terms, ...] = (ONE,)
    corners: tuple[float, ...] = ()
    cutoff: float = 0.0

    def piece_at(self, v: float) -> int:
        return int(np.searchsorted(self.corners, v))

    def __call__(self, v: Reals) -> Reals:
        share = np.empty_like(v)
        first, last = self.piece_at(v.min()), self.piece_at(v.max())
        share[...] = evaluate(self.pieces[first], v)
        for index in range(first, last):
            above = v > self.corners[index]
            share[above] = evaluate(self.pieces[index + 1], v[above])
        return share * self._fade(v)[0] if self.cutoff > 0 else share

    def slopes(self, v: Reals, width: float = CORNER_WIDTH) -> tuple[Reals, Reals]:
        """First and second derivative, with corners rounded over `width` and jumps left out."""
        rates = [differentiate(piece) for piece in self.pieces]
        bends = [differentiate(rate) for rate in rates]
        first, second = 0 * v + evaluate(rates[0], v), 0 * v + evaluate(bends[0], v)
        for i, corner in enumerate(self.corners):
            distance = np.hypot(v - corner, width)
            weight = (1 + (v - corner) / distance) / 2
            turn = evaluate(rates[i + 1], v) - evaluate(rates[i], v)
            first += weight * turn
            second += weight * (evaluate(bends[i + 1], v) - evaluate(bends[i], v))
            second += turn * width**2 / (2 * distance**3)
        if self.cutoff <= 0:
            return first, second
        share = Curve(self.pieces, self.corners)(v)
        fade, fade_rate, fade_bend = self._fade(v)
        return (
            first * fade + share * fade_rate,
            second * fade + 2 * first * fade_rate + share * fade_bend,
        )

    def _fade(self, v: Reals) -> tuple[Reals, Reals, Reals]:
        step = np.tanh(CUTOFF_STEEPNESS * (v - self.cutoff))
        rate = CUTOFF_STEEPNESS * (1 - step**2) / 2
        on = v > self.corners[0]
        return (
            np.where(on, (1 + step) / 2, 1.0),
            on * rate,
            on * -2 * CUTOFF_STEEPNESS * step * rate,
        )

    @cached_property
    def jumps(self) -> bool:
        """Whether the curve is discontinuous at a working voltage."""
        return any(
            corner > 0.6 and abs(evaluate(below, corner) - evaluate(above, corner)) > 1e-9
            for corner, below, above in zip(self.corners, self.pieces, self.pieces[1:])
        )


@dataclass(frozen=True)
class Law:
    """The voltage dependence of active and reactive power. The default is constant power."""

    p: Curve = Curve()
    q: Curve = Curve()

    @property
    def jumps(self) -> bool:
        return self.p.jumps or self.q.jumps


CONSTANT_POWER = Law()
