"""The current that ports draw, and its derivatives, for all ports and steps at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpstorage.network.arrays import Indices, Phasors, Reals
from mpstorage.network.circuit import Port
from mpstorage.network.voltage_dependence import CONSTANT_POWER, Law


class Slopes(NamedTuple):
    """A function of w = |U|², its first two derivatives, and what corners add to the second."""

    value: Phasors
    first: Phasors
    second: Phasors
    sharp: Phasors

    def tangent(self, voltage: Phasors) -> tuple[Phasors, Phasors]:
        """The current U·y changes by along·dU + against·conj(dU). Returns those two."""
        return self.value + np.abs(voltage) ** 2 * self.first, voltage**2 * self.first


def admittance_of(nominal: Phasors, g: Slopes, b: Slopes) -> Slopes:
    conjugate = np.conj(nominal)
    return Slopes(*(_scaled(conjugate, p, q) for p, q in zip(g, b)))


class PortLaws:
    """Ports grouped by law. Arrays have the ports on their last axis.

    `held` voltages, in pu of each port's rating, keep a law on one side of its jumps.
    """

    def __init__(self, ports: Sequence[Port]) -> None:
        self.rated = np.array([port.rated_pu for port in ports])
        groups: dict[Law, list[int]] = {}
        for index, port in enumerate(ports):
            groups.setdefault(port.law, []).append(index)
        groups.pop(CONSTANT_POWER, None)
        self.groups = {law: _selection(members) for law, members in groups.items()}
        self._alike = all(law.p == law.q for law in groups)

    def power(self, nominal: Phasors, voltage: Phasors, held: Reals | None = None) -> Phasors:
        """kVA drawn at these port voltages."""
        return _scaled(nominal, *self._shares(np.abs(voltage), held))

    def current(self, nominal: Phasors, voltage: Phasors, held: Reals | None) -> Phasors:
        size = np.abs(voltage)
        p, q = self._shares(size, held)
        if not size.all():
            return np.conj(_scaled(nominal, p, q) / _not_zero(voltage))
        size *= size
        p /= size
        drawn = _scaled(nominal, p, p if self._alike else q / size)
        return np.multiply(np.conj(drawn, out=drawn), voltage, out=drawn)

    def _shares(self, size: Reals, held: Reals | None) -> tuple[Reals, Reals]:
        """Of the nominal active and reactive power; one array if they are alike."""
        p = np.ones_like(size)
        q = p if self._alike else p.copy()
        for law, members in self.groups.items():
            v = size[..., members] / self.rated[members]
            side = None if held is None else held[..., members]
            p[..., members] = share = law.p(v, side)
            if not self._alike:
                q[..., members] = share if law.p == law.q else law.q(v, side)
        return p, q

    def slopes(self, nominal: Phasors, voltage: Phasors, held: Reals | None) -> Slopes:
        """The function y(w) for which a port draws the current U·y."""
        return admittance_of(nominal, *self.admittances(voltage, held))

    def admittances(self, voltage: Phasors, held: Reals | None) -> tuple[Slopes, Slopes]:
        """The functions g(w) and b(w) for which a port draws the current U·(P·g − jQ·b)."""
        size = np.abs(_not_zero(voltage))
        inverse = 1 / size**2
        squared, cubed = inverse**2, inverse**2 * inverse
        found: list[Slopes] = []
        for side in "p" if self._alike else "pq":
            share, (rate, bend, sharp) = np.ones_like(size), np.zeros((3, *size.shape))
            for law, members in self.groups.items():
                curve, v = getattr(law, side), size[..., members] / self.rated[members]
                first, second, corners = curve.slopes(v)
                share[..., members] = curve(v, None if held is None else held[..., members])
                sharp[..., members] = corners * v**2 / 4
                rate[..., members] = first * v / 2  # w · d/dw
                bend[..., members] = (second * v - first) * v / 4  # w² · d²/dw²
            found.append(
                Slopes(
                    share * inverse,
                    (rate - share) * squared,
                    (bend - 2 * rate + 2 * share) * cubed,
                    sharp * cubed,
                )
            )
        return found[0], found[-1]


def _selection(members: list[int]) -> Indices | slice:
    """A slice where they follow one another, which saves copying."""
    first, last = members[0], members[-1]
    return slice(first, last + 1) if last - first < len(members) else np.array(members)


def _scaled(power: Phasors, p: Reals, q: Reals) -> Phasors:
    scaled = power * p
    if q is not p:
        scaled.imag = power.imag * q
    return scaled


def _not_zero(voltage: Phasors) -> Phasors:
    """Keep a shorted port, which draws nothing, from dividing by zero."""
    return voltage if voltage.all() else np.where(voltage == 0, 1e-12, voltage)
