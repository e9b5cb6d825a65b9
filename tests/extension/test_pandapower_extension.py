"""`runopp_3ph`, its result tables and its controller, against pandapower's own runs."""

import copy
import logging

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from packaging.version import Version
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from support import ROOT, small_net

import mpstorage as mps
from mpstorage.cli import main
from mpstorage.extension.tables import result_tables

PRICE, KW = [20, 30, 200, 90], np.array([20.0, 30, 80, 50])
PROFILES = {("load", "p_mw"): pd.DataFrame({0: KW / 1000})}
HOURS = pd.date_range("2026-06-21 16:00", periods=48, freq="h")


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


def test_the_tables_are_the_same_piece_by_piece(net, monkeypatch):
    other = copy.deepcopy(net)
    result = solved(other)
    monkeypatch.setattr("mpstorage.case.parts.PIECE_NODE_STEPS", 1)
    monkeypatch.setattr("mpstorage.parallel.spill.IN_MEMORY_BYTES", 10)
    for name, table in result_tables(result, pd.RangeIndex(4)).items():
        pd.testing.assert_frame_equal(table, other[name], atol=1e-7)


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
        ({("load", "p_mw"): pd.DataFrame({"x": KW})}, 'no index or name "x"'),
        (
            {("load", "p_mw"): pd.DataFrame({0: KW}, HOURS[[0, 1, 3, 4]])},
            "120 minutes.*tz_localize",
        ),
        ({("trafo", "tap_pos"): pd.DataFrame({0: [0, 1, 1, 0]})}, "cannot vary"),
        ({"load": pd.DataFrame()}, "will not do"),
    ],
)
def test_faulty_profiles_are_explained(net, profiles, said):
    with pytest.raises(mps.InputError, match=said):
        solved(net, profiles)


