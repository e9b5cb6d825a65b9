"""From a case to its optimal schedule: choosing a method, hard limits, complementarity, prices."""

import io
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from mpstorage.errors import InfeasibleError, SolveError
from mpstorage.model.ac import AcGrid
from mpstorage.model.build import Problem, build
from mpstorage.model.grid import Grid, NeedsFullModel, set_scale
from mpstorage.model.objective import stake_per_kva
from mpstorage.network.arrays import Reals
from mpstorage.network.sensitivity import Sensitivity
from mpstorage.solvers import complementarity
from mpstorage.solvers.complementarity import values_of
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.explain import broken_limits, impossible_units
from mpstorage.solvers.full import Full
from mpstorage.solvers.ipopt import NoSolution
from mpstorage.solvers.point import Method, Point, Quantities
from mpstorage.solvers.reach import allowances
from mpstorage.solvers.reduced import Reduced
from mpstorage.study.case import Case
from mpstorage.study.schedule import Schedule

log = logging.getLogger(__name__)

Customize = Callable[[Any], object]
PENALTY_RAISES = 3


@dataclass(frozen=True, eq=False)
class Optimum:
    case: Case
    point: Point
    quantities: Quantities
    schedule: Schedule
    objective: float
    penalised: float  # the objective with the penalty for breaking default limits
    method: str
    rounds: int
    notes: tuple[str, ...] = ()

    def prices(self) -> Reals | None:
        """(steps, points) what one more MWh of constant-power load adds to the objective."""
        if self.point.weights is None:
            return None
        case, flow = self.case, self.point.flow
        sensitivity = Sensitivity(flow, self.quantities.meters)
        adjoint = sensitivity.adjoints(self.quantities.by_step(self.point.weights, case.steps))
        rows = case.instruments.point_rows
        voltage = rows @ flow.voltage.T
        per_kw = -((rows @ adjoint.T) / np.where(voltage == 0, np.inf, voltage)).real.T
        return per_kw * 1000 / case.timeline.weights[:, None]


def full_problem(case: Case) -> Problem:
    problem = build(case, AcGrid, allowances(case))
    problem.limits.add_all()
    return problem


class _OnlyInFullModel:
    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("__") else NeedsFullModel


def _method(case: Case, customize: Customize | None, deadline: Deadline) -> Method:
    asked = case.study.solver
    # A step of the reduced problem is dense in the set-points; one of the full model is sparse.
    crowded = case.set_points.count**2 > 2000 * len(case.feeder.network)
    suits = (
        not (crowded or case.feeder.terms.regulates)
        if asked.method == "auto"
        else asked.method == "reduced"
    )
    if suits and asked.name is None and not case.feeder.terms.free_sources:
        problem = build(case, Grid, allowances(case))
        object.__setattr__(problem.model, "ac", _OnlyInFullModel())
        try:
            with LoggingIntercept(io.StringIO(), "pyomo.core", logging.ERROR):
                if customize is not None:
                    customize(problem.model)
            return Reduced(problem, deadline)
        except NeedsFullModel:
            log.info("The custom rule needs the full model")
    problem = build(case, AcGrid, allowances(case))
    if customize is not None:
        customize(problem.model)
    return Full(problem, deadline)


def optimise(case: Case, customize: Customize | None, deadline: Deadline) -> Optimum:
    if impossible := list(impossible_units(case)):
        raise InfeasibleError("\n".join(["No schedule is possible:", *impossible]))
    method = _method(case, customize, deadline)
    try:
        relaxed = _within_limits(method)
    except NoSolution as error:
        if not error.infeasible:
            raise
        raise InfeasibleError(
            "No schedule meets the units' own settings"
            + (" and the custom rule" if customize else "")
            + ", whatever the network's limits. Copper loss and current limits may put final_kwh "
            "or the reserve out of reach, or q_min_kvar and q_max_kvar may clash with the rating "
            "or the power factor. Loosen one of them."
        ) from None
    return _one_way(method, relaxed) if complementarity.overlaps(method) else relaxed


def _scale(case: Case) -> float:
    return stake_per_kva(case) * (float(case.size_kva.mean()) if len(case.size_kva) else 1.0)


def _objective(model: Any) -> Any:
    """The active objective, which a custom rule may have replaced, as something to minimise."""
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if len(active) != 1 or active[0] is not model.objective:
        raise SolveError(
            "customize must leave model.objective as the one objective. "
            "Add to model.extra_cost instead."
        )
    return model.objective.expr


