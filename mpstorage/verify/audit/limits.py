"""How the engine's run stands against the stated limits, beside what the plan's limits say."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.limits import standing
from mpstorage.network.arrays import Reals
from mpstorage.study.schema import Limits
from mpstorage.verify.audit.datasheet import Band, Datasheet
from mpstorage.verify.audit.finding import SAME_INPUT, Finding, same_input, worst
from mpstorage.verify.audit.measurements import EngineMeasurements

CHECK = "limit data"
UNBOUNDED = 1e9  # a margin this wide is no limit


class Margin(NamedTuple):
    key: str
    excess: Reals  # (steps,) over the bound at the worst place, in the key's own unit
    size: float  # of the measurements
    stated: bool

    @classmethod
    def joined(cls, parts: Sequence["Margin"]) -> "Margin":
        excess, size = np.concatenate([p.excess for p in parts]), np.max([p.size for p in parts])
        return parts[0]._replace(excess=excess, size=float(size))


class _Margins:
    """At some of the horizon's steps. Which limits there are is the same at any of them."""

    def __init__(self, asked: Limits, meters: EngineMeasurements, steps: slice) -> None:
        self._asked, self._meters, self._steps = asked, meters, steps
        self._layout, self._sheet = meters.layout, meters.layout.sheet

    def _of(
        self, key: str, values: Reals, bounds: Sequence[Any], stated: bool = True
    ) -> Iterator[Margin]:
        """From (steps, places) values; none where no place has a bound.

        There is one bound for all places or one for each: a number, or an array by step.
        """
        if not (values.size and _any_finite(bounds)):
            return
        if any(getattr(bound, "ndim", 0) for bound in bounds):
            cut = (b[self._steps] if np.size(b) > 1 else b for b in bounds)
            bounds = np.broadcast_arrays(*cut)
        excess = (values - np.transpose(bounds)) * (-1 if "_min_" in key else 1)
        yield Margin(key, excess.max(axis=1), float(np.abs(values).max()), stated)

    def _both(self, key: str, values: Reals, bands: list[Band]) -> Iterator[Margin]:
        for side, word in enumerate(("min", "max")):
            yield from self._of(key.format(word), values, [band[side] for band in bands])

    def voltage(self) -> Iterator[Margin]:
        asked, meters, layout, sheet = self._asked, self._meters, self._layout, self._sheet
        bands = [sheet.voltage_pu[bus] for bus in layout.banded.buses]
        from_feeder = {
            m.key: m for m in self._both("v_{}_pu", meters.voltage_pu(layout.banded), bands)
        }
        # A default keeps 0.05 pu clear of the limit on the other side.
        low = asked.v_min_pu
        if low is None:
            low = min(sheet.normal_pu[0], (asked.v_max_pu or inf) - 0.05)
        defaults = {"v_min_pu": low, "v_max_pu": max(sheet.normal_pu[1], low + 0.05)}
        served = meters.voltage_pu(layout.served)
        for key, default in defaults.items():
            if (bound := getattr(asked, key)) is not None:
                yield from self._of(key, served, [bound])
            elif key in from_feeder:
                yield from_feeder[key]
            else:
                yield from self._of(key, served, [default], False)
        held = {bus: pu for bus, pu in sheet.held_pu.items() if bus in layout.network.nodes_at}
        positive = meters.sequences_pu(layout.phases(held))[0]
        yield from self._both("held_{}_pu", positive, [(pu, pu) for pu in held.values()])
        if asked.unbalance_percent is not None and not layout.network.balanced:
            positive, negative = meters.sequences_pu(layout.all_phases)
            share = negative / np.maximum(positive, 1e-9)
            yield from self._of("unbalance_percent", 100 * share, [asked.unbalance_percent])

    def branches(self) -> Iterator[Margin]:
        asked, meters, layout, sheet = self._asked, self._meters, self._layout, self._sheet
        turned = layout.present(sheet.angle_deg)
        angles = np.transpose([meters.angle_deg(name) for name in turned])
        yield from self._both("angle_{}_deg", angles, [sheet.angle_deg[name] for name in turned])
        if asked.thermal is False:
            return
        shares = [meters.end_kva(n) / sheet.branch_kva[n] for n in layout.present(sheet.branch_kva)]
        yield from self._of("branch_kva", 100 * np.transpose(shares), [100])
        loading, from_feeder = meters.loading_percent(), []
        if asked.loading_percent is None and sheet.loading_percent:
            from_feeder = [sheet.loading_percent.get(name, inf) for name in layout.rated[0]]
        if _any_finite(from_feeder):
            yield from self._of("thermal", loading, from_feeder)
        else:
            bound = asked.loading_percent or 100
            yield from self._of("thermal", loading, [bound], layout.thermal_stated)

    def sources(self) -> Iterator[Margin]:
        supply = self._meters.supply_kva
        total = np.sum(list(supply.values()), axis=0)[:, None]
        measured = {"import_kw": total.real, "export_kw": -total.real, "source_kva": np.abs(total)}
        for key, values in measured.items():
            if (bound := getattr(self._asked, key)) is not None:
                yield from self._of(key, values, [np.asarray(bound)])
        ranges = {name: limits for name, limits in self._sheet.supply.items() if name in supply}
        kva = np.transpose([supply[name] for name in ranges])
        yield from self._both("supply_{}_kw", kva.real, [r.kw for r in ranges.values()])
        yield from self._both("supply_{}_kvar", kva.imag, [r.kvar for r in ranges.values()])


