"""A start that outliers cannot capture, for penalties that may not be convex.

Descents from least squares can end in the valley that rows of high leverage dig. As in the fast-S
algorithm, fits to a few rows at a time are improved by reweighting, and the best is kept.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...penalties.prox import derivative
from ...precision import epsilon
from ...problem.design import factor, solve_factored, with_diagonal
from ...problem.standard import Problem
from ..starts import Point

# With a fifth of the rows bad, 48 subsets include a clean one 99% of the time up to 7 columns.
_MOST_SUBSETS = 48
_OPERATIONS = 5e6  # for one step of all subsets: with many columns hardly any is clean anyway
_STEPS = 5
_FAINT = 1e-4  # the weight of all rows outside a subset, which settles what it leaves open


def resistant_start(problem: Problem) -> Point:
    """The best of the candidates, with the heaviest-tailed of the family's usual shapes."""
    shape, design, weight = problem.shape, problem.design, problem.weight
    (m, n), dtype, eps = design.shape, weight.dtype, epsilon(weight.dtype)
    shapes = shape.tour()
    far = jnp.array([-100, 100], dtype)
    theta = shapes[jnp.argmin(jax.vmap(lambda t: shape.penalty(t)._value(far).sum())(shapes))]
    penalty, scaled = shape.penalty(theta), bool(shape.scales.any())
    unmasked = _low_leverage(problem)

    def candidate(number: Array) -> tuple[Array, Array]:
        draws = jax.random.uniform(jax.random.fold_in(jax.random.key(0), number), (m,), dtype)
        subset = (draws < 1.5 * n * weight).astype(dtype) / n
        rows = jnp.where(number == 0, unmasked, subset) + _FAINT * weight

        def reweight(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            beta, rows, scale = carry
            gram = design.gram(rows)
            lower = factor(with_diagonal(gram, 16 * n * eps * jnp.max(jnp.diag(gram))))
            beta = solve_factored(lower, design.rmv(rows * problem.y))
            size = abs(r := problem.residual(beta)) + eps
            if scaled:
                scale = jnp.where(scale > 0, scale, jnp.exp(problem.mean(jnp.log(size))))
            z = jnp.where(r < 0, -size, size) / scale
            slope = derivative(penalty._value)(z)
            # This is the EM algorithm's step in the scale.
            scale *= jnp.sqrt(problem.mean(slope * z)) if scaled else 1
            return beta, weight * slope / z, scale

        start = jnp.zeros(n, dtype), rows, jnp.array(0 if scaled else 1, dtype)
        beta, _, scale = jax.lax.fori_loop(0, _STEPS, reweight, start)
        return beta, problem.loss(problem.residual(beta) / scale, theta) + jnp.log(scale)

    count = 1 + int(min(_OPERATIONS / (m * n * n), _MOST_SUBSETS))
    betas, scores = jax.lax.map(candidate, jnp.arange(count, dtype="int32"))
    return Point(betas[jnp.argmin(jnp.where(jnp.isnan(scores), np.inf, scores))], theta)


def _low_leverage(problem: Problem) -> Float[Array, " m"]:
    """The weights of the rows whose leverage is at most the mean."""
    n, weight = problem.design.shape[1], problem.weight
    column = lambda j: problem.design.mv(jax.nn.one_hot(j, n, dtype=weight.dtype))
    leverage = jax.lax.fori_loop(0, n, lambda j, total: total + column(j) ** 2, 0 * weight)
    return jnp.where(leverage <= problem.mean(leverage), weight, 0)
