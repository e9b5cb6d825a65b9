"""The places where a unit could go."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpstorage.case.case import Case
from mpstorage.case.placement import ALL_PHASES, Unit, find_bus, place
from mpstorage.errors import InputError
from mpstorage.network.arrays import Flags, Indices, Reals
from mpstorage.network.reduction import factorise
from mpstorage.network.topology import phase_name
from mpstorage.storage.unit import Storage

UNUSED = -1
SOLVES_AT_ONCE = 256


class Place(NamedTuple):
    bus: str
    conductors: tuple[int, ...]
    phases: str
    label: str

    def holding(self, spec: Storage) -> Storage:
        return spec.replace(bus=self.bus, phases=None if spec.phases is None else self.conductors)


@dataclass(frozen=True, eq=False)
class Places:
    """Every bus, with each of its phases and all of them. The unit `fits` some of these."""

    case: Case
    unit: Unit
    all: list[Place]
    points: Indices  # (3, places) among the measurements', or UNUSED
    fits: Flags

    def resistances(self, among: Indices) -> Reals:
        """What each meets in the network, on the rating of one of the unit's phases."""
        network, rows = self.case.feeder.network, self.case.measurements.point_rows
        voltage = rows @ self.case.feeder.wiring.voltage
        phase, column = np.nonzero((points := self.points[:, among]) != UNUSED)
        point = points[phase, column]
        turns = np.exp(1j * np.angle(voltage[point]))
        currents = (
            rows.T @ sparse.csc_array((turns, (point, column)), shape=(len(voltage), len(among)))
        ).tocsc()
        loss = np.zeros(len(among))
        with suppress(RuntimeError):  # only loads hold some neutral down; the estimate does without
            factors = factorise(network.nodal(network.primitive))
            for first in range(0, len(among), SOLVES_AT_ONCE):
                part = currents[:, first : first + SOLVES_AT_ONCE].toarray()
                loss[first : first + SOLVES_AT_ONCE] = (part.conj() * factors.solve(part)).real.sum(
                    axis=0
                )
        return loss.clip(0) * self.unit.total_kva / np.bincount(column) ** 2


def places_for(case: Case, unit: Unit, buses: Sequence[str]) -> Places:
    """A unit that names its phases may take any others of that number."""
    feeder, spec, by_bus = case.feeder, unit.spec, dict[str, list[tuple[int, set[str]]]]()
    for index, point in enumerate(case.measurements.points):
        by_bus.setdefault(point.bus, []).append((index, set(point.phase)))
    try:
        asked = dict.fromkeys(find_bus(name, feeder) for name in buses) or by_bus
    except InputError as error:
        raise InputError(f"site.buses: {error}") from None
    found, points, fits, balanced = [], [], [], feeder.network.balanced
    for bus in asked:
        present = list(feeder.wiring.phases(bus))
        whole = min(3, len(present))
        wanted = whole if spec.phases is None or balanced else len(unit.phases)
        for count in (
            sorted(
                {
                    1 if feeder.wiring.has_return(feeder.network.nodes_at[bus][present[0]]) else 2,
                    wanted,
                    whole,
                }
            )
            if present
            else ()
        ):
            for numbers in combinations(present, count):
                names = [phase_name(number) for number in numbers]
                fitting = [index for index, phases in by_bus[bus] if phases <= set(names)]
                if not fitting:
                    continue
                phases = ALL_PHASES if balanced else "".join(names)
                label = bus if count == len(present) else f"{bus}.{phases}"
                found.append(Place(bus, (1, 2, 3) if balanced else numbers, phases, label))
                points.append([*fitting, UNUSED, UNUSED][:3])
                fits.append(count == wanted and _fits(found[-1], case, spec))
    if not any(fits):
        raise InputError(
            f'site.buses: storage "{unit.name}" fits none of them. Add buses with its phases.'
        )
    return Places(case, unit, found, np.transpose(points), np.array(fits))


def _fits(where: Place, case: Case, spec: Storage) -> bool:
    try:
        place(where.holding(spec), case.feeder, case.steps)
    except InputError:
        return False
    return True
