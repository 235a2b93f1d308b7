"""The Newton system of the whole problem, reduced by block elimination.

With each row's own variables eliminated (T₁, see `elimination`), a row has a curvature D = BᵀT₁⁻¹B
in its residual. What remains is T₂ = Σ QᵀDQ for the coefficients, which is n×n and positive
definite, and its Schur complement T₃ for the shape θ, which may be indefinite. It has one row for
each coordinate of θ: a parameter, or a coefficient of one that varies.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.precision import Scalar
from ...linalg.cholesky import Square, factor, solve_factored, with_relative_shift
from ...linalg.design import Diagonal
from ...linalg.normal import least_ridge, normal_diagonal, normal_matrix
from ...penalties import ops
from ...penalties.coordinates import Coordinates, Family
from ...problem.problem import Problem
from ...problem.task import Vector
from ...problem.terms import Term
from .elimination import Conditions, Duals, FormJet, Linearised, conditions, linearise, unpack

# (terms, weighted curvature of each, relative diagonal shift, residual to reach) ↦ (g ↦ T₂⁻¹g)
LinearSolver = Callable[[Sequence[Term], Sequence[Array], Scalar, Scalar], Callable[[Array], Array]]


class Iterate(NamedTuple):
    """All the variables, or a change in them. The first term is the data."""

    beta: Vector
    theta: Coordinates
    r: list[Array]
    duals: list[Duals]


def t2_cholesky(terms: Sequence[Term], curvatures: Sequence[Array], shift: Scalar) -> Square:
    """The Cholesky factor of T₂."""
    t2 = reduce(jnp.add, [t.design.gram(d) for t, d in zip(terms, curvatures, strict=True)])
    return factor(with_relative_shift(t2, shift))


def cholesky(
    terms: Sequence[Term], curvatures: Sequence[Array], shift: Scalar, accuracy: Scalar
) -> Callable[[Array], Array]:
    lower = t2_cholesky(terms, curvatures, shift)
    return lambda g: solve_factored(lower, g)


def by_structure(
    terms: Sequence[Term], curvatures: Sequence[Array], shift: Scalar, accuracy: Scalar
) -> Callable[[Array], Array]:
    """For designs of one kind that has a `normal_matrix`, and any that are diagonal."""
    pairs: list = [(term.design, d) for term, d in zip(terms, curvatures, strict=True)]
    designs, weights = zip(*(x for x in pairs if not isinstance(x[0], Diagonal)), strict=True)
    ridge = sum(design.gram_diagonal(d) for design, d in pairs if isinstance(design, Diagonal))
    diagonal = normal_diagonal(designs, weights) + ridge
    ridge += jnp.where(diagonal > 0, least_ridge(designs[0], shift) * diagonal, 1)
    return normal_matrix(designs, [jnp.maximum(x, 0) for x in weights], ridge).solve


def forms_at(problem: Problem, theta: Coordinates, order: int = 0) -> list[FormJet]:
    """Each term's conjugate form, with derivatives up to `order` in a row's own coordinates."""
    theta, penalty = problem.family.locally(theta)
    form = lambda t: ops.conjugate(penalty(t))
    p = range(len(theta) if order else 0)
    pick = lambda tree, *index: unpack(jax.tree.map(lambda x: x[..., *index], tree))
    first = jax.jacfwd(form)(theta) if p else None
    second = jax.jacfwd(jax.jacfwd(form))(theta) if p and order > 1 else None
    seconds = [[pick(second, i, j) for j in p] for i in p] if second else []
    data = FormJet(unpack(form(theta)), [pick(first, i) for i in p], seconds)
    return [data, *(FormJet(unpack(term.form), [], []) for term in problem.terms if term.form)]


def errors_at(forms: Sequence[FormJet], z: Iterate) -> list[Conditions]:
    return [
        conditions(f.form, f.first, duals, r)
        for f, duals, r in zip(forms, z.duals, z.r, strict=True)
    ]


class System(NamedTuple):
    """The Newton system at one iterate, factored."""

    terms: Sequence[Term]
    rows: list[Linearised]
    solve_t2: Callable[[Array], Array]
    family: Family
    theta: Coordinates

    def direction(
        self, errors: Sequence[Conditions] | None, dtheta: Coordinates | None = None
    ) -> Iterate:
        """The change that cancels `errors`, and the gradient in β, while θ changes by `dtheta`."""
        by_row = None if dtheta is None else self.family.row_changes(dtheta)
        parts = [
            (term, rows, errors[k] if errors else None, None if k else by_row)
            for k, (term, rows) in enumerate(zip(self.terms, self.rows, strict=True))
        ]
        sums = []
        for term, rows, error, moved in parts:
            if error is not None or moved is not None:
                slope = rows.slope_change(rows.respond(error, None, moved), moved)
                sums.append(term.design.rmv(term.weight * (slope + (error.slope if error else 0))))
        dbeta = self.solve_t2(reduce(jnp.add, sums))
        dr = [-term.design.mv(dbeta) for term in self.terms]
        duals = [
            rows.respond(e, r, moved) for (_, rows, e, moved), r in zip(parts, dr, strict=True)
        ]
        return Iterate(dbeta, jnp.zeros_like(self.theta) if dtheta is None else dtheta, dr, duals)

    def shape_gradient_change(self, change: Iterate) -> Coordinates:
        by_row = self.family.row_changes(change.theta)
        rows = self.rows[0].shape_slope_change(change.duals[0], change.r[0], by_row)
        return self.family.summed(rows, self.terms[0].weight)

    def t3(self, cost_hessian: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Iterate]:
        """T₃, and how all else follows each coordinate of θ (stacked along the first axis)."""

        def column(dtheta: Coordinates) -> tuple[Array, Iterate]:
            change = self.direction(None, dtheta)
            return self.shape_gradient_change(change), change

        columns, follow = jax.vmap(column)(jnp.eye(len(self.theta), dtype=self.theta.dtype))
        return cost_hessian + (columns + columns.T) / 2, follow


def factorize_kkt(
    problem: Problem, z: Iterate, linear_solver: LinearSolver, shift: Scalar, accuracy: Scalar
) -> System:
    rows = list(map(linearise, forms_at(problem, z.theta, order=2), z.duals, z.r))
    curvatures = [
        term.weight * row.slope_change(row.respond(None, 1.0))
        for term, row in zip(problem.terms, rows, strict=True)
    ]
    solve_t2 = linear_solver(problem.terms, curvatures, shift, accuracy)
    return System(problem.terms, rows, solve_t2, problem.family, z.theta)
