"""Network limits as soft constraints.

Each limit has one slack variable per step: its worst violation. A price on the slack makes the
limit soft. A high enough one, an exact penalty, makes it hard, and no subproblem is infeasible.
"""

import math
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpstorage.case.limits import Limit
from mpstorage.case.measurements import Measured
from mpstorage.model.grid import ANY_VOLTAGE_PU, Grid, set_scale
from mpstorage.network.arrays import Flags, Reals
from mpstorage.parallel.spill import by_steps, read_steps

_LIFTED = {"loading_re": "loading_squared", "negative_re": "negative_squared"}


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
        self.written = {x.key: by_steps(case.steps, len(x.places), bool) for x in case.limits}
        block.slack = pyo.Var(keys, steps, bounds=(0, None), initialize=0)
        block.holds = pyo.Constraint(pyo.Any)
        block.unbalance_squared = pyo.Var(pyo.Any, dense=False)
        block.unbalance_allowed = pyo.Constraint(pyo.Any)
        for limit in case.limits:
            for t in steps:
                set_scale(block.slack[limit.key, t], limit.typical / 10)

    def add_all(self, forms: Container[str] | None = None) -> None:
        for limit in self.grid.case.limits:
            if forms is None or limit.gauge.form in forms:
                self.add_where(limit, ~self.written[limit.key])

    def add_where(self, limit: Limit, wanted: Flags) -> None:
        for step, place in np.argwhere(wanted & ~self.written[limit.key]).tolist():
            self.add(limit, step, place)

    def excess(self, limit: Limit, measured: Measured, steps: range | None = None) -> Reals:
        """(steps, places) by how much the measurements pass what the model allows."""
        steps = steps or range(self.grid.case.steps)
        allowed = read_steps(self.allowance[limit.key], steps)
        return limit.part(steps).excess(measured) - allowed - self.slack(limit, steps)[:, None]

    def add(self, limit: Limit, step: int, place: int) -> None:
        self.written[limit.key][step, place] = True
        index, slack = int(limit.places[place]), self.block.slack[limit.key, step]
        bound = float(
            limit.bound[step, place] + limit.sign * self.allowance[limit.key][step, place]
        )

        if self.grid.sees(limit):
            for k, row in enumerate(self._rows(limit, index, step, bound, slack)):
                self.block.holds[limit.key, index, step, k] = row

    def _rows(self, limit: Limit, index: int, step: int, bound: float, slack: Any) -> list[Any]:
        grid, form, families, sign = self.grid, limit.gauge.form, limit.gauge.families, limit.sign
        edge = bound + sign * slack
        # Where convexity forbids the square of `edge`, its tangent stands in; or, in a strict
        # relaxation, a chord that allows no less.
        slope = bound + (max(ANY_VOLTAGE_PU[1], bound) if grid.strict and sign > 0 else bound)
        squared = edge**2 if grid.exact else bound**2 + sign * slope * slack
        if grid.lifted and families[0] in _LIFTED:
            size = grid.quantity(_LIFTED[families[0]], index, step)
            relative = grid.quantity(families[2], index, step) - 1 if form == "ratio" else 0
            return [size - squared - bound**2 * relative <= 0]
        one, *more = (grid.quantity(family, index, step) for family in families)
        match form:
            case "root":
                return [sign * (one - squared) <= 0]
            case "length":
                return grid.within(one, more[0], edge)
            case "ratio" if grid.exact:
                allowed = self._squared_unbalance(bound, step) * more[1]
                return [one**2 + more[0] ** 2 - allowed <= 0]
            case "ratio":
                return grid.within(one, more[0], bound * (1 + more[1]) / 2 + slack)
            case "angle":  # the sine of the excess, with the slack counted at 1 pu
                angle = math.radians(bound)
                return [
                    sign * (math.cos(angle) * more[0] - math.sin(angle) * one)
                    <= math.radians(1) * slack
                ]
        return [sign * ((-one if form == "negated" else one) - edge) <= 0]

    def _squared_unbalance(self, bound: float, step: int) -> Any:
        """The squared factor allowed at a step, as a variable, so that rows stay quadratic."""
        block, squared = self.block, self.block.unbalance_squared[step]
        if squared.value is None:
            level = bound + block.slack["unbalance_percent", step]
            block.unbalance_allowed[step] = squared == level**2
            squared.value = pyo.value(level) ** 2
            set_scale(squared, 1e-4)
        return squared

    def slack(self, limit: Limit, steps: range | None = None) -> Reals:
        steps = steps or range(self.grid.case.steps)
        return np.array([self.block.slack[limit.key, t].value or 0.0 for t in steps])
