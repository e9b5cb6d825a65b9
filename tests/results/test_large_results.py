"""Results too large for memory, here by a lowered threshold."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, opendss, script, study, validated

import mpstorage as mps
from mpstorage.cli import main
from mpstorage.parallel import spill
from mpstorage.results import by_node
from mpstorage.results.result import FILES

UNIT = {"name": "é", "bus": "end", "rating_kva": 600, "energy_kwh": 900}


@pytest.fixture
def result(tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "IN_MEMORY_BYTES", 10)
    monkeypatch.setattr(by_node, "AT_ONCE", 2)
    return validated(study(script(tmp_path), (20, 100, 30), storage=[UNIT]))


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(by_node, "MOST_NODE_STEPS", 1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_format_1_is_written_and_read_in_pieces(result, tmp_path):
    out = result.save(tmp_path / "out")
    with np.load(out / "voltages.npz") as saved:
        assert saved["pu"].tolist() == result.voltages.to_numpy().tolist()
        assert saved["node"].tolist() == list(result.voltages)
    prices = pd.read_csv(out / "prices.csv", index_col="step")
    pd.testing.assert_frame_equal(prices, result.prices, check_index_type=False, rtol=1e-7)
    assert summary(out)["format_version"] == 1
    assert contents(mps.load_result(out).save(tmp_path / "again")) == contents(out)


def test_format_2_opens_in_plain_numpy_and_comes_back_whole(result, large, tmp_path):
    out = result.save(tmp_path / "out")
    names = json.loads((out / "column_names.json").read_text())
    assert summary(out)["format_version"] == 2
    assert set(summary(out)["files"]) == set(contents(out)) <= {*FILES, "validation.csv"}
    assert np.load(out / "voltages.npy").tolist() == result.voltages.to_numpy().tolist()
    assert np.load(out / "prices.npy") == pytest.approx(result.prices[names["prices"]], rel=1e-7)
    loaded = mps.load_result(out)
    pd.testing.assert_frame_equal(loaded.voltages, result.voltages, check_exact=True)
    pd.testing.assert_frame_equal(loaded.prices, result.prices, check_dtype=False)
    assert contents(loaded.save(tmp_path / "again")) == contents(out)
    assert mps.validate(loaded).passed and main(["report", str(out)]) == 0
    dss = opendss(out / "schedule.dss")
    assert -dss.Circuit.TotalPower()[0] == pytest.approx(result.steps.source_kw.iloc[-1], abs=1e-3)


def test_a_loaded_result_is_mapped_not_read(result, large, tmp_path):
    loaded = mps.load_result(out := result.save(tmp_path / "out"))
    np.load(out / "voltages.npy", mmap_mode="r+")[1, 0] = 7
    assert loaded.voltages.iloc[1, 0] == 7


def test_saving_over_its_own_folder_moves_no_mapped_file(result, large, tmp_path, monkeypatch):
    before, move = contents(out := result.save(tmp_path / "out")), Path.replace

    def as_on_windows(path, target):
        if path.parent == out and path.suffix == ".npy":
            raise PermissionError(13, "in use")
        return move(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert contents(mps.load_result(out).save(out)) == before


def test_a_failed_save_over_its_own_folder_leaves_it_whole(result, large, tmp_path, monkeypatch):
    before, move = contents(out := result.save(tmp_path / "out")), Path.replace

    def failing(path, target):
        if (path.parent.name, path.name) == ("new", "summary.json"):
            raise OSError(28, "No space left on device")
        return move(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(mps.InputError, match="No space"):
        mps.load_result(out).save(out)
    assert contents(out) == before


@pytest.mark.parametrize("name", ["voltages.npy", "prices.npy", "column_names.json"])
def test_a_file_that_is_cut_short_is_named(name, tmp_path):
    out = shutil.copytree(ROOT / "tests" / "saved" / "format-2" / "result", tmp_path / "out")
    (out / name).write_bytes((out / name).read_bytes()[:-20])
    with pytest.raises(mps.InputError, match=name):
        mps.load_result(out)
