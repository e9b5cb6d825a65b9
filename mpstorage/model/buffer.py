"""The energy buffer of a storage unit. Equation numbers are those of Geth, Coffrin and Fobes."""

from typing import Any

import pyomo.environ as pyo

from mpstorage.study.placement import Unit
from mpstorage.study.timeline import Timeline


def add_buffer(block: Any, unit: Unit, timeline: Timeline) -> None:
    steps = range(len(timeline))
    add_buffer_powers(block, unit, steps)
    add_energy(block, unit, steps)
    add_energy_balance(block, unit, timeline)
    add_final_energy(block, unit, steps[-1])


def add_buffer_powers(block: Any, unit: Unit, steps: range) -> None:
    """(26) to (28), and (33) to (35): the convex hull of charging or discharging.

    Equation (16) itself is enforced by the solver, where this relaxation is not enough.
    """
    # A converter that is off leaves the buffer nothing to do but meet the external flow.
    can_charge, can_discharge = (unit.status | (side * unit.external_kw > 0) for side in (-1, 1))
    block.charge_kw = pyo.Var(
        steps, bounds=lambda _, t: (0, unit.charge_kw * int(can_charge[t])), initialize=0
    )
    block.discharge_kw = pyo.Var(
        steps, bounds=lambda _, t: (0, unit.discharge_kw * int(can_discharge[t])), initialize=0
    )
    if unit.charge_kw and unit.discharge_kw:
        block.one_way = pyo.Constraint(
            steps,
            rule=lambda b, t: (
                b.charge_kw[t] / unit.charge_kw + b.discharge_kw[t] / unit.discharge_kw <= 1
            ),
        )


def add_energy(block: Any, unit: Unit, steps: range) -> None:
    """(29), with a reserve. A cyclic unit chooses its own start."""
    bounds = (unit.spec.reserve_kwh, unit.energy_kwh)
    start = min(max(unit.initial_kwh, bounds[0]), bounds[1])
    block.energy_kwh = pyo.Var(steps, bounds=bounds, initialize=start)
    block.initial_kwh = pyo.Var(bounds=bounds, initialize=start)
    if unit.spec.final != "cyclic":
        block.initial_kwh.bounds = (unit.initial_kwh, unit.initial_kwh)
        block.initial_kwh.value = unit.initial_kwh


def add_energy_balance(block: Any, unit: Unit, timeline: Timeline) -> None:
    """(17) and (18), by the end-point rule (9) or the trapezoidal rule (7)."""
    hours = timeline.hours.tolist()
    into, out_of = unit.spec.charge_efficiency, 1 / unit.spec.discharge_efficiency

    def balance(b: Any, t: int) -> Any:
        used = (t - 1, t) if timeline.trapezoidal and t else (t,)
        share = hours[t] / len(used)
        gained = sum(
            share * into * b.charge_kw[k] - share * out_of * b.discharge_kw[k] for k in used
        )
        return b.energy_kwh[t] - (b.energy_kwh[t - 1] if t else b.initial_kwh) - gained == 0

    block.energy_balance = pyo.Constraint(range(len(hours)), rule=balance)


def add_final_energy(block: Any, unit: Unit, last: int) -> None:
    """(19) and its variants."""
    final = block.energy_kwh[last]
    if unit.spec.final == "cyclic":
        block.cycle = pyo.Constraint(expr=final == block.initial_kwh)
    elif unit.spec.final != "free":
        final.setlb(max(unit.final_kwh, final.lb))
        if unit.spec.final == "fixed":
            final.setub(final.lb)
        final.set_value(final.lb)


def add_direction(block: Any, unit: Unit) -> None:
    """(33) and (34). It is for the solver to make `charging` whole."""
    steps = block.charge_kw.index_set()
    block.charging = pyo.Var(steps, bounds=(0, 1), initialize=0.5)
    block.charges = pyo.Constraint(
        steps, rule=lambda b, t: b.charge_kw[t] <= unit.charge_kw * b.charging[t]
    )
    block.discharges = pyo.Constraint(
        steps, rule=lambda b, t: b.discharge_kw[t] <= unit.discharge_kw * (1 - b.charging[t])
    )
