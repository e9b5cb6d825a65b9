"""The convex formulations: one conic solve, repeated only for limits that it had not seen."""

import logging
from typing import Any

import numpy as np

from mpstorage.model.formulations.convex import ConvexGrid
from mpstorage.model.problem import Problem
from mpstorage.solvers.backends import conic
from mpstorage.solvers.backends.ipopt import NoSolution
from mpstorage.solvers.compile.conic_form import ConicForm, conic_form
from mpstorage.solvers.compile.program import Program
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.lazy_constraints import Cuts, add_near
from mpstorage.solvers.solution import Solution, injections_of

log = logging.getLogger(__name__)

TIE_BREAK = 1e-4  # of the objective's scale
_ALMOST = (
    "Clarabel stopped short of its full accuracy. The objective may be off by 5e-5 of its size, "
    "and the constraints by 1e-6."
)


class Convex:
    name = "conic"

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        assert isinstance(problem.grid, ConvexGrid)
        self.problem, self.rounds, self.bound, case = problem, 0, -np.inf, problem.case
        self._grid, self._deadline, self._program = problem.grid, deadline, Program(problem.model)
        self._cuts = None if self._grid.lifted else Cuts(problem)
        self._multipliers = np.empty(0)
        usual = case.measurements.read_flow(case.usual_flow)
        if self._cuts is None:
            problem.limits.add_all(("root", "plain", "negated"))
            add_near(problem, usual, always=True)
        else:
            self._cuts.add(usual, margin=0.5)
        # Hard limits give way only once they have proved impossible.
        slack = problem.model.limits.slack
        self._firm = [
            slack[limit.key, t] for limit in case.limits if limit.hard for t in range(case.steps)
        ]
        for variable in self._firm:
            variable.setub(0)

    def multiplier(self, constraint: Any) -> float:
        return float(self._multipliers[self._program.row(constraint)])

    def _form(self, objective: Any, scale: float) -> ConicForm:
        self._program.update()
        self._program.minimise(objective + TIE_BREAK * scale * self._grid.tie_break())
        return conic_form(self._program, self._grid.cones, scale)

    def minimise(self, objective: Any, scale: float) -> Solution:
        problem, grid = self.problem, self._grid
        while True:
            self.rounds += 1
            log.info("Solving the %s model", problem.case.study.formulation)
            try:
                values, self._multipliers, self.bound = conic.solve(
                    self._form(objective, scale), self._deadline, for_bound=grid.strict
                )
            except NoSolution as error:
                if not (error.infeasible and self._firm):
                    raise
                while self._firm:
                    self._firm.pop().setub(None)
                continue
            self._program.load(np.clip(values, *self._program.bounds()))
            voltage, measured = grid.solved()
            if not (
                add_near(problem, measured)
                if self._cuts is None
                else self._cuts.add(measured, 0.1).any()
            ):
                break
        if self.bound == -np.inf and _ALMOST not in grid.notes:
            grid.notes.append(_ALMOST)
        prices = grid.prices(self.multiplier, voltage)
        return Solution(
            injections_of(problem),
            voltage,
            [(range(problem.case.steps), measured)],
            grid.positions(),
            lambda: prices,
            grid.ranks(),
        )

    def minimise_integer(self, objective: Any, scale: float, binary: list[Any]) -> float:
        log.info("Solving the mixed-integer model")
        form, gap = self._form(objective, scale), self.problem.case.study.solver.mip_gap
        found = conic.solve_integer(
            form, np.array([self._program.column(v) for v in binary]), gap, self._deadline
        )
        self._program.load(found.values)
        return found.bound

    def minimise_ordered(
        self, objective: Any, scale: float, sets: list[list[Any]], gap: float
    ) -> None:
        """With special ordered sets of type 2, on the limits that `minimise` has met."""
        form = self._form(objective, scale)
        ordered = [np.array([self._program.column(v) for v in variables]) for variables in sets]
        found = conic.solve_integer(form, np.empty(0, int), gap, self._deadline, ordered)
        self._program.load(np.clip(found.values, *self._program.bounds()))
