"""The derivatives of each row's negative log-likelihood, in its fitted value and in δ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.tracing import is_traced
from ..linalg.interpolation import interpolated
from ..penalties import Penalty, density, ops
from ..penalties.broadcasting import in_batches
from ..penalties.density import Integrator
from ..penalties.taylor import taylor
from ..runtime.stages import stage
from .fitted import FittedLoss, Loss
from .sample import Sample, Values, pseudo_inverse


class RowDerivatives(NamedTuple):
    scores: Values  # m × (1 + p)
    hessians: Values  # m × (1 + p) × (1 + p), as observed, so with nothing for a kink
    drift: Values  # m × p: how the nearest kink moves with δ
    jump: Values  # of the slope at the residual, which is all but 0 unless that is on a kink
    place: Values  # of such a row's subgradient in its jump, from −½ to ½
    lean: Values  # the mean of those places, or 0 if no row is on a kink


def observe(sample: Sample, model: FittedLoss, marginal: Values, priors: Values) -> RowDerivatives:
    """`marginal` and `priors` are each row's shares in those terms of the criterion."""
    xp, loss, r = sample.xp, model.loss, sample.residual
    # A row on a kink gets the mean of the two sides, whichever side rounding left it on.
    above, below = (loss.on_rows(_expanded, r + side * sample.resolution) for side in (1, -1))
    scores, hessians, drift = ((a + b) / 2 for a, b in zip(above, below, strict=True))
    jump = abs(above[0][:, 0] - below[0][:, 0])
    # Then it gets the subgradient that makes the gradient in the coefficients vanish.
    place = xp.clip(_balancing(sample, scores[:, 0], jump), -0.5, 0.5)
    score = scores[:, 0] - jump * place
    lean = sample.weights @ (jump * place) / (sample.weights @ jump + abs(score).max())
    shape = scores[:, 1:]
    if loss.size:
        gradient, hessian = _per_shape(_cost, loss, r, marginal, priors)
        shape = shape + gradient
        hessians = hessians + xp.pad(hessian, ((0, 0), (1, 0), (1, 0)))
    moves = xp.concatenate([xp.ones(1, bool), model.free])
    scores = xp.where(moves, xp.column_stack([score, shape]), 0)
    hessians = xp.where(moves & moves[:, None], hessians, 0)
    return RowDerivatives(scores, hessians, xp.where(model.free, drift, 0), jump, place, lean)


def _balancing(sample: Sample, score: Values, jump: Values) -> Values:
    """Beside effects only the eliminated factor is balanced, since its levels have the few rows."""
    if sample.elimination:
        return sample.elimination.balancing(score, jump)
    return sample.Q @ (pseudo_inverse(sample.gram(jump)) @ (sample.weights * score @ sample.Q))


def slopes(model: FittedLoss, r: Values) -> Values:
    return model.loss.on_rows(_value_and_slope, r)[1]


def objective(sample: Sample, model: FittedLoss, rounding: Values) -> tuple[Values, Values]:
    """Each row's term, and how far rounding in its residual can move that."""
    loss, r = model.loss, sample.residual
    value, *sides = (loss.on_rows(_value_and_slope, r + k * rounding)[0] for k in (0, -1, 1))
    return value + _per_shape(_normalizer, loss, r), sum(abs(side - value) for side in sides)


def information(sample: Sample, model: FittedLoss, share: Values) -> tuple[Values, Values]:
    """Each row's information, and its mean curvature over the range of a fitted value's error.

    The two agree for a Gaussian. At a kink the curvature is less, by an amount of order √(n/m).
    """
    xp, m = sample.xp, len(sample.residual)
    fisher, secant = _per_shape(_information, model.loss, sample.residual, share)
    moves = xp.concatenate([xp.ones(1, bool), model.free])
    fisher = xp.where(moves & moves[:, None], fisher, 0)
    return xp.broadcast_to(fisher, (m, *fisher.shape[1:])), xp.broadcast_to(secant, (m,))


def fit_has_density(model: FittedLoss) -> Values:
    known = ops.is_coercive(model.typical.penalty)
    found = density.has_density(model.typical.penalty) if known is None else known
    return _as_array(found)


@stage
def _value_and_slope(loss: Loss, r: Array) -> tuple[Array, Array]:
    return loss.really(lambda p: (ops.value(p, r), ops.slope(p, r)), loss.penalty)


