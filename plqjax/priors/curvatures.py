"""Positive curvatures for penalties whose own may be 0, infinite or negative."""

import jax.numpy as jnp
from jaxtyping import Array

from ..core.precision import TINY, Scalar
from ..penalties import ops
from ..problem.terms import Term
from ..solvers.primal import row_derivatives
from .posterior import Posterior
from .sites import site_of


def is_convex(term: Term) -> bool:
    return term.penalty is None or ops.is_plq(term.penalty)


def reweighting(term: Term, r: Array) -> Array:
    """ρ′(r)/r, as in reweighted least squares."""
    assert term.penalty is not None
    return jnp.add(*row_derivatives(term.penalty, r)[1:])


def usual_curvatures(posterior: Posterior, r: Array) -> tuple[list[Scalar], Scalar]:
    """For each term, that of a parabola through its penalty where a row costs what a datum does.

    Also that cost. `r` holds the data's residuals.
    """
    (loss, *priors), data = posterior.penalties, posterior.data
    size = jnp.maximum(posterior.size_of(r), posterior.least_size())
    if not ops.is_peaked(loss):  # inside a flat bottom there is no slope to go by
        size += jnp.max(abs(jnp.array([0 * size, *ops.breakpoints(loss)])))
    curvatures = [site_of(loss, 0 * size, size**2).precision]
    level = curvatures[0] * size**2
    for term, penalty in zip(posterior.terms[1:], priors, strict=False):
        stretch = 1 if ops.is_smooth(penalty) else level / (jnp.max(term.weight) + TINY)
        curvatures.append(1 / (penalty.scale**2 * stretch))
    diagonal = jnp.mean(data.design.gram_diagonal(data.weight)) * curvatures[0]
    limits = posterior.designs[len(curvatures) :]
    return curvatures + [diagonal / (jnp.max(x.row_norms()) ** 2 + TINY) for x in limits], level
