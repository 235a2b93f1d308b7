"""The derivatives of each row's negative log-likelihood, in its fitted value and the shape.

A kink has no Hessian to observe: there the jump in the score, times the density of the residuals,
stands in. So it does for a quadratic piece too thin to hold enough rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.buckets import elementwise
from ..core.stages import stage
from ..model.problem import shape_cost
from ..penalties import Penalty, check_loss, ops
from ..penalties.coordinates import Coordinates, Family, family_of
from ..penalties.density import Integrator
from ..penalties.taylor import Expansion, Jet, taylor
from . import sparsity, vertex
from .sample import Sample, Unavailable

# A jump in the score below this share of its usual size is rounding, or too small to matter.
_LEAST_JUMP = 1e-4


class Model(NamedTuple):
    """The fitted family, in NumPy arrays."""

    family: Family
    penalty: Penalty
    theta: Coordinates
    unit: Float[np.ndarray, " p"]  # a large step in each coordinate
    breakpoints: Float[np.ndarray, " points"]  # as residuals
    values: Float[np.ndarray, " p"]  # of the estimated parameters
    jacobian: Float[np.ndarray, "p p"]  # of those, in θ
    marginal: bool
    at_limit: bool
    priors: bool = False

    @classmethod
    def of(cls, template: Penalty, penalty: Penalty, marginal: bool, at_limit: bool) -> "Model":
        family, *located = jax.device_get(_located(template, penalty))
        return cls(family, penalty, *located, marginal, at_limit)  # type: ignore[call-arg]

    @property
    def least_squares(self) -> bool:
        return ops.is_quadratic(self.penalty)

    @property
    def level(self) -> float | None:
        """τ, if this is quantile regression at a given level."""
        template = self.family.template
        tau = check_loss.level(template) if check_loss.is_check_loss(template) else None
        return None if tau is None else float(tau)

    @property
    def skew_estimated(self) -> bool:
        """Whether τ is estimated, so that the line follows the noise's mode."""
        return "tau" in ops.missing(self.family.template)


@stage
def _located(
    template: Penalty, penalty: Penalty
) -> tuple[Family, Array, Array, Array, Array, Array]:
    family = family_of(template, np.float64)
    theta, points = family.coordinates(penalty), jnp.array(ops.breakpoints(penalty))
    return (
        family,
        theta,
        family.unit(theta),
        points,
        family.values(theta),
        jax.jacfwd(family.values)(theta),
    )


class Step(NamedTuple):
    """A kink or a thin piece, where the score changes faster than the rows can resolve."""

    place: float
    level: float  # the share of rows below it
    middle: float  # the score in the fitted value, halfway through
    jump: Float[np.ndarray, " 1+p"]


class Rows(NamedTuple):
    scores: Float[np.ndarray, "m 1+p"]
    hessians: Float[np.ndarray, "m 1+p 1+p"]  # as observed, so with nothing for the kinks
    kinks: list[Step]
    thin_pieces: list[tuple[Step, float]]  # each with half of its width


def observe(sample: Sample, model: Model) -> Rows:
    family, theta, r, nudge = model.family, model.theta, sample.residual, sample.resolution
    terms = lambda r: _derivatives(model, r)
    # Repeating the points to the length of r reuses the program compiled for it.
    scores_at = lambda points: terms(np.resize(points, len(r)))[0][: len(points)]
    points = np.unique(model.breakpoints)
    if ops.is_smooth(model.penalty):
        scores, hessians = terms(r)
        ends = scores_at(points) if len(points) > 1 else np.zeros((0, 0))
        rows = Rows(scores, hessians, [], _thin_pieces(sample, scores[:, 0], points, ends))
    else:
        # A row on a kink gets the mean of the two sides, whichever side rounding left it on.
        pairs = zip(terms(r + nudge), terms(r - nudge), strict=True)
        scores, hessians = ((above + below) / 2 for above, below in pairs)
        points = points[np.diff(points, prepend=-np.inf) > 2 * nudge]
        sides = scores_at(np.append(points - nudge, points + nudge)) if len(points) else scores[:0]
        rows = Rows(scores, hessians, _kinks(sample, scores, points, *np.split(sides, 2)), [])
    if not scores[:, 0].any():
        raise Unavailable("the penalty is flat at every residual, so the rows show no noise")
    if len(theta):
        count = max(sample.given_weight, len(r) * model.priors)
        fitted = np.array(sample.Q.shape[1] / count) if model.marginal else None
        prior = np.array(1 / count) if model.priors else None
        _, gradient, hessian = _cost_terms(family, theta, fitted, prior)
        scores[:, 1:] += np.asarray(gradient)
        hessians[:, 1:, 1:] += np.asarray(hessian)
    return rows


def in_scale(sample: Sample, model: Model) -> Float[np.ndarray, " m"]:
    """Each observation's weighted r·ρ′(r). With the scale estimated, these sum to the count."""
    score = _derivatives(model, sample.residual)[0][:, 0]
    # The rows on a kink or a steep wall have an arbitrary slope, but too small a residual to count.
    return -sample.unit_weight * sample.residual * score


