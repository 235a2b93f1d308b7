"""How many dimensions each prior has, which is how often its normalizer counts.

Independent rows count once each. Gaussian priors whose rows depend on each other share the rank of
their precision matrix S, and the share of each is the sum of its rows' leverages in S.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import Scalar, epsilon
from ..linalg.normal import least_ridge, normal_diagonal, normal_matrix
from ..penalties import ops
from ..runtime.control import Flag
from .posterior import Posterior

_RIDGE_POWER = 0.7  # of the least ridge: it must be far above rounding, and below any eigenvalue
_WHOLE = 0.25  # a prior that lacks less than this of its dimensions has them all


def dimensions(posterior: Posterior, precisions: list[Array]) -> list[Scalar]:
    """Those of each prior, whose rows have these precisions."""
    priors, designs = posterior.terms[1:], posterior.designs[1:]
    if posterior.independent:
        return [jnp.sum(term.weight) for term in priors]
    weights = [term.weight * x for term, x in zip(priors, precisions, strict=True)]
    diagonal = normal_diagonal(designs, weights)
    share = least_ridge(designs[0], epsilon(diagonal.dtype)) ** _RIDGE_POWER
    normal = normal_matrix(designs, weights, jnp.where(diagonal > 0, share * diagonal, 1))
    found = [w @ v for w, v in zip(weights, normal.variances(designs), strict=True)]
    return [jnp.round(found[0])] if len(found) == 1 else found


def is_known(posterior: Posterior) -> Flag | np.bool_:
    """Whether the priors' normalizer is known as a function of what they leave out."""
    priors, penalties = posterior.terms[1:], posterior.penalties[1:]
    gaussian = list(map(ops.is_quadratic, penalties))
    if posterior.independent or all(gaussian) or not any(map(ops.missing, penalties)):
        return np.True_
    pairs = zip(priors, posterior.designs[1:], strict=True)
    even = [jnp.where(t.weight > 0, 1 / (t.weight * D.row_norms() ** 2), 0) for t, D in pairs]
    counts = zip(priors, dimensions(posterior, even), strict=True)
    # A prior whose rows are independent of all others has a normalizer to itself.
    apart = jnp.array([jnp.sum(term.weight > 0, dtype=x.dtype) - x < _WHOLE for term, x in counts])
    estimated = np.array([bool(ops.missing(penalty)) for penalty in penalties])
    return jnp.all(apart | ~estimated) | jnp.all(apart | np.array(gaussian))