def _any_finite(bounds: Sequence[Any]) -> bool:
    return any(np.isfinite(bound).any() for bound in bounds)


def margins_of(asked: Limits, meters: EngineMeasurements, steps: slice) -> list[Margin]:
    """`meters` read these steps of the horizon for which the limits are stated."""
    margins = _Margins(asked, meters, steps)
    return [*margins.voltage(), *margins.branches(), *margins.sources()]


def allowed_excess(case: Case, key: str) -> float:
    """Up to which a limit counts as met, in its own unit."""
    kva = max(float(case.size_kva.sum()), 1.0)
    if key.startswith("supply_"):
        return 3e-6 * kva
    by_unit = {"pu": 3e-6, "deg": 3e-4, "percent": 1.5e-4, "thermal": 3e-3}
    return by_unit.get("thermal" if key == "branch_kva" else key.split("_")[-1], 3e-5 * kva)


def limit_findings(case: Case, margins: list[Margin], extremes: Extremes) -> Iterator[Finding]:
    """Both sides start from the engine's numbers, so they differ only if one misreads a limit."""
    planned, prices = {limit.key: limit for limit in case.limits}, dict(case.study.limits.soft)
    table = standing(case.limits, extremes.margins)
    for key, excess, size, stated in margins:
        if (limit := planned.pop(key, None)) is None:
            yield same_input(CHECK, f"{key}, which the plan does not know", 0, 1)
            continue
        used = extremes.margins[key].excess * limit.display_factor
        used, excess = np.maximum([used, excess], -UNBOUNDED)
        yield worst(CHECK, 100 * np.abs(used - excess) / max(size, 1), 100 * SAME_INPUT, "%", key)
        price = prices.get(key)  # type: ignore[call-overload]
        yield same_input(CHECK, f"the price of {key}", limit.price, price)
        kind = "default" if not stated else "hard" if price is None else "soft"
        yield from _verdict_findings(case, table.loc[key], excess, size, kind)
    for key in planned:
        yield same_input(CHECK, f"{key}, which nothing states", 1, 0)


def _verdict_findings(
    case: Case, row: Any, excess: Reals, size: float, kind: str
) -> Iterator[Finding]:
    """The row of a limit in the table that says whether it holds."""
    key = str(row.name)
    yield same_input(CHECK, f"the kind of {key}", row.kind, kind)
    beyond = (row.worst - row.bound) * (-1 if "_min_" in key else 1)
    yield same_input(CHECK, f"the worst of {key}", size + beyond, size + excess.max())
    fewest, most = ((excess > share * allowed_excess(case, key)).sum() for share in (1.1, 0.9))
    found = np.clip(row.steps_broken, fewest, most)
    yield same_input(CHECK, f"the steps that violate {key}", row.steps_broken, found)


def rating_findings(case: Case, sheet: Datasheet) -> Iterator[Finding]:
    """Of every branch, since the result gives the loading of each."""
    network = case.feeder.network
    for name, stated in sheet.rating_a.items():
        if (index := network.element_index.get(name)) is not None:
            used = network.elements[index].rating_a[: len(stated)] / network.phases_per_conductor
            if used.tolist() != stated:
                yield same_input(CHECK, f"the rating of {name}", used, stated)


def base_findings(case: Case, sheet: Datasheet) -> Iterator[Finding]:
    """A base that the import corrected, as the result's notes say, is compared as it was before."""
    network, before = case.feeder.network, case.feeder.script_base_kv
    stated = np.array([sheet.base_kv.get(bus, np.nan) for bus in network.buses])[network.bus]
    apart = np.abs(network.base_kv / stated - 1)
    if before is not None:
        apart = np.minimum(apart, np.abs(before / stated - 1))
    node = int(np.nanargmax(apart))
    place = f"the voltage base of node {network.node_names[node]}"
    yield Finding(CHECK, 100 * float(apart[node]), 100 * SAME_INPUT, "%", place)
