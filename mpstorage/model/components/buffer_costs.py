"""A buffer's throughput and degradation costs, and the terminal value of its energy."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpstorage.case.placement import Unit
from mpstorage.feeder.timeline import Timeline
from mpstorage.model.grid import set_scale
from mpstorage.model.repeats import steps_to_write


def final_value(block: Any, unit: Unit, last: int) -> Any:
    """Equation (8) of Sperstad et al., or a concave piecewise-linear value."""
    per_mwh, kwh = unit.spec.final_value, block.energy_kwh[last]
    if per_mwh is None or not unit.energy_kwh:
        return 0
    if not isinstance(per_mwh, tuple):
        beta = unit.spec.final_curvature or 1.0
        return per_mwh / 1000 * (beta * kwh - (beta - 1) / unit.energy_kwh * kwh**2)
    block.slice_kwh = pyo.Var(
        range(len(per_mwh)), bounds=(0, unit.energy_kwh / len(per_mwh)), initialize=0
    )
    block.slices = pyo.Constraint(expr=sum(block.slice_kwh.values()) == kwh)
    return sum(value / 1000 * kwh for value, kwh in zip(per_mwh, block.slice_kwh.values()))


def wear_cost(block: Any, unit: Unit, timeline: Timeline) -> Any:
    """A price on throughput, and one on lost capacity by (11) of Fortenbacher et al."""
    spec, hours, terms = unit.spec, timeline.weights.tolist(), []
    if spec.throughput_price:
        terms += [
            spec.throughput_price * h / 1000 * (block.charge_kw[t] + block.discharge_kw[t])
            for t, h in enumerate(hours)
        ]
    if spec.degradation is not None and spec.capacity_price and unit.energy_kwh:
        planes = spec.degradation.planes().tolist()
        block.fade_kw, block.fade = (
            pyo.Var(range(len(hours)), bounds=(0, None), initialize=0),
            pyo.Constraint(pyo.Any),
        )
        size = unit.energy_kwh * (max(map(max, spec.degradation.loss_per_hour)) or 1)
        for t, h in enumerate(hours):
            set_scale(block.fade_kw[t], size)
            terms.append(spec.capacity_price * h * block.fade_kw[t])
        for t in steps_to_write(block.fade, np.ones(len(hours), bool)):
            into, kwh = block.charge_kw[t] - block.discharge_kw[t], block.energy_kwh[t]
            for k, (per_kw, per_kwh, constant) in enumerate(planes):
                block.fade[t, k] = (
                    block.fade_kw[t]
                    >= per_kw * into
                    + per_kwh * kwh
                    + constant * unit.energy_kwh * block.energy_share
                )
    return pyo.quicksum(terms)
