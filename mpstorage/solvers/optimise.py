"""From a case to its optimal schedule, with no unit charging and discharging at once."""

import logging
from dataclasses import replace

from mpstorage.errors import InfeasibleError, InputError, SolveError
from mpstorage.solvers import complementarity
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.explain import impossible_units
from mpstorage.solvers.ipopt import NoSolution
from mpstorage.solvers.limited import (
    LimitsBroken,
    Optimum,
    active_objective,
    objective_scale,
    within_limits,
)
from mpstorage.solvers.methods import Customize, method_for
from mpstorage.solvers.point import Method
from mpstorage.study.case import Case

log = logging.getLogger(__name__)

_WASTEFUL = (
    "The limits would hold only if a unit wasted energy by charging and discharging at once; "
    "a larger energy_kwh may do."
)


def optimise(case: Case, customize: Customize | None, deadline: Deadline) -> Optimum:
    if impossible := list(impossible_units(case)):
        raise InfeasibleError("\n".join(["No schedule is possible:", *impossible]))
    try:
        method = method_for(case, customize, deadline)
        relaxed = within_limits(method)
    except InputError as error:
        if (name := case.study.formulation) == "ac":
            raise
        raise InputError(
            f'formulation = "{name}" cannot work here: {str(error).rstrip(".")}. '
            'Use formulation = "ac".'
        ) from None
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
    # A relaxed optimum that happens to go one way at a time is optimal for the strict problem too.
    if not complementarity.overlaps(method):
        return relaxed
    if case.study.complementarity == "relaxed":
        note = "Complementarity is relaxed, and a unit charges and discharges at once."
        return replace(relaxed, notes=(*relaxed.notes, note))
    log.info("Keeping units from charging and discharging at once")
    if case.study.complementarity == "auto":
        return _one_way(method, relaxed)
    return _strictly(method, relaxed)


def _strictly(method: Method, relaxed: Optimum) -> Optimum:
    """Let the solver choose the directions, then solve with those fixed."""
    case, model = relaxed.case, method.problem.model
    try:
        if case.study.complementarity == "nonlinear":
            complementarity.add_products(method)
            within_limits(method)
            bound, basis = relaxed.penalised, "the relaxed optimum"
        else:
            binary = complementarity.add_switches(method)
            bound = max(
                relaxed.penalised,
                method.minimise_integer(active_objective(model), objective_scale(case), binary),
            )
            basis = "the integer solver's bound"
        complementarity.fix_directions(method)
        best = within_limits(method)
    except NoSolution as error:
        if not error.infeasible:
            raise
        raise InfeasibleError(f"No schedule meets the study's limits.\n{_WASTEFUL}") from None
    note = (
        f"Directions were chosen by the {case.study.complementarity} model; "
        f"the objective is within {max(0.0, best.penalised - bound):.4g} of {basis}."
    )
    return replace(best, notes=(*best.notes, note))


def _one_way(method: Method, relaxed: Optimum) -> Optimum:
    """The better of two ways to choose a direction at the steps that use both."""
    case, found, failures = relaxed.case, list[Optimum](), list[SolveError]()
    enough = relaxed.penalised + 1e-4 * objective_scale(case)
    for choose in (complementarity.by_net_power, complementarity.by_prices):
        if found or failures:
            within_limits(method)
        shut, optimum = [], relaxed
        try:
            while more := complementarity.forbid_overlaps(method, choose):
                shut += more
                optimum = within_limits(method)
            found.append(optimum)
        except (InfeasibleError, NoSolution) as error:
            failures.append(error)
        if found and found[0].penalised <= enough:
            return found[0]
        for variable, bound in shut:
            variable.setub(bound)
    if not found:
        raise LimitsBroken(f"{failures[0]}\n{_WASTEFUL}", getattr(failures[0], "closest", None))
    best = min(found, key=lambda optimum: optimum.penalised)
    note = (
        "Charging and discharging at once would pay, so a direction was chosen for some steps. No "
        "other choice can lower the objective by more than "
        f"{max(0.0, best.penalised - relaxed.penalised):.4g}."
    )
    return replace(best, rounds=method.rounds, notes=(*best.notes, note))
