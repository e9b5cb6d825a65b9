"""One problem whose network is gone through in pieces, against one piece and against OpenDSS."""

from functools import cached_property

import pyomo.environ as pyo
import pytest
from support import LINE, script, study, validated

import mpstorage as mps
from mpstorage.case import parts
from mpstorage.case.case import Case
from mpstorage.parallel import spill
from mpstorage.resolve.settle import resolve
from mpstorage.solvers import flows
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.optimise import optimise

UNIT = {"name": "b", "bus": "end", "rating_kva": 900, "energy_kwh": 2000, "r_pu": 0.02}
PRICE, LOAD = (20, 30, 150, 90, 40, 120, 25), [0.5, 0.7, 1.2, 0.9, 0.6, 1.3, 1.1]
REGULATOR = """\
New Transformer.reg buses=[end far] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
New Load.far bus1=far kv=12.47 kw=600 pf=0.9
"""


@pytest.fixture
def cut(monkeypatch):
    """From this call on, pieces have one or two steps and every array is in a file."""

    def call(nodes):
        monkeypatch.setattr(flows, "WHOLE_UP_TO", 0)
        monkeypatch.setattr(parts, "PIECE_NODE_STEPS", 2 * nodes)
        monkeypatch.setattr(spill, "IN_MEMORY_BYTES", 0)

    return call


def stated(folder, more="", load=LOAD, **keys):
    feeder = mps.from_opendss(script(folder, LINE, more))
    return study(feeder, PRICE, 60, {"load_scale": load}, **{"storage": [UNIT]} | keys)


def compared(asked, cut, customize=None):
    whole = mps.solve(asked, customize)
    cut(len(asked.feeder.network))
    found = validated(asked, customize)
    assert (found.method, found.status) == ("reduced", whole.status)
    assert found.objective == pytest.approx(whole.objective, rel=1e-6)
    assert found.voltages.to_numpy() == pytest.approx(whole.voltages.to_numpy(), abs=1e-5)
    assert found.prices.to_numpy() == pytest.approx(whole.prices.to_numpy(), rel=1e-3)
    return found, whole


def test_a_hard_limit_holds_and_costs_the_same(tmp_path, cut):
    found, whole = compared(stated(tmp_path, limits={"v_min_pu": 0.945}), cut)
    assert found.steps.v_min_pu.min() == pytest.approx(0.945, abs=1e-6)
    assert found.limit_cost["cost"] == pytest.approx(whole.limit_cost["cost"], rel=1e-3)


def test_default_limits_give_way_at_the_same_steps(tmp_path, cut):
    unit = UNIT | {"rating_kva": 200}
    found, _ = compared(stated(tmp_path, storage=[unit]), cut)
    assert 0 < (found.steps.v_min_pu < 0.949).sum() < len(LOAD)


@pytest.mark.parametrize("model", [3, 4])
def test_loads_cross_their_jumps(tmp_path, cut, model):
    more = f"BatchEdit Load..* model={model} vminpu=0.95"
    found, _ = compared(stated(tmp_path, more, limits={"v_min_pu": 0.9}), cut)
    assert found.steps.v_min_pu.min() < 0.95 < found.steps.v_min_pu.max()


def test_a_custom_rule_spans_the_pieces(tmp_path, cut):
    def rule(model):
        model.cap = pyo.Constraint(expr=sum(model.storage["b"].discharge_kw.values()) <= 700)
        model.level = pyo.Constraint(
            expr=model.grid.voltage_squared("end", "b", 5)
            == model.grid.voltage_squared("end", "b", 0)
        )

    found, _ = compared(stated(tmp_path), cut, rule)
    assert found.storage.discharge_kw.sum() == pytest.approx(700, abs=1e-3)
    assert abs(found.voltages["end.2"][5]) == pytest.approx(abs(found.voltages["end.2"][0]))


def test_taps_differ_from_piece_to_piece(tmp_path, cut):
    found, _ = compared(stated(tmp_path, REGULATOR, controls={"live": True}), cut)
    assert found.controls.nunique().max() > 1


def test_an_infeasible_study_is_explained_alike(tmp_path, cut):
    asked = stated(tmp_path, limits={"v_min_pu": 0.99}, storage=[UNIT | {"rating_kva": 100}])
    with pytest.raises(mps.InfeasibleError, match="in step 5") as whole:
        mps.solve(asked)
    cut(len(asked.feeder.network))
    with pytest.raises(mps.InfeasibleError) as found:
        mps.solve(asked)
    assert str(found.value) == str(whole.value)


def test_a_later_piece_is_held_back_from_voltage_collapse(tmp_path, cut):
    unit = UNIT | {"rating_kva": 30000, "energy_kwh": 1e5, "final": "free", "initial_kwh": 0}
    limits = {"v_min_pu": 0.05, "v_max_pu": 2, "thermal": False}
    cut(1)
    found = validated(study(script(tmp_path), (60, -100, 50), storage=[unit], limits=limits))
    assert "At step 1 the objective draws" in found.notes[-1]


def test_a_step_without_a_power_flow_keeps_its_number(tmp_path, cut):
    case = resolve(stated(tmp_path, "BatchEdit Load..* vminpu=0 vlowpu=0", [1, 1, 1, 1, 1, 40, 1]))
    cut(len(case.feeder.network))
    with pytest.raises(mps.PowerFlowError, match="at step 5:"):
        optimise(case, None, Deadline.of(case.study))


def with_generator():
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_line(net, 0, 1, 5, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 2)
    ranges = {"min_p_mw": 0, "max_p_mw": 2, "min_q_mvar": -3, "max_q_mvar": 3}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 20, cp2_eur_per_mw2=5)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 1, controllable=True, **ranges), "gen", 30)
    return mps.from_pandapower(net)


@pytest.mark.parametrize("generators", [False, True])
def test_no_power_flow_spans_the_horizon(tmp_path, cut, monkeypatch, generators):
    asked = stated(tmp_path, storage=[UNIT | {"rating_kva": 200}])
    if generators:  # that hold voltages and have costs of their own
        asked = mps.Study(
            feeder=with_generator(), horizon={"step_minutes": 60}, profiles={"load_scale": LOAD}
        )
    asked = asked.replace(solver={"method": "reduced"})
    deadline, case, lengths = Deadline.of(asked), resolve(asked), []
    whole, build = optimise(resolve(asked), None, deadline), Case.system.func
    system = cached_property(lambda case: lengths.append(case.steps) or build(case))
    system.__set_name__(Case, "system")
    monkeypatch.setattr(Case, "system", system)
    cut(len(case.feeder.network))
    found = optimise(case, None, deadline)
    assert found.prices().real == pytest.approx(whole.prices().real, rel=1e-3)
    assert found.penalised == pytest.approx(whole.penalised, rel=1e-6)
    assert max(lengths) == 2
