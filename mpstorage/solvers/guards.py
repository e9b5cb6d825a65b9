"""Storage must not worsen the worst violation of a default limit at any bus or branch."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.limits import Limit

STRICTER = 100  # times a default limit's penalty, so that a guard holds to the digits shown


def guards(case: Case, limits: Iterable[Limit], before: Extremes) -> Iterator[Limit]:
    """A bound on each such element, at its worst over all phases and steps in `before`.

    An approximate formulation gets none: its own error would pass for a change of the reading.
    """
    if case.study.formulation != "ac":
        return
    on = case.measurements
    for limit in (limit for limit in limits if not limit.stated):
        owners = (
            on.network.conductor_element[on.rated]
            if limit.key == "thermal"
            else np.array([point.bus for point in on.points])
        )
        _, element = np.unique(owners[limit.places], return_inverse=True)
        worst = np.full(element.max() + 1, -np.inf)
        highest = {"v_min_pu": -before.lowest_pu, "v_max_pu": before.highest_pu}
        np.maximum.at(worst, element, highest.get(limit.key, before.highest_loading)[limit.places])
        violated = np.isin(element, element[before.margins[limit.key].by_place > 0])
        if violated.any():
            yield replace(
                limit,
                key=f"{limit.key}_guard",
                gauge=replace(limit.gauge, typical=limit.typical / STRICTER),
                bound=np.broadcast_to(
                    limit.sign * worst[element[violated]], (case.steps, violated.sum())
                ),
                places=limit.places[violated],
                guards=limit.key,
            )
