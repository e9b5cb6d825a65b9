"""The network around one dispatch: linear quantities, and their curvature in the objective."""

import numpy as np
from scipy import sparse

from mpstorage.model.build import Problem
from mpstorage.network.arrays import Indices, Reals
from mpstorage.network.powerflow import Flow
from mpstorage.network.sensitivity import Sensitivity
from mpstorage.solvers.nlp import Additions
from mpstorage.solvers.point import Quantities
from mpstorage.solvers.program import Program

DENSE_TERMINALS_UP_TO = 12  # injections; beyond that a converter sees only its own effect
PROXIMITY = 1e-6  # of the objective's scale, for a move of an injection's whole size


def set_point_columns(problem: Problem, program: Program) -> Indices:
    """(steps, set-points) positions among the program's variables."""
    case = problem.case
    columns = np.empty((case.steps, case.set_points.count), int)
    for (injection, step), pair in problem.grid.injections.items():
        columns[step, 2 * injection : 2 * injection + 2] = [program.column(part) for part in pair]
    return columns


def local_model(
    problem: Problem,
    program: Program,
    quantities: Quantities,
    columns: Indices,
    flow: Flow,
    around: Reals,
    weights: Reals,
    scale: float,
) -> Additions:
    """Newton's model at the (steps, set-points) dispatch `around`, without bounds on the move.

    Entries left out of a row, to keep it sparse, move to the objective at the row's weight, so
    the optimality conditions at convergence are still the exact ones.
    """
    case, count = problem.case, columns.shape[1]
    own = np.array([program.column(variable) for variable in quantities.variables], int)
    width, exact = len(program.variables), quantities.exact(flow)
    for variable, value in zip(quantities.variables, exact.tolist()):
        variable.set_value(value, skip_validation=True)
    slopes, curvature = np.zeros((len(own), count)), np.zeros((case.steps, count, count))
    if count:
        sensitivity, table = (
            Sensitivity(flow, quantities.meters),
            quantities.by_step(weights, case.steps),
        )
        found = sensitivity.each_step(
            lambda t: sensitivity.derivatives(t, case.set_points, table[t])
        )
        for step, (gradient, curvature[step]) in enumerate(found):
            here = quantities.step == step
            slopes[here] = gradient[quantities.meter[here]]

    kept = slopes * _kept(problem, quantities, count)
    gradient = np.zeros((case.steps, count))
    np.add.at(
        gradient,
        quantities.step[: len(weights)],
        (slopes - kept)[: len(weights)] * weights[:, None],
    )
    curvature += np.diag(PROXIMITY * scale / np.repeat(case.size_kva, 2) ** 2)
    gradient -= np.einsum("tij,tj->ti", curvature, around)

    row, place = np.nonzero(kept)
    rows = sparse.csr_array(
        (
            np.append(np.ones(len(own)), -kept[row, place]),
            (
                np.append(np.arange(len(own)), row),
                np.append(own, columns[quantities.step[row], place]),
            ),
        ),
        shape=(len(own), width),
    )
    step, one, other = np.nonzero(curvature)
    return Additions(
        rows=rows,
        right=exact - (kept * around[quantities.step]).sum(axis=1),
        gradient=np.bincount(columns.ravel(), gradient.ravel(), width),
        hessian=sparse.csr_array(
            (curvature[step, one, other], (columns[step, one], columns[step, other])),
            shape=(width, width),
        ),
        lower=np.full(width, -np.inf),
        upper=np.full(width, np.inf),
    )


def _kept(problem: Problem, quantities: Quantities, count: int) -> Reals:
    """(quantities, set-points) one where a row keeps its entry."""
    case = problem.case
    kept = np.ones((len(quantities.variables), count), bool)
    if count > 2 * DENSE_TERMINALS_UP_TO:
        rows = np.array([row for row, _, _ in problem.grid.quantities])
        for legs in case.legs:
            first = case.instruments.row("terminal_squared", legs.start)
            own = (rows >= first) & (rows < first + legs.stop - legs.start)
            kept[own, : 2 * legs.start] = kept[own, 2 * legs.stop :] = False
    return kept
