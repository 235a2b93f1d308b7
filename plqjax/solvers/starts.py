"""Where to start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..penalties.prox import bisect
from ..penalties.shape import Coordinates
from ..problem.standard import Problem


class Point(NamedTuple):
    beta: Float[Array, " n"]
    theta: Coordinates


def with_matched_scale(problem: Problem, r: Float[Array, " m"], theta: Coordinates) -> Coordinates:
    """θ with its scales set to the one value at which the likelihood of `r` is stationary."""
    scales = problem.shape.scales
    if not scales.any():
        return theta
    at = lambda log_scale: theta * (1 - scales) + log_scale * scales

    def slope(log_scale: Array) -> Array:
        loss = lambda t: problem.loss(r, at(t))
        return 1 + jax.jvp(loss, (log_scale,), (jnp.ones_like(log_scale),))[1]

    low = jnp.log(problem.shape.floor) + 1
    high = jnp.maximum(jnp.log(jnp.max(abs(r))) + 5, low)
    return at(bisect(slope, low, high, 14)[1])


def start_at(problem: Problem, theta: Coordinates) -> Point:
    """Least squares, with this shape."""
    beta = jnp.zeros(problem.design.shape[1], theta.dtype)
    return Point(beta, with_matched_scale(problem, problem.y, theta))


def best_start(problem: Problem) -> Point:
    """Least squares, with the usual shape that suits its residuals best."""
    shapes = problem.shape.starts()
    if len(shapes) == 1:
        return start_at(problem, shapes[0])

    def score(theta: Coordinates) -> tuple[Point, Array]:
        start = start_at(problem, theta)
        return start, problem.loss(problem.y, start.theta) + problem.shape_cost(start.theta)

    starts, scores = jax.lax.map(score, shapes)
    best = jnp.argmin(jnp.where(jnp.isnan(scores), np.inf, scores))
    return Point(starts.beta[0], starts.theta[best])
