"""Never charging and discharging at once, enforced only where the relaxed optimum does so."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpstorage.model.buffer import add_buffer
from mpstorage.network.arrays import Flags, Reals
from mpstorage.solvers.point import Method
from mpstorage.solvers.program import Program
from mpstorage.study.placement import Unit

OVERLAP = 2e-6  # of a unit's rating
SEARCH_NODES = 2000

Chooser = Callable[[Method, Unit], Flags]
"""For each step, whether the unit should be charging rather than discharging."""


def values_of(variable: Any) -> Reals:
    return np.array([item.value for item in variable.values()], float)


def overlaps(method: Method) -> list[tuple[Unit, Flags]]:
    """The steps at which each unit wastes energy by doing both."""
    found = []
    for unit in method.problem.case.units:
        block = method.problem.model.storage[unit.name]
        both = np.minimum(values_of(block.charge_kw), values_of(block.discharge_kw))
        lossy = unit.spec.charge_efficiency * unit.spec.discharge_efficiency < 1
        if lossy and (steps := both > OVERLAP * unit.total_kva).any():
            found.append((unit, steps))
    return found


def forbid_overlaps(method: Method, choose: Chooser) -> list[tuple[Any, float]]:
    """Shut one direction wherever both are used. Returns each variable with the bound it had."""
    shut = []
    for unit, steps in overlaps(method):
        block, charging = method.problem.model.storage[unit.name], choose(method, unit)
        for step in np.flatnonzero(steps).tolist():
            variable = (block.discharge_kw if charging[step] else block.charge_kw)[step]
            shut.append((variable, variable.ub))
            variable.setub(0)
    return shut


def by_net_power(method: Method, unit: Unit) -> Flags:
    """Keep the direction that the grid sees."""
    block = method.problem.model.storage[unit.name]
    return values_of(block.charge_kw) >= values_of(block.discharge_kw)


def by_prices(method: Method, unit: Unit) -> Flags:
    """The integer optimum of the buffer alone, (32) to (34), at the prices the network offers it.

    This finds schedules that take turns at charging and discharging, as negative prices reward.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    case, own = method.problem.case, method.problem.model.storage[unit.name]
    steps = range(case.steps)
    worth = [method.multiplier(own.power_balance[t]) for t in steps]
    if None in worth:
        return by_net_power(method, unit)
    model = pyo.ConcreteModel()
    add_buffer(model, unit, case.timeline)
    for t in steps:
        model.charge_kw[t].bounds, model.discharge_kw[t].bounds = (
            own.charge_kw[t].bounds,
            own.discharge_kw[t].bounds,
        )
    model.charging = pyo.Var(steps, bounds=(0, 1))
    model.charges = pyo.Constraint(
        steps, rule=lambda m, t: m.charge_kw[t] <= unit.charge_kw * m.charging[t]
    )
    model.discharges = pyo.Constraint(
        steps, rule=lambda m, t: m.discharge_kw[t] <= unit.discharge_kw * (1 - m.charging[t])
    )
    program = Program(model)
    program.update()
    program.minimise(
        sum(w * (model.discharge_kw[t] - model.charge_kw[t]) for t, w in enumerate(worth))
    )
    width, binary = len(program.variables), [program.column(model.charging[t]) for t in steps]
    cost, constant = (
        program.objective.matrix(width).toarray()[0],
        np.array(program.constraints.constant),
    )
    found = milp(
        cost / max(np.abs(cost).max(), 1e-300),
        integrality=np.isin(np.arange(width), binary),
        bounds=Bounds(*program.bounds()),
        constraints=LinearConstraint(
            program.constraints.matrix(width), program.lower - constant, program.upper - constant
        ),
        options={"node_limit": SEARCH_NODES, "mip_rel_gap": 1e-4},
    )
    return by_net_power(method, unit) if found.x is None else found.x[binary] > 0.5
