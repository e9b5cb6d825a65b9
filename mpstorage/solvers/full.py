"""The full method: the whole per-conductor model in one solve, checked by exact power flow."""

import logging
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpstorage.case.case import Case
from mpstorage.errors import InputError, PowerFlowError, SolveError
from mpstorage.model.formulations.ac import AcGrid
from mpstorage.model.problem import Problem
from mpstorage.network.arrays import Phasors
from mpstorage.network.powerflow import Flow
from mpstorage.solvers.backends.driver import Driver
from mpstorage.solvers.backends.ipopt import INFEASIBLE, NoSolution
from mpstorage.solvers.compile.program import Program
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.lazy_constraints import add_near
from mpstorage.solvers.solution import AGREEMENT, Quantities, Solution, injections_of
from mpstorage.solvers.sqp.discontinuous_loads import Sides

log = logging.getLogger(__name__)

MOST_CORRECTIONS = 30


class NamedSolver:
    """Any solver that Pyomo knows."""

    def __init__(self, name: str, model: Any, deadline: Deadline) -> None:
        self._model, self._deadline = model, deadline
        self._solver = pyo.SolverFactory(name) if name in pyo.SolverFactory else None
        if self._solver is None or not self._solver.available(exception_flag=False):
            raise InputError(
                f'solver.name: Pyomo finds no solver "{name}". Install it, or remove the key to '
                "use the Ipopt that comes with mpstorage."
            )
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def solve(self, objective: Any) -> None:
        model, original = self._model, self._model.objective.expr
        limit = {} if self._deadline.seconds is None else {"timelimit": self._deadline.left()}
        model.objective.expr = objective
        try:
            outcome = self._solver.solve(model, load_solutions=False, **limit)  # type: ignore[union-attr]
        except Exception as error:
            raise SolveError(
                f"The named solver cannot take this model: {error}. It needs a nonlinear solver."
            ) from error
        finally:
            model.objective.expr = original
        if not pyo.check_optimal_termination(outcome):
            ended = str(outcome.solver.termination_condition)
            raise NoSolution(INFEASIBLE if ended == "infeasible" else ended)
        model.solutions.load_from(outcome)

    def multiplier(self, constraint: Any) -> float | None:
        dual = self._model.dual.get(constraint)
        return None if dual is None else -float(dual)


class Full:
    name = "full"

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self.problem, self.rounds = problem, 0
        # Voltages keep the model bounded. Other limits get their rows as they come near.
        problem.limits.add_all(("root", "plain", "negated"))
        add_near(problem, problem.case.measurements.read_flow(problem.case.usual_flow), always=True)
        self._program, self._sides = Program(problem.model), Sides(problem)
        self._steps = range(problem.case.steps)
        self._sides.begin(problem.case.usual_flow, self._steps)
        name = problem.case.study.solver.name
        self._solver = (
            Driver(self._program, deadline)
            if name is None
            else NamedSolver(name, problem.model, deadline)
        )

    def multiplier(self, constraint: Any) -> float | None:
        return self._solver.multiplier(constraint)

    def minimise_integer(self, objective: Any, scale: float, binary: list[Any]) -> float:
        log.info("Solving the mixed-integer model")
        solver, gap = self._solver, self.problem.case.study.solver.mip_gap
        self.problem.limits.add_all()
        if isinstance(solver, Driver):
            self._program.update()
            solver.set_objective(objective + self._sides.penalty(scale), scale)
            allowed = gap * abs(pyo.value(objective))
            return (
                pyo.value(objective) - allowed if solver.solve_integer(binary, allowed) else -np.inf
            )
        for variable in binary:
            variable.domain = pyo.Binary
        solver.solve(objective)
        for variable in binary:
            variable.domain = pyo.Reals
        return -np.inf

    def minimise(self, objective: Any, scale: float) -> Solution:
        problem, case, solver = self.problem, self.problem.case, self._solver
        grid = problem.grid
        assert isinstance(grid, AcGrid)
        objective = objective + self._sides.penalty(scale)
        if isinstance(solver, Driver):
            solver.set_objective(objective, scale)
        for _ in range(MOST_CORRECTIONS):
            self.rounds += 1
            log.info("Solving the full model")
            if isinstance(solver, Driver):
                self._program.update()
                solver.solve()
            else:
                solver.solve(objective)
            injections = injections_of(problem)
            case, voltage = grid.solved()
            flow = case.flow(
                injections, case.system.starting_at(voltage), self._sides.held(self._steps)
            )
            error = float(Quantities.of(problem).errors(flow, problem).max(initial=0))
            log.debug("The full model is within %.0e of the exact power flow", error)
            measured = case.measurements.read_flow(flow)
            unseen = add_near(problem, measured)
            if self._sides.review(flow, self._steps, settled=error < 1e-4).any():
                flow = case.flow(injections, flow, self._sides.held(self._steps))
            elif error < 5 * AGREEMENT and not unseen:
                self._require_reachable(case, injections, flow)
                duals = [
                    self.multiplier(grid.block.definition[row, step])
                    for row, step, _ in grid.quantities
                ]
                prices = partial(_prices, Quantities.of(problem), case, flow, duals)
                whole = [(self._steps, measured)]
                return Solution(injections, flow.voltage, whole, case.positions, prices)
            grid.correct_laws(flow)
        raise SolveError(
            f"The full model stays {error:.0e} from the exact power flow, so its optimum is not "
            "to be trusted."
        )

    def _require_reachable(self, case: Case, injections: Phasors, flow: Flow) -> None:
        """The equations also hold past the nose of the P-V curve, where no feeder operates."""
        if case.feeder.terms.regulates or case.feeder.terms.free_sources:
            return
        with suppress(PowerFlowError):
            reached = case.flow(injections, case.usual_flow, self._sides.held(self._steps))
            if np.abs(reached.port_voltage - flow.port_voltage).max(initial=0) < 1e-3:
                return
        raise SolveError("The full model's optimum lies at or beyond voltage collapse.")


def _prices(quantities: Quantities, case: Case, flow: Flow, duals: list[Any]) -> Phasors | None:
    return None if None in duals else quantities.prices(case, flow, -np.array(duals, float))
