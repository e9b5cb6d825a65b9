"""Constraints that are the same at many steps, written at one of them and copied when compiled.

Building and compiling a Pyomo expression for every step costs more than solving for that step.
A model opts in by holding `repeats`. One that a custom rule or a user may see has every row.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpstorage.network.arrays import Flags, Indices

Repeats = dict[int, dict[int, Indices]]
"""By the `id` of an indexed constraint, then by a step that is written: the steps it stands for."""


def repeats_of(model: Any) -> Repeats | None:
    return getattr(model, "repeats", None)


def steps_to_write(rows: Any, where: Flags, *data: Any) -> list[int]:
    """Of the steps `where` the rows hold, one for each combination of the (steps,) `data`.

    The rows must depend on the step through `data` and their variables alone. The step is the
    first integer in a row's index, and comes last in a variable's.
    """
    steps, repeats = np.flatnonzero(where), repeats_of(rows.model())
    if repeats is None or not len(steps):
        return steps.tolist()
    table = np.array([where, *data], float)[:, steps]
    order = np.lexsort(table)
    changes = np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1
    repeats[id(rows)] = {int(alike[0]): alike for alike in np.split(steps[order], changes)}
    return sorted(repeats[id(rows)])


def on_demand(block: Any, steps: range) -> Any:
    """An index over the steps. Where rows repeat, a member is only made when it is looked up."""
    return steps if repeats_of(block.model()) is None else pyo.Any


def step_of(constraint: Any) -> int:
    index = constraint.index()
    return index if isinstance(index, int) else next(i for i in index if isinstance(i, int))
