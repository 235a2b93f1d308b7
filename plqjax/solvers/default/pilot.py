"""A rough and resistant estimate of a scale that varies, by which to standardise the rows.

It takes scoring steps under Student's t. At fixed residuals that likelihood is convex in the
logarithm of the scale, and no row has more than a bounded influence on it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.cholesky import factor, solve_factored, with_relative_shift
from ...linalg.least_squares import least_squares
from ...penalties.coordinates import Coordinates
from ...penalties.varying import as_varying
from ...problem.centring import typical
from ...problem.link_priors import link_prior
from ...problem.problem import Problem
from ...problem.task import Vector

_NU, _STEPS = 4, 25
_CURVATURE = 1.5  # in the log scale: above the information, 2ν/(ν + 3), so that steps are short
_RIDGE = 1e-6  # a sample may lack a rare level
_FURTHEST = 1e6  # standardised residuals are cut off here, so that their squares cannot overflow


def pilot_scale(problem: Problem, beta: Vector, refit: bool) -> tuple[Vector, Coordinates]:
    """Coefficients, which move from `beta` only if `refit`, and a usual θ that has the scale."""
    family, weight = as_varying(problem.family), problem.weight
    link, place = family.of_factor
    prior = link_prior(link, weight, problem.total_weight)
    lower = factor(
        with_relative_shift(_CURVATURE * link.design.gram(weight) + prior.hessian, _RIDGE)
    )

    def step(_: int, point: tuple[Vector, Array]) -> tuple[Vector, Array]:
        beta, theta = point
        r = problem.residual(beta)
        inverse = jnp.exp(-jnp.maximum(link(theta), jnp.log(family.floor)))
        square = jnp.minimum(abs(r) * inverse, _FURTHEST) ** 2
        discount = (_NU + 1) / (_NU + square)
        score = link.design.rmv(weight * (discount * square - 1))
        theta += solve_factored(lower, score - prior.gradient - prior.hessian @ theta)
        if refit:
            beta += least_squares(problem.design, weight * discount * inverse**2, r)
        return beta, theta

    size = typical(problem.residual(beta), weight, problem.extent[0]) + family.floor
    beta, theta = jax.lax.fori_loop(0, _STEPS, step, (beta, jnp.log(size) * link.constant))
    sound = jnp.isfinite(theta).all()
    return beta, family.usual()[0].at[place].set(jnp.where(sound, theta, 0))
