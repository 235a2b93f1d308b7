"""One posterior: estimate what it leaves out, and then find its mode."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.precision import Scalar
from ..core.status import Limit, Status
from ..penalties import Penalty, ops
from ..problem.solution import unless_refused
from ..problem.task import Vector
from ..runtime.stages import stage
from ..solvers.driver import Options, stopped
from .approximation import Approximation, first_approximation
from .curvatures import is_convex
from .marginal import approximated
from .mode import mode
from .posterior import ByTerm, Posterior
from .sites import as_gaussian

_ROUGH = 1e-5  # a tolerance
# Of a prior, over the data's. From a weaker start the fit may pass through the noise, and from a
# much stronger one it takes jumps and detail for noise.
_FIRST_STRENGTH = 10.0


class Estimate(NamedTuple):
    """In the user's units."""

    beta: Vector
    penalties: list[Penalty]
    slopes: ByTerm
    status: Int[Array, ""]
    limit: Int[Array, ""]
    steps: Int[Array, ""]
    optimality: Scalar


def estimated(posterior: Posterior, guess: Array, options: Options) -> Estimate:
    """`guess` is at the data's residuals."""
    if posterior.is_given and posterior.is_gaussian:
        return at_mode(posterior, None, options)
    start = started(posterior, guess)
    if posterior.is_given and all(map(is_convex, posterior.terms)):
        return at_mode(posterior, start, options)
    return at_mode(posterior, approximate(posterior, start, options, np.False_), options)


def _unit(posterior: Posterior) -> Scalar:
    size = posterior.size_of(posterior.data.offset)
    return jnp.where(size > 0, size, 1)


@stage
def started(
    posterior: Posterior, guess: Array, size: Scalar | None = None, strength: Scalar | None = None
) -> Approximation:
    """`size` is that of the noise, if the `guess` at its values does not show it."""
    unit, size = _unit(posterior), posterior.size_of(guess) if size is None else size
    scaled = posterior.without_limits().rescaled(1 / unit)
    strength = jnp.asarray(_FIRST_STRENGTH if strength is None else strength, unit.dtype)
    return first_approximation(scaled, guess / unit, size / unit, strength).rescaled(unit)


@stage
def approximate(
    posterior: Posterior, start: Approximation, options: Options, rough: Any
) -> Approximation:
    """Any hard terms have no part in it. If it may be `rough`, it only leads to another fit."""
    posterior, dtype = posterior.without_limits(), start.beta.dtype
    tol = jnp.maximum(options.attainable_tolerance(dtype), jnp.where(rough, _ROUGH, 0)).astype(
        dtype
    )
    unit = _unit(posterior)
    found = approximated(posterior.rescaled(1 / unit), start.rescaled(1 / unit), options, tol)
    found = found.rescaled(unit)
    # Given parameters are returned as they came, not by way of the standard units.
    return found._replace(penalties=list(map(eqx.combine, posterior.penalties, found.penalties)))


@stage
def at_mode(posterior: Posterior, found: Approximation | None, options: Options) -> Estimate:
    """A posterior that is Gaussian and given needs no approximation."""
    unit, given, penalties = _unit(posterior), posterior.is_given, posterior.penalties
    if found is not None and not given:
        penalties, posterior = found.penalties, _completed(posterior, found)
    scaled = posterior.rescaled(1 / unit)
    start = 0 * scaled.padding if found is None else _start(scaled, found.rescaled(1 / unit), given)
    best, (status, steps, _) = mode(scaled, start, options, polish=given)
    beta, slopes = unless_refused(status, best.beta * unit), [x / unit for x in best.slopes]
    estimate = Estimate(
        beta, penalties, slopes, status, jnp.int32(Limit.NONE), steps, best.optimality
    )
    return estimate if found is None or given else resting_on(estimate, found)


@stage
def resting_on(estimate: Estimate, found: Approximation) -> Estimate:
    """It has converged only if the parameters that it took from there have too."""
    status = jnp.where(found.run.status == Status.CONVERGED, estimate.status, found.run.status)
    limit = jnp.where(estimate.limit == Limit.NONE, found.limit, estimate.limit)
    return estimate._replace(
        status=status,
        limit=stopped(status != Status.CONVERGED, limit, Limit.NONE),
        steps=estimate.steps + found.run.steps,
        optimality=jnp.maximum(estimate.optimality, found.optimality),
    )


def _completed(posterior: Posterior, found: Approximation) -> Posterior:
    """With the estimates. A prior that was estimated and is not convex stays as its sites.

    Its modes are many and spiky, and its parameters were not chosen with any of them in view.
    """

    terms = list(posterior.with_penalties(found.penalties).terms)
    for k, penalty in list(enumerate(posterior.penalties))[1:]:
        if ops.missing(penalty) and not ops.is_plq(penalty):
            terms[k] = as_gaussian(terms[k], found.sites[k])
    return posterior._replace(terms=tuple(terms))


def _start(posterior: Posterior, found: Approximation, given: bool) -> Vector:
    """If no pass was due, it is the fit under the first sites, which outliers do not swamp."""
    if not (given and all(map(is_convex, posterior.terms))):
        return found.beta
    soft, precisions = posterior.without_limits(), [site.precision for site in found.sites]
    slopes = jax.tree.map(jnp.multiply, precisions, soft.residuals(found.beta))
    start = soft.normal(precisions).solve(soft.descent(slopes))
    return jnp.where(jnp.isfinite(start).all(), start, found.beta)
