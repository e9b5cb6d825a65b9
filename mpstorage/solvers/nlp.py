"""A scaled nonlinear program with its derivatives, as CasADi functions.

Quadratic parts have constant second derivatives, so they are handed over as sparse matrices
instead of being differentiated.
"""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from mpstorage.network.arrays import Indices, Reals, Sparse
from mpstorage.solvers.program import Program, Rows
from mpstorage.solvers.symbolic import translate


@dataclass(frozen=True, eq=False)
class Additions:
    """Terms that are not in the Pyomo model, on the program's variables.

    The rows read rows·x = right, and the objective gains gradient·x + ½·xᵀ·hessian·x.
    """

    rows: Sparse
    right: Reals
    gradient: Reals
    hessian: Sparse
    lower: Reals
    upper: Reals


def _matrix(matrix: Sparse) -> Any:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data.tolist())


def _affine(
    shape: tuple[int, int],
    fixed: Sparse,
    rows: Indices,
    columns: Indices,
    on: Indices,
    weights: Reals,
    of: Any,
    factor: Any = 1,
) -> Any:
    """The sparse matrix factor·fixed, plus weights·of[on] at (rows, columns)."""
    fixed = fixed.tocoo()
    keys = np.concatenate(
        [fixed.col.astype(np.int64) * shape[0] + fixed.row, columns * shape[0] + rows]
    )
    pattern, slot = np.unique(keys, return_inverse=True)
    starts = np.searchsorted(pattern // shape[0], np.arange(shape[1] + 1))
    values = factor * casadi.DM(np.bincount(slot[: fixed.nnz], fixed.data, len(pattern)).tolist())
    if len(on):
        varying = sparse.csc_array(
            (weights, (slot[fixed.nnz :], on)), shape=(len(pattern), of.shape[0])
        )
        values = values + casadi.mtimes(_matrix(varying), of)
    return casadi.MX(
        casadi.Sparsity(*shape, starts.tolist(), (pattern % shape[0]).tolist()), casadi.MX(values)
    )


class _Functions:
    """Some rows in scaled variables, each divided by its own scale."""

    def __init__(
        self, program: Program, rows: Rows, linear: Sparse, constant: Reals, scale: Reals | None
    ) -> None:
        self.size = np.array(program.scales)
        self.program, self.rest = program, rows.rest
        linear = (linear @ sparse.diags_array(self.size)).tocsr()
        self.row, self.one, self.other, weights = rows.products()
        weights = weights * self.size[self.one] * self.size[self.other]
        if scale is None:
            scale = abs(linear).max(axis=1).toarray().ravel()
            np.maximum.at(scale, self.row, np.abs(weights))
            scale[scale == 0] = 1.0
        self.scale = scale
        self.linear = sparse.diags_array(1 / scale) @ linear
        self.constant, self.weights = constant / scale, weights / scale[self.row]

    def symbolic(
        self, x: Any, multipliers: Any, curvature: Sparse | None = None
    ) -> tuple[Any, Any, Any]:
        """Values, Jacobian, and the upper triangle of the multiplier-weighted Hessian.

        `curvature` adds ½·xᵀ·curvature·x to a single row.
        """
        count, width = self.linear.shape
        row, one, other, weights = self.row, self.one, self.other, self.weights
        values = casadi.mtimes(_matrix(self.linear), x) + self.constant
        if len(row):
            gather = sparse.csc_array(
                (weights, (row, np.arange(len(row)))), shape=(count, len(row))
            )
            values += casadi.mtimes(_matrix(gather), x[one.tolist()] * x[other.tolist()])
        jacobian = _affine(
            (count, width),
            self.linear,
            np.tile(row, 2),
            np.append(one, other),
            np.append(other, one),
            np.tile(weights, 2),
            x,
        )
        fixed, factor = sparse.coo_array((width, width)), 1
        if curvature is not None:
            pulled = casadi.mtimes(_matrix(curvature), x)
            values, jacobian = values + casadi.dot(x, pulled) / 2, jacobian + pulled.T
            fixed, factor = sparse.triu(curvature), multipliers
        hessian = _affine(
            (width, width),
            fixed,
            np.minimum(one, other),
            np.maximum(one, other),
            row,
            weights * (1 + (one == other)),
            multipliers,
            factor,
        )
        if not self.rest:
            return values, jacobian, hessian
        more = self._rest()
        return values + more[0](x), jacobian + more[1](x), hessian + more[2](x, multipliers)

    def _rest(self) -> tuple[Any, Any, Any]:
        count, width = self.linear.shape
        x, multipliers = casadi.SX.sym("x", width), casadi.SX.sym("multipliers", count)
        natural, column = casadi.vertsplit(x * self.size), self.program.column
        parts = [casadi.SX(0)] * count
        for row, part in zip(
            self.rest, translate(list(self.rest.values()), lambda v: natural[column(v)])
        ):
            parts[row] = part / self.scale[row]
        values = casadi.vertcat(*parts)
        hessian = casadi.triu(casadi.hessian(casadi.dot(multipliers, values), x)[0])
        return (
            casadi.Function("rest", [x], [values]),
            casadi.Function("rest_jacobian", [x], [casadi.jacobian(values, x)]),
            casadi.Function("rest_hessian", [x, multipliers], [hessian]),
        )


class Nlp:
    """The program's rows, then the added ones."""

    def __init__(
        self, program: Program, objective_scale: float, additions: Additions | None
    ) -> None:
        width, rows = len(program.variables), program.constraints
        self.size, self.objective_scale = np.array(program.scales), objective_scale
        linear, constant = rows.matrix(width), np.array(rows.constant)
        lower, upper = np.array(program.lower), np.array(program.upper)
        gradient, curvature = program.objective.matrix(width), None
        if additions is not None:
            linear = sparse.vstack([linear, additions.rows], format="csr")
            constant = np.append(constant, -additions.right)
            lower, upper = (np.append(side, 0 * additions.right) for side in (lower, upper))
            gradient = gradient + sparse.csr_array(additions.gradient[None, :])
            scaling = sparse.diags_array(self.size)
            curvature = scaling @ additions.hessian @ scaling / objective_scale
        self._constraints = constraints = _Functions(program, rows, linear, constant, None)
        objective = _Functions(
            program, program.objective, gradient, np.zeros(1), np.array([objective_scale])
        )
        self.row_scale = constraints.scale
        self.lower, self.upper = lower / self.row_scale, upper / self.row_scale

        x, none = casadi.MX.sym("x", width), casadi.MX.sym("p", 0)
        sigma, multipliers = casadi.MX.sym("sigma"), casadi.MX.sym("multipliers", len(constant))
        f, f_gradient, f_hessian = objective.symbolic(x, sigma, curvature)
        g, g_jacobian, g_hessian = constraints.symbolic(x, multipliers)
        self.problem = {"x": x, "f": casadi.densify(f), "g": casadi.densify(g)}
        self.derivatives = {
            "grad_f": casadi.Function(
                "grad_f", [x, none], [casadi.densify(f), casadi.densify(f_gradient.T)]
            ),
            "jac_g": casadi.Function("jac_g", [x, none], [casadi.densify(g), g_jacobian]),
            "hess_lag": casadi.Function(
                "hess_lag", [x, none, sigma, multipliers], [f_hessian + g_hessian]
            ),
        }

    def settled_rows(self, free: Reals, x: Reals) -> tuple[Indices, Reals]:
        """The rows in which no variable is free, and their values at the scaled point `x`."""
        rows = self._constraints
        alive = abs(rows.linear) @ free.astype(float) > 0
        alive[rows.row[free[rows.one] | free[rows.other]]] = True
        alive[list(rows.rest)] = True
        values = rows.linear @ x + rows.constant
        values += np.bincount(rows.row, rows.weights * x[rows.one] * x[rows.other], len(values))
        return np.flatnonzero(~alive), values[~alive]
