"""Representative days: which to solve, and how often each counts in a year."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import cdist

from mpstorage.case.case import Case
from mpstorage.errors import InputError, counted
from mpstorage.feeder.timeline import HOURS_A_YEAR
from mpstorage.network.arrays import Indices, Reals
from mpstorage.study.questions import Size

LEFT_OUT = -1


@dataclass(frozen=True, eq=False)
class Year:
    """The horizon's days. A horizon that does not fall into equal days is one long day."""

    steps: Indices  # (days, steps of a day)
    net_kw: Reals  # like `steps`
    represented_by: Indices  # (days,)
    reasons: dict[int, str]  # for each day that is solved
    times: float  # how often a year holds the horizon
    stated: dict[int, float]  # the user's own weights

    @property
    def weights(self) -> dict[int, float]:
        """How often each solved day counts in a year."""
        counts = {day: int((self.represented_by == day).sum()) for day in sorted(self.reasons)}
        return self.stated or {day: self.times * count for day, count in counts.items()}

    def with_day(self, day: int, reason: str) -> "Year":
        """A day more, which stands for itself alone."""
        represented_by = self.represented_by.copy()
        represented_by[day] = day
        return replace(self, represented_by=represented_by, reasons=self.reasons | {day: reason})

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "day": np.arange(len(self.steps)),
                "represented_by": self.represented_by,
                "peak_kw": self.net_kw.max(axis=1),
                "least_kw": self.net_kw.min(axis=1),
            }
        )


def _split(case: Case, notes: list[str]) -> Indices:
    hours = case.timeline.hours
    ends = np.flatnonzero(np.abs(np.cumsum(hours) - 24) < 1e-6)
    length = int(ends[0]) + 1 if ends.size else len(hours)
    steps = np.arange(len(hours) // length * length).reshape(-1, length)
    if not ends.size or np.ptp(hours[steps], axis=0).max() > 1e-9:
        notes.append(
            f"The horizon is not made of equal days, so its {hours.sum():g} hours count as one."
        )
        return np.arange(len(hours))[None]
    if left := len(hours) - steps.size:
        notes.append(f"The last {counted(left, 'step')} make no whole day, and are left out.")
    return steps


def year_of(case: Case, asked: Size, notes: list[str]) -> Year:
    """Days are compared by load, generation and prices, each over its own spread."""
    steps, kw = _split(case, notes), np.zeros((2, case.steps))
    for kva in chain(case.power.values(), [case.added.power.sum(axis=1)]):
        kw += kva.real.clip(0), kva.real.clip(None, 0)
    series = [values[steps] for values in (*kw, case.price, case.export_price)]
    features = np.hstack([values / (values.std() if np.ptp(values) else 1) for values in series])
    net, stated = series[0] + series[1], {}
    if isinstance(asked.days, tuple):
        if max(asked.days) >= len(steps):
            raise InputError(
                f"size.days: there is no day {max(asked.days)}; the horizon has days 0 to "
                f"{len(steps) - 1}. Correct the list."
            )
        reasons, listed = dict.fromkeys(asked.days, "listed"), np.array(asked.days)
        stated = dict(zip(asked.days, asked.weights or ()))
        nearest = listed[cdist(features, features[listed]).argmin(axis=1)]
        represented_by = np.full(len(steps), LEFT_OUT) if stated else nearest
        represented_by[listed] = listed
    else:
        reasons, represented_by = _picked(features, net, asked.days)
    times = HOURS_A_YEAR / float(case.timeline.hours[steps].sum())
    return Year(steps, net, represented_by, reasons, times, stated)


def _picked(features: Reals, net_kw: Reals, count: int) -> tuple[dict[int, str], Indices]:
    """The two extreme days, and the most central day of each of Ward's clusters of the rest."""
    days = np.arange(len(features))
    if len(days) <= count + 2:
        return dict.fromkeys(days.tolist(), "every day"), days
    reasons = {
        int(net_kw.min(axis=1).argmin()): "lowest net load",
        int(net_kw.max(axis=1).argmax()): "highest net load",
    }
    rest, represented_by = np.setdiff1d(days, list(reasons)), days.copy()
    cluster = cut_tree(linkage(features[rest], "ward"), count).ravel()
    for members in (rest[cluster == number] for number in np.unique(cluster)):
        centre = int(
            members[cdist(features[members], features[members], "sqeuclidean").sum(axis=1).argmin()]
        )
        represented_by[members], reasons[centre] = centre, "typical"
    return reasons, represented_by
