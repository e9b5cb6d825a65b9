"""Building the local model of the network, round after round."""

import numpy as np

from mpstorage.model.build import Problem
from mpstorage.network.arrays import Reals
from mpstorage.network.powerflow import Flow
from mpstorage.network.sensitivity import Sensitivity
from mpstorage.solvers.point import Quantities
from mpstorage.solvers.program import Program
from mpstorage.solvers.subproblem import LocalModel

PROXIMITY = 1e-6  # of the objective's scale, for a move of an injection's whole size


class Lineariser:
    def __init__(self, problem: Problem, program: Program) -> None:
        self._case, self._program = problem.case, program
        self.columns = np.empty((self._case.steps, self._case.set_points.count), int)
        for (injection, step), pair in problem.grid.injections.items():
            self.columns[step, 2 * injection : 2 * injection + 2] = [
                program.column(part) for part in pair
            ]

    def model(
        self, quantities: Quantities, flow: Flow, around: Reals, weights: Reals, scale: float
    ) -> LocalModel:
        """Newton's model at the (steps, set-points) dispatch `around`."""
        case, count = self._case, self.columns.shape[1]
        own = np.array([self._program.column(variable) for variable in quantities.variables], int)
        exact = quantities.exact(flow)
        for variable, value in zip(quantities.variables, exact.tolist()):
            variable.set_value(value, skip_validation=True)
        slopes, curvature = np.zeros((len(own), count)), np.zeros((case.steps, count, count))
        if count and len(own):
            sensitivity, table = (
                Sensitivity(flow, quantities.meters),
                quantities.by_step(weights, case.steps),
            )
            order = np.argsort(quantities.step, kind="stable")
            at = np.split(order, np.searchsorted(quantities.step[order], np.arange(1, case.steps)))

            def fill(t: int) -> None:
                gradient, curvature[t] = sensitivity.derivatives(t, case.set_points, table[t])
                slopes[at[t]] = gradient[quantities.meter[at[t]]]

            sensitivity.each_step(fill)
        curvature += np.diag(PROXIMITY * scale / np.repeat(case.size_kva, 2) ** 2)
        return LocalModel(self.columns, around, own, quantities.step, exact, slopes, curvature)
