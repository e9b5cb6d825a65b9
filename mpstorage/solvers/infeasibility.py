"""Saying why a study has no feasible schedule, in the feeder's own terms."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.limits import Limit
from mpstorage.case.measurements import Measured
from mpstorage.case.parts import part
from mpstorage.case.periods import moment, periods
from mpstorage.case.placement import Unit
from mpstorage.errors import InfeasibleError, counted, some
from mpstorage.feeder.timeline import Timeline


class Violation(NamedTuple):
    """Of one hard limit over a stretch of steps, by the schedule that comes closest to it."""

    key: str
    excess: float  # the worst
    usual_excess: float  # at the same place and step, with storage idle
    step: int
    place: int
    value: float
    steps: tuple[int, ...]  # all that violate it

    def later_by(self, steps: int) -> "Violation":
        return self._replace(step=self.step + steps, steps=tuple(t + steps for t in self.steps))


class LimitsViolated(InfeasibleError):
    """With the worst violation of each limit. `more` is added to the message."""

    def __init__(self, case: Case, violations: Sequence[Violation], more: str = "") -> None:
        self.more = more
        self.violations, self.worst, lines = tuple(violations), list[Violation](), list[str]()
        for limit in case.limits:
            if found := [violation for violation in violations if violation.key == limit.key]:
                most = max(violation.excess for violation in found)
                tied = (
                    violation for violation in found if violation.excess > most - limit.tolerance
                )
                self.worst.append(worst := max(tied, key=lambda violation: violation.usual_excess))
                lines += _described(case, limit, worst._replace(excess=most), found)
        change = "those changes together" if len(self.worst) > 1 else "that change"
        lines = [
            "No schedule meets the study's limits. The one that comes closest still violates:",
            *lines,
            f"Make {change}, add or move storage, or give the limit a price under [limits.soft].",
        ]
        super().__init__("\n".join(filter(None, [*lines, more])))


def violations_of(case: Case, closest: Iterable[tuple[range, Measured]]) -> list[Violation]:
    found = []
    for steps, measured in closest:
        usual = None
        for limit in (limit.part(steps) for limit in case.limits if limit.hard):
            excess = limit.excess(measured)
            if (worst := float(excess.max())) <= limit.tolerance:
                continue
            usual = usual or case.measurements.read_flow(part(case, steps).usual_flow)
            # The closest schedule levels many violations; name the one that was worst when idle.
            tied = np.where(excess > worst - limit.tolerance, limit.excess(usual), -np.inf)
            at = step, place = tuple(map(int, np.unravel_index(np.argmax(tied), tied.shape)))
            violating = tuple(np.flatnonzero(excess.max(axis=1) > limit.tolerance).tolist())
            value = float(limit.values(measured)[at])
            violation = Violation(limit.key, worst, float(tied[at]), step, place, value, violating)
            found.append(violation.later_by(steps.start))
    return found


def _described(
    case: Case, limit: Limit, violation: Violation, every: Sequence[Violation]
) -> Iterator[str]:
    worst, step, place = violation.excess, violation.step, violation.place
    digits = 4 if limit.gauge.unit == "pu" else 2
    enough = math.ceil((worst + limit.tolerance) * limit.display_factor * 10**digits) / 10**digits
    key = "loading_percent" if limit.key == "thermal" else limit.key
    key = f"the feeder's own {key}" if limit.from_feeder else key
    meaning = " That is the voltage set-point of a generator there." * limit.key.startswith("held")
    bound = limit.bound[step, place] * limit.display_factor
    relaxation = (
        f"{key} = {bound + limit.sign * enough:.{digits}f} would do"
        if np.ptp(limit.bound) == 0
        else f"{key} would do if it were {enough:g} {limit.gauge.unit} wider throughout"
    )
    yield (
        f"  {key} = {bound:g}: {limit.name_of(place)} is at {limit.formatted(violation.value)} in "
        f"step {step} ({moment(case, step)}), "
        f"{limit.formatted(worst)} too {'high' if limit.sign > 0 else 'low'}.{meaning} "
        f"The smallest relaxation: {relaxation}."
    )
    if case.timeline.hours.sum() > 24 + 1e-6:
        spans = periods(case, (t for found in every for t in found.steps))
        yield f"  It is violated in {counted(len(spans), 'period')}:"
        yield from (f"    {span}" for span in spans)


def require_possible(case: Case) -> None:
    if impossible := list(_impossible_units(case)):
        raise InfeasibleError("\n".join(["No schedule is possible:", *impossible]))


def _impossible_units(case: Case) -> Iterator[str]:
    """Units whose own settings cannot be met on any network, even without copper loss."""
    for unit in case.units:
        for period, span in zip(case.timeline.periods, case.timeline.spans):
            in_period = replace(
                unit,
                status=unit.status[span],
                external_kw=unit.external_kw[span],
                buffer_kw=unit.buffer_kw[:, span],
            )
            if cause := _impossible(in_period, period):
                yield f'storage "{unit.name}": {cause}'
                break


def _impossible(unit: Unit, timeline: Timeline) -> str:
    spec, grid = unit.spec, unit.total_kva * unit.status
    least = np.maximum(-grid - unit.external_kw, -unit.buffer_kw[1])  # into the buffer
    most = np.minimum(grid - unit.external_kw, unit.buffer_kw[0])
    if (short := least > most + 1e-9).any():
        return (
            f"at step {some(np.flatnonzero(short), 3)} neither the "
            "converter nor the buffer can take "
            "its external_kw. Lower external_kw, or raise the ratings."
        )
    falls, rises = (
        timeline.increments(
            np.where(kw > 0, kw * spec.charge_efficiency, kw / spec.discharge_efficiency)
        )
        for kw in (least, most)
    )
    low, high = (
        (spec.reserve_kwh, unit.energy_kwh) if spec.final == "cyclic" else (unit.initial_kwh,) * 2
    )
    kept = 1 - timeline.hours * spec.self_discharge_per_hour(timeline.hours)
    # The trapezoidal rule averages self-discharge over two steps, so only its extremes are sure.
    lost = timeline.trapezoidal * timeline.increments((1 - kept) / timeline.hours)
    for step in range(len(timeline)):
        if timeline.trapezoidal:
            low, high = low - lost[step] * unit.energy_kwh, high - lost[step] * spec.reserve_kwh
        else:
            low, high = kept[step] * low, kept[step] * high
        low, high = low + falls[step], high + rises[step]
        if high < spec.reserve_kwh - 1e-9:
            return (
                f"it holds at most {high:.4g} kWh at the end of step "
                f"{step}, less than reserve_kwh = "
                f"{spec.reserve_kwh:g}. Raise initial_kwh, or lower the reserve or external_kw"
                + (" or its self-discharge." if spec.self_discharge_percent_per_day else ".")
            )
        if low > unit.energy_kwh + 1e-9:
            return (
                f"its inflow fills it past energy_kwh in step {step}. "
                "Raise energy_kwh or rating_kva, or lower the inflow."
            )
        low, high = max(low, spec.reserve_kwh), min(high, unit.energy_kwh)
    if spec.final in ("at-least", "fixed") and high < unit.final_kwh - 1e-9:
        return (
            f"it can end with at most {high:.4g} kWh, not {unit.final_kwh:g}. "
            "Lower final_kwh, or raise charge_kw and rating_kva."
        )
    if spec.final == "fixed" and low > unit.final_kwh + 1e-9:
        return (
            f"it must end with at least {low:.4g} kWh, not {unit.final_kwh:g}. "
            "Raise final_kwh or discharge_kw."
        )
    return ""
