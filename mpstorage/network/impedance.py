"""The inverse of a nodal admittance, for many steps and tap positions on one factorisation."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Indices, Phasors, Sparse, applied
from mpstorage.network.layout import Layout
from mpstorage.network.reduction import factorise
from mpstorage.network.substitution import solved, through

DENSE_UP_TO = 8  # entries of a dense matrix that cost as much as one of the sparse factors
FEW = 200_000  # entries of the factors times vectors, for which `through` is not worth setting up

Response: TypeAlias = Callable[[Phasors, Indices], Phasors]
"""Takes (steps, vectors, inputs) and each step's state, and gives (steps, vectors, outputs)."""


class Impedance:
    """Each state differs from the admittance by a matrix of low rank: Woodbury's identity."""

    def __init__(self, layout: Layout, admittance: Sparse, changes: Phasors | None = None) -> None:
        """`changes` are (states, live, live), between the layout's switched conductors."""
        self._layout, self._admittance, self._changes = layout, admittance, changes
        self._factors = factorise(admittance)
        if changes is not None:
            self._spread = self._solved(layout.on_switched.toarray())  # (live, kept)
            loop = np.eye(layout.live) + changes @ (layout.on_switched @ self._spread.T)
            self._gain = np.linalg.solve(loop, changes).transpose(0, 2, 1).copy()

    @cached_property
    def adjoint(self) -> "Impedance":
        """The conjugate transpose."""
        changes = None if self._changes is None else np.conj(self._changes).transpose(0, 2, 1)
        return Impedance(self._layout, self._admittance.conj().T, changes)

    @cached_property
    def between_ports(self) -> Response:
        """Port voltages from the currents pushed into ports."""
        return self.response(self._layout.across, self._layout.gather)

    @cached_property
    def roughly_between_ports(self) -> Response:
        """The same in single precision."""
        return self.response(self._layout.across, self._layout.gather, np.complex64)

    def solve(self, current: Phasors, states: Indices) -> Phasors:
        """(steps, kept) unknowns from nodal currents."""
        found = self._solved(current)
        if self._changes is not None:
            voltage = applied(self._layout.on_switched, found)
            found -= (voltage[:, None] @ self._gain[states])[:, 0] @ self._spread
        return found

    def error(self, current: Phasors, states: Indices) -> float:
        """The most that a step of iterative refinement would add to `solve`."""
        assert self._changes is not None
        found, rows = self.solve(current, states), self._layout.on_switched
        switched = (self._changes[states] @ applied(rows, found)[..., None])[..., 0]
        left = current - applied(self._admittance, found) - applied(rows.T, switched)
        return float(np.abs(self.solve(left, states)).max())

    def response(self, outputs: Sparse, inputs: Sparse, dtype: type = complex) -> Response:
        """The product of (outputs, kept), the impedance, and (kept, inputs)."""
        count = outputs.shape[0]
        multiply: Callable[[Phasors], Phasors]
        if self._changes is not None:
            back: Phasors = applied(outputs, self._spread).astype(dtype)
            outputs = sparse.vstack([outputs, self._layout.on_switched], format="csr")
        if outputs.shape[0] * inputs.shape[1] <= DENSE_UP_TO * self._factors.nnz:
            if inputs.shape[1] <= outputs.shape[0]:
                dense = applied(outputs, self._solved(inputs.T.toarray()))
            else:
                dense = inputs.T @ self._factors.solve(outputs.toarray().T, trans="T")
            multiply = partial(_times, matrix=dense.astype(dtype))
        else:
            multiply = through(outputs, self._factors, inputs, dtype)
        if self._changes is None:
            return lambda vectors, _: multiply(vectors)
        gain = self._gain

        def respond(vectors: Phasors, states: Indices) -> Phasors:
            found = multiply(vectors)
            drawn: Phasors = (found[..., count:] @ gain[states]).astype(dtype, copy=False)
            return found[..., :count] - _times(drawn, back)

        return respond

    def _solved(self, current: Phasors) -> Phasors:
        few = self._factors.nnz * len(current) < FEW
        return solved(self._factors, current) if few else self._through(current)

    @cached_property
    def _through(self) -> Callable[[Phasors], Phasors]:
        same = sparse.eye_array(self._admittance.shape[0])
        return through(same, self._factors, same, complex)


def _times(vectors: Phasors, matrix: Phasors) -> Phasors:
    """As one product, where `@` would make one for each step."""
    steps, count, size = vectors.shape
    return (vectors.reshape(steps * count, size) @ matrix).reshape(steps, count, matrix.shape[1])
