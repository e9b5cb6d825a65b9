"""Steps in words: by date where the study has one, and otherwise by day and time."""

from collections.abc import Iterable

import numpy as np

from mpstorage.case.case import Case


def moment(case: Case, step: int) -> str:
    """When a step begins. The one after the last begins when the horizon ends."""
    edges = case.timeline.edges
    if edges[:-1].max() >= 24 and case.date_of is not None:
        return f"{case.date_of(3600 * float(edges[step] - edges[0])):%Y-%m-%d %H:%M}"
    minutes = round(edges[step] * 60)
    day = f"day {minutes // 1440 + 1}, " if edges[:-1].max() >= 24 else ""
    return f"{day}{minutes // 60 % 24:02d}:{minutes % 60:02d}"


def period(case: Case, steps: range) -> str:
    which = f"steps {steps[0]} to {steps[-1]}" if len(steps) > 1 else f"step {steps[0]}"
    return f"{moment(case, steps.start)} to {moment(case, steps.stop)} ({which})"


def periods(case: Case, steps: Iterable[int]) -> list[str]:
    """Each run of these steps."""
    listed = np.unique(list(steps))
    runs = np.split(listed, np.flatnonzero(np.diff(listed) > 1) + 1)
    return [period(case, range(run[0], run[-1] + 1)) for run in runs if len(run)]
