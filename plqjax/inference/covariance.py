"""The joint covariance of the coefficients and the shape.

A row's log-likelihood depends on its fitted value and on the shape's coordinates θ. Its scores and
Hessian in those 1 + p variables give the two halves of a sandwich, H⁻¹ M H⁻¹. A kink has no Hessian
to observe: there the jump in the score, times the density of the residuals, stands in.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..penalties import L1, Penalty, Quantile, density
from ..penalties.shape import Coordinates, Shape
from ..problem.standard import shape_cost
from ..solvers.shape_step import taylor
from .sample import Sample, Unavailable


class Model(NamedTuple):
    """The fitted family."""

    shape: Shape
    penalty: Penalty
    theta: Coordinates
    unit: Float[np.ndarray, " p"]  # a large step in each coordinate
    breakpoints: Float[np.ndarray, " points"]  # as residuals
    marginal: bool
    at_limit: bool

    @classmethod
    def of(cls, shape: Shape, penalty: Penalty, marginal: bool, at_limit: bool) -> "Model":
        theta, unit, points = _located(shape, penalty)
        return cls(shape, penalty, theta, np.asarray(unit), np.asarray(points), marginal, at_limit)


@eqx.filter_jit
def _located(shape: Shape, penalty: Penalty) -> tuple[Coordinates, Array, Array]:
    theta = shape.coordinates(penalty)
    return theta, shape.unit(theta), jnp.array(list(penalty.breakpoints())) * penalty.scale


class Covariance(NamedTuple):
    coef: Float[np.ndarray, "n n"]
    shape: Float[np.ndarray, "p p"] | None  # None if the data leave it undetermined


class _Sandwich(NamedTuple):
    curvature: Float[np.ndarray, "n n"]  # H for the coefficients, as best estimated
    hessian: Float[np.ndarray, "n+p n+p"]  # all of H, from which the shape's part is taken
    meat: Float[np.ndarray, "n+p n+p"]


def covariance(sample: Sample, model: Model, robust: bool) -> Covariance:
    n = sample.Q.shape[1]
    curvature, hessian, meat = (_observed if robust else _expected)(sample, model)
    values = np.linalg.eigvalsh(curvature)
    if not values[0] > 1e-9 * values[-1]:
        raise Unavailable("too few rows lie where the penalty bends to determine every coefficient")

    # The coefficients err as they would at the true shape, and then follow the shape's error.
    following = np.linalg.lstsq(hessian[:n, :n], hessian[:n, n:])[0]
    profile = hessian[n:, n:] - hessian[n:, :n] @ following
    inverse = _within_domain(profile, model, sample.count)
    on_shape = np.hstack([-following.T, np.eye(len(profile))])
    on_shape = 0 * on_shape if inverse is None else inverse @ on_shape
    on_coef = np.pad(np.linalg.inv(curvature), ((0, 0), (0, len(profile)))) - following @ on_shape
    on_coef = sample.basis @ on_coef
    shape = None if inverse is None else on_shape @ meat @ on_shape.T
    return Covariance(on_coef @ meat @ on_coef.T, shape)


def _within_domain(profile: np.ndarray, model: Model, count: float) -> np.ndarray | None:
    """The inverse of the shape's curvature, along the directions that no limit holds."""
    if not len(profile):
        return profile
    axes = np.diag(model.unit)
    if model.at_limit:
        S, s = map(np.asarray, model.shape.inequalities())
        faces = S[s - S @ np.asarray(model.theta) < 1e-3] * model.unit
        values, vectors = np.linalg.eigh(faces.T @ faces)
        axes = axes @ vectors[:, values <= 1e-12 * values[-1]]
    values, vectors = np.linalg.eigh(axes.T @ profile @ axes)
    curved = abs(values) > (1e-5 if model.at_limit else 1e-12) * count
    if np.any(values[curved] < 0) or not (model.at_limit or curved.all()):
        return None
    axes = axes @ vectors[:, curved]
    return axes / values[curved] @ axes.T


def _blocks(sample: Sample, rows: Float[np.ndarray, "m k k"]) -> Float[np.ndarray, "n+p n+p"]:
    """The sum over rows of matrices in (fitted value, θ), as one in (coefficients, θ)."""
    across = sample.Q.T @ (sample.weights[:, None] * rows[:, 0, 1:])
    corner = np.tensordot(sample.weights, rows[:, 1:, 1:], 1)
    return np.block([[sample.gram(rows[:, 0, 0]), across], [across.T, corner]])


def _expected(sample: Sample, model: Model) -> _Sandwich:
    """Fisher's information under the fitted density."""
    m, n = sample.Q.shape
    each, secant = map(
        np.asarray, _information(model.shape, model.theta, np.array(n / sample.count))
    )
    hessian = _blocks(sample, np.broadcast_to(each, (m, *each.shape)))
    shrunk = model.shape.scales.any() and not model.marginal
    return _Sandwich(secant * np.eye(n), hessian, hessian / (1 - shrunk * n / sample.count))