@stage
def _expanded(loss: Loss, r: Array) -> tuple[Array, Array, Array]:
    value = lambda v: loss.really(lambda p: ops.value(p, r - v[0]), loss.moved(v[1:]))
    _, first, second = taylor(value, jnp.zeros(1 + loss.size, r.dtype))
    drift = jnp.zeros((len(r), loss.size), r.dtype)
    if loss.size and not ops.is_smooth(loss.penalty) and ops.breakpoints(loss.penalty):
        points = lambda p: jnp.stack([jnp.broadcast_to(x, r.shape) for x in ops.breakpoints(p)])
        nearest = jnp.argmin(abs(points(loss.penalty) - r[None]), axis=0)[None]
        own = lambda delta: jnp.take_along_axis(points(loss.moved(delta)), nearest, 0)[0]
        drift = jax.jacfwd(own)(drift[0])
    return first.T, second.T, drift


def _per_shape(function: Callable[..., Any], loss: Loss, r: Values, *shared: Values) -> Any:
    """A costly function of one shape, with a leading axis for the rows, or of length 1."""
    if ops.array_parameters(loss.penalty):
        return loss.on_rows(_tabulated, r, function, *map(_as_array, shared))
    found = _once(loss, function, *map(_as_array, shared))
    return jax.tree.map(lambda x: _as_array(x)[None], found)


def _as_array(x: Values) -> Values:
    return x if is_traced(x) else np.asarray(x)


@stage
def _once(loss: Loss, function: Callable[..., Any], *shared: Array) -> Any:
    return function(loss, *shared)


@stage
def _tabulated(loss: Loss, _: Array, function: Callable[..., Any], *shared: Array) -> Any:
    """If one parameter varies, the function is interpolated between a few of its values."""
    arrays = ops.array_parameters(loss.penalty)
    links = [p.domain.linked() for p in arrays]  # type: ignore[union-attr]

    def at(eta: Array) -> Any:
        values = [link.value(x[None]) for link, x in zip(links, eta, strict=True)]
        penalty = ops.with_parameters(loss.penalty, arrays, values)
        return function(loss._replace(penalty=penalty), *shared)

    eta = jnp.stack([x.coordinate(p.value) for x, p in zip(links, arrays, strict=True)], 1)  # type: ignore[arg-type]
    if len(arrays) == 1:
        return interpolated(lambda x: in_batches(at, x[:, None]), eta[:, 0])
    return in_batches(at, eta)


def _normalizer(loss: Loss) -> Array:
    return loss.really(density.normalizing_term, loss.penalty)


def _cost(loss: Loss, marginal: Array, priors: Array) -> tuple[Array, Array]:
    """The derivatives of log n_c, and of what the criterion adds to it."""

    def cost(penalty: Penalty) -> Array:
        integrator = Integrator.of(penalty)
        rule = integrator.moving_rule(penalty)
        mass, squares = map(jnp.sum, integrator.integrands(penalty, rule))
        value = integrator.log_normalizer(penalty, mass)
        return value + marginal / 2 * integrator.log_information(penalty, mass, squares)

    def total(delta: Array) -> Array:
        penalty = loss.moved(delta)
        return loss.really(cost, penalty) + priors * ops.prior_cost(penalty, loss.template)

    return taylor(total, jnp.zeros(loss.size, marginal.dtype))[1:]


def _information(loss: Loss, share: Array) -> tuple[Array, Array]:
    rule = lambda p: tuple(x.ravel() for x in Integrator.of(p).layout.rule())

    def under(penalty: Penalty) -> tuple[Array, Array]:
        z, weight = rule(penalty)
        shifted = lambda by: weight * jnp.exp(jnp.min(penalty.rho(z)) - penalty.rho(z - by))
        total, r = jnp.sum(shifted(0)), z * penalty.scale
        mass = shifted(0) / total
        value = lambda v: loss.really(lambda p: ops.value(p, r - v[0]), loss.moved(v[1:]))
        scores = jax.jacfwd(value)(jnp.zeros(1 + loss.size, r.dtype))
        scores -= (mass @ scores)[None]
        fisher = scores.T @ (mass[:, None] * scores)
        reach = 2 * jnp.sqrt(share / fisher[0, 0])
        change = shifted(-reach / penalty.scale) - shifted(reach / penalty.scale)
        return fisher, change @ scores[:, 0] / (2 * reach * total)

    return loss.really(under, loss.penalty)
