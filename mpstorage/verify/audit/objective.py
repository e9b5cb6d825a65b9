"""What the study asks to minimise, term by term, from the engine's numbers.

A model with a wrong price or weight finds a schedule that is valid, and not the best. Its
objective gives it away.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.schedule import Schedule
from mpstorage.network.arrays import Reals
from mpstorage.verify.audit.clock import Clock
from mpstorage.verify.audit.finding import TOLERANCE, Finding, money
from mpstorage.verify.audit.limits import Margin, allowed_excess
from mpstorage.verify.audit.measurements import EngineMeasurements
from mpstorage.verify.audit.nameplates import Nameplate


class Term(NamedTuple):
    value: float
    allowed: float  # what the tolerances on its readings add up to


def objective_finding(claimed: float, terms: Sequence[Term]) -> Finding:
    allowed = sum(term.allowed + TOLERANCE * abs(term.value) for term in terms)
    return money("objective", claimed, sum(term.value for term in terms), allowed, "the horizon")


def mean_square_unbalance(meters: EngineMeasurements) -> Reals:
    """(steps, 2) in percent squared, as found and at its tolerance. Empty without a weight."""
    layout = meters.layout
    if not (layout.case.study.objective.unbalance and layout.all_phases.size):
        return np.empty((len(meters.voltage), 0))
    pu = meters.sequences_pu(layout.all_phases)[1]
    return np.transpose([np.mean((100 * values) ** 2, axis=1) for values in (pu, pu + 1e-6)])


def network_terms(
    case: Case,
    clock: Clock,
    unbalance: Reals,
    source_kw: Reals,
    losses_kw: Reals,
    allowed_kw: float,
) -> Iterator[Term]:
    weight, hours = case.study.objective, clock.total(clock.series(1.0))
    yield Term(weight.peak * max(source_kw.max(), 0), weight.peak * allowed_kw)
    per_kwh = weight.losses / 1000
    yield Term(per_kwh * clock.total(losses_kw), per_kwh * hours * allowed_kw)
    if unbalance.size:
        exact, off = map(clock.total, unbalance.T)
        stake = hours  # of an unbalance of 1 %: the solver's precision does not vanish with it
        yield Term(weight.unbalance * exact, weight.unbalance * (off - exact + TOLERANCE * stake))


def soft_limit_terms(case: Case, clock: Clock, margins: Sequence[Margin]) -> Iterator[Term]:
    prices = {str(key): price for key, price in case.study.limits.soft.items()}
    for key, excess, *_ in margins:
        if key in prices:
            off = clock.series(allowed_excess(case, key))
            yield Term(prices[key] * clock.total(excess.clip(0)), prices[key] * clock.total(off))


def storage_terms(
    case: Case, clock: Clock, plates: Mapping[int, Nameplate], schedule: Schedule
) -> Iterator[Term]:
    """Wear, less the value of what is left."""
    for index, plate in plates.items():
        keys, capacity = plate.keys, plate.energy_kwh
        charge, discharge, kwh = (
            values[:, index]
            for values in (schedule.charge_kw, schedule.discharge_kw, schedule.energy_kwh)
        )
        cost = keys.throughput_price * clock.total(charge + discharge) / 1000
        stake = keys.throughput_price * clock.total(clock.series(plate.rating_kva.sum())) / 1000
        if keys.degradation is not None and capacity:
            fade = keys.degradation.planes() @ [charge - discharge, kwh, clock.series(capacity)]
            cost += keys.capacity_price * clock.total(fade.max(axis=0).clip(0))
            most = clock.series(capacity * np.max(keys.degradation.loss_per_hour))
            stake += keys.capacity_price * clock.total(most)
        if keys.final_value is not None and capacity:
            per_mwh, fill = np.ravel(keys.final_value), kwh[-1] / capacity
            filled = np.clip(fill * len(per_mwh) - np.arange(len(per_mwh)), 0, 1)
            curved = 1 + ((keys.final_curvature or 1) - 1) * (1 - fill)
            cost -= np.mean(per_mwh * filled) * curved * capacity / 1000
            stake += np.abs(per_mwh).max() * capacity / 1000
        weight = case.study.objective.cost
        yield Term(weight * cost, weight * TOLERANCE * stake)
