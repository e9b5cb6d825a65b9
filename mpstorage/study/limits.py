"""The limits of a study, and how a set of readings stands against them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpstorage.network.arrays import Indices, Reals
from mpstorage.study.instruments import Instruments, Readings
from mpstorage.study.schema import Limits


@dataclass(frozen=True, eq=False)
class Limit:
    """A bound on one kind of reading, at several places. Values are in `unit` / `shown_as`."""

    key: str  # as in the study file
    sign: int  # +1 for a ceiling, -1 for a floor
    bound: Reals  # (steps,)
    places: Indices  # points, rated conductors or three-phase buses
    name_of: Callable[[int], str]
    reading: Callable[[Readings], Reals]  # (steps, all places of that kind)
    unit: str
    shown_as: float
    typical: float  # a breach of this size is a sizeable one
    stated: bool
    price: float | None  # per unit and hour of the worst breach, where the limit is soft

    @property
    def hard(self) -> bool:
        return self.stated and self.price is None

    @property
    def tolerance(self) -> float:
        """Below this a breach is rounding: 1e-6 pu of voltage, and likewise for the others."""
        return 1e-4 * self.typical

    def values(self, readings: Readings) -> Reals:
        """(steps, places)"""
        return self.reading(readings)[:, self.places]

    def excess(self, readings: Readings) -> Reals:
        """(steps, places) by how much the bound is passed; negative where it holds."""
        return self.sign * (self.values(readings) - self.bound[:, None])

    def shown(self, value: float) -> str:
        return f"{value * self.shown_as:.{4 if self.unit == 'pu' else 2}f} {self.unit}"


def limits_of(
    asked: Limits, normal: tuple[float, float], on: Instruments, steps: int, size_kva: float
) -> list[Limit]:
    found = []

    def add(
        key: str,
        bound: float | tuple[float, ...] | None,
        places: Indices,
        name_of: Callable[[int], str],
        reading: Callable[[Readings], Reals],
        unit: str,
        typical: float,
    ) -> None:
        if bound is None or not len(places):
            return
        shown_as = 100.0 if unit == "%" else 1.0
        price = next((p for name, p in asked.soft.items() if name == key), None)
        stated = getattr(asked, key) is not None or price is not None
        stated |= key == "thermal" and asked.loading_percent is not None
        sign = -1 if key == "v_min_pu" else 1
        bounds = np.broadcast_to(bound, steps) / shown_as
        found.append(
            Limit(
                key, sign, bounds, places, name_of, reading, unit, shown_as, typical, stated, price
            )
        )

    # A default gives way where it would contradict the stated limit on the other side.
    low = (
        min(normal[0], (asked.v_max_pu or np.inf) - 0.05)
        if asked.v_min_pu is None
        else asked.v_min_pu
    )
    high = max(normal[1], low + 0.05) if asked.v_max_pu is None else asked.v_max_pu
    for key, bound in (("v_min_pu", low), ("v_max_pu", high)):
        add(key, bound, on.watched, on.point_name, lambda r: r.voltage_pu, "pu", 0.01)
    loading = None if asked.thermal is False else asked.loading_percent or 100.0
    add(
        "thermal",
        loading,
        np.arange(len(on.rated)),
        on.conductor_name,
        lambda r: r.loading,
        "%",
        0.1,
    )
    add(
        "unbalance_percent",
        asked.unbalance_percent,
        np.arange(len(on.three_phase)),
        lambda index: f'bus "{on.three_phase[index]}"',
        lambda r: r.unbalance,
        "%",
        0.005,
    )
    at_source: list[tuple[str, Callable[[Readings], Reals], str]] = [
        ("import_kw", lambda r: r.source_kva.real[:, None], "kW"),
        ("export_kw", lambda r: -r.source_kva.real[:, None], "kW"),
        ("source_kva", lambda r: np.abs(r.source_kva)[:, None], "kVA"),
    ]
    for key, reading, unit in at_source:
        add(
            key,
            getattr(asked, key),
            np.zeros(1, int),
            lambda _: "the source",
            reading,
            unit,
            size_kva / 10,
        )
    return found


def standing(limits: Sequence[Limit], readings: Readings) -> pd.DataFrame:
    """For each limit: its worst reading, its place and step, and in how many steps it breaks."""
    rows = {}
    for limit in limits:
        excess = limit.excess(readings)
        step, place = np.unravel_index(np.argmax(excess), excess.shape)
        rows[limit.key] = {
            "kind": "hard" if limit.hard else "soft" if limit.stated else "default",
            "unit": limit.unit,
            "bound": limit.bound[step] * limit.shown_as,
            "worst": limit.values(readings)[step, place] * limit.shown_as,
            "place": limit.name_of(limit.places[place]),
            "step": int(step),
            "steps_broken": int((excess.max(axis=1) > 3 * limit.tolerance).sum()),
        }
    columns = ["kind", "unit", "bound", "worst", "place", "step", "steps_broken"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("limit")
