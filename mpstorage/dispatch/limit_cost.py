"""What the limits that bind take from the saving."""

import logging
from typing import Any

from mpstorage.case.case import Case
from mpstorage.dispatch.live_controls import Plan
from mpstorage.dispatch.plans import planned, without_storage
from mpstorage.dispatch.task import binding_limits, gain_in_one_step
from mpstorage.dispatch.windows.solver import Means
from mpstorage.errors import SolveError

log = logging.getLogger(__name__)

NOTICEABLE = 1e-3  # of the saving: a limit that costs less is not mentioned
ESTIMATED_UP_TO = 0.2  # of the saving: what a dearer limit costs is found by a whole second solve


def limit_cost(idle: Case, plan: Plan, cost_before: float, means: Means) -> dict[str, Any] | None:
    """The saving without the limits that bind. Those in the feeder's own file stay."""
    optimum, dropped = plan.optimum, binding_limits(idle, plan.optimum)
    if not (dropped and idle.units and idle.study.objective.cost):
        return None
    log.info("Finding what the limits cost")
    keys, saving = [limit.key for limit in dropped], cost_before - optimum.cost()
    gain = plan.limit_gain if plan.seams else gain_in_one_step(optimum, dropped)
    if gain is not None and gain < ESTIMATED_UP_TO * saving:
        without, optimal = saving + gain, False
    else:
        free = idle.starting_at(optimum.solution.injections)
        free = free.with_limits(limit for limit in idle.limits if limit not in dropped)
        try:
            before, injections, _ = without_storage(free, means)
            best = planned(free, None, means, before=before).optimum
        except SolveError as error:
            log.info("Without the limits there is no optimum: %s", error)
            return None
        without = sum(free.costs(before, injections).values())
        without -= best.cost()
        optimal = best.solution.optimal
    if without - saving < NOTICEABLE * max(abs(without), abs(saving)):
        return None
    return {"limits": keys, "saving_without": without, "cost": without - saving, "optimal": optimal}
