"""Ipopt, as it comes in the CasADi wheel."""

import logging
import time
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from mpstorage.errors import SolveError, TimeLimitError
from mpstorage.network.arrays import Reals
from mpstorage.solvers.nlp import Additions, Nlp
from mpstorage.solvers.program import Program

log = logging.getLogger(__name__)

TOLERANCE = 1e-8
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "nlp_scaling_method": "none",
    "max_iter": 500,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 8,
    "bound_relax_factor": 1e-9,
    "honor_original_bounds": "yes",
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
}
_SUCCESS = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")


class NoSolution(SolveError):
    """Ipopt stopped without an optimum. `infeasible` if it found the constraints at odds."""

    def __init__(self, status: str) -> None:
        super().__init__(
            f"The solver stopped without an optimum ({status.replace('_', ' ').lower()}). Try "
            "the other solver.method, or check the study for extreme sizes and prices."
        )
        self.infeasible = status == "Infeasible_Problem_Detected"


@dataclass(frozen=True)
class Deadline:
    seconds: float | None
    started: float

    def left(self) -> float:
        """Seconds; raises once there are none."""
        if self.seconds is None:
            return 1e9
        if (left := self.started + self.seconds - time.monotonic()) <= 0:
            raise TimeLimitError(
                f"No optimum was reached within solver.time_limit_s = {self.seconds:g}. Allow "
                "more time, or use fewer steps."
            )
        return left


class Ipopt:
    """Solves one program again and again, each time from its last solution.

    Multipliers are those of objective + Σ multiplier·row, in the model's own units.
    """

    def __init__(self, program: Program, objective_scale: float, deadline: Deadline) -> None:
        self.program, self.objective_scale, self.deadline = program, objective_scale, deadline
        self.multipliers = self.added_multipliers = self._on_bounds = np.empty(0)
        self._solved = False

    def forget(self) -> None:
        """Start the next solve afresh: the problem has changed a lot."""
        self._solved = False

    def multiplier(self, constraint: Any) -> float:
        return float(self.multipliers[self.program.row(constraint)])

    def solve(
        self,
        additions: Additions | None = None,
        tolerance: float = TOLERANCE,
        barrier: float = 1e-5,
    ) -> Reals:
        """Load the optimum into the model and return it. `barrier` is where a warm start begins."""
        program = self.program
        nlp = Nlp(program, self.objective_scale, additions)
        lower, upper = program.bounds()
        if additions is not None:
            lower, upper = (
                np.clip(additions.lower, lower, upper),
                np.clip(additions.upper, lower, upper),
            )
        if (lower > upper).any():
            raise NoSolution("Infeasible_Problem_Detected")
        start = np.clip(program.values(), lower, upper) / nlp.size
        data = {
            "x0": start,
            "lbx": lower / nlp.size,
            "ubx": upper / nlp.size,
            "lbg": nlp.lower,
            "ubg": nlp.upper,
        }
        # Ipopt counts a row without a free variable against the degrees of freedom.
        settled, values = nlp.settled_rows(lower < upper, start)
        if (np.maximum(nlp.lower[settled] - values, values - nlp.upper[settled]) > 1e-7).any():
            raise NoSolution("Infeasible_Problem_Detected")
        data["lbg"][settled], data["ubg"][settled] = -np.inf, np.inf

        own = len(program.constraints)
        attempts: list[tuple[dict[str, Any], dict[str, Reals]]] = [
            ({"mu_strategy": "adaptive"}, {}),
            (
                {
                    "mumps_scaling": 77,
                    "mumps_permuting_scaling": 7,
                    "mumps_pivtol": 1e-4,
                    "max_iter": 1500,
                },
                {},
            ),
        ]
        if self._solved:
            added = len(nlp.row_scale) - own
            rows = np.append(_padded(self.multipliers, own), _padded(self.added_multipliers, added))
            duals = {
                "lam_g0": rows * nlp.row_scale / self.objective_scale,
                "lam_x0": _padded(self._on_bounds, len(start)) * nlp.size / self.objective_scale,
            }
            attempts.insert(0, (_warm(barrier), duals))
        for options, duals in attempts:
            status, found = self._run(nlp, {"tol": tolerance, **options}, data | duals)
            if status in _SUCCESS:
                break
        else:
            raise NoSolution(status)
        rows = found["lam_g"] / nlp.row_scale * self.objective_scale
        self.multipliers, self.added_multipliers = rows[:own], rows[own:]
        self._on_bounds, self._solved = found["lam_x"] / nlp.size * self.objective_scale, True
        program.load(solution := found["x"] * nlp.size)
        return solution

    def _run(
        self, nlp: Nlp, options: dict[str, Any], data: dict[str, Reals]
    ) -> tuple[str, dict[str, Reals]]:
        started = time.perf_counter()
        solver = casadi.nlpsol(
            "ipopt",
            "ipopt",
            nlp.problem,
            {
                **nlp.derivatives,
                "ipopt": _OPTIONS | options | {"max_wall_time": self.deadline.left()},
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "inputs_check": False,
            },
        )
        found = solver(**data)
        stats = solver.stats()
        status = stats["return_status"]
        log.debug(
            "Ipopt: %s after %d iterations, %.2f s",
            status,
            stats["iter_count"],
            time.perf_counter() - started,
        )
        if status in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise KeyboardInterrupt  # CasADi turns Ctrl-C into this status
        if status not in _SUCCESS:
            self.deadline.left()
        return status, {key: np.array(found[key].nonzeros()) for key in ("x", "lam_g", "lam_x")}


def _padded(values: Reals, length: int) -> Reals:
    return np.pad(values[:length], (0, max(0, length - len(values))))


def _warm(barrier: float) -> dict[str, Any]:
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    return {
        "warm_start_init_point": "yes",
        "mu_init": barrier,
        "max_iter": 150,
        **{f"warm_start_{name}": barrier for name in pushes},
    }
