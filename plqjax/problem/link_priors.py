"""What the criterion adds where parameters vary, which keeps a scale from collapsing."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import Scalar
from ..linalg.cholesky import factor, triangular_inverse, with_relative_shift
from ..linalg.design import Dense, Design
from ..linalg.least_squares import leverages
from ..penalties.varying import Link, LinkPrior, VaryingFamily
from .task import Task

# The prior's standard deviation, on the scale of the link, for each column's worth of variation.
PRIOR_DEVIATION = 1.5


def with_priors(
    family: VaryingFamily, task: Task, design: Design | None, total: Scalar
) -> VaryingFamily:
    """The family with what the marginal criterion and any priors add, where parameters vary.

    Each row's log scale counts for one less its leverage, as in restricted maximum likelihood. The
    criterion already allows for the mean leverage, so only the departures from that are added.
    """
    if not task.marginal:
        return family
    weight, priors = family.weight, list(family.priors)
    for j, link in enumerate(family.links):
        if link is None:
            continue
        prior = link_prior(link, weight, total)
        prior = prior if task.robust else jax.tree.map(jnp.zeros_like, prior)
        if j == family.factor and isinstance(design, Dense) and not task.restrictions:
            leverage = _leverages(design, weight)
            excess = (leverage - jnp.sum(leverage) * weight) / total
            prior = prior._replace(gradient=prior.gradient - link.design.rmv(excess))
        priors[j] = prior
    return dataclasses.replace(family, priors=tuple(priors))


def link_prior(link: Link, weight: Float[Array, " m"], total: Scalar) -> LinkPrior:
    """A normal prior on each row's departure from the mean, counted by the row's leverage.

    So a coefficient that rests on one row is held as firmly as one that rests on many. A collapse
    gains likelihood in proportion to its depth, and costs in proportion to the square.
    """
    precision = _leverages(link.design, weight) / (total * PRIOR_DEVIATION**2)
    centred = Dense(link.design.columns - link.design.rmv(weight)[:, None])
    offset = link.offset - weight @ link.offset
    return LinkPrior(centred.rmv(precision * offset), centred.gram(precision, signed=True))


def _leverages(design: Dense, weight: Float[Array, " m"]) -> Float[Array, " m"]:
    """Those of whole rows in least squares. They can be differentiated at a weight of 0."""
    lower = factor(with_relative_shift(design.gram(weight, signed=True), 0.0))
    return weight * leverages(design, triangular_inverse(lower))