def cable(load_kw=20):
    """So short that costs have closed forms."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1e-4, "NAYY 4x150 SE")
    pp.create_load(net, 1, load_kw / 1000)
    return net


def run(net, *arguments, **keys):
    result = mps.runopp_3ph(net, *arguments, **keys)
    assert result.validation.passed, result.validation.failures
    return result


def like_simbench(net, times):
    factors = {"time": times.strftime("%d.%m.%Y %H:%M"), "H_pload": np.arange(len(times)) / 100}
    net["profiles"], net.load["profile"] = {"load": pd.DataFrame(factors).assign(H_qload=1)}, "H"
    return net


def kw(result):
    return result.steps.source_kw.to_numpy()


@pytest.mark.parametrize(
    "index",
    [HOURS.astype(str), HOURS.to_period(), HOURS - HOURS[0], HOURS.tz_localize("Asia/Tokyo")],
    ids=range(4),
)
def test_any_index_of_times_gives_the_steps_their_length(index):
    profiles = {("load", "p_mw"): pd.DataFrame({"0": 0.02}, index)}
    assert run(cable(), profiles, 100).cost == pytest.approx(48 * 2, rel=1e-4)


def test_profiles_and_prices_are_joined_on_time():
    quarters, net = pd.date_range(HOURS[1], periods=8, freq="15min"), cable()
    pp.create_sgen(net, 1, 0)
    profiles = {
        ("load", "p_mw"): pd.DataFrame({0: np.arange(8) / 1000}, quarters),
        ("sgen", "p_mw"): pd.DataFrame({0: np.arange(48) / 1000}, HOURS),
    }
    for price in (pd.Series(np.arange(48.0), HOURS), [1, 2]):
        result = run(net, profiles, price)
        assert list(result.steps.price) == [1] * 4 + [2] * 4
    assert kw(result) == pytest.approx(np.arange(8) - np.repeat([1, 2], 4), abs=1e-3)
    assert result.steps.start_hour[0] == 17
    assert net.res_load_3ph.p_mw[quarters[3], 0] == pytest.approx(0.003)
    net.ext_grid["max_p_mw"] = 0.0045
    with pytest.raises(mps.InfeasibleError, match="18:45"):
        run(net, profiles, 1)


def test_simbench_times_through_a_clock_change():
    times = pd.date_range("2016-10-29", periods=292, freq="15min", tz="Europe/Berlin")
    net = like_simbench(cable(100), times)
    assert run(net, price=1, time_steps=range(96, 196, 4)).steps.hours.tolist() == [1] * 25
    assert kw(run(net, price=1, time_steps=(3, 5))) == pytest.approx([3, 4, 5], abs=1e-3)
    assert len(run(net, price=1, time_steps=2).steps) == 2
    another_year = pd.Series([5.0, 6], pd.date_range("2026-10-31", periods=2, freq="h"))
    assert kw(run(net, price=another_year)) == pytest.approx(range(196, 204), abs=0.01)
    with pytest.raises(mps.InputError, match=r"24 values have no times.*horizon\.steps = 96"):
        run(net, price=[1] * 24)


def test_a_battery_as_simbench_writes_it(caplog):
    net = cable()
    pp.create_storage(net, 1, -0.02, 0.04, sn_mva=0.02, soc_percent=0, min_p_mw=-0.02, max_p_mw=0)
    net.storage[["efficiency_percent", "self-discharge_percent_per_day", "eta"]] = 0.9, 24.0, 0.5
    with caplog.at_level(logging.WARNING):
        result = run(net, price=[50, 200], step_minutes=60)
    returned = 20 * 0.9 * 0.76 ** (1 / 24) * 0.9
    assert result.saving == pytest.approx(returned * 0.2 - 20 * 0.05, abs=1e-3)
    assert "max_p_mw = 0" in caplog.text and "storage.eta" in caplog.text
    assert sum("assumed" in note for note in result.notes) == 1 and "assumed" not in caplog.text


@pytest.mark.parametrize(
    ("key", "values", "first_kw"),
    [
        (("storage", "max_p_mw"), [0.004, 0.02], 24),
        (("storage", "min_p_mw"), [-0.02, -0.003], 23),
        (("ext_grid", "max_p_mw"), [0.025, 1], 25),
        (("line", "max_loading_percent"), [100 * 26 / (0.4 * 3**0.5 * 270), 100], 26),
        (("bus", "min_vm_pu"), [0.5, 0.6], 40),
    ],
)
def test_limits_may_vary(key, values, first_kw):
    net = cable()
    pp.create_storage(net, 1, 0, 0.04, sn_mva=0.02, soc_percent=0)
    net.storage[["charge_efficiency", "discharge_efficiency", "reactive"]] = 1, 1, "off"
    result = run(
        net,
        {key: pd.DataFrame({key[0] == "bus": values}).rename(columns=int)},
        [50, 200],
        step_minutes=60,
    )
    assert kw(result)[0] == pytest.approx(first_kw, abs=0.01)


@pytest.mark.parametrize(
    ("table", "column", "values"),
    [
        ("poly_cost", "cp1_eur_per_mw", [50, 200]),
        ("pwl_cost", "points", [[[-1, 1, 50]], [[0, 0.01, 100], [0.01, 1, 300]]]),
    ],
)
def test_a_controller_may_vary_a_cost(table, column, values, tmp_path):
    net = cable()
    getattr(pp, f"create_{table}")(net, 0, "ext_grid", values[0])
    ConstControl(net, table, column, [0], ["c"], DFData(pd.DataFrame({"c": values})))
    result = run(net, step_minutes=60)
    assert result.cost == pytest.approx(5, abs=1e-3)
    assert mps.validate(mps.load_result(result.save(tmp_path))).passed


def test_a_controllable_generator_keeps_under_its_profile():
    net = cable()
    pp.create_sgen(net, 1, 0.05, controllable=True, min_p_mw=0, max_p_mw=0.05)
    run(net, {("sgen", "p_mw"): pd.DataFrame({0: [0, 0.03, 0.04]})}, [9, 9, -9], step_minutes=60)
    assert list(net.res_sgen_3ph.p_mw) == pytest.approx([0, 0.03, 0], abs=1e-6)


def test_units_by_keyword_have_rows_and_the_toolbox_still_renumbers(net):
    result = solved(net, storage=[{"name": "new", "bus": 2, "rating_kva": 9, "energy_kwh": 9}])
    own = result.converter.query("storage == 'new'").groupby("step").p_kw.sum()
    assert list(1000 * net.res_storage_3ph.p_mw[:, 1]) == pytest.approx(list(own))
    before = net.res_bus_3ph.vm_a_pu[2, 3]
    pp.toolbox.create_continuous_bus_index(net, start=10)
    assert net.res_bus_3ph.vm_a_pu[2, 13] == before


def test_a_controller_saved_by_the_first_release_loads_and_plays():
    path = ROOT / "tests" / "saved" / "format-1" / "controlled.json"
    if Version(pp.__version__) < Version("3.5.6"):
        pytest.skip("The sample was saved by a later pandapower.")
    net = pp.from_json(path)
    controller = net.controller.object[0]
    assert isinstance(controller, mps.ScheduleControl)
    run_timeseries(net, range(3), run=pp.runpp_3ph, verbose=False)
    assert net.asymmetric_load.p_a_mw[1] == controller.settings["asymmetric_load.p_a_mw.1"][2]
    assert net.res_bus_3ph.vm_a_pu[3] == pytest.approx(0.979953, abs=1e-5)  # as it planned
