"""Where to start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.precision import Scalar
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates
from ..penalties.prox import bisect
from ..penalties.taylor import Jet
from ..penalties.varying import VaryingFamily
from ..problem.problem import Problem
from ..problem.task import Vector
from ..runtime.control import select
from ..runtime.stages import stage

# A scale is sought from e times its floor to e⁵ times the largest residual, to a few parts in 1000.
_ABOVE_FLOOR, _ABOVE_LARGEST, _HALVINGS = 1, 5, 14


class Point(NamedTuple):
    beta: Vector
    theta: Coordinates


def with_matched_scale(problem: Problem, r: Float[Array, " m"], theta: Coordinates) -> Coordinates:
    """θ with its scales set to the one value at which the likelihood of `r` is stationary."""
    family, scales = problem.family, problem.family.scales
    if not family.has_free_scale:
        return theta
    if isinstance(family, VaryingFamily):
        r, plain = r / family.relative_scale(theta), problem._replace(family=family.row)
        return family.recentred(theta, with_matched_scale(plain, r, family.typical(theta)))
    values = family.values(theta)

    def slope(log_scale: Scalar) -> Scalar:
        rows = lambda t: ops.value(family.filled(jnp.where(scales > 0, jnp.exp(t), values)), r)
        return 1 + problem.mean(ops.derivative(rows)(log_scale))

    low = jnp.log(family.floor) + _ABOVE_FLOOR
    high = jnp.maximum(jnp.log(jnp.max(abs(r))) + _ABOVE_LARGEST, low)
    return jnp.where(scales > 0, bisect(slope, low, high, _HALVINGS)[1], theta)


def objective_at(problem: Problem, r: Float[Array, " m"], theta: Coordinates) -> Scalar:
    """Without any regularizer."""
    jet = Jet.at(problem.family, theta)
    return problem.loss(jet.penalty, r) + problem.shape_cost(jet).value


def best_start(problem: Problem) -> Point:
    """Least squares, with the usual shape that suits its residuals best."""
    if isinstance(family := problem.family, VaryingFamily):
        beta, eta = best_start(problem._replace(family=family.row))
        return Point(beta, family.everywhere(eta))
    shapes, beta = problem.family.usual(), jnp.zeros_like(problem.origin)
    if len(shapes) == 1:
        return Point(beta, with_matched_scale(problem, problem.y, shapes[0]))

    def score(theta: Coordinates) -> tuple[Coordinates, Scalar]:
        theta = with_matched_scale(problem, problem.y, theta)
        return theta, objective_at(problem, problem.y, theta)

    thetas, scores = jax.lax.map(score, shapes)
    return Point(beta, thetas[jnp.argmin(jnp.where(jnp.isnan(scores), np.inf, scores))])


@stage
def warm_start(problem: Problem, unit: Scalar, coef: Vector, penalty: Penalty | None) -> Point:
    """The user's `init` in the standard form, whose residuals are in `unit`s."""
    family, beta = problem.family, problem.coordinates(coef)
    if penalty is None:
        theta = with_matched_scale(problem, problem.residual(beta), family.usual()[0])
    else:
        theta = family.coordinates(ops.rescaled(penalty, 1 / unit))
    # The result of a refused problem is NaN, and must not spoil the next one.
    usable = jnp.isfinite(beta).all() & jnp.isfinite(theta).all()
    return select(usable, Point(beta, theta), Point(jnp.zeros_like(beta), family.usual()[0]))
