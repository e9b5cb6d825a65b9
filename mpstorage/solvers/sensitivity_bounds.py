"""Sensitivity bounds: how far the dispatch can move each limited measurement, to first order."""

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.limits import Limit
from mpstorage.case.parts import part
from mpstorage.network.arrays import Indices, Phasors, Reals
from mpstorage.network.sensitivity import Sensitivity
from mpstorage.parallel.spill import by_steps, write_steps
from mpstorage.solvers.flows import Piece, stretches, usual_pieces

RELIEVABLE_SHARE = 0.7  # of the sensitivity bound, which ignores energy
DEEPENING = 0.5  # of a typical violation: how much worse one that cannot be relieved may get


def _gradients(case: Case, limit: Limit, steps: list[int], places: Indices) -> list[Phasors]:
    """For each step, (places, injections): the reading's slope along P, plus j times along Q."""
    families, flow = limit.gauge.families[:2], case.usual_flow
    rows = np.concatenate(
        [np.atleast_1d(case.measurements.row(f, limit.places[places])) for f in families]
    )
    meters = case.measurements.meters.take(rows)
    values = flow.read(meters)[steps]

    def at(index: int, slopes: Reals) -> Phasors:
        slopes = np.ascontiguousarray(slopes).view(complex)
        if len(families) == 1:
            return slopes / (2 * np.sqrt(np.maximum(values[index], 1e-12)))[:, None]
        parts, slopes = values[index].reshape(2, -1), slopes.reshape(2, len(places), -1)
        return ((parts / np.maximum(np.hypot(*parts), 1e-12))[:, :, None] * slopes).sum(axis=0)

    found = Sensitivity(flow, meters).slopes(np.array(steps), case.set_points)
    return [at(index, slopes) for index, slopes in enumerate(found)]


def neighbourhoods(case: Case, limit: Limit) -> Indices:
    """For each place, the injection that moves it most. Such neighbours rise and fall together."""
    places = np.arange(len(limit.places))
    if len(places) == 1 or limit.gauge.form == "plain" or not len(case.size_kva):
        return 0 * places
    first = part(case, stretches(case)[0])
    return (np.abs(_gradients(first, limit, [0], places)[0]) * case.size_kva).argmax(axis=1)


def allowances(case: Case) -> dict[str, Reals]:
    """(steps, places) by which default limits give way where they are violated beyond relief."""
    defaults = [limit for limit in case.limits if not (limit.stated or limit.guards)]
    found = {}
    for piece in usual_pieces(case) if defaults else ():
        for limit in defaults:
            if (allowance := _allowance(piece, limit.part(piece.steps))) is not None:
                if limit.key not in found:
                    found[limit.key] = by_steps(case.steps, len(limit.places), float)
                write_steps(found[limit.key], piece.steps, allowance)
    return found


def _allowance(usual: Piece, limit: Limit) -> Reals | None:
    case, excess = usual.case, limit.excess(usual.measured)
    steps, places = (np.flatnonzero((excess > 0).any(axis=axis)) for axis in (1, 0))
    if not steps.size:
        return None
    sensitivity_bound = np.zeros_like(excess)
    if len(case.size_kva):
        for step, slopes in zip(steps.tolist(), _gradients(case, limit, steps.tolist(), places)):
            sensitivity_bound[step, places] = _bound(case, step, -limit.sign * slopes)
    beyond = excess > RELIEVABLE_SHARE * sensitivity_bound
    return np.where(beyond, excess + DEEPENING * limit.typical, 0.0)


def _bound(case: Case, step: int, gain: Phasors) -> Reals:
    """The most that all injections together improve each place."""
    total = np.zeros(len(gain))
    for unit, legs in zip(case.units, case.legs):
        effect = gain[:, legs] * unit.rating_kva * unit.status[step]
        effect = effect if unit.spec.reactive == "free" else effect.real
        total += (
            np.abs(effect.sum(axis=1))
            if unit.spec.control == "balanced"
            else np.abs(effect).sum(axis=1)
        )
    for column, item in enumerate(case.dispatchable, case.leg_count):
        effect, usual = gain[:, column], item.usual[step]
        along_p = effect.real + effect.imag * (item.kvar_per_kw[step] if item.kvar is None else 0)
        total += np.max([along_p * (end[step] - usual.real) for end in item.kw], axis=0).clip(0)
        if item.kvar is not None:
            total += np.max(
                [effect.imag * (end[step] - usual.imag) for end in item.kvar], axis=0
            ).clip(0)
    return total
