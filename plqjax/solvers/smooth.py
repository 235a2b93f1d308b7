"""The optimality test in the coefficients that the solvers for smooth penalties share."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..precision import epsilon
from ..problem.standard import Problem


def reweighted_curvature(problem: Problem, r: Array, slope: Array) -> Float[Array, ""]:
    """A typical ρ′(r)/r, which unlike ρ″ stays moderate as a penalty nears a kink."""
    return problem.mean(slope**2) / (problem.mean(abs(slope * r)) + 1e-30)


def capped(problem: Problem, r: Array, slope: Array, bend: Array) -> Float[Array, ""]:
    """The mean |ρ″|, capped. Near a kink, allowing for all its rounding would pass any point."""
    most = reweighted_curvature(problem, r, slope) / epsilon(r.dtype) ** 0.5
    return jnp.minimum(problem.mean(abs(bend)), most)


def score_size(
    problem: Problem, beta: Array, slope: Float[Array, "m"], steepness: Array, tol: float
) -> Float[Array, ""]:
    """What to divide the gradient Qᵀ(w∘ρ′) by, to compare it with `tol`, given the mean |ρ″|.

    It is the root mean square of ρ′, so the ratio is the cosine between the slopes and a column.
    Added to it is the size at which rounding the residuals would alone move the gradient by `tol`;
    that matters when the fit is nearly exact.
    """
    rounding = 4 * epsilon(slope.dtype) * (1 + jnp.linalg.norm(beta)) * steepness
    return jnp.sqrt(problem.mean(slope**2)) + rounding / max(tol, 1e-12) + 1e-30
