"""Planning with what the feeder's controls do, until plan and controls agree."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mpstorage.case.case import Case
from mpstorage.errors import InfeasibleError, SolveError, TimeLimitError, counted
from mpstorage.feeder.interface import Positions
from mpstorage.network.arrays import Reals
from mpstorage.simulation.opendss.replay import simulate
from mpstorage.simulation.run import Run
from mpstorage.solvers.hard_limits import Optimum
from mpstorage.verify.validate import same_positions

log = logging.getLogger(__name__)


AS_WITHOUT_STORAGE = "The feeder's controls are taken as they act without storage."


class Seams(NamedTuple):
    windows: int
    cost: float  # at most, to the objective


@dataclass(frozen=True, eq=False)
class Plan:
    optimum: Optimum
    notes: tuple[str, ...] = ()  # on how plan and controls differ, if they do
    response: Positions = field(default_factory=Positions)  # of the live controls to it
    standing: tuple[float, float] = (0.0, 0.0)  # in that live run; see `_standing`
    seams: Seams | None = None  # if the horizon was cut
    limit_gain: float | None = None  # of the windows, without the limits that bind


def with_idle_controls(case: Case) -> tuple[Case, tuple[str, ...]]:
    """The case with its controls where they go while storage is idle."""
    if not (case.switched or case.followed):
        return case, ()
    log.info("Simulating the feeder's controls without storage")
    run = simulate(case, None, live=True, measure=False).require_solution("even without storage")
    hunting = (
        f"The feeder's controls hunt at {len(run.unsettled)} steps; "
        "they are taken where they stopped."
    )
    return case.with_positions(run.positions), (hunting,) if run.unsettled else ()


def plan(
    case: Case, optimise: Callable[[Case], Optimum], start: Mapping[str, Reals] | None = None
) -> Plan:
    """Without agreement, the plan that does best when the controls are live.

    They `start` from these settings, if any are given. Each plan starts from the one before.
    """
    if not (case.switched or case.followed):
        return Plan(optimise(case))
    tried: list[Positions] = []
    best, kept, stopped = None, 0, ""
    for number in range(1, case.study.controls.rounds + 1):
        try:
            optimum = optimise(case)
        except InfeasibleError as error:
            if not tried:
                error.args = (f"{error}\n{AS_WITHOUT_STORAGE}",)
                raise
            stopped = " With the controls' last response, no schedule meets the limits."
            break
        except SolveError as error:
            if not tried or isinstance(error, TimeLimitError):
                raise
            stopped = " With the controls' last response, the solver found no optimum."
            break
        log.info("Simulating the controls' response to plan %d", number)
        run = simulate(case, optimum.schedule, live=True, start=start)
        response = case.positions if run.diverged else run.positions
        found = Plan(optimum, (), response, _standing(case, optimum, run))
        if not run.diverged and same_positions(case.positions, run.positions):
            return found
        tried.append(case.positions)
        if best is None or found.standing < best.standing:
            best, kept = found, number
        if run.diverged or any(same_positions(positions, run.positions) for positions in tried):
            break
        case = replace(case, positions=run.positions, start=optimum.schedule.injections)
    assert best is not None
    note = (
        f"Plan and controls still differ after {counted(len(tried), 'round')}.{stopped} "
        f"Plan {kept} does best with live controls and is kept; validation reports both runs."
    )
    return replace(best, notes=(note,))


def _standing(case: Case, optimum: Optimum, run: Run) -> tuple[float, float]:
    """How far the live run violates stated limits, and then what it adds to the objective."""
    if run.diverged:
        return np.inf, np.inf
    violation = sum(
        max(0.0, float(run.extremes.margins[limit.key].excess.max()) - 3 * limit.tolerance)
        / limit.typical
        for limit in case.limits
        if limit.hard
    )
    planned, live = (
        sum(case.costs(measured, optimum.solution.injections).values())
        for measured in (optimum.extremes, run.extremes)
    )
    return violation, optimum.objective + case.study.objective.cost * (live - planned)
