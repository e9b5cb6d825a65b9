"""What a unit would earn at each place, at given nodal prices, window by window."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.parts import common_to_parts, part, pieces
from mpstorage.dispatch.idle import idle_extremes
from mpstorage.dispatch.windows import seams
from mpstorage.dispatch.windows.job import between_seams
from mpstorage.network.arrays import Indices, Phasors, Reals
from mpstorage.parallel.spill import read_steps
from mpstorage.parallel.workers import Workers
from mpstorage.planning.candidates import UNUSED, Places
from mpstorage.planning.marginal import values_per_kva

_Job = tuple[Case, int, Phasors, Indices, Reals | None]


class Values:
    """At the seams of a long horizon, the unit holds the energy that it would with no network."""

    def __init__(self, places: Places, pool: Workers | None) -> None:
        self._places, self._pool, case = places, pool or Workers(1), places.case
        self._unit = case.units.index(places.unit)
        self._windows, self._energy = [range(case.steps)], np.full(case.steps + 1, np.nan)
        if pool is None:
            return
        alone, idle = case.with_units((places.unit,)), idle_extremes(case, pool)
        if (energy := seams.first_energies(alone, idle, pool)) is not None:
            self._energy[1:-1], self._windows = energy[1:-1, 0], []
            for steps in seams.windows_of(seams.Cutter(alone, energy, idle).cuts()):
                stretches = pieces(part(case, steps), 2 * seams.WINDOW_NODE_STEPS)
                self._windows += (steps[run.start : run.stop] for run in stretches)

    def per_kva(self, prices: Phasors, among: Indices, network: Reals | None = None) -> Reals:
        """`network` is the resistance that each place meets; see `values_per_kva`."""
        case, points = self._places.case, self._places.points[:, among]
        if len(self._windows) == 1:
            return _in_window((case, self._unit, prices, points, network))

        def jobs() -> Iterator[tuple[int, _Job]]:
            for number, steps in enumerate(self._windows):
                units = list((window := part(case, steps)).units)
                ends = self._energy[[steps.start, steps.stop]].tolist()
                units[self._unit] = between_seams(units[self._unit], *ends)
                window = replace(window, units=tuple(units))
                yield number, (window, self._unit, read_steps(prices, steps), points, network)

        self._pool.share(*common_to_parts(case))
        found = dict(self._pool.each(_in_window, jobs(), len(self._windows), "Ranking sites"))
        for outcome in found.values():
            if isinstance(outcome, Exception):
                raise outcome
        return np.sum([np.asarray(found[number]) for number in sorted(found)], axis=0)


def _in_window(job: _Job) -> Reals:
    case, unit, prices, points, network = job
    idle_pu = np.abs(case.measurements.point_rows @ case.usual_flow.voltage.T)
    own_prices, own_pu = (values[points].swapaxes(1, 2) for values in (prices.T, idle_pu))
    return values_per_kva(case, case.units[unit], own_prices, own_pu, points != UNUSED, network)
