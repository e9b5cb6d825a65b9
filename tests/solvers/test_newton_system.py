"""The interior-point method's linear algebra against NumPy's, and its optima against Ipopt's."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from support import script, study

import mpstorage as mps
from mpstorage.solvers.backends import driver, ipopt, newton_system
from mpstorage.solvers.compile.subproblem import QuadraticModel

STEPS, POINTS = 12, 3


@pytest.mark.parametrize(
    "settings", [{}, {"BATCH_ENTRIES": 5 * POINTS**2}, {"FRONTAL_FROM": 1}], ids=str
)
def test_the_step_is_that_of_the_dense_system(monkeypatch, settings):
    for name, value in settings.items():
        monkeypatch.setattr(newton_system, name, value)
    random = np.random.default_rng(0)
    step = random.permutation(np.repeat(np.arange(STEPS), np.arange(STEPS) % 4))
    width = STEPS * (POINTS + 3) + 1 + len(step)
    own, (peak,), quantities = np.split(random.permutation(width), [-len(step) - 1, -len(step)])
    columns, (current, charge, energy) = own.reshape(STEPS, -1)[:, 3:], own.reshape(STEPS, -1).T[:3]
    rows = [[peak, quantity] for quantity in quantities]
    for t in range(STEPS):
        rows += [[*columns[t], current[t], charge[t]], [columns[t, 0], *quantities[step == t]]]
        rows += [[charge[t], *energy[max(t - 1, 0) : t + 1]], [energy[t], *quantities[step == t]]]
    rows += [[columns[4, 0], columns[5, 1]], [energy[0], energy[-1]]]
    jacobian = np.zeros((len(rows), width))
    for row, members in zip(jacobian, rows):
        row[members] = random.normal(size=len(members))
    weights, diagonal = random.uniform(1, 2, len(rows)), random.uniform(1, 2, width)
    slopes, roots = random.normal(size=(len(step), POINTS)), random.normal(size=(STEPS, POINTS, 2))
    curvature, products = roots @ roots.transpose(0, 2, 1), random.uniform(-0.2, 0.2, STEPS)

    matrix = jacobian.T @ (weights[:, None] * jacobian) + np.diag(diagonal)
    matrix[columns[:, :, None], columns[:, None]] += curvature
    matrix[current, charge] += products
    matrix[charge, current] += products
    basis = np.eye(width)
    basis[quantities[:, None], columns[step]] = slopes
    basis, right = np.delete(basis, quantities, axis=1), random.normal(size=width)
    expected = basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T @ right)

    network = QuadraticModel(columns, None, quantities, step, None, slopes, None, curvature)
    entries = sparse.csr_array(jacobian)
    system = newton_system.NewtonSystem(entries, current, charge, network)
    system.set_network(slopes, curvature)
    assert not len(system.factorise(entries.data, weights, products, diagonal))
    assert system.solve(right) == pytest.approx(expected)
    for variable in (current[7], columns[7, 2]):
        saddle = diagonal - 1e4 * (np.arange(width) == variable)
        assert 7 in system.factorise(entries.data, weights, products, saddle)


def ramp(model):
    p = model.storage["b"].p_kw
    model.ramp = pyo.Constraint(range(1, 60), rule=lambda _, t: p["a", t] - p["a", t - 1] <= 10)


@pytest.mark.parametrize(
    ("parts", "unit", "customize"),
    [
        ({"objective": {"demand_charge": 0.5}}, {"final": "cyclic"}, None),
        ({"limits": {"v_min_pu": 0.99, "soft": {"v_min_pu": 100}}}, {}, None),
        ({}, {}, ramp),
    ],
)
def test_one_unit_over_many_steps_needs_no_ipopt(tmp_path, monkeypatch, parts, unit, customize):
    wave = np.sin(np.arange(60) * np.pi / 12)
    unit = {"name": "b", "bus": "end", "rating_kva": 150, "energy_kwh": 600, "r_pu": 0.02} | unit
    load = {"load_scale": (0.7 + 0.3 * wave).tolist()}
    asked = study(script(tmp_path), (60 + 40 * wave).tolist(), 60, load, storage=[unit], **parts)
    with monkeypatch.context() as patch:
        patch.setattr(driver, "INTERIOR_FROM_SET_POINTS", 10**9)
        by_ipopt = mps.solve(asked, customize)
    monkeypatch.setattr(ipopt, "solve", lambda *_: pytest.fail("Ipopt was called."))
    assert mps.solve(asked, customize).objective == pytest.approx(by_ipopt.objective, rel=1e-6)
