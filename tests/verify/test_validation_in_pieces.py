"""A horizon that is validated in pieces gets the verdict that it gets in one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fault_studies import STUDIES, own_elements
from support import CASE, script, study

import mpstorage as mps
from mpstorage.case import parts
from mpstorage.verify import pieces, runs

UNIT = {"name": "b", "bus": "end", "rating_kva": 300, "energy_kwh": 900, "r_pu": 0.02}
PRICE = (20, 100, 30, 90, 10, 120)


def cut(monkeypatch, steps=2):
    """Into jobs of that many steps, each of which is read step by step."""
    monkeypatch.setattr(pieces, "JOB_STEPS", steps)
    monkeypatch.setattr(parts, "PIECE_NODE_STEPS", 1)


def assert_alike(one, other):
    assert (one.passed, one.engine, one.failures) == (other.passed, other.engine, other.failures)
    assert one.cost == pytest.approx(other.cost, rel=1e-7)
    assert ((one.errors.error - other.errors.error).abs() <= 0.05 * one.errors.tolerance).all()
    pd.testing.assert_frame_equal(one.steps, other.steps, rtol=1e-6, atol=1e-4)
    columns = ["kind", "bound", "worst", "steps_broken"]
    pd.testing.assert_frame_equal(one.limits[columns], other.limits[columns], atol=1e-4)
    assert (one.live is None) == (other.live is None)
    if one.live is not None:
        assert (one.live.agrees, one.live.operations) == (other.live.agrees, other.live.operations)
        assert one.live.cost == pytest.approx(other.live.cost, rel=1e-9)


@pytest.mark.parametrize("make", STUDIES, ids=lambda make: make.__name__)
def test_pieces_agree_with_the_whole(make, tmp_path, monkeypatch):
    whole = mps.validate(result := mps.solve(make(tmp_path)))
    cut(monkeypatch, 1)
    assert whole.passed
    assert_alike(mps.validate(result, workers=1), whole)


def test_pandapower_judges_in_pieces_too(tmp_path, monkeypatch):
    asked = study(script(tmp_path, CASE, name="pair.m"), PRICE[:4], storage=[UNIT | {"bus": "7"}])
    result = mps.solve(asked)
    monkeypatch.setattr(
        runs.Runs, "judged", lambda r: r._joined(r._run(pieces.Method("pandapower")))
    )
    whole = mps.validate(result)
    cut(monkeypatch)
    assert whole.passed and whole.engine == "pandapower"
    assert_alike(mps.validate(result, workers=1), whole)


def test_two_workers_give_the_same_numbers(tmp_path, monkeypatch):
    result = mps.solve(own_elements(tmp_path))
    monkeypatch.setattr(pieces, "JOB_STEPS", 2)
    here, there = (mps.validate(result, workers=count) for count in (1, 2))
    assert there.passed and there.live.cost == here.live.cost
    pd.testing.assert_frame_equal(there.errors, here.errors, check_exact=True)
    pd.testing.assert_frame_equal(there.steps, here.steps, check_exact=True)


@pytest.fixture
def result(tmp_path, monkeypatch):
    load = {"load_scale": np.linspace(0.3, 0.8, 6)}
    result = mps.solve(study(script(tmp_path), PRICE, profiles=load, storage=[UNIT]))
    cut(monkeypatch)
    return result


def failures(result):
    return " ".join(mps.validate(result, workers=1).failures)


@pytest.mark.parametrize("step", [3, 4, 5])
def test_a_wrong_voltage_is_found_at_its_step_and_node(result, step):
    result.voltages.loc[step, "spur.3"] += 3e-6
    assert f"node spur.3, step {step};" in failures(result)


def test_energy_that_appears_at_a_seam_is_caught(result):
    """Each piece on its own is then in order."""
    result.storage.loc[3:, "energy_kwh"] += 0.1
    assert "stored energy" in failures(result)


def test_the_engines_errors_of_energy_add_up_over_the_pieces(result, monkeypatch):
    allowed, observed = 1e-5 * UNIT["energy_kwh"], pieces.observed

    def gaining(*given):
        seen = observed(*given)
        return replace(seen, gained_kwh=seen.gained_kwh + 0.3 * allowed)

    monkeypatch.setattr(pieces, "observed", gaining)
    assert "stored energy" in failures(result)


def test_a_part_with_other_steps_inputs_is_caught(result, monkeypatch):
    monkeypatch.setattr(pieces, "part", lambda case, steps: parts.part(case, range(len(steps))))
    assert "profiles: " in failures(result)


def test_only_the_piece_that_disagrees_is_run_again(tmp_path, monkeypatch):
    link = "New Line.link bus1=end bus2=stub r1=1e-8 x1=1e-8 r0=1e-8 x0=1e-8 c1=0 c0=0"
    result = mps.solve(study(script(tmp_path, more=link), PRICE, storage=[UNIT]))
    cut(monkeypatch)
    call, softened = pieces.Piece.__call__, []

    def spoilt(piece):
        outcome = call(piece)
        if piece.method.softened:
            softened.append(piece.first)
        return replace(outcome, diverged=[2]) if piece.first == 2 and not softened else outcome

    monkeypatch.setattr(pieces.Piece, "__call__", spoilt)
    verdict = mps.validate(result, workers=1)
    assert verdict.passed and softened == [2] and "own rounding" in verdict.notes[0]
