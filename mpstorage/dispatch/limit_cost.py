"""What the limits that bind take from the saving."""

import logging
from typing import Any

from mpstorage.case.case import Case
from mpstorage.dispatch.plans import planned, without_storage
from mpstorage.errors import SolveError
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.hard_limits import Optimum
from mpstorage.solvers.sqp.loop import Reduced

log = logging.getLogger(__name__)

NOTICEABLE = 1e-3  # of the saving: a limit that costs less is not mentioned
ESTIMATED_UP_TO = 0.2  # of the saving: what a dearer limit costs is found by a whole second solve


def limit_cost(
    idle: Case, optimum: Optimum, cost_before: float, cost: float, deadline: Deadline
) -> dict[str, Any] | None:
    """The saving without the limits that bind. Those in the feeder's own file stay."""
    dropped = [
        limit for limit in idle.limits if limit.key in optimum.binding and not limit.from_feeder
    ]
    if not (dropped and idle.units and idle.study.objective.cost):
        return None
    log.info("Finding what the limits cost")
    keys, saving = [limit.key for limit in dropped], cost_before - cost
    gain = _gain_in_one_step(optimum, keys, cost)
    if gain is not None and gain < ESTIMATED_UP_TO * saving:
        without, optimal = saving + gain, False
    else:
        free = idle.starting_at(optimum.solution.injections)
        free = free.with_limits(limit for limit in idle.limits if limit not in dropped)
        try:
            before, injections, _ = without_storage(free, deadline)
            best = planned(free, None, deadline, before=before).optimum
        except SolveError as error:
            log.info("Without the limits there is no optimum: %s", error)
            return None
        without = sum(free.costs(before, injections).values())
        without -= best.cost()
        optimal = best.solution.optimal
    if without - saving < NOTICEABLE * max(abs(without), abs(saving)):
        return None
    return {"limits": keys, "saving_without": without, "cost": without - saving, "optimal": optimal}


def _gain_in_one_step(optimum: Optimum, keys: list[str], cost: float) -> float | None:
    """The exact gain of the schedule that one more SQP iteration finds without these limits.

    None where that says too little: the limits also bear on the cost without storage, or a price
    of zero or less may have units charge and discharge at once.
    """
    case, solver = optimum.case, optimum.solver
    if not isinstance(solver, Reduced) or case.dispatchable or (case.export_price <= 0).any():
        return None
    try:
        injections, measured = solver.step_without(keys)
    except SolveError:
        return None
    return cost - sum(case.costs(measured, injections).values())
