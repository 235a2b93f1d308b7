"""A start that outliers cannot capture, for penalties that may not be convex.

Descents from least squares can end in the valley that rows of high leverage dig. As in the fast-S
algorithm, fits to a few rows at a time are improved by reweighting, and the best is kept.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.control import select
from ..core.precision import Scalar, epsilon
from ..linalg.cholesky import factor, gram_rounding, solve_factored, with_diagonal
from ..model.problem import Problem
from ..model.task import Vector
from ..penalties import ops
from ..solvers.starts import Point

# With a fifth of the rows bad, 48 subsets include a clean one 99% of the time up to 7 columns.
_MOST_SUBSETS = 48
_ROWS_PER_COLUMN = 1.5  # in a subset, on average
_OPERATIONS = 5e6  # for one step of all subsets: with many columns hardly any is clean anyway
_STEPS = 5
_FAINT = 1e-4  # the weight of all rows outside a subset, which settles what it leaves open
_FAR = 100  # the residual at which tails are compared


def resistant_start(problem: Problem) -> Point:
    """The best of the candidates, with the heaviest-tailed of the family's usual shapes."""
    family, design, weight, dtype = problem.family, problem.design, problem.weight, problem.dtype
    (rows, columns), shapes = problem.extent, family.starts()
    tails = lambda theta: ops.value(family.penalty(theta), jnp.array([-_FAR, _FAR], dtype)).sum()
    theta = shapes[jnp.argmin(jax.vmap(tails)(shapes))]
    penalty, scaled, unmasked = family.penalty(theta), family.has_free_scale, _low_leverage(problem)

    def reweight(_: int, carry: tuple[Vector, Array, Scalar]) -> tuple[Vector, Array, Scalar]:
        beta, weights, scale = carry
        gram = design.gram(weights)
        lower = factor(with_diagonal(gram, gram_rounding(gram) * jnp.max(jnp.diag(gram))))
        beta = solve_factored(lower, design.rmv(weights * problem.y))
        size = abs(r := problem.residual(beta)) + epsilon(dtype)
        if scaled:
            scale = jnp.where(scale > 0, scale, jnp.exp(problem.mean(jnp.log(size))))
        z = jnp.where(r < 0, -size, size) / scale
        slope = ops.slope(penalty, z)
        # This is the EM algorithm's step in the scale.
        scale *= jnp.sqrt(problem.mean(slope * z)) if scaled else 1
        return beta, weight * slope / z, scale

    def candidate(number: Array, best: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        draws = jax.random.uniform(
            jax.random.fold_in(jax.random.key(0), number), weight.shape, dtype
        )
        subset = (draws < _ROWS_PER_COLUMN * columns * weight).astype(dtype) / columns
        weights = jnp.where(number == 0, unmasked, subset) + _FAINT * weight
        start = best[0], weights, jnp.array(0 if scaled else 1, dtype)
        beta, _, scale = jax.lax.fori_loop(0, _STEPS, reweight, start)
        score = problem.loss(penalty, problem.residual(beta) / scale) + jnp.log(scale)
        return select(score < best[1], (beta, score), best)

    subsets = jnp.minimum(_OPERATIONS / (rows * columns**2), _MOST_SUBSETS).astype("int32")
    count = jnp.where(rows > columns, 1 + subsets, 0)
    least_squares = jnp.zeros_like(problem.origin), jnp.array(np.inf, dtype)
    return Point(jax.lax.fori_loop(jnp.int32(0), count, candidate, least_squares)[0], theta)


def _low_leverage(problem: Problem) -> Float[Array, " m"]:
    """The weights of the rows whose leverage is at most the mean."""
    n, weight = problem.design.shape[1], problem.weight
    column = lambda j: problem.design.mv(jax.nn.one_hot(j, n, dtype=weight.dtype))
    leverage = jax.lax.fori_loop(0, n, lambda j, total: total + column(j) ** 2, 0 * weight)
    return jnp.where(leverage <= problem.mean(leverage), weight, 0)
