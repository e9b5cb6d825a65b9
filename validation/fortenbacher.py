"""Two-stage control and degradation on the CIGRE LV network, after Fortenbacher et al.

python -m validation.fortenbacher

Profiles, the inverter curve, the wells and the degradation maps are of our own making.
"""

import statistics
import sys
import time
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import mpstorage as mps
from mpstorage.formats.resolve import resolve
from mpstorage.operation.two_stage import TwoStage
from validation import generated

BUSES = range(2, 20)  # the 18 buses of the residential feeder
UNIT = {"rating_kva": 10, "energy_kwh": 20, "initial_kwh": 1, "final": "free"}
UNIT |= {"charge_efficiency": 0.91, "discharge_efficiency": 0.91}
FINER = {
    "loss_curve": {
        "open_circuit_v": 42,
        "resistance_ohm": 0.01,
        "power_share": [0.05, 0.2, 0.4, 0.7, 1.0],
        "inverter_efficiency": [0.80, 0.93, 0.96, 0.965, 0.96],
    },
    "wells": {"available_share": 0.8, "recovery_per_hour": 2},
}


def study(minutes: int, suns: tuple[float, ...], **unit: Any) -> mps.Study:
    """One day for each peak of the sun. Exports earn less, so that storing pays."""
    net, steps = pn.create_cigre_network_lv(), 1440 // minutes
    net.load["in_service"] = False
    pp.create_loads(net, BUSES, 0.004, 0.001)
    pp.create_sgens(net, BUSES, 0.02)
    net.switch["closed"] = net.switch.element == 1
    day = np.maximum(np.cos(((np.arange(steps) + 0.5) * 24 / steps - 12.5) * np.pi / 14), 0) ** 1.5
    day[np.abs((np.arange(steps) + 0.5) * 24 / steps - 12.5) > 7] = 0
    load = np.tile(generated.day(steps)[0], len(suns)) * 0.6
    return mps.Study(
        feeder=mps.from_pandapower(net),
        network={"balanced": True},
        horizon={"step_minutes": minutes},
        profiles={
            "load_scale": load,
            "pv_scale": np.outer(suns, day).ravel(),
            "price": 100,
            "export_price": 30,
        },
        limits={"v_min_pu": 0.9, "v_max_pu": 1.1, "thermal": False},
        storage=[UNIT | {"bus": bus} | unit for bus in BUSES],
    )


def real_time(kind: str, minutes: int = 15) -> tuple[float, float, float]:
    """The battery and network losses of a sunny day in kWh, and the median seconds a step."""
    asked = study(minutes, (0.8,), **FINER).replace(
        operation={"controller": "two-stage", "real_time": kind}
    )
    controller, seconds = TwoStage(resolve(asked)), []

    def timed(seen: mps.Observation) -> mps.Decision:
        started, decision = time.perf_counter(), controller(seen)
        seconds.append(time.perf_counter() - started)
        return decision

    result, hours = mps.simulate(asked, timed), minutes / 60
    if result.fallback_steps or not (result.validation and result.validation.passed):
        sys.exit(
            f"The {kind} run failed: {result.validation and result.validation.failures} "
            f"{result.notes[-1]}"
        )
    gained = result.storage.energy_kwh[-len(BUSES) :].sum() - sum(result.initial_kwh.values())
    return (
        result.converter.p_kw.sum() * hours - gained,
        result.steps.losses_kw.sum() * hours,
        statistics.median(seconds),
    )


def life_years(cell: str, capacity_price: float) -> float:
    asked = study(60, (0.9, 0.5, 0.8, 0.2), degradation=cell, capacity_price=capacity_price)
    life = mps.lifetime(mps.simulate(asked.replace(operation={"apply_steps": 12})))
    return float(1 / (1 / life.life_years).mean())


def main() -> int:
    print(
        "| Controller | Battery losses, kWh | Network losses, kWh | Median "
        "step, s |\n| --- | --- | --- | --- |"
    )
    losses = {}
    for kind in ("sos2", "lp"):
        losses[kind] = real_time(kind)
        print("| {} | {:.1f} | {:.1f} | {:.2f} |".format(kind, *losses[kind]), flush=True)
    print(
        "\nOrdered sets cut battery losses by "
        f"{100 * (1 - losses['sos2'][0] / losses['lp'][0]):.0f} %.\n"
    )
    print("| Cell | Years, blind | Years, aware | Ratio |\n| --- | --- | --- | --- |")
    for cell in ("lifepo4", "licoo2"):
        blind, aware = (life_years(cell, price) for price in (0, 400))
        print(f"| {cell} | {blind:.1f} | {aware:.1f} | {aware / blind:.2f} |", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
