"""The SQP loop of the reduced method. A study's keys call an SQP iteration a round.

The variables are the set-points alone. Each iteration expands the network's measurements to
second order at an exact power flow, solves that subproblem within a trust region, with a slack
variable on each limit, and takes the step as far as the power flow follows.
"""

import logging
from collections.abc import Container
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mpstorage.case.measurements import Measured
from mpstorage.errors import PowerFlowError, SolveError, counted, some
from mpstorage.model.problem import Problem
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.network.powerflow import Flow
from mpstorage.solvers.backends.driver import TOLERANCE, Driver
from mpstorage.solvers.backends.ipopt import NoSolution
from mpstorage.solvers.compile.program import Program
from mpstorage.solvers.compile.subproblem import QuadraticModel
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.lazy_constraints import Cuts
from mpstorage.solvers.solution import AGREEMENT, Quantities, Solution
from mpstorage.solvers.sqp.discontinuous_loads import Sides
from mpstorage.solvers.sqp.linearisation import Lineariser
from mpstorage.solvers.sqp.trust_region import SMALLEST_RADIUS, UNBOUNDED, TrustRegion
from mpstorage.solvers.sqp.voltage_collapse import Confinement

log = logging.getLogger(__name__)

SETTLING_ROUNDS, SETTLING_RADIUS = 25, 0.05
MOST_TRIALS = 30  # of shorter and shorter moves
REUSING_ROUNDS = 8  # after these, every derivative is found afresh
LEAST_PROXIMITY, MOST_PROXIMITY = 1e-6, 1e-3  # of the objective's scale
MOST_SWING_PU = 0.1  # in one iteration; beyond it an iterate may land near voltage collapse
ROUGH_ERROR = 2e-2
ROUGH_TOLERANCE = 1e-3  # of the solver, while the quadratic model is still far off
ESTIMATE_TOLERANCE = 1e-5  # of the solver, in a step that only gives an estimate


