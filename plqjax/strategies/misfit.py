"""Whether one line, with one noise for all rows, describes the rows that are kept.

Where it does not, a loss that discounts its tails follows one part of the data and gives up on the
rest. So, as in Hausman's test, the efficient fit is compared with one that assumes less.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.control import Flag
from ..core.precision import TINY, Scalar
from ..core.stages import stage
from ..linalg.least_squares import least_squares
from ..model.centring import median
from ..model.task import Vector
from .outliers import Case, Tails

_KNEE, _STEPS = 0.6, 10  # of the Huber fit to compare with, in mean absolute residuals
_CLEAR = 3  # standard deviations
_LEAST_GAIN = 0.01  # in absolute error: less is no reason to give up the efficient fit
_SMOOTHING = 0.01  # of |r| near 0, in seeking a median, in mean absolute residuals


@stage
def is_misfit(case: Case, tails: Tails) -> Flag:
    problem = case.problem
    weight = jnp.where(tails.outliers(problem, case.diagnostics), 0, problem.weight)
    weight /= jnp.sum(weight)

    def huber_step(_: int, beta: Vector) -> Vector:
        r = problem.residual(beta)
        knee = _KNEE * (weight @ abs(r)) + TINY
        return beta + least_squares(problem.design, weight * knee / jnp.maximum(abs(r), knee), r)

    def absolute_error(r: Array) -> Scalar:
        """About the median, to which Weiszfeld's steps come near enough."""

        def step(_: int, centre: Scalar) -> Scalar:
            size = abs(r - centre)
            share = weight / (size + _SMOOTHING * (weight @ size) + TINY)
            return share @ r / jnp.sum(share)

        centre = jax.lax.fori_loop(0, _STEPS, step, median(r, weight, problem.extent[0]))
        return weight @ abs(r - centre)

    betas = jnp.stack([tails.beta, jax.lax.fori_loop(0, _STEPS, huber_step, tails.beta)])
    efficient, other = jax.vmap(lambda beta: absolute_error(problem.residual(beta)))(betas)
    # By chance, least absolute deviations gain about χ²ₙ/2m, or less.
    n = problem.extent[1]
    chance = (n + _CLEAR * jnp.sqrt(2 * n)) / (2 * problem.total_weight)
    return other < (1 - jnp.maximum(chance, _LEAST_GAIN)) * efficient
