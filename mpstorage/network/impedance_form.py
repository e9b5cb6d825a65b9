"""Stiff elements in impedance form, which interior-point solvers need.

Switches, regulators and sources have admittances a million times the rest. Each direction in
which an element is that stiff gets a current of its own, tied to the voltage by an impedance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Phasors, Sparse
from mpstorage.network.circuit import GROUND
from mpstorage.network.powerflow import PowerFlow

STIFF_ABOVE_PU = 1e3


@dataclass(frozen=True, eq=False)
class ImpedanceForm:
    """With node voltages V, stiff currents J and the sources' drive D on every conductor:

    conductor currents = soft·V + spread·(J + spreadᴴ·D) − D, and
    impedance·(J + spreadᴴ·D) = across·V.
    """

    soft: Sparse  # (conductors, nodes)
    spread: Sparse  # (conductors, stiff)
    across: Sparse  # (stiff, nodes)
    impedance: Phasors  # (stiff,)


def impedance_form(system: PowerFlow, state: int, base_kva: float) -> ImpedanceForm:
    network, changed = system.network, system.conditions.states[state]
    soft, spread, across, impedance = [], [], [], []
    for index, element in enumerate(network.elements):
        kv = np.where(element.nodes == GROUND, 0.0, network.base_kv[element.nodes])
        admittance = 1000 * changed.get(index, element.admittance) * np.outer(kv, kv)
        left, sizes, right = np.linalg.svd(admittance)
        stiff = sizes > STIFF_ABOVE_PU * base_kva
        rest = (left[:, ~stiff] * sizes[~stiff]) @ right[~stiff] if stiff.any() else admittance
        soft.append(rest)
        spread.append(left[:, stiff])
        across.append(right[stiff])
        impedance.append(1 / sizes[stiff])
    blocks = [_diagonal(parts) for parts in (soft, spread, across)]
    return ImpedanceForm(
        blocks[0] @ network.incidence,
        blocks[1],
        blocks[2] @ network.incidence,
        np.concatenate(impedance),
    )


def _diagonal(blocks: list[Phasors]) -> Sparse:
    matrix = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))
    matrix.data[np.abs(matrix.data) < 1e-14] = 0
    matrix.eliminate_zeros()
    return matrix
