"""Network limits as elastic constraints.

Each limit has one slack per step: its worst breach. A price on the slack makes the limit soft,
and a high enough one makes it hard, so the model always has a solution to learn from.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpstorage.model.grid import Grid, set_scale
from mpstorage.network.arrays import Reals
from mpstorage.study.limits import Limit


class LimitRows:
    """Writes the constraint for one limit, place and step when asked to."""

    def __init__(self, block: Any, grid: Grid, allowance: Mapping[str, Reals]) -> None:
        """`allowance` is how far each place may pass a default limit: (steps, places) by key."""
        self.block, self.grid, case = block, grid, grid.case
        keys, steps = [limit.key for limit in case.limits], range(case.steps)
        self.allowance = {
            limit.key: allowance.get(
                limit.key, np.broadcast_to(0.0, (case.steps, len(limit.places)))
            )
            for limit in case.limits
        }
        self.written = {key: np.zeros(a.shape, bool) for key, a in self.allowance.items()}
        block.slack = pyo.Var(keys, steps, bounds=(0, None), initialize=0)
        block.holds = pyo.Constraint(pyo.Any)
        block.unbalance_squared = pyo.Var(pyo.Any, dense=False)
        block.unbalance_allowed = pyo.Constraint(pyo.Any)
        for limit in case.limits:
            for t in steps:
                set_scale(block.slack[limit.key, t], limit.typical / 10)

    def add_all(self) -> None:
        for limit in self.grid.case.limits:
            for step, place in np.argwhere(~self.written[limit.key]).tolist():
                self.add(limit, step, place)

    def add(self, limit: Limit, step: int, place: int) -> None:
        self.written[limit.key][step, place] = True
        index, slack = int(limit.places[place]), self.block.slack[limit.key, step]
        bound = float(limit.bound[step] + limit.sign * self.allowance[limit.key][step, place])

        def of(family: str) -> Any:
            return self.grid.quantity(family, index, step)

        match limit.key:
            case "v_min_pu":
                row = (bound - slack) ** 2 - of("voltage_squared") <= 0
            case "v_max_pu":
                row = of("voltage_squared") - (bound + slack) ** 2 <= 0
            case "thermal":
                row = of("loading_re") ** 2 + of("loading_im") ** 2 - (bound + slack) ** 2 <= 0
            case "unbalance_percent":
                allowed = self._squared_unbalance(bound, step) * of("positive_squared")
                row = of("negative_re") ** 2 + of("negative_im") ** 2 - allowed <= 0
            case "import_kw":
                row = of("source_kw") - slack <= bound
            case "export_kw":
                row = -of("source_kw") - slack <= bound
            case _:
                row = of("source_kw") ** 2 + of("source_kvar") ** 2 - (bound + slack) ** 2 <= 0
        self.block.holds[limit.key, index, step] = row

    def _squared_unbalance(self, bound: float, step: int) -> Any:
        """The squared factor allowed at a step, as a variable, so that rows stay quadratic."""
        block, squared = self.block, self.block.unbalance_squared[step]
        if squared.value is None:
            level = bound + block.slack["unbalance_percent", step]
            block.unbalance_allowed[step] = squared == level**2
            squared.value = pyo.value(level) ** 2
            set_scale(squared, 1e-4)
        return squared

    def slack(self, limit: Limit) -> Reals:
        steps = range(self.grid.case.steps)
        return np.array([self.block.slack[limit.key, t].value or 0.0 for t in steps])
