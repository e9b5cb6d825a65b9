"""What a feeder's file states beyond its circuit: ratings, storage, limits and costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mpstorage.network.arrays import Phasors, Reals

Band = tuple[Any, Any]  # least and most: numbers, or arrays by step


class CostCurve(NamedTuple):
    element: str
    reactive: bool
    sign: int  # +1 if it is a function of the power drawn, -1 if of that delivered
    per_hour: Callable[[Reals], Reals]  # of MW or Mvar


class Range(NamedTuple):
    """Of the power that a device may draw."""

    kw: Band
    kvar: Band
    kvar_per_kw: float | None = None


@dataclass(eq=False)
class Datasheet:
    """Everything is by the name of a bus or an element. Arrays are by step."""

    price: Reals | float
    normal_pu: Band = (0.95, 1.05)
    base_kv: dict[str, float] = field(default_factory=dict)  # to ground
    sources: list[str] = field(default_factory=list)
    branches: set[str] = field(default_factory=set)  # whose losses count
    storage: dict[str, dict[str, Any]] = field(default_factory=dict)  # as keys of [[storage]]
    rating_a: dict[str, list[float]] = field(default_factory=dict)  # from its first conductor on
    placeholders: set[str] = field(default_factory=set)  # ratings that nobody chose
    unscaled: set[str] = field(default_factory=set)  # loads that `load_scale` leaves alone
    fixed_kvar: set[str] = field(default_factory=set)  # generators that keep no power factor
    shapes: dict[str, Any] = field(default_factory=dict)  # means, as P + jQ

    # Of pandapower and MATPOWER files only:
    power: dict[str, tuple[complex, Phasors]] = field(default_factory=dict)  # base, and by step
    source_pu: dict[str, Reals] = field(default_factory=dict)  # where it is no decision
    ranges: dict[str, Range] = field(default_factory=dict)
    derating: dict[tuple[str, str], Reals] = field(default_factory=dict)  # by unit and key
    costs: list[CostCurve] = field(default_factory=list)
    voltage_pu: dict[str, Band] = field(default_factory=dict)
    held_pu: dict[str, float] = field(default_factory=dict)
    loading_percent: dict[str, Any] = field(default_factory=dict)
    branch_kva: dict[str, float] = field(default_factory=dict)
    angle_deg: dict[str, Band] = field(default_factory=dict)
    supply: dict[str, Range] = field(default_factory=dict)  # delivered

    def for_measuring(self) -> "Datasheet":
        """Without the inputs by step that no limit on the network needs."""
        return replace(self, shapes={}, power={}, source_pu={}, ranges={}, derating={}, costs=[])


def through(x: Sequence[float], y: Sequence[float]) -> Callable[[Reals], Reals]:
    """Straight lines between points, continued beyond the first and the last."""
    slopes = np.diff(y) / np.diff(x) if len(x) > 1 else [0.0]
    return lambda at: (
        np.interp(at, x, y)
        + slopes[0] * np.minimum(at - x[0], 0)
        + slopes[-1] * np.maximum(at - x[-1], 0)
    )
