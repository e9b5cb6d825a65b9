"""How much more PV or load does the feeder take, and how much more with storage?"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mpstorage.case.assembly import build_case
from mpstorage.case.case import Case
from mpstorage.case.limits import LIMIT_NAMES, Limit, Margins
from mpstorage.dispatch.idle import idle_extremes
from mpstorage.dispatch.live_controls import with_idle_controls
from mpstorage.dispatch.plans import means_for, require_schedule
from mpstorage.errors import (
    InfeasibleError,
    InputError,
    PowerFlowError,
    SolveError,
    TimeLimitError,
    amount,
)
from mpstorage.parallel.workers import Where, Workers
from mpstorage.planning import jobs
from mpstorage.planning.threshold import BEYOND, threshold
from mpstorage.results.answer import Answer
from mpstorage.results.result import Result
from mpstorage.solvers.infeasibility import LimitsViolated
from mpstorage.study.questions import Added
from mpstorage.study.schema import Study
from mpstorage.verify.validate import validate_on

CONTROLS = ("balanced", "per-phase")
NUMBERS = {"none": "no_storage_kw", "balanced": "balanced_kw", "per-phase": "per_phase_kw"}
NO_FLOW, NO_SCHEDULE, NO_LIMIT = "no power flow", "no schedule found", "none found"
FIRST, LEAST, MOST = 0.02, 1e-4, 1000  # of the feeder's peak power
GROWTH, CAREFUL_GROWTH = (
    2.0,
    1.2,
)  # controls can relieve a violation again, and hide it from long strides


@dataclass(frozen=True, eq=False)
class _Job:
    study: Study  # with its units as in this variant
    new: Added
    start_kw: float = 0.0
    pool: Workers | None = None  # for the windows of a long horizon

    def case(self, kw: float) -> Case:
        return build_case(self.study.replace(added=[*self.study.added, self.new.replace(kw=kw)]))


@dataclass(frozen=True, eq=False)
class _Trial:
    holds: bool
    violation: float | None = None  # the worst, in typical violations; negative for a margin
    binding: tuple[str, str, int] = (NO_FLOW, "", -1)  # limit, place and step


def hosting(study: Study, *, workers: Where = None) -> Answer:
    """Find the hosting capacity with no storage, with balanced and with per-phase converters.

    See docs/planning.md. `workers` is as for `sweep`.
    """
    started, notes = time.monotonic(), list[str]()
    case, whole = jobs.exact_case(study, notes)
    asked, units = whole.hosting, whole.storage
    keys = {key: value for key, value in asked.given().items() if key != "buses"}
    off = whole.replace(storage=[spec.replace(in_service=False) for spec in units])
    plain = [
        _Job(off, Added(**keys, bus=bus, kw=0)) for bus in dict.fromkeys(asked.buses) or (None,)
    ]
    checked = [_checked(job) for job in plain]
    plain = [job for job, _ in checked]
    notes += dict.fromkeys(note for _, result in checked for note in result)
    if not case.units:
        notes.append("The study has no storage. Add a [[storage]] to compare converters.")
    with Workers(workers) as everyone:
        pool, inner = jobs.division(case, everyone)
        plain = [replace(job, pool=inner) for job in plain]
        found = {
            (job.new.bus, "none"): alone
            for job, alone in zip(plain, pool.map(_capacity, plain, "Without storage"))
        }
        helped = {
            (job.new.bus, control): _Job(
                whole.replace(storage=[spec.replace(control=control) for spec in units]),
                job.new,
                found[job.new.bus, "none"][0]["capacity_kw"],
                inner,
            )
            for job in plain
            for control in (CONTROLS if case.units else ())
        }
        found |= zip(helped, pool.map(_capacity, list(helped.values()), "With storage"))
    order = [key for job in plain for key in found if key[0] == job.new.bus]
    table = pd.DataFrame(
        [{"bus": bus or "", "storage": kind} | found[bus, kind][0] for bus, kind in order]
    )
    if table.eased_limits.any():
        notes.append(
            "Some limits are violated before anything is added. Those are eased to today's worst "
            "value at each place, so the answer is how much makes nothing worse."
        )
    notes += [
        f"With {kind} converters{f' and bus {bus}' * bool(bus)}, the feeder's controls break "
        f"{names} when left to themselves."
        for (bus, kind), (_, result) in found.items()
        if (names := jobs.live_violations(result))
    ]
    first = table[table.bus == table.bus[0]]
    return Answer(
        question="hosting",
        feeder=case.feeder.name,
        conclusion=_conclusion(first, asked.kind, len(plain) - 1),
        numbers={NUMBERS[storage]: kw for storage, kw in zip(first.storage, first.capacity_kw)},
        tables={"hosting": table},
        results={
            storage: jobs.at_home(found[plain[0].new.bus, storage][1], case)
            for storage in first.storage[::-1]
        },
        passed=bool(table.confirmed.all()),
        notes=tuple(notes),
        seconds=time.monotonic() - started,
    )


def _checked(job: _Job) -> tuple[_Job, Sequence[str]]:
    """The job to do, and what is assumed about the new power. Raises if it cannot be added."""
    unchanged = replace(job, study=job.study.replace(added=()))
    try:
        added = unchanged.case(1.0).added
    except InputError as error:
        raise InputError(
            *(f"hosting: {said.split(': ', 1)[-1]}" for said in error.problems)
        ) from None
    if added.power.any():
        return job, added.notes
    if job.new.shape is not None:
        raise InputError("hosting: shape is zero at every step. Raise it, or leave it out.")
    return replace(job, new=job.new.replace(shape=1.0)), [
        "The usual shape of the new power is zero in these hours, so it is at its full power "
        "throughout. Give hosting.shape to change that."
    ]


def _movable(case: Case) -> bool:
    return bool(
        len(case.size_kva) or case.feeder.terms.free_sources or case.study.operation.pv_band
    )


def _judged(limits: Sequence[Limit], margins: Mapping[str, Margins]) -> _Trial:
    if not limits:
        return _Trial(True)
    limit = max(limits, key=lambda limit: margins[limit.key].excess.max() / limit.typical)
    step = int((found := margins[limit.key]).excess.argmax())
    worst = float(found.excess[step]) / limit.typical
    return _Trial(worst <= 0, worst, (limit.key, limit.name_of(int(found.place[step])), step))


def _violated(limits: Sequence[Limit], error: LimitsViolated) -> _Trial:
    pairs = ((limit, found) for limit in limits for found in error.worst if found.key == limit.key)
    limit, worst = max(pairs, key=lambda pair: pair[1].excess / pair[0].typical)
    binding = (limit.key, limit.name_of(worst.place), worst.step)
    return _Trial(False, worst.excess / limit.typical, binding)


def _try(case: Case, limits: Sequence[Limit], pool: Workers | None) -> _Trial:
    try:
        with means_for(case, pool) as means:
            idle = with_idle_controls(case)[0]
            if not _movable(case):
                return _judged(limits, idle_extremes(idle.with_limits(limits), pool).margins)
            require_schedule(idle, means, limits)
    except TimeLimitError:
        raise
    except SolveError as error:
        if isinstance(error, LimitsViolated) and error.worst:
            return _violated(limits, error)
        cause = NO_FLOW if isinstance(error, PowerFlowError) else NO_SCHEDULE
        return _Trial(False, binding=(cause, "", -1))
    return _Trial(True)


def _limits(today: Case, pool: Workers | None) -> tuple[list[Limit], str]:
    """All made hard. Those that cannot be met today are eased: the study's hard ones last."""
    margins = idle_extremes(with_idle_controls(today)[0], pool).margins
    worst = {limit.key: margins[limit.key].by_place + limit.tolerance for limit in today.limits}
    violated = [limit for limit in today.limits if worst[limit.key].max() > limit.tolerance]
    choices = [
        (),
        tuple(limit.key for limit in violated if not limit.hard),
        tuple(limit.key for limit in violated),
    ]
    for eased in dict.fromkeys(choices):
        limits = [
            jobs.hardened(limit.widened(worst[limit.key].clip(0)) if limit.key in eased else limit)
            for limit in today.limits
        ]
        if _try(today, limits, pool).holds:
            return limits, ", ".join(eased)
    raise InfeasibleError(
        "No schedule is possible even before anything is added. `mpstorage run` says why."
    )


