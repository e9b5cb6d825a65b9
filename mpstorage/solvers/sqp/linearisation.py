"""The network's quadratic model in each SQP subproblem.

On a large feeder, derivatives are reused where the operating point has hardly changed, from the
last iteration or the step before. One adjoint solve then corrects the objective's gradient, so
the point that the iterations converge to is still the exact optimum.
"""

from dataclasses import dataclass

import numpy as np

from mpstorage.case.case import Case
from mpstorage.network.arrays import Indices, Phasors, Reals
from mpstorage.network.powerflow import Flow
from mpstorage.network.sensitivity import Sensitivity
from mpstorage.solvers.compile.program import Program
from mpstorage.solvers.compile.subproblem import QuadraticModel
from mpstorage.solvers.solution import Quantities

REUSE_FROM = 20_000  # nodes times set-points
SAME_WEIGHTS = 0.05


@dataclass(eq=False)
class _Derivatives:
    """Found at one step's operating point."""

    step: int
    voltage: Phasors  # (ports,)
    rows: Indices  # the meters that it covers, rising
    weights: Reals  # (rows,)
    slopes: Reals  # (rows, set-points)
    curvature: Reals


class Lineariser:
    def __init__(self, case: Case, program: Program, columns: Indices) -> None:
        """`case` may be a part of the program's, with its (steps, set-points) at `columns`."""
        self._case, self._program, self.columns = case, program, columns
        self._known: dict[int, _Derivatives] = {}

    def model(
        self,
        quantities: Quantities,
        flow: Flow,
        around: Reals,
        weights: Reals,
        proximity: float,
        near_pu: float,
    ) -> QuadraticModel:
        """Newton's model at the (steps, set-points) dispatch `around`.

        `proximity` is the cost of a move by an injection's whole size. Derivatives from an
        operating point less than `near_pu` away may be reused.
        """
        case, count = self._case, self.columns.shape[1]
        quantity_columns = np.array(
            [self._program.column(variable) for variable in quantities.variables], int
        )
        exact = quantities.exact(flow)
        for variable, value in zip(quantities.variables, exact.tolist()):
            variable.set_value(value, skip_validation=True)
        model = QuadraticModel(
            self.columns,
            around,
            quantity_columns,
            quantities.step,
            exact,
            slopes=np.zeros((len(quantity_columns), count)),
            gradient=np.zeros((case.steps, count)),
            curvature=np.zeros((case.steps, count, count)),
        )
        if count and len(quantity_columns):
            large = flow.kept.shape[1] * count >= REUSE_FROM
            self._fill(
                model, quantities, flow, quantities.by_step(weights, case.steps), near_pu * large
            )
        model.curvature[:] += np.diag(proximity / np.repeat(case.size_kva, 2) ** 2)
        return model

    def _fill(
        self,
        model: QuadraticModel,
        quantities: Quantities,
        flow: Flow,
        weights: Reals,
        near_pu: float,
    ) -> None:
        case, known, rows = self._case, self._known, quantities.rows
        sensitivity, state = Sensitivity(flow, quantities.meters), flow.system.conditions.state
        order = np.argsort(quantities.step, kind="stable")
        at = np.split(order, np.searchsorted(quantities.step[order], np.arange(1, case.steps)))
        size = np.zeros(len(rows))
        size[quantities.meter] = np.array(self._program.scales)[model.quantity_columns]

        def serves(old: _Derivatives | None, t: int) -> bool:
            if (
                old is None
                or state[old.step] != state[t]
                or not np.isin(rows[quantities.meter[at[t]]], old.rows).all()
            ):
                return False
            change = weights[t].copy()
            change[np.searchsorted(rows, old.rows)] -= old.weights
            same = np.abs(change) @ size <= SAME_WEIGHTS * np.abs(weights[t]) @ size
            return bool(same and np.abs(old.voltage - flow.port_voltage[t]).max() < near_pu)

        fresh = set()
        for t in range(case.steps):
            if usable := [
                old for old in (known.get(t), known.get(t - 1)) if near_pu and serves(old, t)
            ]:
                known[t] = usable[0]  # type: ignore[assignment]
            else:
                known[t] = _Derivatives(
                    t, flow.port_voltage[t].copy(), rows, weights[t], np.empty(0), np.empty(0)
                )
                fresh.add(t)

        def find(t: int) -> None:
            if t in fresh:
                known[t].slopes, known[t].curvature = sensitivity.derivatives(
                    t, case.set_points, weights[t]
                )
            else:
                model.gradient[t] = sensitivity.gradient(t, case.set_points, weights[t])

        sensitivity.each_step(find)
        for t, at_step in enumerate(at):
            meter = quantities.meter[at_step]
            model.slopes[at_step] = known[t].slopes[np.searchsorted(known[t].rows, rows[meter])]
            model.curvature[t] = known[t].curvature
            if t not in fresh:
                model.gradient[t] -= weights[t, meter] @ model.slopes[at_step]
        if not near_pu:
            known.clear()
