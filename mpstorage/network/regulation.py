"""The reactive power with which generators hold their voltage: Newton's method in polar form.

It works on the positive sequence, and its answer starts the per-conductor power flow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpstorage.errors import PowerFlowError
from mpstorage.network.arrays import Indices, Phasors, Reals, Sparse
from mpstorage.network.circuit import rows_across
from mpstorage.network.powerflow import Flow, PowerFlow

ITERATIONS = 60
TOLERANCE = 1e-10
LONGEST_MOVE = 0.5  # pu or radians


class Hold(NamedTuple):
    ports: range
    voltage_pu: float


def regulated(system: PowerFlow, power: Phasors, holds: Sequence[Hold], no_load_deg: Reals) -> Flow:
    """The flow in which the holding ports' reactive power is whatever their voltage needs.

    `no_load_deg` is each bus's angle as the sources and the phase shifts alone would make it.
    """
    network, nodes = system.network, np.arange(len(system.network))
    spread = sparse.csr_array(
        (np.exp(-2j * np.pi / 3 * (network.number - 1)), (nodes, network.bus))
    )
    gather = spread.conj().T
    admittance = (gather @ network.nodal(network.primitive) @ spread).tocsr()
    drive = system.drive @ network.incidence[network.driven] @ spread.conj()
    across = rows_across([port.across for port in system.ports], len(network)) @ spread
    port_bus = np.array([network.bus[port.across[0][0]] for port in system.ports], int)
    at_bus = sparse.csr_array(
        (np.ones(len(port_bus)), (port_bus, np.arange(len(port_bus)))),
        (len(network.buses), len(port_bus)),
    )
    holding = np.array([port for hold in holds for port in hold.ports], int)
    size = np.ones(len(network.buses))
    size[port_bus[holding]] = [hold.voltage_pu for hold in holds for _ in hold.ports]
    free = np.setdiff1d(np.arange(len(size)), port_bus[holding])
    shares = np.bincount(port_bus[holding])[port_bus[holding]]
    power, found = power.copy(), np.empty_like(drive)
    for step, own in enumerate(power):
        voltage, fed = size * np.exp(1j * np.radians(no_load_deg)), drive[step] != 0
        voltage = found[step - 1].copy() if step else voltage
        voltage[fed] = drive[step, fed] / admittance.diagonal()[fed]
        for iteration in range(ITERATIONS):
            current = admittance @ voltage - drive[step]
            excess = voltage * np.conj(current) + at_bus @ system.laws.power(own, across @ voltage)
            # The first move is of angles alone, as in a DC power flow.
            turn, stretch = _move(
                admittance, voltage, current, excess, free if iteration or step else free[:0]
            )
            longest = max(np.abs(turn).max(), np.abs(stretch).max())
            if (iteration or step) and not longest > TOLERANCE:
                break
            share = min(1.0, LONGEST_MOVE / longest)
            voltage = voltage * (1 + share * stretch) * np.exp(1j * share * turn)
        if not longest < 100 * TOLERANCE:
            raise PowerFlowError(
                f"The network's power flow has no solution at step {step} with its generators at "
                "their set-points, whatever the limits. Bring generation closer to the load."
            )
        own[holding] -= 1j * excess.imag[port_bus[holding]] / shares
        found[step] = voltage
    return system.solve(power, system.starting_at(found @ spread.T))


def _move(
    admittance: Sparse, voltage: Phasors, current: Phasors, excess: Phasors, free: Indices
) -> tuple[Reals, Reals]:
    """Newton's change of each angle, and relative change of each free magnitude."""
    coupled = sparse.diags_array(voltage) @ (admittance @ sparse.diags_array(voltage)).conj()
    own = sparse.diags_array(voltage * np.conj(current))
    by_angle, by_size = (1j * (own - coupled)).tocsr(), (own + coupled).tocsr()[:, free]
    matrix = sparse.block_array(
        [[by_angle.real, by_size.real], [by_angle.imag[free], by_size.imag[free]]]
    )
    stretch = np.zeros(len(voltage))
    try:
        move = splu(matrix.tocsc()).solve(-np.append(excess.real, excess.imag[free]))
    except RuntimeError:
        return stretch + np.nan, stretch
    stretch[free] = move[len(voltage) :]
    return move[: len(voltage)], stretch
