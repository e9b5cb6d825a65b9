"""Loads, generators, PV systems and sources, and their nominal power step by step.

The rules are OpenDSS's. Powers here are drawn from the grid, so generation is negative.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mpstorage.feeder.timeline import Sampler, Shape
from mpstorage.network.arrays import Flags, Phasors, Reals


@dataclass(frozen=True, eq=False, kw_only=True)
class Device:
    """Something whose power is shared equally by a run of the feeder's ports."""

    name: str  # with its class, as in "load.671"
    ports: range
    kva: complex  # drawn at rated voltage, before any multiplier
    shapes: Mapping[str, Shape] = field(default_factory=dict)  # by mode: daily, yearly, duty
    # Its power follows rules that only the engine knows, so it is read from a simulation.
    # The text defines a plain generator that can stand in for it when the schedule is replayed.
    stand_in: str | None = None
    replaced: bool = False  # storage, in whose place a study dispatches a unit

    def power(self, sample: Sampler, profile: Reals | None = None) -> Phasors:
        """(steps,) nominal kVA. A profile takes the place of its own shape and multiplier."""
        return self.kva * (sample(None)[0] if profile is None else profile)


@dataclass(frozen=True, eq=False, kw_only=True)
class Load(Device):
    status: str = "variable"  # or "fixed", "exempt"
    growth: float = 1.0
    multiplier: float = 1.0  # the circuit's LoadMult
    fixed_kvar: bool = False  # load models 6 and 7
    kvar_per_actual_kw: float = 0.0  # where a shape gives kW but no kvar

    def power(self, sample: Sampler, profile: Reals | None = None) -> Phasors:
        """A complex profile is the kVA that its meters give."""
        if profile is not None and np.iscomplexobj(profile):
            return profile
        shape = self.shapes.get(sample.mode) if self.status != "fixed" else None
        p, q = sample(shape) if profile is None else (profile, None)
        if profile is None and shape is not None and shape.actual:
            implied = p * self.kvar_per_actual_kw
            kw, kvar = p, implied if q is None else np.where(q == 0, implied, q)
        else:
            scaled = self.status == "variable" or (self.status, sample.mode) == ("exempt", "yearly")
            factor = self.growth * (self.multiplier if scaled and profile is None else 1.0)
            kw, kvar = factor * self.kva.real * p, factor * self.kva.imag * (p if q is None else q)
        return kw + 1j * (self.kva.imag if self.fixed_kvar else kvar)


@dataclass(frozen=True, eq=False, kw_only=True)
class Machine(Device):
    """A generator."""

    static: bool = False  # a pandapower sgen, which `pv_scale` scales
    fixed: bool = False
    multiplier: float = 1.0  # the circuit's GenMult
    fixed_kvar: bool = False  # generator models 4 and 5 hold their base kvar

    def power(self, sample: Sampler, profile: Reals | None = None) -> Phasors:
        shape = None if self.fixed else self.shapes.get(sample.mode)
        p, q = sample(shape) if profile is None else (profile, None)
        if profile is None and shape is not None and shape.actual:
            kw, kvar = -p, 0 * p if q is None else -q
        else:
            factor = 1.0 if self.fixed or profile is not None else self.multiplier
            kw, kvar = factor * self.kva.real * p, factor * self.kva.imag * (p if q is None else q)
        return kw + 1j * (self.kva.imag if self.fixed_kvar else kvar)


@dataclass(frozen=True, eq=False)
class XYCurve:
    """Straight lines between points, continued beyond the ends."""

    x: Reals
    y: Reals

    def __call__(self, at: Reals) -> Reals:
        if len(self.x) == 1:
            return np.full_like(at, self.y[0])
        i = np.clip(np.searchsorted(self.x, at) - 1, 0, len(self.x) - 2)
        return self.y[i] + (at - self.x[i]) * (self.y[i + 1] - self.y[i]) / (
            self.x[i + 1] - self.x[i]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PvSystem(Device):
    pmpp_kw: float
    rating_kva: float
    irradiance: float = 1.0
    cap_kw: float = math.inf
    temperature: float = 25.0
    temperatures: Mapping[str, Shape] = field(default_factory=dict)
    by_temperature: XYCurve | None = None
    efficiency: XYCurve | None = None
    cut_in_kw: float = 0.0
    cut_out_kw: float = 0.0
    starts_on: bool = True
    power_factor: float | None = 1.0  # None where it holds `kvar` instead
    kvar: float = 0.0
    kvar_range: tuple[float, float] = (-math.inf, math.inf)  # of output
    vars_need_sun: bool = False
    priority: str = "var"  # or "watt", "pf"

    def available(self, sample: Sampler, profile: Reals | None = None) -> tuple[Reals, Flags]:
        """The kW it could deliver but for its kVA rating, and whether the inverter is on."""
        sun = sample(self.shapes.get(sample.mode))[0] if profile is None else profile
        panel = self.irradiance * sun * self.pmpp_kw
        if self.by_temperature is not None:
            panel = panel * self.by_temperature(
                sample(self.temperatures.get(sample.mode), self.temperature)[0]
            )
        on, stays = panel >= self.cut_in_kw, panel >= self.cut_out_kw
        for step in np.flatnonzero(on != stays).tolist():
            on[step] = stays[step] if (on[step - 1] if step else self.starts_on) else on[step]
        efficiency = 1.0 if self.efficiency is None else self.efficiency(panel / self.rating_kva)
        return on * np.minimum(panel * efficiency, self.cap_kw), on

    def power(self, sample: Sampler, profile: Reals | None = None) -> Phasors:
        kw, on = self.available(sample, profile)
        pf = self.power_factor
        wanted = 0 * kw + self.kvar if pf is None else kw * kvar_per_kw(pf)
        kvar = np.clip(wanted, *self.kvar_range)
        if self.priority == "pf":
            kw = kw * np.divide(kvar, wanted, out=np.ones_like(kw), where=wanted != 0)
        if self.vars_need_sun:
            kvar = on * kvar
        most = self.rating_kva
        if self.priority == "pf":
            return -(kw + 1j * kvar) * most / np.maximum(np.hypot(kw, kvar), most)
        if self.priority == "watt":
            kw = np.minimum(kw, most)
            room = np.sqrt(most**2 - kw**2)
            return -(kw + 1j * np.clip(kvar, -room, room))
        kvar = np.clip(kvar, -most, most)
        return -(np.minimum(kw, np.sqrt(most**2 - kvar**2)) + 1j * kvar)


def is_solar(device: Device) -> bool:
    return isinstance(device, PvSystem) or (isinstance(device, Machine) and device.static)


def kvar_per_kw(power_factor: float) -> float:
    return math.copysign(math.sqrt(1 / power_factor**2 - 1), power_factor) if power_factor else 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """A voltage or current source, as the Norton current into each of its conductors."""

    name: str
    drive_a: Phasors  # (conductors,) at a shape value of one
    level: float = 1.0  # what a shape's value replaces
    actual_level: float = 1.0  # what turns an actual value into a level
    shapes: Mapping[str, Shape] = field(default_factory=dict)

    def levels(self, sample: Sampler) -> Reals:
        shape = self.shapes.get(sample.mode)
        actual = shape is not None and shape.actual
        return sample(shape, self.level)[0] * (self.actual_level if actual else 1.0)
