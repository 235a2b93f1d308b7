"""The optimality conditions of a `Lasso`, for coefficients x and slopes u in their intervals.

rows      r − M·u is 0, or points out of the interval at the end that u is on
columns   Aᵀu − l2·x is l1·sign(x), or at most l1 in size where x is 0
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import TINY, ByRow, Scalar, epsilon, sliver
from ..problem.certificate import OUTLIER
from ..problem.task import Vector
from .objective import Lasso

_ROUNDINGS = 4  # in a sum of products, relative to its terms


class Pair(NamedTuple):
    """Coefficients and slopes, with their products."""

    x: Vector
    u: ByRow
    r: ByRow  # y − A x
    correlation: Vector  # Aᵀu

    @classmethod
    def of(cls, lasso: Lasso, x: Vector, u: ByRow) -> "Pair":
        return cls(x, u, lasso.y - lasso.design.mv(x), lasso.design.rmv(u))


def objective_size(lasso: Lasso, x: Vector, r: ByRow) -> Scalar:
    """About the objective, but no outlier counts for so much that it could loosen a test."""
    capped = jnp.clip(r, -OUTLIER * lasso.root, OUTLIER * lasso.root)
    return lasso.slope(capped) @ capped + lasso.cost(x) + TINY


def violation(lasso: Lasso, pair: Pair) -> Scalar:
    """The largest relative violation of the conditions, beyond rounding.

    Each column's counts beside its l1, or beside the length of u if that is less. With no l1 it
    counts beside a sliver of that length, since the columns are not orthogonal. All of them
    together, and the rows', count by what they can add to the objective.
    """
    (x, u, r, correlation), rounding = pair, _ROUNDINGS * epsilon(pair.x.dtype)
    length = jnp.linalg.norm(u)
    force = correlation - lasso.l2 * x
    columns = jnp.where(x == 0, abs(force) - lasso.l1, abs(force - lasso.l1 * jnp.sign(x)))
    columns = jnp.maximum(columns - rounding * length, 0)
    beside = jnp.where(lasso.l1 > 0, jnp.minimum(lasso.l1, length), sliver(x.dtype) * length)

    error = rounding * (abs(lasso.y) + lasso.root * jnp.sum(abs(x)))
    rest = r - lasso.M * u
    rest = jnp.where(jnp.where(rest > 0, u >= lasso.high, u <= lasso.low), 0, rest)
    rows = jnp.maximum(abs(rest) - error, 0) @ (abs(lasso.slope(r) - u) + lasso.root * length)

    gap = (rows + columns @ abs(x)) / objective_size(lasso, x, r)
    worst = jnp.maximum(jnp.max(columns / (beside + TINY)), gap)
    # An objective of 0 is the least that there can be, whatever the slopes.
    exact = jnp.all(abs(r) <= error) & (lasso.cost(x) == 0)
    sound = jnp.isfinite(gap) & jnp.isfinite(jnp.sum(correlation))
    return jnp.where(sound, jnp.where(exact, 0, worst), np.inf)


class Candidate(NamedTuple):
    pair: Pair
    optimality: Array

    @classmethod
    def of(cls, lasso: Lasso, x: Vector, u: ByRow) -> "Candidate":
        pair = Pair.of(lasso, x, u)
        return cls(pair, violation(lasso, pair))
