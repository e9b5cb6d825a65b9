"""Building a case's problem in its formulation, and choosing how to solve it."""

import io
import logging
from collections.abc import Callable
from typing import Any

from pyomo.common.log import LoggingIntercept

from mpstorage.errors import InputError
from mpstorage.model.ac import AcGrid
from mpstorage.model.build import Problem, build
from mpstorage.model.dc import dc_grid
from mpstorage.model.grid import Grid, NeedsFullModel
from mpstorage.model.linear import LinearGrid
from mpstorage.model.sdp import SdpGrid
from mpstorage.model.soc import SocGrid
from mpstorage.solvers.convex import Convex
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.full import Full
from mpstorage.solvers.point import Method
from mpstorage.solvers.reach import allowances
from mpstorage.solvers.reduced import Reduced
from mpstorage.study.case import Case

log = logging.getLogger(__name__)

Customize = Callable[[Any], object]
GRIDS: dict[str, Callable[..., Grid]] = {
    "ac": AcGrid,
    "soc": SocGrid,
    "sdp": SdpGrid,
    "linear": LinearGrid,
    "dc": dc_grid,
}


class _OnlyInFullModel:
    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("__") else NeedsFullModel


def problem_of(
    case: Case, grid: Callable[[Any, Case], Grid], customize: Customize | None
) -> Problem:
    problem = build(case, grid, allowances(case))
    if customize is None:
        return problem
    if grid is not AcGrid:
        object.__setattr__(problem.model, "ac", _OnlyInFullModel())
    with LoggingIntercept(io.StringIO(), "pyomo.core", logging.ERROR):
        customize(problem.model)
    return problem


def convex_method(
    case: Case, grid: Callable[[Any, Case], Grid], customize: Customize | None, deadline: Deadline
) -> Convex:
    if case.study.objective.cost and (case.export_price > case.price).any():
        raise InputError("an export price above the import price makes the cost concave")
    try:
        return Convex(problem_of(case, grid, customize), deadline)
    except NeedsFullModel:
        raise InputError("the custom rule needs complex voltages or currents") from None


def method_for(case: Case, customize: Customize | None, deadline: Deadline) -> Method:
    study, terms = case.study, case.feeder.terms
    if study.formulation != "ac":
        return convex_method(case, GRIDS[study.formulation], customize, deadline)
    # A step of the reduced problem is dense in the set-points; one of the full model is sparse.
    crowded = case.set_points.count**2 > 2000 * len(case.feeder.network)
    suits = study.solver.method == "reduced" or (
        study.solver.method == "auto" and not (crowded or terms.regulates)
    )
    if suits and not (
        study.solver.name or terms.free_sources or study.complementarity == "integer"
    ):
        try:
            return Reduced(problem_of(case, Grid, customize), deadline)
        except NeedsFullModel:
            log.info("The custom rule needs the full model")
    return Full(problem_of(case, AcGrid, customize), deadline)