@eqx.filter_jit
def _information(shape: Shape, theta: Coordinates, share: Any) -> tuple[Array, Array]:
    """One row's information, and its mean curvature over the range of a fitted value's error.

    The two agree for a Gaussian. At a kink the curvature is less, by an amount of order √(n/m).
    """
    penalty = shape.penalty(theta)
    z, weight = (x.ravel() for x in density.panels_of(penalty)[0].rule())
    shifted = lambda by: weight * jnp.exp(jnp.min(penalty.rho(z)) - penalty.rho(z - by))
    total = jnp.sum(shifted(0))
    mass = shifted(0) / total
    value = lambda v: shape.penalty(v[1:])._value(z * penalty.scale - v[0])
    scores = jax.jacfwd(value)(jnp.pad(theta, (1, 0)))
    scores -= (mass @ scores)[None]
    information = scores.T @ (mass[:, None] * scores)
    reach = 2 * jnp.sqrt(share / information[0, 0])
    change = shifted(-reach / penalty.scale) - shifted(reach / penalty.scale)
    return information, change @ scores[:, 0] / (2 * reach * total)


@eqx.filter_jit
def _row_terms(shape: Shape, theta: Coordinates, r: Array) -> tuple[Array, Array]:
    def one(r: Array) -> tuple[Array, Array]:
        return taylor(lambda v: shape.penalty(v[1:])._value(r - v[0]), jnp.pad(theta, (1, 0)))[1:]

    return jax.vmap(one)(r)


@eqx.filter_jit
def _cost_terms(shape: Shape, theta: Coordinates, share: Any) -> tuple[Array, Array]:
    return taylor(lambda t: shape_cost(shape.penalty(t), share), theta)[1:]


def _observed(sample: Sample, model: Model) -> _Sandwich:
    shape, penalty, theta, _, points, marginal, _ = model
    r, nudge, n = sample.residual, sample.resolution, sample.Q.shape[1]
    terms = lambda r: [np.array(x) for x in _row_terms(shape, theta, r)]
    scores, hessians = terms(r)
    points, level = np.unique(points), _quantile_level(model)
    if not penalty._is_smooth():
        # A row on a kink gets the mean of the two sides, whichever side rounding left it on.
        (scores, hessians), (other_scores, other_hessians) = terms(r + nudge), terms(r - nudge)
        scores, hessians = (scores + other_scores) / 2, (hessians + other_hessians) / 2
        for kink in points[np.diff(points, prepend=-np.inf) > 2 * nudge]:
            jump = np.subtract(
                *(terms(np.full_like(r, kink + side))[0][0] for side in (-nudge, nudge))
            )
            if jump[0] > 1e-4 * np.mean(abs(scores[:, 0])):
                found = sample.density(kink) if level is None else sample.density_at_quantile(level)
                hessians += found[:, None, None] * np.outer(jump, jump) / jump[0]
    if len(theta):
        slope, bend = _cost_terms(shape, theta, np.array(n / sample.count) if marginal else None)
        scores[:, 1:] += np.asarray(slope)
        hessians[:, 1:, 1:] += np.asarray(bend)
    hessian = _blocks(sample, hessians)

    curvature = hessian[:n, :n]
    if penalty._is_smooth() and len(points) > 1:
        curvature = _over_thin_piece(sample, points, lambda r: -terms(r)[0][:, 0], curvature)
    if level is None or sample.clusters is not None:
        return _Sandwich(curvature, hessian, _spread(sample, scores))
    # A quantile fit's score has a known variance, whatever the noise.
    variance = level * (1 - level) * jump[0] ** 2 * (1 - n / sample.count)
    scores[:, 0] = np.sqrt(variance)
    meat = _spread(sample, scores)
    meat[:n, n:] = meat[n:, :n] = hessian[:n, n:] = hessian[n:, :n] = 0
    return _Sandwich(curvature, hessian, meat)


def _quantile_level(model: Model) -> float | None:
    """τ, if this is quantile regression at a given level. Its scale does not affect the fit."""
    family = model.shape.template
    level = family._level() if isinstance(family, Quantile | L1) else None
    return None if level is None else float(level)


def _over_thin_piece(sample: Sample, points: np.ndarray, slope: Any, observed: np.ndarray) -> Any:
    """The curvature, averaged over a wider window if a quadratic piece holds too few rows."""
    piece = np.argmin(np.diff(points))
    low, high = np.clip(points[piece : piece + 2], sample.residual.min(), sample.residual.max())
    centre, half = (low + high) / 2, (high - low) / 2
    # No window holds more rows than the one at the median, which has about 2 m^⅔.
    enough = min(sample.count / 2, 2 * sample.count ** (2 / 3))
    if sample.weights @ (abs(sample.residual - centre) <= half) > enough:
        return observed
    window = sample.half_width(centre)
    if window <= half:
        return observed
    r, extra = sample.residual, window - half
    kept = sample.unplaced(abs(r - centre) <= window, sample.Q.shape[1] * extra / window)
    return kept * sample.gram((slope(r + extra) - slope(r - extra)) / (2 * extra))


def _spread(sample: Sample, scores: Float[np.ndarray, "m k"]) -> Float[np.ndarray, "n+p n+p"]:
    """The variance of the summed scores, with the usual small-sample factors (HC1 and CR1)."""
    count, n = sample.count, sample.Q.shape[1]
    rows = np.hstack([sample.Q * scores[:, :1], scores[:, 1:]])
    weighted = rows * sample.weights[:, None]
    if sample.clusters is None:
        return rows.T @ weighted * count / (count - n)
    sums = np.stack([np.bincount(sample.clusters, column) for column in weighted.T], axis=1)
    return sums.T @ sums * len(sums) / (len(sums) - 1) * (count - 1) / (count - n)
