"""Rows that are copied from step to step are those that Pyomo gives when each is written out."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import script, study

from mpstorage.model.grid import Grid
from mpstorage.model.problem import build
from mpstorage.resolve.settle import resolve
from mpstorage.solvers.compile.program import Program
from mpstorage.solvers.compile.scaled import ScaledRows

UNIT = {"bus": "end", "rating_kva": 150, "energy_kwh": 600, "r_pu": 0.02}
VARYING = {
    "status": [1, 1, 0, 1, 1, 1, 0, 1],
    "external_kw": [0, 5, 5, 0, 5, 0, 0, 5],
    "external_kvar": [2, 2, 0, 0, 2, 0, 2, 0],
    "self_discharge_percent_per_day": 5,
}


@pytest.mark.parametrize("rule", ["end-point", "trapezoidal"])
@pytest.mark.parametrize(
    "unit",
    [
        {"final": "cyclic", "degradation": "lifepo4", "capacity_price": 300},
        VARYING | {"x_pu": 0.05, "q_max_kvar": 40, "control": "balanced"},
        VARYING | {"connection": "three-wire", "reactive": "power-factor", "power_factor": 0.9},
        {"neutral_current_a": 5, "current_a": 6},
    ],
)
def test_copied_rows_are_the_written_ones(tmp_path, rule, unit):
    horizon = {"step_minutes": [60, 60, 60, 30, 30, 30, 60, 60], "rule": rule}
    case = resolve(study(script(tmp_path), [20, 90] * 4, horizon=horizon, storage=[UNIT | unit]))
    written, repeating = (build(case, Grid, {}, flag).model for flag in (False, True))
    random = np.random.default_rng(0)
    for variable in written.component_data_objects(pyo.Var):
        variable.set_value(random.uniform(1, 2), skip_validation=True)
    program = Program(repeating)
    program.update()
    x = np.array([written.find_component(variable.name).value for variable in program.variables])
    rows, ones = program.constraints, np.ones(len(program.constraints))
    body = ScaledRows(rows, rows.matrix(len(x)), np.array(rows.constant), x, ones).values(x / x)
    room = np.minimum(body - program.lower, program.upper - body)

    every = list(written.component_data_objects(pyo.Constraint))
    assert len(list(repeating.component_data_objects(pyo.Constraint))) < len(every)
    assert np.sort(room) == pytest.approx(sorted(row.slack() for row in every))
    name = case.units[0].name
    for t in range(case.steps):
        row = program.row(repeating.storage[name].power_balance[t])
        assert room[row] == pytest.approx(written.storage[name].power_balance[t].slack())
    program.update()
    assert len(rows) == len(every)
