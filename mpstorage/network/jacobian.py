"""The Jacobian of the nodal current balance, with real and imaginary parts interleaved."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Indices, Phasors, Reals, Sparse
from mpstorage.network.reduction import factorise

STIFF = 1e6


class Factors(NamedTuple):
    lower_upper: Sparse
    row_scale: Reals

    def solve(self, right: Phasors, transposed: bool = False) -> Phasors:
        """For complex vectors on the last axis of `right`."""
        real = np.ascontiguousarray(right).view(float)
        if transposed:
            solved = self.lower_upper.solve(real.T, trans="T").T * self.row_scale
        else:
            solved = self.lower_upper.solve((real * self.row_scale).T).T
        return np.ascontiguousarray(solved).view(complex)


class Jacobian:
    """Fills one sparsity pattern, step after step.

    A port's current changes by dI = along·dU + against·conj(dU).
    """

    def __init__(self, admittance: Sparse, switched: Sparse, across: Sparse) -> None:
        """`switched` has an entry wherever a state may change the admittance."""
        self._size = size = 2 * across.shape[1]
        counts = np.diff(across.indptr)
        self._port = np.repeat(np.arange(len(counts)), counts**2)
        place = np.arange(len(self._port)) - np.cumsum([0, *counts**2])[self._port]
        one = across.indptr[self._port] + place // counts[self._port]
        other = across.indptr[self._port] + place % counts[self._port]
        self._along = np.conj(across.data[one]) * across.data[other]
        self._against = np.conj(across.data[one] * across.data[other])

        port_keys = self._keys(across.indices[one], across.indices[other])
        network = sparse.coo_array(abs(admittance) + switched)
        keys = np.append(port_keys, self._keys(network.row, network.col))
        self._pattern, slots = np.unique(keys, return_inverse=True)
        self._port_slots = slots[: len(port_keys)]
        self._indices = (self._pattern % size).astype(np.int32)
        self._indptr = np.searchsorted(self._pattern // size, np.arange(size + 1)).astype(np.int32)
        # An ideal source's row must not become another node's pivot: it would swamp the rest.
        diagonal = np.repeat(np.abs(admittance.diagonal()), 2)
        typical = np.median(diagonal)
        self._scale = np.where(
            diagonal > STIFF * typical, typical / np.maximum(diagonal, 1e-300), 1.0
        )

    def _keys(self, rows: Indices, columns: Indices) -> Indices:
        """Column-major positions of the four real entries of each complex one."""
        corner = 2 * columns.astype(np.int64) * self._size + 2 * rows
        return np.concatenate([corner, corner + 1, corner + self._size, corner + self._size + 1])

    def _fill(self, slots: Indices, along: Phasors, against: Phasors) -> Reals:
        plus, minus = along + against, along - against
        values = np.concatenate([plus.real, plus.imag, -minus.imag, minus.real])
        return np.bincount(slots, values, len(self._pattern))

    def entries(self, admittance: Sparse) -> Reals:
        """The network's part, for `factors`."""
        y = sparse.coo_array(admittance, copy=True)
        y.eliminate_zeros()
        return self._fill(
            np.searchsorted(self._pattern, self._keys(y.row, y.col)), y.data, 0 * y.data
        )

    def factors(self, network: Reals, along: Phasors, against: Phasors) -> Factors:
        values = network + self._fill(
            self._port_slots, along[self._port] * self._along, against[self._port] * self._against
        )
        shape = (self._size, self._size)
        scaled = (values * self._scale[self._indices], self._indices, self._indptr)
        return Factors(factorise(sparse.csc_array(scaled, shape=shape)), self._scale)
