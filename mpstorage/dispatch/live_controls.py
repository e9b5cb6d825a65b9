"""Planning with what the feeder's controls do, until plan and controls agree."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpstorage.case.assembly import check_size
from mpstorage.case.case import Case
from mpstorage.errors import InfeasibleError, SolveError, TimeLimitError
from mpstorage.simulation.opendss.replay import simulate
from mpstorage.simulation.run import Run
from mpstorage.solvers.hard_limits import Optimum
from mpstorage.verify.validate import same_positions

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    optimum: Optimum
    notes: tuple[str, ...] = ()


def with_idle_controls(case: Case) -> tuple[Case, tuple[str, ...]]:
    """The case with its controls where they go while storage is idle."""
    check_size(case.study)
    if not (case.switched or case.followed):
        return case, ()
    log.info("Simulating the feeder's controls without storage")
    run = simulate(case, None, live=True).require_solution("even without storage")
    hunting = (
        f"The feeder's controls hunt at {len(run.unsettled)} steps; "
        "they are taken where they stopped."
    )
    return case.with_positions(run.positions), (hunting,) if run.unsettled else ()


def plan(case: Case, optimise: Callable[[Case], Optimum]) -> Plan:
    """Without agreement, the plan that does best when the controls are live."""
    if not (case.switched or case.followed):
        return Plan(optimise(case))
    tried: list[tuple[tuple[float, float], Optimum]] = []
    rounds, stopped = case.study.controls.rounds, ""
    for number in range(1, rounds + 1):
        try:
            optimum = optimise(case)
        except InfeasibleError as error:
            if not tried:
                error.args = (
                    f"{error}\nThe feeder's controls are taken as they act without storage.",
                )
                raise
            stopped = " With the controls' last response, no schedule meets the limits."
            break
        except SolveError as error:
            if not tried or isinstance(error, TimeLimitError):
                raise
            stopped = " With the controls' last response, the solver found no optimum."
            break
        log.info("Simulating the controls' response to plan %d", number)
        run = simulate(case, optimum.schedule, live=True)
        if not run.diverged and same_positions(case.positions, run.positions):
            return Plan(optimum)
        optimum = replace(optimum, solver=None)  # so that only one model is in memory
        tried.append((_standing(case, optimum, run), optimum))
        if run.diverged or any(same_positions(o.case.positions, run.positions) for _, o in tried):
            break
        case = case.with_positions(run.positions)
    best = min(range(len(tried)), key=lambda index: tried[index][0])
    note = (
        f"Plan and controls still differ after {len(tried)} "
        f"round{'s' * (len(tried) > 1)}.{stopped} "
        f"Plan {best + 1} does best with live controls and is kept; validation reports both runs."
    )
    return Plan(tried[best][1], (note,))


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
