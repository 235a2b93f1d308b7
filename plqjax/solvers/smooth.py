"""The optimality test in the coefficients that the solvers for smooth penalties share."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..precision import epsilon
from ..problem.standard import Problem


def score_size(
    problem: Problem, beta: Array, slope: Float[Array, "m"], bend: Float[Array, "m"], tol: float
) -> Float[Array, ""]:
    """What to divide the gradient Qᵀ(w∘ρ′) by, to compare it with `tol`.

    It is the root mean square of ρ′, so the ratio is the cosine between the slopes and a column.
    Added to it is the size at which rounding the residuals would alone move the gradient by `tol`;
    that matters when the fit is nearly exact.
    """
    rounding = 4 * epsilon(slope.dtype) * (1 + jnp.linalg.norm(beta)) * problem.mean(abs(bend))
    return jnp.sqrt(problem.mean(slope**2)) + rounding / max(tol, 1e-12) + 1e-30
