"""The datasheet of a pandapower network, from its tables."""

import json
from collections.abc import Iterator
from functools import partial
from math import hypot, inf, isclose, sqrt
from typing import Any

import numpy as np

from mpstorage.case.case import Case
from mpstorage.io.pandapower.rows import PROFILES, STEP_MINUTES
from mpstorage.io.sequence_model.feeder import SequenceFeeder
from mpstorage.storage.unit import Storage
from mpstorage.verify.audit.clock import Clock
from mpstorage.verify.audit.datasheet import CostCurve, Datasheet, Range

Cells = dict[str, Any]  # of one row: those that are filled in, or their profiles
_DRAWS = {"load": 1, "sgen": -1, "gen": -1, "storage": 1}


def pandapower_datasheet(feeder: SequenceFeeder, case: Case, clock: Clock, _: object) -> Datasheet:
    return _Net(feeder, clock, case.study.profiles.shapes != "none").sheet


def _is_on(cells: Cells, column: str, default: bool) -> bool:
    return str(cells.get(column, default)).strip().lower() not in ("false", "no", "0", "0.0")


class _Net:
    def __init__(self, feeder: SequenceFeeder, clock: Clock, follows_profiles: bool) -> None:
        self._net, self._clock, self._follows = feeder.tables, clock, follows_profiles
        self._aliases, self._wires = feeder.aliases, 1 if feeder.network.balanced else 3
        self.sheet = sheet = Datasheet(1.0)
        for name, cells in self._rows("bus"):
            bus = self._aliases[name.partition(".")[2]]
            sheet.base_kv[bus] = cells["vn_kv"] / sqrt(3)
            low, high = cells.get("min_vm_pu", 0), cells.get("max_vm_pu", 2)  # these mean none
            self._narrow(bus, self._bound(low, low > 0, -inf), self._bound(high, high < 2, inf))
        self._add_branches()
        self._add_devices()
        self._add_sources()
        self._add_costs()

    def _rows(self, table: str) -> Iterator[tuple[str, Cells]]:
        """Those in service."""
        profiles: dict[str, Cells] = {}
        for key, values in self._net.get(PROFILES, {}).items():
            if (parts := key.split("."))[0] == table:
                profiles.setdefault(parts[2], {})[parts[1]] = values.to_numpy(
                    object if parts[1] == "points" else float
                )
        for index, row in self._net[table].to_dict("index").items() if table in self._net else ():
            cells = {k: v for k, v in row.items() if str(v) not in ("", "nan", "None", "<NA>")}
            if "bus" in cells:
                cells["bus"] = self._aliases.get(str(int(cells["bus"])))
            if _is_on(cells, "in_service", True) and cells.get("bus", "") is not None:
                yield f"{table}.{index}", cells | profiles.get(str(index), {})

    def _by_step(self, values: Any, follows: bool = True) -> Any:
        if np.size(values) == 1 or not follows:
            return self._clock.constant(np.ravel(values)[0])
        minutes = self._net.get(STEP_MINUTES)
        return self._clock.means_of_rows(values, minutes / 60) if minutes else values

    def _bound(self, values: Any, applies: Any, none: float) -> Any:
        """A number, or an array by step if it has a profile."""
        if np.size(values) == 1:
            return np.ravel(values)[0] if applies else none
        lapses = self._by_step(1.0 * ~applies) > 1e-9
        return np.where(lapses, none, self._by_step(np.where(applies, values, 0)))

    def _narrow(self, bus: str, low: Any, high: Any) -> None:
        before = self.sheet.voltage_pu.get(bus, (-inf, inf))
        band = (np.maximum(low, before[0]), np.minimum(high, before[1]))
        if any(np.isfinite(bound).any() for bound in band):
            self.sheet.voltage_pu[bus] = band

    def _add_branches(self) -> None:
        def add(name: str, cells: Cells, *amps: float) -> None:
            self.sheet.branches.add(name)
            self.sheet.rating_a[name] = np.repeat(amps, self._wires).tolist()
            if np.any(most := cells.get("max_loading_percent", 0)):
                self.sheet.loading_percent[name] = self._bound(most, most > 0, inf)

        for name, row in self._rows("line"):
            amps = 1000 * row.get("max_i_ka", inf) * row.get("df", 1) * row.get("parallel", 1)
            add(name, row, amps or inf, amps or inf)
        for name, row in self._rows("trafo"):
            kva = 1000 * row["sn_mva"] * row.get("df", 1) * row.get("parallel", 1)
            add(name, row, *(kva / sqrt(3) / row[f"vn_{side}_kv"] for side in ("hv", "lv")))
        for name, row in self._rows("trafo3w"):
            for side in ("hv", "mv", "lv"):
                amps = 1000 * row[f"sn_{side}_mva"] / sqrt(3) / row[f"vn_{side}_kv"]
                add(f"{name}:{side}", row, *((amps, inf) if side == "hv" else (inf, amps)))
        for table, part in (("impedance", ""), ("switch", ""), ("xward", ":link")):
            self.sheet.branches |= {name + part for name, _ in self._rows(table)}

    def _add_power(self, name: str, cells: Cells, sign: int, part: str = "") -> Any:
        mva = cells[f"p{part}_mw"] + 1j * cells.get(f"q{part}_mvar", 0)
        kva = 1000 * sign * mva * cells.get("scaling", 1)
        self.sheet.power[name] = (np.ravel(kva)[0], self._by_step(kva, self._follows))
        return self._by_step(kva)

    def _limits(self, cells: Cells, sign: int) -> Range:
        """Of the table's power, times `sign`."""
        kw, kvar = (
            (
                1000 * sign * self._by_step(cells.get(f"min_{column}", -inf)),
                1000 * sign * self._by_step(cells.get(f"max_{column}", inf)),
            )
            for column in ("p_mw", "q_mvar")
        )
        return Range(kw, kvar) if sign > 0 else Range(kw[::-1], kvar[::-1])

    def _add_devices(self) -> None:
        for table, sign in _DRAWS.items():
            for name, cells in self._rows(table):
                if _is_on(cells, "slack", False):
                    continue
                free = _is_on(cells, "controllable", table in ("gen", "storage"))
                if table == "storage" and free:
                    self._add_storage(name, cells)
                    continue
                kva = self._add_power(name, cells, sign)
                if free or table == "gen":
                    self._add_range(name, cells, kva, free)
        for table in ("load", "sgen"):
            for name, cells in self._rows(f"asymmetric_{table}"):
                for phase in "abc":
                    self._add_power(f"{name}:{phase}", cells, _DRAWS[table], f"_{phase}")
        for table in ("ward", "xward"):
            for name, cells in self._rows(table):
                self._add_power(name, cells, 1, "s")
        for name, cells in self._rows("xward"):
            self.sheet.held_pu[f"{name.replace('.', '')}_inner"] = cells["vm_pu"]
            self.sheet.ranges[f"{name}:source"] = Range((0, 0), (-inf, inf))

    def _add_storage(self, name: str, cells: Cells) -> None:
        table = self._net.storage.p_mw  # the table's own, whatever its profile
        self.sheet.storage[name] = _storage(cells, table[int(name.partition(".")[2])])
        for key, column in (("charge_kw", "max_p_mw"), ("discharge_kw", "min_p_mw")):
            if np.size(most := np.abs(cells.get(column, 0))) > 1:
                self.sheet.derating[name, key] = self._by_step(most / (most.max() or 1))

    def _add_range(self, name: str, cells: Cells, kva: Any, free: bool) -> None:
        table, most = name.partition(".")[0], cells.get("max_p_mw", inf)
        given = cells["p_mw"] * cells.get("scaling", 1)
        if table != "gen" and np.size(given) > 1 == np.size(most) and np.isfinite(most).all():
            most = np.minimum(given, most)  # a profile of its power is the most that it can do
            cells = cells | {
                "max_p_mw": most,
                "min_p_mw": np.minimum(cells.get("min_p_mw", -inf), most),
            }
        kw, kvar, _ = self._limits(cells, _DRAWS[table])
        free = free and bool(np.isfinite(kw).all())
        if table == "gen" and free:
            self._narrow(cells["bus"], cells.get("min_vm_pu", -inf), cells.get("max_vm_pu", inf))
            self.sheet.ranges[name] = Range(kw, kvar)
        elif table == "gen":
            self.sheet.held_pu[cells["bus"]] = cells["vm_pu"]
            self.sheet.ranges[name] = Range((kva.real, kva.real), kvar)
        elif free:
            low, high = (np.where(np.isinf(bound), kva.imag, bound) for bound in kvar)
            self.sheet.ranges[name] = Range(kw, (low, high))

    def _add_sources(self) -> None:
        """A voltage that is fixed or held has no other limit."""
        sheet, fixed = self.sheet, []
        slack = (row for row in self._rows("gen") if _is_on(row[1], "slack", False))
        for name, cells in (*self._rows("ext_grid"), *slack):
            sheet.sources.append(name)
            sheet.supply[name] = self._limits(cells, 1)
            if not (_is_on(cells, "controllable", False) and cells["bus"] in sheet.voltage_pu):
                sheet.source_pu[name] = self._by_step(cells["vm_pu"], self._follows)
                fixed.append(cells["bus"])
        for bus in (*fixed, *sheet.held_pu):
            sheet.voltage_pu.pop(bus, None)
        sheet.held_pu = {bus: pu for bus, pu in sheet.held_pu.items() if bus not in fixed}

    def _add_costs(self) -> None:
        def add(cells: Cells, reactive: bool, curve: Any) -> None:
            name, sign = f"{cells['et']}.{int(cells['element'])}", _DRAWS.get(cells["et"], -1)
            self.sheet.costs.append(CostCurve(name, reactive, sign, curve))
            self.sheet.price = 0.0

        for _, cells in self._rows("poly_cost"):
            for reactive, columns in (
                (False, ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")),
                (True, ("cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur")),
            ):
                if any(np.any(cells.get(column, 0)) for column in columns):
                    terms = [self._by_step(cells.get(column, 0)) for column in columns]
                    add(cells, reactive, partial(np.polyval, terms))
        for _, cells in self._rows("pwl_cost"):
            add(cells, cells.get("power_type") == "q", self._piecewise(cells["points"]))

    def _piecewise(self, points: Any) -> Any:
        """Where the points have a profile, each segment's line is averaged over the step."""
        profiled = isinstance(points[0], str)
        rows = [_segments(curve) for curve in (map(json.loads, points) if profiled else [points])]
        lines = [
            [
                self._by_step(segment)
                for segment in np.transpose([row[min(k, len(row) - 1)] for row in rows])
            ]
            for k in range(max(map(len, rows)))
        ]
        return lambda mw: np.max([at_zero + slope * mw for at_zero, slope in lines], axis=0)


def _segments(points: Any) -> list[tuple[float, float]]:
    """The cost at zero and the slope of each. The first passes through the origin."""
    lines = [(0.0, points[0][2])]
    for start, _, slope in points[1:]:
        at_zero, before = lines[-1]
        lines.append((at_zero + (before - slope) * start, slope))
    return lines


def _storage(cells: Cells, p_mw: float) -> dict[str, Any]:
    columns = {
        "energy_kwh": ("max_e_mwh", 1000),
        "charge_kw": ("max_p_mw", 1000),
        "discharge_kw": ("min_p_mw", -1000),
        "q_min_kvar": ("min_q_mvar", 1000),
        "q_max_kvar": ("max_q_mvar", 1000),
        "initial_kwh": ("soc_percent", 10 * cells["max_e_mwh"]),
        "self_discharge_percent_per_day": ("self-discharge_percent_per_day", 1),
    }
    read = {key: np.max(by * cells.get(column, inf)) for key, (column, by) in columns.items()}
    keys = {key: value for key, value in read.items() if np.isfinite(value)}
    if cells.get("min_e_mwh"):
        keys["reserve_kwh"] = 1000 * cells["min_e_mwh"]
    if percent := cells.get("efficiency_percent"):
        keys["charge_efficiency"] = percent if percent <= 1 else percent / 100
        keys["discharge_efficiency"] = keys["charge_efficiency"]
    if _feeds_in_only(cells, keys, p_mw):
        keys["charge_kw"] = keys["discharge_kw"]
    kw, kvar = (
        max(abs(keys.get(key, 0)) for key in pair)
        for pair in (("charge_kw", "discharge_kw"), ("q_min_kvar", "q_max_kvar"))
    )
    set_point = np.abs((cells["p_mw"] + 1j * cells.get("q_mvar", 0)) * cells.get("scaling", 1))
    if kva := 1000 * cells.get("sn_mva", 0) or hypot(kw, kvar) or 1000 * set_point.max():
        keys["rating_kva"] = kva
    extra = Storage.model_fields.keys() - {"name", "in_service", "phases"}
    numbers = {key: v for key, v in cells.items() if key in extra and isinstance(v, float | int)}
    return keys | numbers | {"bus": cells["bus"]}


def _feeds_in_only(cells: Cells, keys: dict[str, Any], p_mw: float) -> bool:
    """SimBench's limits describe a unit's discharge, and leave its charging unstated."""
    if np.ravel(cells.get("max_p_mw", inf)).tolist() != [0] or "charge_kw" in cells:
        return False
    full = isclose(-1000 * p_mw, most := keys.get("discharge_kw", 0))
    marked = "self_discharge_percent_per_day" in keys or (full and cells.get("soc_percent") == 0)
    return bool(marked and most)
