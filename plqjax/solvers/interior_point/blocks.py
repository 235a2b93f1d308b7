"""The problem as blocks of rows, each row a PLQ function of its residual offset − design @ β.

The data are one block, and so is each term of the regularizer. So are bounds and constraints:
r ≤ 0 is the supremum of u·r over u ≥ 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...penalties.base import Term
from ...penalties.conjugate import box_form
from ...problem.design import Dense, Design, Explicit, matmul
from ...problem.standard import Problem
from .rows import Duals, Form, dot, unpack


class Block(NamedTuple):
    design: Design
    offset: Float[Array, " rows"]
    weight: Float[Array, " rows"]
    form: Any  # unpacked; None for the data, whose form depends on θ
    hard: bool = False  # bounds or constraints


def blocks_of(problem: Problem) -> list[Block]:
    limits, origin, basis = problem.restrictions, problem.origin, problem.basis
    blocks = [Block(problem.design, problem.y, problem.weight, None)]
    if limits.regularizer is not None:
        blocks += [_regularizer(problem, term) for term in limits.regularizer._terms()]
    if limits.bounds is not None:
        lower, upper = limits.bounds
        blocks.append(_inequalities(problem, basis, lower - origin))
        blocks.append(
            _inequalities(problem, basis.scale_rows(-jnp.ones_like(origin)), origin - upper)
        )
    if limits.constraints is not None:
        R, h = limits.constraints
        rows = Dense(-jax.vmap(basis.rmv, out_axes=1)(R))
        blocks.append(_inequalities(problem, rows, matmul(R, origin) - h))
    return blocks


def _normalised(
    problem: Problem, rows: Explicit, offset: Array, live: Array
) -> tuple[Explicit, Array, Array, Array]:
    """Rows of length 1, their offsets and weights, and their former lengths. Dead rows vanish."""
    length = rows.row_norms()
    live &= length > 0
    length = jnp.where(live, length, 1)
    # On the central path a row's share of the duality gap is its weight. This one lies between a
    # data row's, which centres the block poorly, and an equal share, which blurs exact zeros.
    weight = (problem.design.shape[0] * len(offset)) ** -0.5 * live.astype(offset.dtype)
    rows = rows.scale_rows(jnp.where(live, 1 / length, 0))
    return rows, jnp.where(live, offset / length, -1), weight, length


def _regularizer(problem: Problem, term: Term) -> Block:
    strength, gain = (jnp.broadcast_to(a, problem.origin.shape) for a in term[:2])
    rows, offset = problem.basis.scale_rows(-gain), gain * problem.origin + term.shift
    rows, offset, weight, length = _normalised(problem, rows, offset, strength > 0)
    live = weight > 0
    factor = jnp.where(live, strength / (problem.count * jnp.where(live, weight, 1)), 1)
    form = term.penalty._conjugate()
    per_row = jax.vmap(lambda a, b: form.stretched(1 / a).times(b), out_axes=-1)(length, factor)
    return Block(rows, offset, weight, unpack(per_row))


def _inequalities(problem: Problem, rows: Explicit, offset: Array) -> Block:
    rows, offset, weight, _ = _normalised(problem, rows, offset, offset > -np.inf)
    return Block(rows, offset, weight, unpack(box_form(offset.dtype, (1, 0, 0, 0, None))), True)


def centred_start(form: Form, r: Array, mu: Array, slope: Array, spread: float) -> Duals:
    """Slacks and multipliers that suit the residuals, with d∘q between μ and `spread` times μ.

    A wide spread leaves u at 0 for all but outliers. `slope` is a typical ρ′.
    """
    pull = [B * r - b for B, b in zip(form.B, form.b, strict=True)]
    widest = jnp.max(jnp.array(list(form.c)), axis=0) if len(form.c) else slope
    d, q, pushes = [], [], []
    for j, c in enumerate(form.c):
        normal = [row[j] for row in form.C]
        length = jnp.maximum(dot(normal, normal), 1e-30)
        bend = dot(normal, [dot(row, normal) for row in form.M]) / length
        # How hard the face must push to hold u back, if u moved straight towards it from 0.
        push = jnp.maximum(dot(normal, pull) - bend * jnp.maximum(c, 0), 0) / length
        room = jnp.where(c > 0, c, jnp.where(widest > 0, widest, slope))
        q.append(push + mu / room)
        d.append(jnp.minimum(spread * mu / q[-1], room))
        pushes.append(jnp.where(push > 0, (c - d[-1]) / length, 0))
    u = [dot(row, pushes, jnp.zeros_like(r)) for row in form.C]
    return Duals(u, d, q)
