"""Days with storage on public feeders, each validated in OpenDSS.

python -m validation.public_studies DATA [--quick]

DATA holds `feeders/`, `studies/` and `tools/referee.py`; docs/evidence.md describes it.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import mpstorage as mps
from validation import generated

POWER_MODELS_COST = 70_435.5  # its tests allow 1 either way
POWER_MODELS_KW = (-4_474.06, -5_956.66)  # each unit's power at every step
REFERENCE = ("ieee13_day", "ieee123_hourly")
MORE_REFERENCE = ("ieee123_day", "european_lv_hourly", "european_lv_day", "ieee8500_day")


class Untouched(NamedTuple):
    """A feeder as published, with its own load models and live controls, and one added unit."""

    script: str
    bus: str
    rating_kva: float
    own_shapes: bool = False
    steps: int = 96


UNTOUCHED = (
    Untouched("13Bus/IEEE13Nodeckt.dss", "675", 900),
    Untouched("34Bus/ieee34Mod1.dss", "840", 300),
    Untouched("37Bus/ieee37.dss", "738", 400),
    Untouched("123Bus/IEEE123Master.dss", "65", 600),
)
MORE_UNTOUCHED = (
    Untouched("LVTestCase/Master.dss", "280", 30, own_shapes=True, steps=1440),
    Untouched("ckt5/Master_ckt5.dss", "28243", 1000, own_shapes=True, steps=24),
    Untouched("8500-Node/Master.dss", "m1026866", 1000),
)


def refereed(data: Path, name: str, run: Callable[[mps.Study], mps.Result] = mps.solve) -> bool:
    study = data / "studies" / f"{name}.toml"
    result = run(mps.load_study(study))
    passed = mps.validate(result).passed
    with tempfile.TemporaryDirectory() as folder:
        referee = [data / "tools" / "referee.py", study, result.save(folder)]
        return subprocess.call([sys.executable, *referee]) == 0 and passed


def certified(data: Path, name: str) -> bool:
    found = mps.solve(mps.load_study(data / "studies" / f"{name}.toml"), certify=True).certificate
    if found is None or found.gap_of_cost is None or found.gap_of_saving is None:
        print(f"FAIL {name}: no bound")
        return False
    passed = found.gap_of_cost < 2e-3
    print(
        f"{'ok' if passed else 'FAIL'} {name}: by {found.relaxation}, the gap is "
        f"{100 * found.gap_of_cost:.3f} % of the cost and "
        f"{100 * found.gap_of_saving:.1f} % of the saving",
        flush=True,
    )
    return passed


def linear_error(data: Path) -> bool:
    result = mps.solve(
        mps.load_study(data / "studies" / "ieee123_hourly.toml"), formulation="linear"
    )
    error = mps.validate(result).max_voltage_error_pu
    print(
        f"{'ok' if error < 5e-3 else 'FAIL'} ieee123_hourly, linear: {error:.1e} pu from OpenDSS",
        flush=True,
    )
    return error < 5e-3


def untouched(data: Path, case: Untouched) -> bool:
    load, price = generated.day(case.steps)
    unit = {"bus": case.bus, "rating_kva": case.rating_kva, "energy_kwh": 4 * case.rating_kva}
    started = time.perf_counter()
    result = mps.solve(
        mps.Study(
            feeder=data / "feeders" / "opendss" / case.script,
            horizon={"step_minutes": 1440 / case.steps},
            profiles={"price": price} | ({} if case.own_shapes else {"load_scale": load}),
            storage=[unit | {"r_pu": 0.02}],
        )
    )
    verdict = mps.validate(result)
    live, controls = verdict.live, "no controls"
    if live is not None:
        controls = (
            f"live controls {'agree' if live.agrees else 'differ'}, cost {live.cost:.2f}, "
            f"operations {live.operations_without_storage} to {live.operations}"
        )
    print(
        f"{'ok' if verdict.passed else 'FAIL'} {case.script}: cost {result.cost:.2f}, idle "
        f"{result.cost_without_storage:.2f}, {verdict.max_voltage_error_pu:.0e} pu; {controls}; "
        f"{time.perf_counter() - started:.0f} s",
        *verdict.failures,
        *verdict.notes,
        sep="; ",
        flush=True,
    )
    return verdict.passed and result.saving > 0


def power_models_case(data: Path) -> bool:
    """Judged by the schedule, and by the cost to the one decimal that PowerModels gives."""
    result = mps.solve(mps.load_study(data / "studies" / "case5_storage.toml"))
    verdict, gap = mps.validate(result), result.cost - POWER_MODELS_COST
    kw = result.converter.groupby(["step", "storage"]).p_kw.sum().unstack().to_numpy()
    off = float(abs(kw - POWER_MODELS_KW).max())
    passed = verdict.passed and off < 0.05 and abs(round(gap, 1)) <= 1
    print(
        f"{'ok' if passed else 'FAIL'} case5_storage: cost {result.cost:.3f}, {gap:+.3f} from "
        f"PowerModels' tests ({'within' if abs(gap) <= 1 else 'NOT within'} 1 before rounding); "
        f"powers within {off:.3f} kW; judged by {verdict.engine}"
    )
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--quick", action="store_true", help="leave out large feeders")
    arguments = parser.parse_args()
    data, more = arguments.data, not arguments.quick
    passed = [refereed(data, name) for name in REFERENCE + MORE_REFERENCE * more]
    passed += [untouched(data, case) for case in UNTOUCHED + MORE_UNTOUCHED * more]
    passed += [power_models_case(data), linear_error(data)]
    if more:
        print("In closed loop:", flush=True)
        passed.append(refereed(data, "ieee123_hourly", mps.simulate))
        passed += [certified(data, name) for name in ("paper14", "ieee13_day", "ieee123_hourly")]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
