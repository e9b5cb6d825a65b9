"""What a method delivers, and how it is judged against the exact power flow."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.limits import Limit
from mpstorage.case.measurements import Measured, Measurements
from mpstorage.feeder.interface import Positions
from mpstorage.model.problem import Problem
from mpstorage.network.arrays import Indices, Phasors, Reals
from mpstorage.network.powerflow import Flow
from mpstorage.network.quadratic_forms import QuadraticForms
from mpstorage.network.sensitivity import Sensitivity

AGREEMENT = 2e-7  # between a quantity and its exact value, in units of its typical size
OVERLAP = 2e-6  # of a unit's rating: less than this both ways at once is rounding


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged solution. The model's variables hold the rest of it."""

    injections: Phasors  # (steps, injections)
    voltage: Phasors  # (steps, nodes)
    measured: Iterable[tuple[range, Measured]]  # piece by piece, as often as it is gone through
    positions: Positions
    prices: Callable[
        [], Any
    ]  # (steps, points) what one more kW, plus j times a kvar, adds; or None
    ranks: Reals | None = None  # (steps,) of a semidefinite relaxation
    caveat: str = ""  # why it is only feasible, if it is

    @property
    def optimal(self) -> bool:
        return not self.caveat

    def extremes(self, on: Measurements, limits: Sequence[Limit]) -> Extremes:
        return Extremes.joined(
            [
                Extremes.of(on, measured, (limit.part(steps) for limit in limits))
                for steps, measured in self.measured
            ]
        )


class Method(Protocol):
    name: str
    problem: Problem
    rounds: int

    def minimise(self, objective: Any, scale: float) -> Solution:
        """Solve from where the model stands. `scale` is a small but telling objective change."""

    def multiplier(self, constraint: Any) -> float | None: ...

    def minimise_integer(self, objective: Any, scale: float, binary: list[Any]) -> float:
        """Load the best solution in which these variables are whole, and return a lower bound."""


@dataclass(frozen=True, eq=False)
class Quantities:
    """The grid's quantities as arrays, in the order they were made."""

    rows: Indices  # the case's meters that are in use at any step, rising
    meters: QuadraticForms  # those meters
    meter: Indices
    step: Indices
    variables: list[Any]

    @classmethod
    def of(cls, problem: Problem) -> "Quantities":
        made = problem.grid.quantities
        rows, meter = np.unique(np.array([row for row, _, _ in made], int), return_inverse=True)
        steps = np.array([step for _, step, _ in made], int)
        return cls(
            rows, problem.case.measurements.meters.take(rows), meter, steps, [v for _, _, v in made]
        )

    def at(self, steps: range) -> Indices:
        """The places of those at these steps, rising."""
        return np.flatnonzero((self.step >= steps.start) & (self.step < steps.stop))

    def among(self, values: Reals, steps: range) -> Reals:
        """The values at these steps. Quantities that were made since have none."""
        places = self.at(steps)
        return values[places[places < len(values)]]

    def part(self, steps: range) -> "Quantities":
        """Those at these steps, which then count from 0."""
        places = self.at(steps)
        if len(places) == len(self.step) and not steps.start:
            return self
        used, meter = np.unique(self.meter[places], return_inverse=True)
        step, variables = self.step[places] - steps.start, [self.variables[i] for i in places]
        return Quantities(self.rows[used], self.meters.take(used), meter, step, variables)

    def exact(self, flow: Flow) -> Reals:
        return flow.read(self.meters)[self.step, self.meter]

    def by_step(self, values: Reals, steps: int) -> Reals:
        """(steps, meters), zero where a meter is not in use."""
        table = np.zeros((steps, len(self.meters)))
        table[self.step[: len(values)], self.meter[: len(values)]] = values
        return table

    def prices(self, case: Case, flow: Flow, weights: Reals) -> Phasors:
        """From what a unit of each quantity adds to the objective."""
        adjoint = Sensitivity(flow, self.meters).adjoints(self.by_step(weights, case.steps))
        rows = case.measurements.point_rows
        voltage = rows @ flow.voltage.T
        return -np.conj((rows @ adjoint.T) / np.where(voltage == 0, np.inf, voltage)).T

    def errors(self, flow: Flow, problem: Problem) -> Reals:
        """For each step, how far a variable is from its exact value at most, in typical sizes."""
        factor = problem.model.scaling_factor
        values = np.array([(v.value, factor[v]) for v in self.variables], float).reshape(-1, 2)
        errors = np.abs(values[:, 0] - self.exact(flow)) * values[:, 1]
        return self.by_step(errors, len(flow.kept)).max(axis=1, initial=0)


def values_of(variable: Any) -> Reals:
    return np.array([item.value for item in variable.values()], float)


def injections_of(problem: Problem) -> Phasors:
    values = np.empty((problem.case.steps, len(problem.case.size_kva)), complex)
    for (injection, step), (p, q) in problem.grid.injections.items():
        values[step, injection] = complex(p.value, q.value)
    return values