def _capacity(job: _Job) -> tuple[dict[str, Any], Result]:
    today, trials = job.case(0.0), dict[float, _Trial]()
    limits, eased = _limits(today, job.pool)
    added = np.abs(today.added.power.real).sum(axis=1)
    peak = max(float(sum((np.abs(kva.real) for kva in today.power.values()), added).max()), 10.0)

    def trial(kw: float) -> tuple[bool, float | None]:
        if kw not in trials:
            trials[kw] = _try(job.case(kw), limits, job.pool)
        return trials[kw].holds, trials[kw].violation

    live, movable = bool(today.switched or today.followed), _movable(today)
    start = max(FIRST * peak, job.start_kw) + float(sum(unit.total_kva for unit in today.units))
    growth = CAREFUL_GROWTH if live and not movable else GROWTH
    kw, above = threshold(trial, start, growth, LEAST * peak, MOST * peak, recheck=not movable)
    result = jobs.validated(job.case(kw), limits, pool=job.pool)
    binding = (NO_LIMIT, "", -1) if above is None else trials[above].binding
    confirmed = jobs.passed([result])
    if not movable and above is not None:
        confirmed &= _breaks(job.case(max(BEYOND * kw, above)), limits, job.pool)
    row = {"capacity_kw": kw, **dict(zip(("limit", "place", "step"), binding))}
    return row | {"eased_limits": eased, "confirmed": confirmed}, result


def _breaks(case: Case, limits: Sequence[Limit], pool: Workers | None) -> bool:
    """By the engine's own numbers."""
    try:
        result = jobs.validated(case, (), pool=pool)
    except SolveError:  # there is no power flow, which is the worst violation of all
        return True
    found = validate_on(case, result, limits, pool).limits
    return any(
        limit.sign * (found.worst[limit.key] - found.bound[limit.key]) > 0 for limit in limits
    )


def _conclusion(rows: pd.DataFrame, kind: str, others: int) -> str:
    plain, *helped = rows.itertuples()
    where = f'Bus "{plain.bus}"' if plain.bus else "The feeder"
    if plain.limit == NO_FLOW:
        cause = "Beyond that the power flow has no solution."
    elif plain.limit == NO_LIMIT:
        cause = "No limit binds even there."
    elif plain.limit == NO_SCHEDULE:
        cause = "Beyond that the solver found no schedule."
    else:
        limit = LIMIT_NAMES[plain.limit].lower()
        cause = f"The limit is the {limit}, at {plain.place} in step {plain.step}."
    more = " and ".join(
        f"{amount(outcome.capacity_kw)} kW with {outcome.storage} converters" for outcome in helped
    )
    return (
        f"{where} takes {amount(plain.capacity_kw)} kW more {'PV' if kind == 'pv' else 'load'} "
        f"without storage. {cause}"
        + f" It takes {more}." * bool(more)
        + " The table has the other buses." * bool(others)
    )
