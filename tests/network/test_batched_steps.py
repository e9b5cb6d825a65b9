"""Steps and tap positions that share a factorisation: their power flow and its derivatives."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from support import LINE, opendss, script

import mpstorage as mps
from mpstorage.case.measurements import Measurements
from mpstorage.network import impedance, powerflow, substitution
from mpstorage.network.powerflow import PowerFlow
from mpstorage.network.sensitivity import Linearised, Sensitivity, SetPoints

CONTROLLED = """\
New Transformer.reg buses=[end far] kvs=[12.47 12.47] kvas=[3000 3000] xhl=0.01 %loadloss=0.001
New Line.tail bus1=far bus2=tail r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=4 units=km
New Capacitor.bank bus1=tail kv=12.47 kvar=300
New Load.d bus1=tail conn=delta kv=12.47 kw=700 pf=0.9 model=5 vminpu=0.7
New Load.e phases=1 bus1=tail.2 kv=7.2 kw=300 pf=0.9 model=4 vminpu=0.7 vmaxpu=1.3
BatchEdit Load..* vminpu=0.7 vmaxpu=1.3
"""
SETTINGS = [(1.0, 300, 1.0), (1.05, 300, 1.3), (0.975, 600, 0.5), (1.05, 300, 0.8)]  # tap kvar load


@pytest.fixture(scope="module")
def circuit(tmp_path_factory):
    """A feeder, its conditions at each of the settings, and OpenDSS's voltages there."""
    folder = tmp_path_factory.mktemp("batched")
    feeder, states, voltages = mps.from_opendss(script(folder, LINE, CONTROLLED)), [], []
    for tap, kvar, load in SETTINGS:
        edits = f"Transformer.reg.taps=[1 {tap}]", f"Capacitor.bank.kvar={kvar}"
        dss = opendss(folder / "feeder.dss", *edits, f"Set loadmult={load}", "Solve")
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
        by_name = dict(zip(dss.Circuit.AllNodeNames(), volts))
        voltages.append([by_name[name] / 1000 for name in feeder.network.node_names])
        states.append({})
        for name in ("transformer.reg", "capacitor.bank"):
            dss.Circuit.SetActiveElement(name)
            own = np.array(dss.CktElement.YPrim()).view(complex)
            states[-1][feeder.network.element_index[name]] = own.reshape(int(len(own) ** 0.5), -1)
    usual = feeder.snapshot.conditions
    conditions = replace(
        usual,
        power=np.outer([load for *_, load in SETTINGS], usual.power),
        drive_a=np.repeat(usual.drive_a, len(SETTINGS), axis=0),
        state=np.arange(len(SETTINGS)),
        states=tuple(states),
    )
    return feeder, conditions, voltages / feeder.network.base_kv


@pytest.fixture(params=["dense", "sparse", "no kernel", "state by state", "newton"])
def system(request, circuit, monkeypatch):
    if request.param in ("sparse", "no kernel"):
        monkeypatch.setattr(impedance, "DENSE_UP_TO", 0)
        monkeypatch.setattr(impedance, "FEW", 0)
    if request.param == "no kernel":
        monkeypatch.setattr(substitution, "_kernel_substitutes", lambda: False)
    if request.param == "state by state":
        monkeypatch.setattr(powerflow, "MOST_SWITCHED", 0)
    feeder, conditions, _ = circuit
    made = PowerFlow(feeder.network, feeder.ports, conditions, request.param == "newton")
    assert (made.tangent is None) == (request.param in ("state by state", "newton"))
    return made


def test_each_step_has_the_voltages_that_opendss_finds_at_its_own_taps(circuit, system):
    flow = system.solve()
    assert np.abs(flow.voltage - circuit[2]).max() < 1e-8
    drawn = np.conj(flow.port_power / flow.port_voltage)
    into_nodes = flow.current @ system.network.incidence
    for port, current in zip(system.ports, drawn.T):
        for node, weight in port.across:
            into_nodes[:, node] += weight * current
    assert np.abs(into_nodes).max() < 1e-5


@pytest.mark.parametrize("tolerance", [1e-10, 1e-4])
def test_derivatives_are_those_of_finite_differences(circuit, system, tolerance):
    measurements = Measurements(circuit[0], [], placeholder_ratings=True)
    rows = [measurements.row(family) for family in ("source_kw", "losses_kw", "voltage_squared")]
    rows[-1] += len(measurements.points) - 1
    meters, weights = measurements.meters.take(np.array(rows)), np.tile([1, 2, -500.0], (4, 1))
    last = len(system.ports) - 1
    points = SetPoints(
        4, np.arange(4), np.array([0, last, last, last]), np.array([1, 1, 1j, 1], complex)
    )

    def read(move):
        power = points.power(system.conditions.power, np.tile(move, (4, 1)))
        return system.solve(power).read(meters)

    moves = np.eye(4)
    slopes = np.stack([(read(move) - read(-move)) / 2 for move in moves], axis=2)
    bends = [
        [(read(a + b) - read(a - b) - read(b - a) + read(-a - b)) @ weights[0] for a in 5 * moves]
        for b in 5 * moves
    ]
    batch = Linearised(Sensitivity(system.solve(), meters), np.arange(4))
    adjoint = batch.adjoint(batch.pull(weights))
    ((_, found, hessian),) = batch.derivatives(points, tolerance, weighted=(weights, adjoint))
    largest = np.abs(slopes).max(axis=2, keepdims=True)
    assert (np.abs(found - slopes) < max(10 * tolerance, 1e-5) * largest).all()
    assert batch.gradient(points, adjoint) == pytest.approx(weights[0] @ slopes, abs=1e-6)
    assert hessian == pytest.approx(np.transpose(bends) / 100, abs=2e-3 * np.abs(hessian).max())


def test_substitution_follows_the_pivoting_of_its_factors():
    random = np.random.default_rng(0)
    matrix, outputs, inputs, vectors = (
        random.normal(size=(*shape, 2)).view(complex)[..., 0]
        for shape in ((9, 9), (4, 9), (9, 5), (2, 3, 5))
    )
    multiply = substitution.through(
        sparse.csr_array(outputs), splu(sparse.csc_array(matrix)), sparse.csr_array(inputs), complex
    )
    assert multiply(vectors) == pytest.approx(
        vectors @ (outputs @ np.linalg.solve(matrix, inputs)).T
    )


def test_numbers_do_not_depend_on_what_a_network_solved_before(circuit):
    feeder, conditions, _ = circuit
    PowerFlow(feeder.network, feeder.ports, replace(conditions, power=conditions.power / 2)).solve()
    used, fresh = (
        PowerFlow(network, feeder.ports, conditions).solve().state
        for network in (feeder.network, pickle.loads(pickle.dumps(feeder.network)))
    )
    assert np.array_equal(used, fresh)
