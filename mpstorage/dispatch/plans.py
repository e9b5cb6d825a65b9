"""The two optima that a saving compares: with storage, and without."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pyomo.common.gc_manager import PauseGC
from threadpoolctl import threadpool_limits

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.limits import Limit
from mpstorage.dispatch.live_controls import Plan, plan
from mpstorage.dispatch.robust import robustly
from mpstorage.errors import InfeasibleError
from mpstorage.network.arrays import Phasors
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.guards import guards
from mpstorage.solvers.hard_limits import Optimum
from mpstorage.solvers.methods import Customize
from mpstorage.solvers.optimise import optimise

log = logging.getLogger(__name__)


@contextmanager
def solving() -> Iterator[None]:
    """The matrices are small and many, so threads inside BLAS only get in each other's way. And a
    model is millions of objects that all stay alive, which only wearies the garbage collector.
    """
    with threadpool_limits(1, "blas"), PauseGC():
        yield


def planned(
    idle: Case,
    customize: Customize | None,
    deadline: Deadline,
    limits: Sequence[Limit] | None = None,
    before: Extremes | None = None,
) -> Plan:
    """The optimum that the feeder's controls agree with, and that holds across any PV band.

    `limits` take the place of the case's own while optimising, but not in what is reported.
    `before` are the measured without storage, if they are not those of the idle power flow.
    """
    if before is None or limits is not None:
        judged = idle if limits is None else idle.with_limits(limits)
        before = judged.extremes(idle.measurements.read_flow(judged.usual_flow))
    added = tuple(guards(idle, idle.limits if limits is None else limits, before))

    def guarded(variant: Case) -> Optimum:
        return optimise(variant.with_limits((*variant.limits, *added)), customize, deadline)

    def best(controlled: Case) -> Optimum:
        found = robustly(controlled if limits is None else controlled.with_limits(limits), guarded)
        return found.under(controlled.limits)

    return plan(idle, best)


def without_storage(case: Case, deadline: Deadline) -> tuple[Extremes, Phasors, list[str]]:
    """Storage idle and limits not enforced; or, if anything else can be dispatched, its optimum.

    An approximate formulation is compared with itself.
    """
    measured, injections, notes = (
        case.extremes(case.measurements.read_flow(case.usual_flow)),
        case.usual,
        [],
    )
    moves = bool(case.dispatchable or case.feeder.terms.free_sources)
    if moves or case.study.formulation != "ac":
        log.info("Finding the optimum without storage")
        idle = case.without_storage()
        try:
            best = optimise(idle if moves else idle.with_limits(()), None, deadline)
        except InfeasibleError:
            best = optimise(idle.with_limits(()), None, deadline)
            notes.append(
                "Without storage the limits cannot be met, so that cost is with them not enforced."
            )
        if not best.solution.optimal:
            notes.append(
                "The cost without storage may not be the least, so the saving may be too high."
            )
        measured, injections = best.under(case.limits).extremes, best.solution.injections
    return measured, injections, notes
