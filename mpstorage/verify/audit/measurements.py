"""Powers, voltages and loadings in a planner's terms, from an engine's phasors."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpstorage.case.case import Case
from mpstorage.network.arrays import Indices, Phasors, Reals, Sparse
from mpstorage.network.circuit import GROUND
from mpstorage.verify.audit.datasheet import Datasheet


class Points(NamedTuple):
    """Pairs of nodes between which a voltage is measured."""

    buses: list[str]
    first: Indices
    second: Indices
    nominal_pu: Reals


class Layout:
    """Where each quantity is measured. What is a neutral, and what is earthed, is given."""

    def __init__(self, case: Case, sheet: Datasheet) -> None:
        self.case, self.sheet, self.network = case, sheet, case.feeder.network

    def conductors(self, element: str) -> range:
        index = self.network.element_index[element]
        return range(*self.network.first_conductor[index : index + 2].tolist())

    def present(self, elements: Iterable[str]) -> list[str]:
        return [name for name in elements if name in self.network.element_index]

    @cached_property
    def lossy(self) -> Sparse:
        """(nodes, conductors) adds up the currents into the branches at each node."""
        nodes, branches = self.network.conductor_node, self.present(self.sheet.branches)
        into = np.array([c for name in branches for c in self.conductors(name)], int)
        into = into[nodes[into] != GROUND]
        shape = (len(self.network), len(nodes))
        return sparse.csr_array((np.ones(len(into)), (nodes[into], into)), shape)

    @cached_property
    def thermal_stated(self) -> bool:
        asked = self.case.study.limits
        return bool(asked.thermal or asked.loading_percent or "thermal" in asked.soft)

    @cached_property
    def rated(self) -> tuple[list[str], Indices, Reals]:
        """The element of each rated conductor, the conductor, and its rating in kVA per pu."""
        network, sheet = self.network, self.sheet
        rated = [
            (name, conductor, amps)
            for name in self.present(sheet.rating_a)
            if self.thermal_stated or name not in sheet.placeholders
            for conductor, amps in zip(self.conductors(name), sheet.rating_a[name])
            if amps < np.inf and network.conductor_node[conductor] != GROUND
        ]
        conductors = np.array([conductor for _, conductor, _ in rated], int)
        kv = network.base_kv[network.conductor_node[conductors]] * (3 if network.balanced else 1)
        return [name for name, *_ in rated], conductors, kv * [amps for *_, amps in rated]

    @cached_property
    def served(self) -> Points:
        """Where a load, a generator or a converter connects."""
        case, feeder = self.case, self.case.feeder
        legs = [feeder.ports[k].across for d in feeder.devices if not d.replaced for k in d.ports]
        nodes = {node for leg in (*legs, *case.added.across) for node, _ in leg}
        return self._points(nodes.union(*(unit.nodes for unit in case.units)))

    @cached_property
    def banded(self) -> Points:
        """At the buses for which the feeder's file states a voltage band."""
        at = self.network.nodes_at
        return self._points({n for bus in self.sheet.voltage_pu for n in at.get(bus, {}).values()})

    def _points(self, nodes: set[int]) -> Points:
        """To the neutral or to ground; between lines where there is neither."""
        network, wiring, points = self.network, self.case.feeder.wiring, []
        high_legs = {p.across[0][0] for p in self.case.measurements.points if p.nominal_pu > 1}
        for bus in (network.buses[index] for index in np.unique(network.bus[list(nodes)])):
            live = list(wiring.phases(bus).values())
            if len(live) > 1 and not wiring.has_return(live[0]):
                pairs = (pair for pair in combinations(live, 2) if nodes.issuperset(pair))
                points += [(bus, *pair, np.sqrt(3)) for pair in pairs]
            else:
                points += [
                    (bus, node, wiring.neutral(node), np.sqrt(3) if node in high_legs else 1.0)
                    for node in live
                    if node in nodes
                ]
        buses, first, second, nominal = zip(*points) if points else ((),) * 4
        return Points(list(buses), np.array(first, int), np.array(second, int), np.array(nominal))

    def phases(self, buses: Iterable[str]) -> Indices:
        """(phases, buses) the nodes of the three-phase buses among these."""
        if self.network.balanced:
            return np.array([[self.network.nodes_at[bus][1] for bus in buses]], int)
        found = [p for p in map(self.case.feeder.wiring.phases, buses) if p.keys() >= {1, 2, 3}]
        return np.array([[phases[k] for phases in found] for k in (1, 2, 3)], int)

    @cached_property
    def all_phases(self) -> Indices:
        return self.phases(self.network.buses)


@dataclass(frozen=True, eq=False)
class EngineMeasurements:
    """Steps are on the first axis."""

    layout: Layout
    voltage: Phasors
    current: Phasors  # into each conductor, in kVA per pu of voltage

    def _at(self, nodes: Indices) -> Phasors:
        found = self.voltage[:, nodes]
        found[:, nodes == GROUND] = 0
        return found

    def _into(self, conductors: range | Indices) -> Phasors:
        at = self._at(self.layout.network.conductor_node[conductors])
        return np.einsum("tc,tc->t", at, np.conj(self.current[:, conductors]))

    @cached_property
    def supply_kva(self) -> dict[str, Phasors]:
        """What each source delivers."""
        sources = self.layout.present(self.layout.sheet.sources)
        return {name: -self._into(self.layout.conductors(name)) for name in sources}

    def losses_kw(self) -> Reals:
        drawn = self.layout.lossy @ self.current.T
        return np.einsum("nt,nt->t", self.voltage.T, np.conj(drawn)).real

    def end_kva(self, branch: str) -> Reals:
        """The larger of the apparent powers at its two ends."""
        ends = np.reshape(self.layout.conductors(branch), (2, -1))
        return np.maximum(*(np.abs(self._into(end)) for end in ends))

    def angle_deg(self, branch: str) -> Reals:
        nodes = self.layout.network.conductor_node[self.layout.conductors(branch)]
        first, second = self._at(nodes[[0, len(nodes) // 2]]).T
        return np.degrees(np.angle(first / second))

    def loading_percent(self) -> Reals:
        _, conductors, rating = self.layout.rated
        return 100 * np.abs(self.current[:, conductors]) / rating

    def voltage_pu(self, points: Points) -> Reals:
        return np.abs(self._at(points.first) - self._at(points.second)) / points.nominal_pu

    def sequences_pu(self, phases: Indices) -> tuple[Reals, Reals]:
        """The positive and the negative sequence."""
        if self.layout.network.balanced:
            size = np.abs(self._at(phases[0]))
            return size, 0 * size
        a, b, c = map(self._at, phases)
        turn = complex(-0.5, np.sqrt(3) / 2)
        one, other = (np.abs(a + t * b + t * t * c) / 3 for t in (turn, turn.conjugate()))
        return np.maximum(one, other), np.minimum(one, other)

    def terminal_voltage(self) -> Phasors:
        """(steps, legs) across each converter phase."""
        found = [self.voltage[:, :0]]
        for unit in self.layout.case.units:
            at = self._at(np.array(unit.nodes))
            star = at.mean(axis=1) if unit.three_wire else self._at(np.array([unit.neutral]))[:, 0]
            found.append(at - star[:, None])
        return np.hstack(found)
