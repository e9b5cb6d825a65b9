"""Taps and capacitor stages, as currents beyond those of the elements' own admittances."""

import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Indices, Phasors, Sparse, applied
from mpstorage.network.circuit import Conditions, Network
from mpstorage.network.layout import Layout


class Switching:
    """How each state changes the admittance between the switched elements' conductors.

    Voltages are those of the layout's `live` conductors, and currents of all its `switched` ones.
    """

    def __init__(self, network: Network, layout: Layout, conditions: Conditions) -> None:
        self._shape = (len(layout.switched), layout.live)
        place = np.zeros(len(network.conductor_node), int)
        place[layout.switched] = np.arange(len(layout.switched))
        pairs, values = [np.empty((2, 0), int)], [np.empty((len(conditions.states), 0), complex)]
        for index in sorted(layout.elements):
            own, first = network.elements[index].admittance, network.first_conductor[index]
            pairs.append(first + np.indices(own.shape).reshape(2, -1))
            by_state = np.array([state.get(index, own) for state in conditions.states]) - own
            values.append(by_state.reshape(len(by_state), -1))
        rows, columns = np.hstack(pairs)
        live = place[columns] < layout.live
        kva = 1000 * np.hstack(values) * network.conductor_kv[rows] * network.conductor_kv[columns]
        self._rows, self._columns = place[rows[live]], place[columns[live]]
        self._values = kva[:, live]  # (states, entries)
        self._into_rows, self._into_columns = (
            sparse.eye_array(size, format="csr")[:, at]
            for size, at in zip(self._shape, (self._rows, self._columns))
        )

    def change(self, state: int) -> Sparse:
        """(switched, live)"""
        return sparse.csr_array((self._values[state], (self._rows, self._columns)), self._shape)

    def changes_from(self, state: int) -> Phasors:
        """(states, live, live) how each state differs from this one."""
        blocks = np.zeros((len(self._values), *self._shape), complex)
        blocks[:, self._rows, self._columns] = self._values - self._values[state]
        return blocks[:, : self._shape[1]]

    def currents(self, voltage: Phasors, states: Indices) -> Phasors:
        """(..., switched) from (..., live) voltages and (...) states."""
        return applied(self._into_rows, self._values[states] * voltage[..., self._columns])

    def adjoint(self, pull: Phasors, states: Indices) -> Phasors:
        """The conjugate transpose of `currents`."""
        return applied(self._into_columns, np.conj(self._values[states]) * pull[..., self._rows])
