"""What a power flow needs that is the same at every step, found once for a network's ports."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Sparse
from mpstorage.network.circuit import GROUND, Network, Port, rows_across
from mpstorage.network.jacobian import Jacobian
from mpstorage.network.ports import PortLaws
from mpstorage.network.reduction import reduce
from mpstorage.network.stiff import unknowns_of

REMEMBERED = 4  # layouts of one network


class Layout:
    """The unknowns that are kept, and how ports, conductors and sources depend on them."""

    def __init__(self, network: Network, ports: tuple[Port, ...], elements: frozenset[int]) -> None:
        """`elements` are those whose admittance may differ from step to step."""
        self._network, self.ports, self.elements = network, ports, elements
        self.laws = PortLaws(ports)
        self.unknowns = unknowns = unknowns_of(network)
        on_nodes = rows_across([port.across for port in ports], len(network))
        across, to_conductors = on_nodes @ unknowns.to_nodes, unknowns.to_conductors
        self.to_currents = network.primitive @ to_conductors
        self.emf_to_currents = network.primitive @ unknowns.emf_to_conductors
        self.emf_to_ports = on_nodes @ unknowns.emf_to_nodes
        stiff = unknowns.emf_conductors
        self.behind_emf = network.primitive[stiff][:, stiff].toarray()

        varying = np.isin(network.conductor_element, list(elements))
        grounded = network.conductor_node == GROUND
        live = np.flatnonzero(varying & ~grounded)
        # The conductors of those elements, with the `live` ones before the grounded ones.
        self.switched, self.live = np.append(live, np.flatnonzero(varying & grounded)), len(live)
        varying[network.driven] = True
        varying |= (abs(network.primitive) @ abs(unknowns.emf_to_conductors)).sum(axis=1) > 0
        needed = np.append(across.indices, to_conductors[np.flatnonzero(varying)].indices)
        self.reduction = reduce(
            (to_conductors.T @ self.to_currents).tocsr(),
            unknowns.group,
            np.isin(np.arange(len(network)), needed),
        )
        kept = self.reduction.kept
        self.across = across[:, kept].tocsr()  # (ports, kept)
        self.gather = self.across.conj().T.tocsr()  # port currents to nodal currents
        on_kept = to_conductors[:, kept].tocsr()
        self.on_switched, self.emf_to_switched = on_kept[live], unknowns.emf_to_conductors[live]
        # Nodal currents from the sources' EMFs, then from their other drives.
        self.from_sources = sparse.hstack(
            [-on_kept.T @ self.emf_to_currents, on_kept[network.driven].T], format="csr"
        )

    @cached_property
    def to_state(self) -> Sparse:
        """Gives the z of `quadratic_forms` from a flow's `causes`."""
        unknowns, expand = self.unknowns, self.reduction.expand
        pick = sparse.eye_array(self.to_currents.shape[0], format="csc")
        driven, switched = pick[:, self._network.driven], pick[:, self.switched]
        return sparse.block_array(
            [
                [unknowns.to_nodes @ expand, unknowns.emf_to_nodes, None, None, None],
                [self.to_currents @ expand, self.emf_to_currents, -driven, switched, None],
                [None, None, None, None, sparse.eye_array(1)],
            ],
            format="csr",
        )

    @cached_property
    def to_voltage_and_current(self) -> tuple[Sparse, Sparse]:
        return self.to_state[: len(self._network)], self.to_state[len(self._network) : -1]

    @cached_property
    def jacobian(self) -> Jacobian:
        live = self.switched[: self.live]
        owners = sparse.eye_array(len(self._network.elements), format="csr")
        touched = owners[self._network.conductor_element[live]].T @ abs(self.on_switched)
        return Jacobian(self.reduction.admittance, touched.T @ touched, self.across)


def layout_of(network: Network, ports: Sequence[Port], elements: Collection[int]) -> Layout:
    key, known = (tuple(ports), frozenset(elements)), network.layouts
    for layout in tuple(known):
        if (layout.ports, layout.elements) == key:
            return layout
    layout = Layout(network, *key)
    known[:] = [layout, *known[: REMEMBERED - 1]]
    return layout
