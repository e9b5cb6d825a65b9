"""Lazy constraints: only the limits that are active, or nearly so, are written."""

import numpy as np

from mpstorage.case.measurements import Measured
from mpstorage.model.problem import Problem
from mpstorage.network.arrays import Flags, Indices
from mpstorage.parallel.spill import read_steps
from mpstorage.solvers.sensitivity_bounds import neighbourhoods

NEAR = 2.0  # typical violations


class Cuts:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._neighbourhoods: dict[str, Indices] = {}

    def add(self, measured: Measured, margin: float, steps: range | None = None) -> Flags:
        """Write rows for the worst place of each neighbourhood that is near or past its limit.

        `margin` is in typical violations. Returns the steps at which a limit was passed unseen.
        """
        case, rows = self.problem.case, self.problem.limits
        steps = steps or range(case.steps)
        unseen = np.zeros(len(steps), bool)
        for limit in filter(self.problem.grid.sees, case.limits):
            excess = rows.excess(limit, measured, steps)
            written = read_steps(rows.written[limit.key], steps)
            violated = ~written & (excess > limit.tolerance / 10)
            unseen |= violated.any(axis=1)
            # Relieving a violation pushes other places about as far as the violation was deep.
            depth = np.where(violated, excess, 0).max(axis=1, keepdims=True)
            wanted = excess > -margin * limit.typical - depth
            for step in np.flatnonzero((wanted & ~written).any(axis=1)).tolist():
                if limit.key not in self._neighbourhoods:
                    self._neighbourhoods[limit.key] = neighbourhoods(case, limit)
                near = np.flatnonzero(wanted[step] & ~(written[step] & violated[step].any()))
                near = near[np.argsort(-excess[step, near], kind="stable")]
                _, first = np.unique(self._neighbourhoods[limit.key][near], return_index=True)
                leaders = near[np.sort(first)]
                for place in leaders[~written[step, leaders]].tolist():
                    rows.add(limit, steps[step], place)
        return unseen


def add_near(problem: Problem, measured: Measured, always: bool = False) -> bool:
    """If a limit was passed unseen, say so and write a row for every place near one."""
    rows, limits = problem.limits, problem.case.limits
    excess = {limit: rows.excess(limit, measured) for limit in limits}
    unseen = any(
        (~rows.written[limit.key] & (excess[limit] > limit.tolerance / 10)).any()
        for limit in limits
    )
    for limit in limits if unseen or always else ():
        rows.add_where(limit, excess[limit] > -NEAR * limit.typical)
    return unseen