def _kinks(
    sample: Sample, scores: np.ndarray, points: np.ndarray, below: np.ndarray, above: np.ndarray
) -> list[Step]:
    """The points where the score jumps. This gives each row on one its subgradient in `scores`."""
    jumps, middles = below - above, (below + above)[:, 0] / 2
    real = np.flatnonzero(jumps[:, 0] > _LEAST_JUMP * np.mean(abs(scores[:, 0])))
    which = np.full(len(scores), -1)
    for k in real:
        which[sample.on(points[k])] = k
    on = which >= 0
    # The subgradients are those that make the gradient in the coefficients vanish.
    root, gradient = np.sqrt(sample.weights[on]), (sample.weights * scores[:, 0]) @ sample.Q
    change = np.linalg.lstsq(sample.Q[on].T * root, -gradient)[0] / root
    share = np.zeros(len(scores))
    share[on] = np.clip(change / jumps[which[on], 0], -0.5, 0.5)
    scores[on] += share[on, None] * jumps[which[on]]
    level = lambda k: sample.mean(np.where(which == k, 0.5 + share, sample.residual < points[k]))
    return [Step(points[k], level(k), middles[k], jumps[k]) for k in real]


def _thin_pieces(
    sample: Sample, score: np.ndarray, points: np.ndarray, ends: np.ndarray
) -> list[tuple[Step, float]]:
    """The curved pieces that hold fewer rows than a window for their density would."""
    found, r = [], sample.residual
    for k in range(len(points) - 1):
        (low, high), jump = points[k : k + 2], ends[k] - ends[k + 1]
        if jump[0] <= _LEAST_JUMP * np.mean(abs(score)):
            continue
        level = sample.mean(np.clip((score - ends[k + 1, 0]) / jump[0], 0, 1))
        held = sample.weights @ ((low <= r) & (r <= high))
        if held < sample.Q.shape[1] + sparsity.window_count(sample, level):
            step = Step((low + high) / 2, level, ends[k, 0] - jump[0] / 2, jump)
            found.append((step, (high - low) / 2))
    return found


class Curvature(NamedTuple):
    rows: Float[np.ndarray, " m"]  # in each row's fitted value
    score: float  # the mean score where the penalty curves, which is 0 for a symmetric one
    kinks: list[Float[np.ndarray, " m"]]  # each row's share in the density at each kink
    excess: Float[np.ndarray, " n"]  # in each coefficient's variance, if the fit is not unique
    tail: float  # the least share of rows on one side of a step


def curvature(sample: Sample, model: Model, rows: Rows) -> Curvature:
    """The curvature, with each step spread evenly over a window: Powell's estimate."""
    observed, excess = rows.hessians[:, 0, 0].copy(), np.zeros(sample.Q.shape[1])
    if len(rows.kinks) == 1 and not observed.any():
        sample, excess = vertex.reach(sample, rows.kinks[0].place)
    r, spread, moment, tail, densities = sample.residual, 0.0, 0.0, 0.5, []
    steps = [(kink, 0.0) for kink in rows.kinks] + rows.thin_pieces
    for step, half in steps:
        sparsity.require_estimable(sample, step.level, step.place)
        fitted = sample.Q.shape[1] / len(steps)
        low, high = sparsity.window(sample, step.level, step.place, fitted, model.skew_estimated)
        if high - low <= 2 * half:
            continue
        snapped = np.where(sample.on(step.place), step.place, r)
        densities.append(((low <= snapped) & (snapped <= high)) / (high - low))
        tail = min(tail, step.level, 1 - step.level)
        observed[abs(r - step.place) < half] = 0
        spread += step.jump[0] * densities[-1]
        moment += step.jump[0] * densities[-1] * step.middle
    total = observed + spread
    score = sample.mean(observed * rows.scores[:, 0] + moment) / max(
        sample.mean(total), np.finfo(float).tiny
    )
    return Curvature(total, score, densities[: len(rows.kinks)], excess, tail)


def _derivatives(model: Model, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return elementwise(lambda r: _row_terms(model.family, model.theta, r), r)


@stage
def _row_terms(family: Family, theta: Coordinates, r: Array) -> tuple[Array, Array]:
    def one(r: Array) -> tuple[Array, Array]:
        row = lambda v: ops.value(family.penalty(v[1:]), r - v[0])
        return taylor(row, jnp.pad(theta, (1, 0)))[1:]

    return jax.vmap(one)(r)


@stage
def _cost_terms(family: Family, theta: Coordinates, *shares: np.ndarray | None) -> Expansion:
    return shape_cost(Jet.at(family, theta), *jax.tree.map(jnp.asarray, shares))


@stage
def information(family: Family, theta: Coordinates, share: np.ndarray) -> tuple[Array, Array]:
    """One row's information, and its mean curvature over the range of a fitted value's error.

    The two agree for a Gaussian. At a kink the curvature is less, by an amount of order √(n/m).
    """
    penalty = family.penalty(theta)
    z, weight = (x.ravel() for x in Integrator.of(penalty).layout.rule())
    shifted = lambda by: weight * jnp.exp(jnp.min(penalty.rho(z)) - penalty.rho(z - by))
    total = jnp.sum(shifted(0))
    mass = shifted(0) / total
    value = lambda v: ops.value(family.penalty(v[1:]), z * penalty.scale - v[0])
    scores = jax.jacfwd(value)(jnp.pad(theta, (1, 0)))
    scores -= (mass @ scores)[None]
    fisher = scores.T @ (mass[:, None] * scores)
    reach = 2 * jnp.sqrt(share / fisher[0, 0])
    change = shifted(-reach / penalty.scale) - shifted(reach / penalty.scale)
    return fisher, change @ scores[:, 0] / (2 * reach * total)
