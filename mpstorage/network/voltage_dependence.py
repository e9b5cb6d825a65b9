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
CORNER_WIDTH = 2e-3  # pu over which the optimiser sees a corner rounded
CUTOFF_STEEPNESS = 500.0


def evaluate(terms: Terms, v: Any) -> Any:
    """The sum of the terms, for a number, an array or a Pyomo expression."""
    return sum(c if e == 0 else c * v if e == 1 else c * v**e for c, e in terms)


def differentiate(terms: Terms) -> Terms:
    return tuple((c * e, e - 1) for c, e in terms if e != 0)


def middle_of_rounding(corner: float) -> float:
    """Outside the normal band, whose edge is often a limit too: up to there, slopes are exact."""
    return corner + (CORNER_WIDTH if corner > 1 else -CORNER_WIDTH) / 2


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

    def __call__(self, v: Reals, held: Reals | None = None) -> Reals:
        """With `held`, the curve is continuous in v: its jumps count as they do at that voltage."""
        share = np.empty_like(v)
        first, last = self.piece_at(v.min()), self.piece_at(v.max())
        share[...] = evaluate(self.pieces[first], v)
        for index in range(first, last):
            above = v > self.corners[index]
            share[above] = evaluate(self.pieces[index + 1], v[above])
        if held is not None:
            for corner, height in self.jumps.items():
                share += height * ((held > corner).astype(float) - (v > corner))
        return share * self._fade(v)[0] if self.cutoff > 0 else share

    def slopes(self, v: Reals) -> tuple[Reals, Reals, Reals]:
        """With corners rounded and jumps left out: the first derivative, the second
        derivative of the pieces, and the second derivative that the rounding adds.
        """
        rates = [differentiate(piece) for piece in self.pieces]
        bends = [differentiate(rate) for rate in rates]
        # Only the corners among the voltages need rounding.
        low, high = self.piece_at(v.min() - CORNER_WIDTH), self.piece_at(v.max() + CORNER_WIDTH)
        first, second, sharp = np.zeros((3, *v.shape))
        first += evaluate(rates[low], v)
        second += evaluate(bends[low], v)
        for i, corner in enumerate(self.corners[low:high], low):
            along = np.clip((v - middle_of_rounding(corner)) / CORNER_WIDTH + 0.5, 0, 1)
            weight = along**2 * (3 - 2 * along)
            turn = evaluate(rates[i + 1], v) - evaluate(rates[i], v)
            first += weight * turn
            second += weight * (evaluate(bends[i + 1], v) - evaluate(bends[i], v))
            sharp += turn * 6 * along * (1 - along) / CORNER_WIDTH
        if self.cutoff <= 0:
            return first, second, sharp
        share = Curve(self.pieces, self.corners)(v)
        fade, fade_rate, fade_bend = self._fade(v)
        return (
            first * fade + share * fade_rate,
            second * fade + 2 * first * fade_rate + share * fade_bend,
            sharp * fade,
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
    def jumps(self) -> dict[float, float]:
        """The height of each discontinuity at a working voltage, by its corner."""
        heights = {
            corner: evaluate(above, corner) - evaluate(below, corner)
            for corner, below, above in zip(self.corners, self.pieces, self.pieces[1:])
        }
        return {corner: h for corner, h in heights.items() if corner > 0.6 and abs(h) > 1e-9}


@dataclass(frozen=True)
class Law:
    """The voltage dependence of active and reactive power. The default is constant power."""

    p: Curve = Curve()
    q: Curve = Curve()

    @property
    def jumps(self) -> list[float]:
        """The voltages at which either power is discontinuous."""
        return sorted({*self.p.jumps, *self.q.jumps})


CONSTANT_POWER = Law()
