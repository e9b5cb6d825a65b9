"""A storage unit as OpenDSS elements.

A native Storage carries the buffer's power, so the engine integrates the energy on its own.
One-phase Generators carry whatever each phase draws beyond its share of that.
The engine has no self-discharge, so the Storage delivers that loss and the Generators absorb it.
"""

from dataclasses import dataclass

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.placement import Unit
from mpstorage.case.schedule import Schedule, terminal_voltages
from mpstorage.io.opendss.syntax import quoted
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.network.circuit import GROUND
from mpstorage.simulation.opendss.feeder_commands import PREFIX, Commands

# The engine iterates on each element's admittance at its rated voltage, and diverges where that
# rivals the network's, as behind an earthing coil. The power drawn does not depend on it.
OVERRATED = 1000
ANY_VOLTAGE = "vminpu=0.00001 vmaxpu=10"
UNIT = f"{PREFIX}unit"  # how the names of their elements begin


@dataclass(frozen=True)
class Elements:
    """The names of one unit's elements."""

    buffer: str | None
    legs: tuple[str, ...]
    headroom_kwh: float  # what the engine's energy is above the unit's


def cell_kw(case: Case, schedule: Schedule, first_step: int = 0) -> Reals:
    """(steps, units) the rate at which each buffer's energy rises."""
    hours = case.timeline.hours[first_step : first_step + len(schedule.charge_kw)]
    held = np.vstack([schedule.initial_kwh, schedule.energy_kwh[:-1]])
    rates = np.zeros_like(held)
    for index, spec in enumerate(unit.spec for unit in case.units):
        rates[:, index] = (
            spec.charge_efficiency * schedule.charge_kw[:, index]
            - schedule.discharge_kw[:, index] / spec.discharge_efficiency
            - spec.self_discharge_per_hour(hours) * held[:, index]
        )
    return rates


def add_units(
    script: Commands, case: Case, schedule: Schedule, first_step: int = 0
) -> list[Elements]:
    """The schedule may be of only some steps, from `first_step` on."""
    three_wire, found = any(unit.three_wire for unit in case.units), []
    terminal = terminal_voltages(case, schedule.voltage) if three_wire else schedule.injections
    leaks = any(unit.spec.self_discharge_percent_per_day for unit in case.units)
    cells = cell_kw(case, schedule, first_step) if leaks else None
    for index, (unit, legs) in enumerate(zip(case.units, case.legs)):
        name, number = f"{UNIT}{index + 1}", case.feeder.network.number
        wires = [int(number[node]) for node in unit.nodes]
        if balanced := case.feeder.network.balanced:
            wires, pairs = [1, 2, 3], [(1, 2), (2, 3), (3, 1)]
            power, kv = (
                np.repeat(schedule.injections[:, legs], 3, axis=1) / 3,
                unit.base_kv * 3**0.5,
            )
        elif unit.three_wire:
            pairs = list(zip(wires, wires[1:] + wires[:1]))[: 3 if len(wires) == 3 else 1]
            power, kv = (
                between_lines(schedule.injections[:, legs], terminal[:, legs]),
                unit.base_kv * 3**0.5,
            )
        else:
            neutral = 0 if unit.neutral == GROUND else int(number[unit.neutral])
            pairs = [(phase, neutral) for phase in wires]
            power, kv, wires = schedule.injections[:, legs], unit.base_kv, [*wires, neutral]
        kv *= OVERRATED
        script.setup.append(f"! Storage {unit.name!a}; its elements' kV only eases convergence")
        into_buffer = schedule.charge_kw[:, index] - schedule.discharge_kw[:, index]
        buffer, headroom, most_lost = None, 0.0, 0.0
        if cells is not None and unit.spec.self_discharge_percent_per_day:
            into_buffer = unit.spec.terminal_kw(cells[:, index])
            leak = unit.spec.self_discharge_per_hour(case.timeline.hours.min())
            most_lost = float(2 * leak * unit.energy_kwh / unit.spec.charge_efficiency)
        if unit.energy_kwh:
            buffer, delta = f"Storage.{name}", (unit.three_wire or balanced) and len(pairs) == 3
            energy, headroom = _energy(case, unit, into_buffer, float(schedule.initial_kwh[index]))
            # The engine iterates on an admittance of this size, so it is no larger than needed.
            most = (float(np.abs(into_buffer).max()) + most_lost) * 1.001 + 1e-6 * unit.total_kva
            script.setup.append(
                f"New {buffer} phases={len(pairs)} bus1={_bus(unit, wires)} "
                f"conn={'delta' if delta else 'wye'} "
                f"kv={kv if delta or len(pairs) == 1 else kv * 3**0.5!r} "
                f"kWrated={most!r} kVA={most!r} {energy} "
                f"%IdlingkW=0 DispMode=External {ANY_VOLTAGE}"
            )
            script.edit(buffer, {"kW": 0 - into_buffer})
            power = power - into_buffer[:, None] / len(pairs)
        names = tuple(f"Generator.{name}_{k + 1}" for k in range(len(pairs)))
        for leg, pair, kva in zip(names, pairs, power.T):
            script.setup.append(
                f"New {leg} phases=1 bus1={_bus(unit, list(pair))} kv={kv!r} kW=0 kvar=0 "
                f"model=1 status=fixed {ANY_VOLTAGE}"
            )
            script.set_power(leg, -kva)
        found.append(Elements(buffer, names, headroom))
    return found


def _bus(unit: Unit, conductors: list[int]) -> str:
    return quoted(".".join(map(str, [unit.bus, *conductors])))


def between_lines(power: Phasors, voltage: Phasors) -> Phasors:
    """The powers between lines that draw a three-wire converter's phase currents."""
    if power.shape[1] == 2:
        return power.sum(axis=1, keepdims=True)
    conjugate = power / voltage
    return (
        (voltage - np.roll(voltage, -1, axis=1)) * (conjugate - np.roll(conjugate, -1, axis=1)) / 3
    )


def _energy(case: Case, unit: Unit, into_buffer: Reals, initial: float) -> tuple[str, float]:
    """The engine integrates by the end-point rule, so a trapezoidal study needs headroom."""
    spec, headroom, reserve = unit.spec, 0.0, min(unit.spec.reserve_kwh, initial)
    if spec.self_discharge_percent_per_day:  # which goes on below the reserve
        reserve = 0.0
    if case.timeline.trapezoidal:
        headroom, reserve = (
            float(case.timeline.hours @ np.abs(into_buffer)) / spec.discharge_efficiency,
            0.0,
        )
    rated = unit.energy_kwh + 2 * headroom
    return (
        f"kWhrated={rated!r} kWhstored={initial + headroom!r} %reserve={100 * reserve / rated!r} "
        f"%EffCharge={100 * spec.charge_efficiency!r} "
        f"%EffDischarge={100 * spec.discharge_efficiency!r}"
    ), headroom
