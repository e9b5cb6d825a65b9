"""One timed job for the benchmark, in a process of its own. Prints its seconds and megabytes.

Importing libraries counts towards neither.
"""

import gc
import json
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import psutil

from validation import generated

Job = Callable[[], object]
SHARES = [0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1.0]


def solve(study_file: str, method: str) -> Job:
    import mpstorage as mps

    study, solve = mps.load_study(study_file).replace(solver={"method": method}), mps.solve
    return lambda: solve(study)


def site(study_file: str) -> Job:
    import mpstorage as mps

    study, site = mps.load_study(study_file), mps.site
    return lambda: site(study)


def sweep(study_file: str, workers: str) -> Job:
    """Starting the workers counts. One worker is this process, set up as the command sets it."""
    import mpstorage as mps

    gc.set_threshold(200_000, 20, 100)
    grid = {"storage.energy_kwh.times": SHARES, "profiles.load_scale.times": SHARES}
    study, sweep = mps.load_study(study_file).replace(sweep={"grid": grid}), mps.sweep

    def job() -> None:
        if not sweep(study, workers=int(workers)).passed:
            sys.exit("A case of the sweep failed.")

    return job


def distopf() -> Job:
    import distopf as opf

    for module in ("highspy", "pyomo.environ", "distopf.pyomo_models"):
        import_module(module)
    case = opf.create_case(opf.CASES_DIR / "csv" / "ieee123_30der_bat", n_steps=24)
    return lambda: case.run_opf(objective="substation", wrapper="pyomo", solver="appsi_highs")


def scaled(buses: str, steps: str) -> Job:
    """Import, solve and validate a generated feeder with two batteries and a voltage limit."""
    from mpstorage import Study, solve, validate

    script = generated.feeder_script("radial", int(buses), seed=1)
    load, price = generated.day(int(steps))
    unit = {"rating_kva": 600, "energy_kwh": 2400, "r_pu": 0.02}

    def job() -> None:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "feeder.dss")).write_text(script, encoding="utf-8")
            study = Study(
                feeder=path,
                horizon={"step_minutes": 1440 / int(steps)},
                profiles={"load_scale": load, "price": price},
                limits={"v_min_pu": 0.99},
                storage=[unit | {"bus": f"b{int(buses) // share}"} for share in (1, 2)],
            )
            if not validate(solve(study)).passed:
                sys.exit("The schedule failed validation.")

    return job


def measure(job: Job) -> dict[str, float]:
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    job()
    seconds = time.perf_counter() - started
    done.set()
    return {"seconds": seconds, "megabytes": (max(sizes) - sizes[0]) / 2**20}


if __name__ == "__main__":
    jobs: dict[str, Callable[..., Job]] = {
        own.__name__: own for own in (solve, site, sweep, distopf, scaled)
    }
    print(json.dumps(measure(jobs[sys.argv[1]](*sys.argv[2:]))))
