"""Schedules that hold the limits for any PV output within a box: (16) and (17) of Fortenbacher."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.measurements import Measured
from mpstorage.errors import InputError, SolveError
from mpstorage.feeder.devices import PvSystem, is_solar
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.solvers.hard_limits import Optimum

log = logging.getLogger(__name__)

MOST_ROUNDS = 12
MIXED_CORNER_SAFETY = 1.1


def _corners(case: Case) -> list[dict[str, Phasors]]:
    """Each uncertain device's power at the bottom of its band, and at the top."""
    band, found = np.broadcast_to(case.study.operation.pv_band or 0, case.steps), []
    devices = [
        d
        for d in case.feeder.devices
        if is_solar(d) and d.name in case.power and d.name not in case.columns
    ]
    if not devices or band.min() < 0:
        raise InputError(
            "operation.pv_band needs shares of zero or more, and PV that is neither dispatched "
            "nor under an inverter control. Correct or remove it."
        )
    for factor in (np.maximum(1 - band, 0), 1 + band):
        found.append({d.name: case.power[d.name] * factor for d in devices})
        for pv in (d for d in devices if isinstance(d, PvSystem)):  # its inverter may cap it
            sun = case.profiles.get(pv.name, case.sample(pv.shapes.get(case.sample.mode))[0])
            found[-1][pv.name] = pv.power(case.sample, sun * factor)
    return found


def _margins(case: Case, injections: Phasors) -> list[Reals]:
    """For each limit, (steps, places): how much closer the worst corner comes than the forecast.

    The corners with all PV low and all high are exact. Phases pull against each other, so a mixed
    corner can be worse; what it adds is summed from each device's own effect.
    """
    nominal, (low, high) = case.flow(injections, case.usual_flow), _corners(case)

    def shifts(changed: Mapping[str, Phasors]) -> list[Reals]:
        power = nominal.nominal.copy()
        for name, kva in changed.items():
            ports = case.feeder.device[name].ports
            power[:, ports] = kva[:, None] / len(ports)
        measured: Measured = case.measurements.read_flow(case.system.solve(power, nominal))
        return [limit.excess(measured) - values for limit, values in zip(case.limits, usual)]

    usual = [limit.excess(case.measurements.read_flow(nominal)) for limit in case.limits]
    gains = [
        np.zeros((2, *values.shape)) for values in usual
    ]  # of turning devices round, by corner
    for side, (corner, other) in enumerate(((low, high), (high, low))):
        whole = shifts(corner)
        for name in corner:
            for gain, base, turned in zip(gains, whole, shifts(corner | {name: other[name]})):
                gain[side] += MIXED_CORNER_SAFETY * np.maximum(turned - base, 0)
        for gain, base in zip(gains, whole):
            gain[side] += base
    return [np.maximum(gain.min(axis=0), 0) for gain in gains]


def robustly(case: Case, optimise: Callable[[Case], Optimum]) -> Optimum:
    """Tighten the limits by those margins, and again at the schedule that results."""
    if case.study.operation.pv_band is None or not case.limits:
        return optimise(case)
    margins = _margins(case, case.usual)
    for number in range(MOST_ROUNDS):
        log.info("Planning for the corners of the PV band, round %d", number + 1)
        limits = (
            replace(limit, bound=limit.bound - limit.sign * margin)
            for limit, margin in zip(case.limits, margins)
        )
        found = optimise(replace(case, limits=tuple(limits)))
        needed = _margins(case, found.solution.injections)
        excess = (
            np.vstack([limit.part(t).excess(measured) for t, measured in found.solution.measured])
            for limit in case.limits
        )
        if all(
            ((now <= before + limit.tolerance) | (beyond + now <= limit.tolerance)).all()
            for limit, before, now, beyond in zip(case.limits, margins, needed, excess)
        ):
            return found.under(case.limits)
        # From the second round on margins only grow, so that the rounds end.
        margins = [
            np.maximum(now + 0.1 * np.abs(now - before), before * bool(number))
            for before, now in zip(margins, needed)
        ]
    raise SolveError(
        "The margins for operation.pv_band did not settle. Narrow the band, or widen the limits."
    )
