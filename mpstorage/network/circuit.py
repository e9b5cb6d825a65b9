"""The per-conductor network.

Voltages are in pu of each node's base. Currents are amperes times that base in kV, so that
voltage times conjugate current is in kVA and no power base is needed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Flags, Indices, Phasors, Reals, Sparse
from mpstorage.network.voltage_dependence import Law

GROUND = -1

Across: TypeAlias = tuple[tuple[int, complex], ...]
"""A voltage as a weighted sum of node voltages, as (node, weight) pairs."""


def between(node: int, other: int = GROUND) -> Across:
    return tuple((n, weight) for n, weight in ((node, 1.0), (other, -1.0)) if n != GROUND)


def rows_across(voltages: Sequence[Across], nodes: int) -> Sparse:
    """The matrix that takes node voltages to each of the given voltages."""
    rows = [i for i, across in enumerate(voltages) for _ in across]
    columns = [node for across in voltages for node, _ in across]
    weights = np.array([weight for across in voltages for _, weight in across], complex)
    return sparse.csr_array((weights, (rows, columns)), shape=(len(voltages), nodes))


@dataclass(frozen=True, eq=False)
class Element:
    """A line, transformer, shunt or source: a primitive admittance between its conductors."""

    name: str  # with its class, as in "line.650632"
    nodes: Indices  # (conductors,) terminal after terminal; GROUND where grounded
    admittance: Phasors  # (conductors, conductors) siemens
    terminals: int
    rating_a: Reals  # (conductors,) infinite where no rating applies
    role: str  # "line", "transformer", "shunt", "source" or "injection"
    rating_is_placeholder: bool = False


@dataclass(frozen=True)
class Port:
    """One leg of a load, generator or converter: it draws a power that depends on its voltage."""

    across: Across
    rated_pu: float  # the device's rated voltage, in pu of its bus's base
    law: Law


@dataclass(frozen=True, eq=False)
class Network:
    """Energised nodes and the elements between them."""

    buses: tuple[str, ...]
    bus: Indices  # (nodes,) index into `buses`
    number: Indices  # (nodes,) the conductor's number at its bus; 1, 2, 3 are phases a, b, c
    base_kv: Reals  # (nodes,) to ground
    elements: tuple[Element, ...]
    balanced: bool = False  # one conductor a bus stands for three equal phases

    def __len__(self) -> int:
        return len(self.bus)

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached, since factorisations cannot be pickled."""
        return {key.name: getattr(self, key.name) for key in fields(self)}

    @cached_property
    def layouts(self) -> list[Any]:
        """The latest that `layout_of` has made."""
        return []

    @property
    def phases_per_conductor(self) -> int:
        return 3 if self.balanced else 1

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        return tuple(f"{self.buses[b]}.{n}" for b, n in zip(self.bus, self.number))

    @cached_property
    def nodes_at(self) -> dict[str, dict[int, int]]:
        """For each bus, its nodes by conductor number."""
        found: dict[str, dict[int, int]] = {name: {} for name in self.buses}
        for node, (bus, number) in enumerate(zip(self.bus.tolist(), self.number.tolist())):
            found[self.buses[bus]][number] = node
        return found

    @cached_property
    def element_index(self) -> dict[str, int]:
        return {element.name: i for i, element in enumerate(self.elements)}

    @cached_property
    def first_conductor(self) -> Indices:
        """(elements + 1,) where each element starts in the list of all conductors."""
        return np.cumsum([0, *(len(element.nodes) for element in self.elements)])

    @cached_property
    def conductor_node(self) -> Indices:
        return np.concatenate([element.nodes for element in self.elements])

    @cached_property
    def conductor_element(self) -> Indices:
        return np.repeat(np.arange(len(self.elements)), np.diff(self.first_conductor))

    @cached_property
    def conductor_kv(self) -> Reals:
        """(conductors,) voltage base; 1 kV on grounded conductors, where any would do."""
        return np.where(self.conductor_node == GROUND, 1.0, self.base_kv[self.conductor_node])

    def conductors_with_role(self, *roles: str) -> Flags:
        return np.array([e.role in roles for e in self.elements])[self.conductor_element]

    @cached_property
    def incidence(self) -> Sparse:
        """(conductors, nodes) takes node voltages to conductor voltages."""
        live = np.flatnonzero(self.conductor_node != GROUND)
        shape = (len(self.conductor_node), len(self))
        return sparse.csr_array((np.ones(len(live)), (live, self.conductor_node[live])), shape)

    @cached_property
    def primitive(self) -> Sparse:
        """(conductors, conductors) takes conductor voltages to currents into the elements."""
        return self.blocks({i: element.admittance for i, element in enumerate(self.elements)})

    def blocks(self, siemens: Mapping[int, Phasors]) -> Sparse:
        """(conductors, conductors) holding the given admittances of some elements."""
        count = len(self.conductor_node)
        if not siemens:
            return sparse.csr_array((count, count), dtype=complex)
        start = self.first_conductor[list(siemens)]
        size = np.array([len(block) for block in siemens.values()])
        owner = np.repeat(np.arange(len(size)), size**2)
        place = np.arange(len(owner)) - np.cumsum([0, *size**2])[owner]
        rows, columns = start[owner] + place // size[owner], start[owner] + place % size[owner]
        values = np.concatenate([block.ravel() for block in siemens.values()])
        values = 1000 * values * self.conductor_kv[rows] * self.conductor_kv[columns]
        matrix = sparse.csr_array((values, (rows, columns)), shape=(count, count))
        matrix.eliminate_zeros()
        return matrix

    def nodal(self, primitive: Sparse) -> Sparse:
        return (self.incidence.T @ primitive @ self.incidence).tocsr()

    @cached_property
    def driven(self) -> Indices:
        """The conductors of voltage and current sources."""
        return np.flatnonzero(self.conductors_with_role("source", "injection"))


@dataclass(frozen=True, eq=False)
class Conditions:
    """What varies by step."""

    power: Phasors  # (steps, ports) kVA drawn at rated voltage
    drive_a: Phasors  # (steps, driven) Norton current that the sources push into their nodes
    state: Indices  # (steps,) index into `states`
    # For each set of tap and switch positions, the admittances that differ from the network's.
    states: tuple[Mapping[int, Phasors], ...] = field(default=({},))

    @property
    def steps(self) -> int:
        return len(self.power)
