"""`runopp_3ph`, its result tables and its controller, against pandapower's own runs."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from support import small_net

import mpstorage as mps
from mpstorage.cli import main

PRICE, KW = [20, 30, 200, 90], np.array([20.0, 30, 80, 50])
PROFILES = {("load", "p_mw"): pd.DataFrame({0: KW / 1000})}


@pytest.fixture
def net():
    net = small_net()
    pp.create_storage(net, 3, 0, 0.06, sn_mva=0.03, soc_percent=50, min_e_mwh=0.006)
    net.storage["r_pu"], net.storage["charge_efficiency"] = 0.02, 0.9
    return net


def solved(net, profiles=PROFILES, **keys):
    result = mps.runopp_3ph(net, profiles, PRICE, **{"step_minutes": 60} | keys)
    assert result.validation.passed, result.validation.failures
    return result


def test_inputs_stay_and_the_net_can_be_saved_and_run(net):
    before = copy.deepcopy(net)
    result = solved(net)
    for table in ("bus", "line", "trafo", "load", "storage", "asymmetric_load", "ext_grid"):
        pd.testing.assert_frame_equal(net[table], before[table])
    again = pp.from_json_string(pp.to_json(net))
    assert again.res_storage_3ph.p_mw[2, 0] == pytest.approx(
        result.converter.p_kw[6:9].sum() / 1000
    )
    assert net.res_storage_3ph.soc_percent.max() == pytest.approx(100, abs=1e-3)
    assert net.res_storage_3ph.p_mw[0, 0] > 0 > net.res_storage_3ph.p_mw[2, 0]
    pp.runpp_3ph(fit := mps.with_sequence_data(net), numba=False)
    assert list(fit.res_bus_3ph.index) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "wiring",
    [
        {},
        {"connection": "three-wire"},
        {"phases": "b"},
        {"phases": "ca", "connection": "three-wire"},
    ],
)
def test_the_tables_are_those_of_runpp_3ph_under_the_controller(net, wiring):
    for column, value in wiring.items():
        net.storage[column] = value
    played = mps.with_sequence_data(net)
    mps.ScheduleControl(played, solved(net)).time_step(played, 2)
    pp.runpp_3ph(played, numba=False)
    for table in ("bus", "line", "trafo", "load"):
        ours, theirs = net[f"res_{table}_3ph"].loc[2], played[f"res_{table}_3ph"]
        # runpp_3ph misstates the source's power under unbalance, and lists a delta by its branches.
        columns = [c for c in theirs if table != "bus" or c[0] not in "pq"]
        pd.testing.assert_frame_equal(
            ours[columns], theirs[columns], atol=2e-5, check_names=False, check_index_type=False
        )
    assert net.res_bus_3ph.p_a_mw[2, 2] == pytest.approx(played.res_bus_3ph.p_a_mw[2])
    assert net.res_ext_grid_3ph.p_a_mw[2, 0] == pytest.approx(
        played.res_trafo_3ph.p_a_hv_mw[0], abs=1e-6
    )


@pytest.mark.parametrize("balanced", [False, True])
def test_run_timeseries_reproduces_the_schedule(net, balanced):
    pp.create_sgen(net, 2, 0.01, controllable=True, min_p_mw=0, max_p_mw=0.02)
    pp.create_poly_cost(net, 0, "sgen", 50)
    if balanced:  # otherwise ours is the only controller, and plays the profile too
        ConstControl(net, "load", "p_mw", [0], ["x"], DFData(pd.DataFrame({"x": KW})), 1e-3)
    played = mps.with_sequence_data(net)
    mps.ScheduleControl(
        played, solved(net, None if balanced else PROFILES, network={"balanced": balanced})
    )
    table, column = ("res_bus", "vm_pu") if balanced else ("res_bus_3ph", "vm_a_pu")
    writer = OutputWriter(played, range(4), log_variables=[(table, column)])
    run_timeseries(
        played, range(4), verbose=False, numba=False, run=pp.runpp if balanced else pp.runpp_3ph
    )
    assert list(net.res_sgen_3ph.p_mw) == pytest.approx([0, 0, 0.02, 0.02], abs=1e-6)
    assert writer.output[f"{table}.{column}"].to_numpy() == pytest.approx(
        net.res_bus_3ph.vm_a_pu.unstack().to_numpy(), abs=1e-6
    )


def test_every_form_of_profile_gives_the_same_day(net, tmp_path):
    cost, times = solved(copy.deepcopy(net)).cost, pd.date_range("2026-06-21", periods=4, freq="h")
    stamped = {("load", "p_mw"): PROFILES["load", "p_mw"].set_axis(times)}
    assert mps.runopp_3ph(net, stamped, pd.Series(PRICE, times)).cost == pytest.approx(cost)
    assert net.res_load_3ph.p_mw[times[2], 0] == pytest.approx(0.08)

    simbench = copy.deepcopy(net)
    simbench.load["profile"] = "H0"
    factors = {
        "time": [f"01.02.2016 0{h}:00" for h in range(5)],
        "H0_pload": [9, *KW / 50],
        "H0_qload": 1.0,
    }
    simbench["profiles"] = {"load": pd.DataFrame(factors)}
    assert solved(simbench, None, step_minutes=None, time_steps=range(1, 5)).cost == pytest.approx(
        cost
    )

    ConstControl(net, "load", "p_mw", 0, "x", DFData(pd.DataFrame({"x": KW / 1000})))
    pp.to_json(net, str(tmp_path / "net.json"))
    study = f'feeder = "net.json"\n[horizon]\nstep_minutes = 60\n[profiles]\nprice = {PRICE}'
    (tmp_path / "study.toml").write_text(study)
    assert (
        main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    )
    assert mps.load_result(tmp_path / "out").cost == pytest.approx(cost)


def test_a_result_keeps_a_network_that_has_no_file(net, tmp_path):
    unit = {"bus": "END", "phases": "a", "rating_kva": 5, "energy_kwh": 5}
    loaded = mps.load_result(solved(net, storage=[unit]).save(tmp_path / "out"))
    assert mps.validate(loaded).passed
    loaded.converter.loc[0, "p_kw"] += 1
    assert not mps.validate(loaded).passed


@pytest.mark.parametrize(
    ("profiles", "said"),
    [
        ({("load", "p_mw"): pd.DataFrame({7: KW})}, "no index 7"),
        ({("load", "p_mw"): pd.DataFrame({0: [1, np.nan, 1, 1]})}, "time step 1"),
        ({("load", "p_mw"): pd.DataFrame({0: [0.01, 0.02]})}, "2 rows"),
        ({("trafo", "tap_pos"): pd.DataFrame({0: [0, 1, 1, 0]})}, "cannot vary"),
        ({"load": pd.DataFrame()}, "will not do"),
    ],
)
def test_faulty_profiles_are_explained(net, profiles, said):
    with pytest.raises(mps.InputError, match=said):
        solved(net, profiles)
