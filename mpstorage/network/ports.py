"""The current that ports draw, and its derivatives, for all ports and steps at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpstorage.network.arrays import Indices, Phasors
from mpstorage.network.circuit import Port
from mpstorage.network.laws import CONSTANT_POWER, Law


class Slopes(NamedTuple):
    """A function of w = |U|², with its first two derivatives."""

    value: Phasors
    first: Phasors
    second: Phasors


class PortLaws:
    """Ports grouped by law. Arrays have the ports on their last axis."""

    def __init__(self, ports: Sequence[Port]) -> None:
        self.rated = np.array([port.rated_pu for port in ports])
        groups: dict[Law, list[int]] = {}
        for index, port in enumerate(ports):
            groups.setdefault(port.law, []).append(index)
        groups.pop(CONSTANT_POWER, None)
        self.groups: dict[Law, Indices] = {law: np.array(own) for law, own in groups.items()}

    def power(self, nominal: Phasors, voltage: Phasors) -> Phasors:
        """kVA drawn at these port voltages."""
        drawn = nominal.copy()
        for law, own in self.groups.items():
            v = np.abs(voltage[..., own]) / self.rated[own]
            base = nominal[..., own]
            if law.p == law.q:
                drawn[..., own] = base * law.p(v)
            else:
                drawn[..., own] = base.real * law.p(v) + 1j * base.imag * law.q(v)
        return drawn

    def current(self, nominal: Phasors, voltage: Phasors) -> Phasors:
        return np.conj(self.power(nominal, voltage) / _not_zero(voltage))

    def admittances(self, voltage: Phasors, width: float) -> tuple[Slopes, Slopes]:
        """The functions g(w) and b(w) for which a port draws the current U·(P·g − jQ·b)."""
        size = np.abs(_not_zero(voltage))
        w = size**2
        found: list[Slopes] = []
        for side in "pq":
            share, rate, bend = np.ones_like(w), np.zeros_like(w), np.zeros_like(w)
            for law, own in self.groups.items():
                if side == "q" and law.p == law.q and len(self.groups) == 1:
                    return found[0], found[0]
                curve, v = getattr(law, side), size[..., own] / self.rated[own]
                first, second = curve.slopes(v, width)
                share[..., own] = curve(v)
                rate[..., own] = first * v / 2  # w · d/dw
                bend[..., own] = (second * v - first) * v / 4  # w² · d²/dw²
            found.append(
                Slopes(share / w, (rate - share) / w**2, (bend - 2 * rate + 2 * share) / w**3)
            )
        return found[0], found[1]


def _not_zero(voltage: Phasors) -> Phasors:
    """Keep a shorted port, which draws nothing, from dividing by zero."""
    return voltage if voltage.all() else np.where(voltage == 0, 1e-12, voltage)
