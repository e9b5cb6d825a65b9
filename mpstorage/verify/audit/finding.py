"""One comparison, at the place where it comes out worst."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpstorage.network.arrays import Reals

TOLERANCE = 1e-5  # of a unit's rating or capacity, or of the feeder's peak power
SAME_INPUT = 1e-6  # of an input's largest value


class Finding(NamedTuple):
    check: str
    error: float
    tolerance: float
    unit: str
    place: str

    @property
    def holds(self) -> bool:
        return self.error <= self.tolerance


def worst(check: str, errors: Reals, tolerance: float, unit: str, place: str) -> Finding:
    """From errors with steps on their first axis. One that is not a number is the worst of all."""
    errors = np.nan_to_num(errors.reshape(len(errors), -1), nan=np.inf, posinf=np.inf)
    at = np.unravel_index(np.argmax(errors), errors.shape)
    error = float(np.clip(errors[at], 0, 1e300))
    return Finding(check, error, tolerance, unit, f"{place}, step {at[0]}")


def money(check: str, claimed: float, found: float, allowed: float, place: str) -> Finding:
    error = float(np.nan_to_num(abs(found - claimed), nan=1e300))
    return Finding(check, error, max(np.nan_to_num(allowed), 1e-9 * abs(claimed), 1e-12), "", place)


def same_input(check: str, place: str, used: Any, stated: Any) -> Finding:
    """An input as the plan used it, beside its second reading. A word is right, or 100 % off."""
    if any(isinstance(value, str | bool | None) for value in (used, stated)):
        share = float(type(used) is not type(stated) or used != stated)
    elif np.size(used) != np.size(stated) and 1 not in (np.size(used), np.size(stated)):
        share = 1.0
    else:
        with np.errstate(invalid="ignore"):
            apart = np.where(np.equal(used, stated), 0, np.abs(np.subtract(used, stated))).max()
            sizes = 1.0 * np.abs(np.append(used, stated))
            size = sizes[np.isfinite(sizes)].max(initial=1e-3)
            share = float(np.nan_to_num(apart / size, nan=1.0, posinf=1.0))
    return Finding(check, 100 * share, 100 * SAME_INPUT, "%", place)


def by_check(found: Iterable[Finding]) -> pd.DataFrame:
    """For each check, the place that comes closest to failing it, or fails it most."""
    table = pd.DataFrame(list(found))
    rows = (table.error / table.tolerance).groupby(table.check, sort=False).idxmax()
    return table.loc[rows].set_index("check")
