"""The windows' optima as one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.parts import part, pieces
from mpstorage.case.periods import period
from mpstorage.case.schedule import Schedule
from mpstorage.dispatch.live_controls import Plan
from mpstorage.dispatch.windows.job import price_of_peak
from mpstorage.dispatch.windows.peak import AtPeak, objective_of
from mpstorage.dispatch.windows.price_taker import Path
from mpstorage.dispatch.windows.solver import Done, WindowSolver
from mpstorage.errors import some
from mpstorage.feeder.interface import Positions
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.parallel.spill import by_steps, read_steps, write_steps
from mpstorage.solvers.hard_limits import Optimum
from mpstorage.solvers.optimise import ONLY_FEASIBLE
from mpstorage.solvers.solution import Solution


def _stacked(done: Sequence[Done], key: str) -> Reals:
    return np.vstack([getattr(one.solved.schedule, key) for one in done])


def unit_paths(done: Sequence[Done]) -> list[Path]:
    energy = np.vstack([done[0].solved.schedule.initial_kwh, _stacked(done, "energy_kwh")])
    by_unit = zip(_stacked(done, "charge_kw").T, _stacked(done, "discharge_kw").T, energy.T)
    return [Path(*path) for path in by_unit]


def joined(case: Case, found: AtPeak, solver: WindowSolver, caveat: str = "") -> Plan:
    """`caveat` is why it may not be optimal."""
    done = found.done
    solved, per_kw = [one.solved for one in done], price_of_peak(case)
    voltage, prices = _by_node(case, found, solver)
    schedule = Schedule(
        injections=_stacked(done, "injections"),
        charge_kw=_stacked(done, "charge_kw"),
        discharge_kw=_stacked(done, "discharge_kw"),
        energy_kwh=_stacked(done, "energy_kwh"),
        initial_kwh=solved[0].schedule.initial_kwh,
        voltage=voltage,
        positions=Positions.joined([one.schedule.positions for one in solved]),
    )
    notes = (*_notes(case, done), *([f"{caveat} {ONLY_FEASIBLE}"] if caveat else []))
    caveat = next((one.caveat for one in solved if one.caveat), caveat)
    gaps = [one.direction_gap for one in solved if one.direction_gap is not None]
    optimum = Optimum(
        case=case.with_positions(replace(schedule.positions, levels=case.positions.levels)),
        solution=Solution(
            schedule.injections, voltage, (), schedule.positions, lambda: prices, caveat=caveat
        ),
        schedule=schedule,
        extremes=Extremes.joined([one.extremes for one in solved]),
        objective=objective_of(done, per_kw, penalised=False),
        penalised=objective_of(done, per_kw),
        method=solved[0].method,
        rounds=max(one.rounds for one in solved),
        binding=tuple(dict.fromkeys(key for one in solved for key in one.binding)),
        notes=notes,
        direction_gap=sum(gaps) if gaps and not caveat else None,
    )
    gains, differ = (
        [one.limit_gain for one in solved],
        sum(not one.controls_agree for one in solved),
    )
    note = (
        f"Plan and controls still differ in {differ} of {len(done)} windows. Each keeps the plan "
        "that does best with live controls; validation reports both runs."
    )
    gain = None if None in gains else sum(gain or 0.0 for gain in gains)
    return Plan(optimum, (note,) if differ else (), limit_gain=gain)


def _by_node(case: Case, found: AtPeak, solver: WindowSolver) -> tuple[Phasors, Phasors | None]:
    voltage = by_steps(case.steps, len(case.feeder.network), complex)
    prices: Phasors | None = by_steps(case.steps, len(case.measurements.points), complex)
    for one, beside in zip(found.done, found.beside or found.done):
        own, steps = solver.by_node(one), one.window.steps
        other = own.prices if beside.key == one.key else solver.by_node(beside).prices
        for run in pieces(part(case, steps)):
            write_steps(voltage, at := steps[run.start : run.stop], read_steps(own.voltage, run))
            if prices is None or own.prices is None or other is None:
                prices = None
                continue
            values = read_steps(own.prices, run)
            write_steps(prices, at, values + found.share * (read_steps(other, run) - values))
    return voltage, prices


def _notes(case: Case, done: Sequence[Done]) -> Iterator[str]:
    """Each once, with the windows that it is about."""
    where: dict[str, list[range]] = {}
    for one in done:
        for note in one.solved.notes:
            where.setdefault(note, []).append(one.window.steps)
    for note, windows in where.items():
        names = some((period(case, steps) for steps in windows), 2)
        counts = ", whose first step counts as 0" * ("t step" in note)
        yield note if len(windows) == len(done) else f"In the window from {names}{counts}: {note}"
