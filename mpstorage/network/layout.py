"""What a power flow needs that is the same at every step, found once for a network's ports."""

from collections.abc import Collection, Sequence

import numpy as np

from mpstorage.network.circuit import Network, Port, rows_across
from mpstorage.network.ports import PortLaws
from mpstorage.network.reduction import reduce
from mpstorage.network.stiff import unknowns_of

REMEMBERED = 4  # layouts of one network


class Layout:
    """The unknowns that are kept, and how ports, conductors and sources depend on them."""

    def __init__(self, network: Network, ports: tuple[Port, ...], switched: frozenset[int]) -> None:
        """`switched` are the elements whose admittance may differ from step to step."""
        self.ports, self.switched, self.laws = ports, switched, PortLaws(ports)
        self.unknowns = unknowns = unknowns_of(network)
        on_nodes = rows_across([port.across for port in ports], len(network))
        across, to_conductors = on_nodes @ unknowns.to_nodes, unknowns.to_conductors
        self.to_currents = network.primitive @ to_conductors
        self.emf_to_currents = network.primitive @ unknowns.emf_to_conductors
        self.emf_to_ports = on_nodes @ unknowns.emf_to_nodes
        stiff = unknowns.emf_conductors
        self.behind_emf = network.primitive[stiff][:, stiff].toarray()
        varying = np.isin(network.conductor_element, list(switched))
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
        self.on_kept = to_conductors[:, kept].tocsr()  # (conductors, kept)


def layout_of(network: Network, ports: Sequence[Port], switched: Collection[int]) -> Layout:
    key, known = (tuple(ports), frozenset(switched)), network.layouts
    for layout in tuple(known):
        if (layout.ports, layout.switched) == key:
            return layout
    layout = Layout(network, *key)
    known[:] = [layout, *known[: REMEMBERED - 1]]
    return layout