def _breaks_hard_limit(case: Case, point: Point) -> bool:
    return any(
        limit.excess(point.readings).max() > limit.tolerance for limit in case.limits if limit.hard
    )


def _within_limits(method: Method) -> Optimum:
    """Raise the price of breaking hard limits until they hold, unless they cannot."""
    case, model = method.problem.case, method.problem.model
    for attempt in range(PENALTY_RAISES + 1):
        point = method.minimise(_objective(model), _scale(case))
        if not _breaks_hard_limit(case, point):
            return _read(method, point)
        if attempt == 0:
            log.info("Looking for the schedule that comes closest to the limits")
            closest = method.minimise(_worst_breaches(method.problem), 0.01)
            if _breaks_hard_limit(case, closest):
                raise InfeasibleError(broken_limits(case, closest.readings))
        model.hard_penalty.value *= 30
    raise SolveError(
        "The limits can only just be met, and the optimum under them was not found. Widen "
        "them slightly, or give them a price under [limits.soft]."
    )


def _worst_breaches(problem: Problem) -> Any:
    """The sum over hard limits of the worst breach, each in typical breaches."""
    block, hard = (
        problem.model.limits,
        {limit.key: limit for limit in problem.case.limits if limit.hard},
    )
    if not hasattr(block, "worst"):
        block.worst = pyo.Var(list(hard), bounds=(0, None), initialize=0)
        block.is_worst = pyo.Constraint(
            list(hard), problem.model.steps, rule=lambda b, key, t: b.worst[key] >= b.slack[key, t]
        )
        for key, limit in hard.items():
            set_scale(block.worst[key], limit.typical / 10)
    # A slight cost on every slack keeps those that nothing else prices from drifting.
    drift = sum(
        1e-6 * block.slack[limit.key, t] / limit.typical
        for limit in problem.case.limits
        for t in problem.model.steps
    )
    return sum(block.worst[key] / limit.typical for key, limit in hard.items()) + drift


def _one_way(method: Method, relaxed: Optimum) -> Optimum:
    """The better of two ways to choose a direction at the steps that use both."""
    log.info("Keeping units from charging and discharging at once")
    case, found, failures = relaxed.case, list[Optimum](), list[SolveError]()
    enough = relaxed.penalised + 1e-4 * _scale(case)
    for choose in (complementarity.by_net_power, complementarity.by_prices):
        if found or failures:
            _within_limits(method)
        shut, optimum = [], relaxed
        try:
            while more := complementarity.forbid_overlaps(method, choose):
                shut += more
                optimum = _within_limits(method)
            found.append(optimum)
        except (InfeasibleError, NoSolution) as error:
            failures.append(error)
        if found and found[0].penalised <= enough:
            return found[0]
        for variable, bound in shut:
            variable.setub(bound)
    if not found:
        raise InfeasibleError(
            f"{failures[0]}\nThe limits would hold only if a unit wasted energy by charging and "
            "discharging at once; a larger energy_kwh may do."
        )
    best = min(found, key=lambda optimum: optimum.penalised)
    note = (
        "Charging and discharging at once would pay, so a direction was chosen for some steps. No "
        "other choice can lower the objective by more than "
        f"{max(0.0, best.penalised - relaxed.penalised):.4g}."
    )
    return replace(best, rounds=method.rounds, notes=(note,))


def _read(method: Method, point: Point) -> Optimum:
    case, model = method.problem.case, method.problem.model
    blocks = [model.storage[unit.name] for unit in case.units]
    charge, discharge, energy = (
        np.array([values_of(getattr(block, name)) for block in blocks]).reshape(-1, case.steps).T
        for name in ("charge_kw", "discharge_kw", "energy_kwh")
    )
    both = np.minimum(charge, discharge)  # what is left of it is rounding, or costs nothing
    return Optimum(
        case=case,
        point=point,
        quantities=Quantities.of(method.problem),
        schedule=Schedule(
            injections=point.injections,
            charge_kw=charge - both,
            discharge_kw=discharge - both,
            energy_kwh=energy,
            initial_kwh=np.array([block.initial_kwh.value for block in blocks], float),
            voltage=point.flow.voltage,
            positions=point.positions,
        ),
        objective=float(pyo.value(model.goal)),
        penalised=float(pyo.value(model.objective)),
        method=method.name,
        rounds=method.rounds,
    )
