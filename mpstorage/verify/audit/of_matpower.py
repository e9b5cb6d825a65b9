"""The datasheet of a MATPOWER case, from the numbers in its file."""

from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np

from mpstorage.io.sequence_model.feeder import SequenceFeeder
from mpstorage.verify.audit.clock import Clock
from mpstorage.verify.audit.datasheet import CostCurve, Datasheet, Range, through

_COLUMNS = {
    "bus": "bus type pd qd gs bs area vm va base_kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin",
    "branch": "from to r x b rate_a rate_b rate_c ratio angle status angmin angmax",
    "storage": "bus ps qs energy energy_rating charge_rating discharge_rating charge_efficiency "
    "discharge_efficiency thermal_rating qmin qmax r x p_loss q_loss status",
}


def matpower_datasheet(feeder: SequenceFeeder, _: object, clock: Clock, __: object) -> Datasheet:
    """Which generators are the sources is the import's choice, which `check` confirms."""
    tables = feeder.tables[1]

    def numbers(table: str) -> list[list[float]]:
        return [row for _, row in tables[table].rows] if table in tables else []

    def rows(table: str) -> dict[str, dict[str, float]]:
        """Those in service, by name."""
        named = (dict(zip(_COLUMNS[table].split(), row)) for row in numbers(table))
        return {f"{table}.{k}": row for k, row in enumerate(named, 1) if row.get("status", 1) > 0}

    sheet = Datasheet(0.0 if numbers("gencost") else 1.0, sources=[s.name for s in feeder.sources])
    for row in rows("bus").values():
        bus, kva = str(int(row["bus"])), 1000 * complex(row["pd"], row["qd"])
        sheet.base_kv[bus] = (row["base_kv"] if row["base_kv"] > 0 else 1) / np.sqrt(3)
        sheet.voltage_pu[bus] = (row["vmin"], row["vmax"])
        sheet.power[f"load.{bus}"] = (kva, clock.constant(kva))
    for name, row in rows("gen").items():
        _add_generator(sheet, name, row, clock)
    for name, row in rows("branch").items():
        sheet.branches.add(name)
        if row["rate_a"] > 0:
            sheet.branch_kva[name] = 1000 * row["rate_a"]
        if "angmax" in row and (row["angmin"] or row["angmax"]):
            low, high = row["angmin"], row["angmax"]
            sheet.angle_deg[name] = (-inf if low <= -90 else low, inf if high >= 90 else high)
    count = len(numbers("gen"))
    for k, (model, _, _, size, *values) in enumerate(numbers("gencost")):
        curve: Any = partial(np.polyval, values[: int(size)] or [0.0])
        if model == 1:
            curve = through(values[: 2 * int(size) : 2], values[1 : 2 * int(size) : 2])
        sheet.costs.append(CostCurve(f"gen.{k % count + 1}", k >= count, -1, curve))
    more = {
        f"storage.{k}": dict(zip(tables["storage_data"].names, row))
        for k, row in enumerate(numbers("storage_data"), 1)
    }
    for name, row in rows("storage").items():
        sheet.storage[name] = keys = _storage(row, numbers("basemva")[0][0])
        if (mva := more.get(name, {}).get("current_rating")) is not None:
            keys["current_a"] = 1000 * mva / 3 / sheet.base_kv[keys["bus"]]
    return sheet


def _add_generator(sheet: Datasheet, name: str, row: dict[str, float], clock: Clock) -> None:
    p_min, p_max, q_min, q_max = (1000 * row[key] for key in ("pmin", "pmax", "qmin", "qmax"))
    if name in sheet.sources:
        sheet.supply[name] = Range((p_min, p_max), (q_min, q_max))
        return
    kva, ratio = -1000 * complex(row["pg"], row["qg"]), None
    if p_min < 0 == p_max and q_min * q_max == 0 and isfinite(p_min):  # a dispatchable load
        ratio = (q_min or q_max) / p_min
    sheet.power[name] = (kva, clock.constant(kva))
    sheet.ranges[name] = Range((-p_max, -p_min), (-q_max, -q_min), ratio)


def _storage(row: dict[str, float], base_mva: float) -> dict[str, Any]:
    in_mega = {
        "initial_kwh": "energy",
        "energy_kwh": "energy_rating",
        "charge_kw": "charge_rating",
        "discharge_kw": "discharge_rating",
        "rating_kva": "thermal_rating",
        "q_min_kvar": "qmin",
        "q_max_kvar": "qmax",
        "external_kw": "p_loss",
        "external_kvar": "q_loss",
    }
    return (
        {"bus": str(int(row["bus"])), "final": "free"}
        | {key: 1000 * row[column] for key, column in in_mega.items()}
        | {key: row[key] for key in ("charge_efficiency", "discharge_efficiency")}
        | {f"{part}_pu": row[part] / base_mva * row["thermal_rating"] for part in "rx"}
    )
