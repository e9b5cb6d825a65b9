"""The feeder's power flow with storage idle and nothing dispatched, piece by piece."""

import re

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.parts import common_to_parts, part, pieces
from mpstorage.case.periods import periods
from mpstorage.errors import PowerFlowError, some
from mpstorage.parallel.workers import Workers

KEPT_WHOLE = 3  # pieces; the solver then starts from the same power flow


def idle_extremes(case: Case, pool: Workers | None = None) -> Extremes:
    if len(stretches := pieces(case)) <= KEPT_WHOLE:
        return case.extremes(case.measurements.read_flow(case.usual_flow))
    (pool := pool or Workers(1)).share(*common_to_parts(case))
    jobs = ((number, part(case, steps)) for number, steps in enumerate(stretches))
    found, failed, cause = {}, list[int](), ""
    for number, outcome in pool.each(_of_piece, jobs, len(stretches), "Power flow without storage"):
        if isinstance(outcome, Exception):
            raise outcome
        if isinstance(outcome, Extremes):
            found[number] = outcome
        else:
            cause = max(cause, outcome[0])  # the same one, in whatever order they come
            failed += (stretches[number][step] for step in outcome[1])
    if cause:
        when = f"from {some(periods(case, failed), 20)}:"
        raise PowerFlowError(re.sub(r"at step [^:]*:", when, cause, count=1))
    return Extremes.joined([found[number] for number in range(len(stretches))])


def _of_piece(case: Case) -> Extremes | tuple[str, tuple[int, ...]]:
    """Or why there is no power flow, and at which steps."""
    try:
        return case.extremes(case.measurements.read_flow(case.usual_flow))
    except PowerFlowError as error:
        return str(error), error._steps
