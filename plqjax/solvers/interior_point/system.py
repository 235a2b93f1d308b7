"""The Newton system of the whole problem, reduced by block elimination.

With each row's own variables eliminated (T₁, see `rows`), a row has a curvature D = BᵀT₁⁻¹B in its
residual. What remains is T₂ = Σ QᵀDQ for the coefficients, which is n×n and positive definite, and
its Schur complement T₃ for the shape θ, which is tiny and may be indefinite.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...penalties.shape import Coordinates, Shape
from ...problem.design import factor, solve_factored, with_diagonal
from .blocks import Block
from .rows import Conditions, Duals, Form, Linearised, conditions, linearise, unpack

# (blocks, weighted curvature of each, relative diagonal shift, residual to reach) ↦ (g ↦ T₂⁻¹g)
LinearSolver = Callable[[Sequence[Block], Sequence[Array], Array, Array], Callable[[Array], Array]]


class Iterate(NamedTuple):
    """All the variables, or a change in them. The first block is the data."""

    beta: Float[Array, " n"]
    theta: Coordinates
    r: list[Array]
    duals: list[Duals]


def factored(blocks: Sequence[Block], curvatures: Sequence[Array], shift: Array) -> Array:
    """The Cholesky factor of T₂."""
    t2 = reduce(jnp.add, [b.design.gram(d) for b, d in zip(blocks, curvatures, strict=True)])
    return factor(with_diagonal(t2, shift * jnp.diag(t2)))


def cholesky(
    blocks: Sequence[Block], curvatures: Sequence[Array], shift: Array, accuracy: Array
) -> Callable[[Array], Array]:
    lower = factored(blocks, curvatures, shift)
    return lambda g: solve_factored(lower, g)


def data_form(shape: Shape, theta: Coordinates, order: int) -> tuple[Form, Any, Any]:
    """The data's conjugate form at θ, with its derivatives up to `order`."""
    form = lambda t: shape.penalty(t)._conjugate()
    p = range(shape.size if order else 0)
    pick = lambda tree, *index: unpack(jax.tree.map(lambda x: x[..., *index], tree))
    first = jax.jacfwd(form)(theta) if p else None
    second = jax.jacfwd(jax.jacfwd(form))(theta) if p and order > 1 else None
    bends = [[pick(second, i, j) for j in p] for i in p] if second else []
    return unpack(form(theta)), [pick(first, i) for i in p], bends


def errors_at(
    shape: Shape, blocks: Sequence[Block], z: Iterate, order: int = 1
) -> list[Conditions]:
    forms: list[Any] = [
        data_form(shape, z.theta, order)[:2],
        *((block.form, []) for block in blocks[1:]),
    ]
    return [
        conditions(f[0], f[1], duals, r) for f, duals, r in zip(forms, z.duals, z.r, strict=True)
    ]


class System(NamedTuple):
    """The Newton system at one iterate, factored."""

    blocks: Sequence[Block]
    rows: list[Linearised]
    solve_t2: Callable[[Array], Array]
    theta: Coordinates

    def direction(self, errors: Sequence[Conditions] | None, dtheta: Any = None) -> Iterate:
        """The change that cancels `errors`, and the gradient in β, while θ changes by `dtheta`."""
        parts = [
            (block, rows, errors[k] if errors else None, None if k else dtheta)
            for k, (block, rows) in enumerate(zip(self.blocks, self.rows, strict=True))
        ]
        pull: Any = 0
        for block, rows, error, moved in parts:
            if error is not None or moved is not None:
                slope = rows.slope_change(rows.respond(error, None, moved), moved)
                pull += block.design.rmv(block.weight * (slope + (error.slope if error else 0)))
        dbeta = self.solve_t2(pull)
        dr = [-block.design.mv(dbeta) for block in self.blocks]
        duals = [
            rows.respond(e, r, moved) for (_, rows, e, moved), r in zip(parts, dr, strict=True)
        ]
        return Iterate(dbeta, jnp.zeros_like(self.theta) if dtheta is None else dtheta, dr, duals)

    def shape_gradient_change(self, change: Iterate) -> Coordinates:
        rows = self.rows[0].shape_slope_change(change.duals[0], change.r[0], change.theta)
        return jnp.array([row @ self.blocks[0].weight for row in rows])

    def t3(self, cost_hessian: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Iterate]:
        """T₃, and how all else follows each coordinate of θ (stacked along the first axis)."""

        def column(dtheta: Coordinates) -> tuple[Array, Iterate]:
            change = self.direction(None, dtheta)
            return self.shape_gradient_change(change), change

        columns, follow = jax.vmap(column)(jnp.eye(len(self.theta), dtype=self.theta.dtype))
        return cost_hessian + (columns + columns.T) / 2, follow


def build(
    shape: Shape,
    blocks: Sequence[Block],
    z: Iterate,
    linear_solver: LinearSolver,
    shift: Array,
    accuracy: Array,
) -> System:
    forms: list[Any] = [
        data_form(shape, z.theta, 2),
        *((block.form, [], []) for block in blocks[1:]),
    ]
    rows = [
        linearise(f[0], f[1], f[2], duals, r)
        for f, duals, r in zip(forms, z.duals, z.r, strict=True)
    ]
    curvatures = [
        block.weight * row.slope_change(row.respond(None, 1.0))
        for block, row in zip(blocks, rows, strict=True)
    ]
    return System(blocks, rows, linear_solver(blocks, curvatures, shift, accuracy), z.theta)
