"""A Gaussian that stands for a posterior, and the first one to try."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.precision import ByRow, Scalar, epsilon
from ..core.status import Limit
from ..penalties import Penalty, ops
from ..problem.centring import QUARTILE
from ..problem.task import Vector
from ..problem.terms import Term
from ..runtime.control import Flag
from ..solvers.driver import Run
from .posterior import Posterior
from .sites import Site, site_of

_THROUGH = 0.75  # degrees of freedom for each observation


class Approximation(NamedTuple):
    beta: Vector
    sites: list[Site]
    penalties: list[Penalty]  # that those stand for, with every parameter filled in
    leverage: ByRow  # of one observation in each of the data's rows
    limit: Int[Array, ""]
    optimality: Scalar
    run: Run

    def rescaled(self, factor: Scalar) -> "Approximation":
        return self._replace(
            beta=self.beta * factor,
            sites=[site.stretched(factor) for site in self.sites],
            penalties=[ops.rescaled(penalty, factor) for penalty in self.penalties],
        )

    def runs_through(self, weights: ByRow) -> Flag:
        """Whether the fit keeps most of the data's noise, and so has no measure of it."""
        return weights @ self.leverage > _THROUGH * jnp.sum(weights)

    def studentised(self, r: ByRow) -> ByRow:
        """The data's residuals, enlarged to what they would be about the true coefficients."""
        return r / jnp.sqrt(jnp.maximum(1 - self.leverage, epsilon(r.dtype)))


def first_approximation(
    posterior: Posterior, guess: ByRow, size: Scalar, strength: Scalar | float
) -> Approximation:
    """For noise that is roughly `guess`, and priors that are `strength` times as stiff as data."""
    size = jnp.maximum(size / QUARTILE, posterior.least_size())
    sites: list[Site] = []
    penalties: list[Penalty] = []
    for term, family in zip(posterior.terms, posterior.families(), strict=True):
        if sites:
            data = _log_stiffness(posterior.data, sites[0].precision)
            size, guess = jnp.exp((_log_stiffness(term, 1 / strength) - data) / 2), 0 * term.weight
        penalties.append(family.penalty(family.usual()[0] + family.scales * jnp.log(size)))
        sites.append(site_of(penalties[-1], guess, size**2))
    beta, leverage = jnp.zeros_like(posterior.padding), jnp.zeros_like(posterior.data.weight)
    limit, run = jnp.int32(Limit.NONE), Run(posterior.status, jnp.int32(0), None)
    return Approximation(beta, sites, penalties, leverage, limit, size + np.inf, run)


def _log_stiffness(term: Term, precision: Array | float) -> Scalar:
    """The mean logarithm of what it adds to the normal matrix's diagonal, where it adds any."""
    diagonal = term.design.gram_diagonal(term.weight * precision)
    return jnp.nan_to_num(jnp.mean(jnp.log(diagonal), where=diagonal > 0))
