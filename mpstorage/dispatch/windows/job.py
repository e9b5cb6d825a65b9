"""One window, as a worker gets it and as it comes back."""

import gc
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.placement import Unit
from mpstorage.case.schedule import Schedule
from mpstorage.dispatch.live_controls import Plan
from mpstorage.dispatch.task import Task, binding_limits, gain_in_one_step, gain_of
from mpstorage.errors import InfeasibleError, SolveError
from mpstorage.feeder.interface import Positions
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.solvers.backends.ipopt import NoSolution
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.hard_limits import Optimum, require_feasible
from mpstorage.solvers.infeasibility import LimitsViolated, Violation
from mpstorage.solvers.methods import methods_for
from mpstorage.solvers.optimise import optimise, solving

_NO_VALUE = {"final_value": None, "final_curvature": None, "final_kwh": None}


@dataclass(frozen=True, eq=False)
class Job:
    case: Case  # a part, whose units still start and end as the whole horizon's do
    task: Task
    first_kwh: Reals  # (units,) at the seam before it; NaN where the unit's own start holds
    last_kwh: Reals
    settings: Mapping[str, Reals] | None  # of the controls, at the seam before it
    spent_s: float  # of the study's time limit
    provisional: bool  # unless the controls agree, it will be planned again


class ByNode(NamedTuple):
    """What is too large to keep in memory for every window."""

    voltage: Phasors  # (steps, nodes)
    prices: Phasors | None  # (steps, points) as `Solution.prices` gives them


@dataclass(frozen=True, eq=False)
class Solved:
    schedule: Schedule  # without its voltages
    extremes: Extremes
    objective: float  # without the charge on the peak
    penalised: float  # likewise
    free_peak_kw: float
    peak_price: float  # what one more kW of peak would gain here
    unit_prices: Reals  # (steps, units) what a kW into each buffer adds to the objective
    method: str
    rounds: int
    binding: tuple[str, ...]
    notes: tuple[str, ...]
    caveat: str
    direction_gap: float | None
    limit_gain: float | None  # without the limits that bind
    controls_agree: bool
    response: Positions  # see `Plan`
    standing: tuple[float, float]

    @property
    def peak_kw(self) -> float:
        return max(0.0, float(self.extremes.source_kva.real.max()))


class Unsolved(NamedTuple):
    """No schedule fits. Without `violations`, other energies at its seams may let one."""

    violations: tuple[Violation, ...] = ()
    more: str = ""


def price_of_peak(case: Case) -> float:
    weight = case.study.objective
    return weight.peak + weight.cost * weight.demand_charge


def solve_window(job: Job) -> tuple[Solved, ByNode] | Unsolved:
    with solving():
        found = _attempted(job)
        gc.collect(0)  # a Pyomo model is full of cycles, and the collector may stay paused
    return found


def _attempted(job: Job) -> tuple[Solved, ByNode] | Unsolved:
    deadline = Deadline(job.case.study.solver.time_limit_s, time.monotonic() - job.spent_s)
    try:
        return _read(job, job.task.solve(_held(job), None, deadline, job.settings), deadline)
    except InfeasibleError as error:
        plainly = isinstance(error, LimitsViolated) and not error.more
    # Whatever the other windows do, this one can be no better off than with free seams.
    free = _held(job, free=True).with_limits(job.task.enforced(job.case))
    try:
        if plainly:
            require_feasible(next(methods_for(free, None, deadline)))
        else:
            optimise(free, None, deadline)
    except LimitsViolated as error:
        return Unsolved(error.violations, error.more)
    except NoSolution:
        pass  # with a neighbour, it is tried in every way
    return Unsolved()


def between_seams(unit: Unit, first_kwh: float, last_kwh: float, free: bool = False) -> Unit:
    """Where an energy is NaN there is no seam. At `free` seams any energy will do."""
    if not np.isnan(first_kwh):
        unit = replace(unit, initial_kwh=first_kwh, free_start=free)
    if np.isnan(last_kwh):
        return unit
    spec = unit.spec.replace(final="free" if free else "fixed", **_NO_VALUE)
    return replace(unit, spec=spec, final_kwh=last_kwh)


def _held(job: Job, free: bool = False) -> Case:
    ends = zip(job.case.units, job.first_kwh.tolist(), job.last_kwh.tolist())
    return job.case.with_units(tuple(between_seams(*unit, free=free) for unit in ends))


def _read(job: Job, plan: Plan, deadline: Deadline) -> tuple[Solved, ByNode]:
    optimum, case, per_kw = plan.optimum, job.case, price_of_peak(job.case)
    method = optimum.solver
    assert method is not None
    model, steps = method.problem.model, range(case.steps)
    balances = [model.storage[unit.name].power_balance for unit in case.units]
    unit_prices = -np.array([[method.multiplier(row[t]) for row in balances] for t in steps], float)
    peak_price = sum(abs(method.multiplier(model.peak[t]) or 0) for t in steps) if per_kw else 0.0
    charged = per_kw * max(case.free_peak_kw, float(optimum.extremes.source_kva.real.max()))
    by_node = ByNode(optimum.schedule.voltage, optimum.solution.prices())
    priced = job.task.price_limits and not (job.provisional and plan.notes)
    solved = Solved(
        schedule=replace(optimum.schedule, voltage=np.empty((0, 0), complex)),
        extremes=optimum.extremes,
        objective=optimum.objective - charged,
        penalised=optimum.penalised - charged,
        free_peak_kw=case.free_peak_kw,
        peak_price=peak_price,
        unit_prices=unit_prices,
        method=optimum.method,
        rounds=optimum.rounds,
        binding=optimum.binding,
        notes=optimum.notes,
        caveat=optimum.solution.caveat,
        direction_gap=optimum.direction_gap,
        limit_gain=_limit_gain(optimum, deadline) if priced else 0.0,
        controls_agree=not plan.notes,
        response=plan.response,
        standing=plan.standing,
    )
    return solved, by_node


def _limit_gain(optimum: Optimum, deadline: Deadline) -> float | None:
    """With the seams, the peak and the controls held, so it is no more than the whole gain."""
    case = optimum.case
    if case.dispatchable:
        return None
    if not (lifted := binding_limits(case, optimum)):
        return 0.0
    if (gain := gain_in_one_step(optimum, lifted)) is not None:
        return gain
    free = case.with_limits(limit for limit in case.limits if limit not in lifted)
    try:
        best = optimise(free.starting_at(optimum.schedule.injections), None, deadline)
    except SolveError:
        return None
    return gain_of(optimum, best.extremes, best.schedule.injections)