class Reduced:
    name = "reduced"

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self.problem, self.rounds, case = problem, 0, problem.case
        self.settling = ""  # why to seek a feasible point near the last iterate, not an optimum
        self._confinement = Confinement(problem)
        self._program, self._deadline = Program(problem.model), deadline
        self._driver = Driver(self._program, deadline)
        columns = np.empty((case.steps, case.set_points.count), int)
        for (injection, step), pair in problem.grid.injections.items():
            columns[step, 2 * injection : 2 * injection + 2] = list(map(self._program.column, pair))
        self._lineariser = Lineariser(case, self._program, columns)
        self._size = np.repeat(case.size_kva, 2)
        self._cuts, self._sides = Cuts(problem), Sides(problem)
        self._injections, self._flow = case.usual, case.usual_flow
        self._last: QuadraticModel | None = None  # at the optimum
        if case.start is not None:
            with suppress(PowerFlowError):
                self._flow = case.flow(case.start, self._flow, self._sides.held)
                self._injections = case.start
                for (injection, step), (p, q) in problem.grid.injections.items():
                    kva = complex(case.start[step, injection])
                    p.set_value(kva.real, skip_validation=True)
                    q.set_value(kva.imag, skip_validation=True)

    def multiplier(self, constraint: Any) -> float | None:
        return self._driver.multiplier(constraint)

    def minimise(self, objective: Any, scale: float) -> Solution:
        problem, case, program = self.problem, self.problem.case, self._program
        self._driver.set_objective(objective + self._sides.penalty(scale), scale)
        self._cuts.add(case.measurements.read_flow(self._flow), margin=0.5)
        region, weights, error, errors = TrustRegion(case.steps), None, 1.0, np.ones(case.steps)
        proximity, settled_for = LEAST_PROXIMITY, 0
        most = SETTLING_ROUNDS if self.settling else case.study.solver.max_rounds
        for number in range(most):
            self.rounds += 1
            if self.rounds > 1 and not self.settling and self._deadline.is_near():
                self.settling = "solver.time_limit_s left too little time."
            if self.settling:  # moves grow dearer and shorter, until the model is exact
                proximity = min(0.1 * 10.0**settled_for, 1e4)
                region.radius[:] = max(SETTLING_RADIUS * 0.3**settled_for, SMALLEST_RADIUS)
                settled_for += 1
            program.update()
            quantities = Quantities.of(problem)
            weights = self._first_weights(quantities) if weights is None else weights
            around = np.ascontiguousarray(self._injections).view(float)
            rough = error >= ROUGH_ERROR
            near_pu = 0.0 if number >= REUSING_ROUNDS else 1e-2 if rough else 1e-3
            network = self._lineariser.model(
                quantities, self._flow, around, weights, proximity * scale, near_pu
            )
            tolerance = ROUGH_TOLERANCE if rough else TOLERANCE
            found = self._solve(
                network, region, tolerance, barrier=float(np.clip(error / 3, 1e-9, 1e-1))
            )
            weights = self._driver.duals.weights
            self._injections, self._flow, whole = self._move_towards(
                np.ascontiguousarray(found).view(complex), region
            )
            move = (self._injections.view(float) - around) / self._size

            measured = case.measurements.read_flow(self._flow)
            before, errors = errors, quantities.errors(self._flow, problem)
            error = float(errors.max())
            held_back = region.binding(move) & (region.radius > 10 * SMALLEST_RADIUS)
            held_back &= not self.settling
            unseen = self._cuts.add(measured, margin=0.1 if error > 1e-5 else 0.0)
            if (crossed := self._sides.review(self._flow, settled=error < 1e-4)).any():
                self._flow = case.flow(self._injections, self._flow, self._sides.held)
                unseen |= crossed
            log.info("SQP iteration %d: within %.0e of the exact power flow", self.rounds, error)
            log.debug(
                "move %.1e, %d steps held back, %d with new limits, %d quantities, radius %.1e",
                np.abs(move).max(initial=0),
                held_back.sum(),
                unseen.sum(),
                len(weights),
                region.radius.min(),
            )
            if (
                whole
                and tolerance == TOLERANCE
                and error < AGREEMENT
                and not (unseen | held_back).any()
            ):
                prices = partial(quantities.prices, case, self._flow, weights)
                self._last = network
                return Solution(
                    self._injections,
                    self._flow.voltage,
                    [(range(case.steps), measured)],
                    case.positions,
                    (lambda: None) if self.settling else prices,
                    caveat=self._caveat(),
                )
            if 0.3 * before.max() < error < 1e-3:  # set-points that nothing prices are drifting
                proximity = min(10 * proximity, MOST_PROXIMITY)
            region.update(move, unseen | (errors < 0.3 * before), errors < AGREEMENT)
        raise SolveError(
            f"After {counted(most, 'round')} (solver.max_rounds), the reduced method's model is "
            f"still {error:.0e} from the exact power flow."
        )

    def minimise_integer(self, objective: Any, scale: float, binary: list[Any]) -> float:
        raise SolveError("Integer variables need the full model.")

    def step_without(self, keys: Container[str]) -> tuple[Phasors, Measured]:
        """Where one more iteration leads once these limits are lifted. It uses the optimum up."""
        case, program = self.problem.case, self._program
        assert self._last is not None
        lifted = {limit.key for limit in case.limits if (limit.guards or limit.key) in keys}
        program.update()
        for (key, *_), constraint in self.problem.limits.block.holds.items():
            if key in lifted:
                program.lower[row := program.row(constraint)], program.upper[row] = -np.inf, np.inf
        found = self._driver.solve(self._last, None, ESTIMATE_TOLERANCE, barrier=1e-2)
        injections = np.ascontiguousarray(found[self._last.columns]).view(complex)
        flow = case.flow(injections, self._flow, self._sides.held)
        return injections, case.measurements.read_flow(flow)

    def _caveat(self) -> str:
        if self.settling or not (steps := self._confinement.binding(self._injections)):
            return self.settling
        return (
            f"At step {some(steps)} the objective draws the feeder towards voltage collapse, so "
            "the units are held back there. Smaller units or a stated limits.v_min_pu avoid that, "
            'and so does connection = "three-wire" where the neutral is earthed by an impedance.'
        )

    def _first_weights(self, quantities: Quantities) -> Reals:
        """Before any multiplier is known, the objective's own coefficients."""
        columns = [self._program.column(variable) for variable in quantities.variables]
        return self._program.objective.matrix(len(self._program.variables)).toarray()[0, columns]

    def _solve(
        self, network: QuadraticModel, region: TrustRegion, tolerance: float, barrier: float
    ) -> Reals:
        radius_kva = (
            np.where(region.radius < UNBOUNDED, region.radius, np.inf)[:, None] * self._size
        )
        try:
            return self._driver.solve(network, radius_kva, tolerance, barrier)[network.columns]
        except NoSolution:
            if (region.radius == UNBOUNDED).all():
                raise
        region.radius[:] = UNBOUNDED  # the region may be what left no room
        return self._solve(network, region, tolerance, barrier)

    def _move_towards(self, target: Phasors, region: TrustRegion) -> tuple[Phasors, Flow, bool]:
        """As far as the power flow stays close to the present one, and whether that is all."""
        share, before = np.ones(len(target)), np.abs(self._flow.port_voltage)
        move = np.abs((target - self._injections).view(float) / self._size).max(axis=1, initial=0)
        case, failed = self.problem.case, np.zeros(len(target), bool)
        for _ in range(MOST_TRIALS):
            trial = target + (1 - share[:, None]) * (self._injections - target)
            try:
                flow = case.flow(trial, self._flow, self._sides.held)
            except PowerFlowError as error:
                steps = list(error._steps) or slice(None)
                failed[steps], share[steps] = True, share[steps] / 2 * (share[steps] > 1e-3)
                shorter = np.minimum(region.radius, np.maximum(share * move, 0.05))
                region.radius[steps] = shorter[steps]
                continue
            swing = np.abs(np.abs(flow.port_voltage) - before).max(axis=1, initial=0)
            if (far := swing > MOST_SWING_PU).any():
                share[far] *= np.maximum(0.7 * MOST_SWING_PU / swing[far], 0.3)
                region.radius[far] = np.minimum(region.radius, share * move)[far]
                continue
            if (safe := self._confinement.retreat(trial, failed)) is not None:
                with suppress(PowerFlowError):  # failing that, the next round moves into the box
                    trial, flow = safe, case.flow(safe, flow, self._sides.held)
            return trial, flow, bool((share == 1).all())
        raise SolveError("The power flow does not follow the dispatch smoothly.")
