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
from ..penalties import ops
from ..penalties.coordinates import Coordinates, Family
from ..penalties.density import Integrator
from ..penalties.taylor import Expansion, Jet, RowJet, taylor
from ..penalties.varying import VaryingFamily
from . import sparsity, vertex
from .fitted import Model
from .sample import Place, Sample, Unavailable

# A jump in the score below this share of its usual size is rounding, or too small to matter.
_LEAST_JUMP = 1e-4


class Step(NamedTuple):
    """A kink or a thin piece, where the score changes faster than the rows can resolve.

    If the penalty differs between rows, all but the level has an axis of rows.
    """

    place: Place
    level: float  # the share of rows below it
    middle: Place  # the score in the fitted value, halfway through
    jump: Float[np.ndarray, "*m 1+p"]


class Rows(NamedTuple):
    scores: Float[np.ndarray, "m 1+p"]
    hessians: Float[np.ndarray, "m 1+p 1+p"]  # as observed, so with nothing for the kinks
    kinks: list[Step]
    thin_pieces: list[tuple[Step, Place]]  # each with half of its width


def observe(sample: Sample, model: Model) -> Rows:
    family, theta, r, nudge = model.family, model.theta, sample.residual, sample.resolution
    terms = lambda r: _derivatives(model, r)
    usual, distinct = np.unique(model.breakpoints, return_index=True)
    points = usual if model.by_row is None else model.by_row.breakpoints[distinct]

    def scores_at(points: np.ndarray) -> np.ndarray:
        if points.ndim > 1:
            return np.stack([terms(each)[0] for each in points])
        # Repeating the points to the length of r reuses the program compiled for it.
        return terms(np.resize(points, len(r)))[0][: len(points)]

    if ops.is_smooth(model.penalty):
        scores, hessians = terms(r)
        ends = scores_at(points) if len(points) > 1 else np.zeros((0, 0))
        rows = Rows(scores, hessians, [], _thin_pieces(sample, scores[:, 0], points, ends))
    else:
        # A row on a kink gets the mean of the two sides, whichever side rounding left it on.
        pairs = zip(terms(r + nudge), terms(r - nudge), strict=True)
        scores, hessians = ((above + below) / 2 for above, below in pairs)
        points = points[np.diff(usual, prepend=-np.inf) > 2 * nudge]
        around = np.concatenate([points - nudge, points + nudge])
        sides = scores_at(around) if len(points) else scores[:0]
        rows = Rows(scores, hessians, _kinks(sample, scores, points, *np.split(sides, 2)), [])
    if not scores[:, 0].any():
        raise Unavailable("the penalty is flat at every residual, so the rows show no noise")
    if len(theta):
        count = max(sample.given_weight, len(r) * model.priors)
        fitted = np.array(sample.Q.shape[1] / count) if model.marginal else None
        prior = np.array(1 / count) if model.priors else None
        _, gradient, hessian = _cost_terms(family, theta, fitted, prior)
        scores[:, 1:] += _for_rows(gradient, len(r), 1)
        hessians[:, 1:, 1:] += _for_rows(hessian, len(r), 2)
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
    jumps, middles = below - above, (below + above)[..., 0] / 2
    least = _LEAST_JUMP * np.mean(abs(scores[:, 0]))
    real = [k for k, jump in enumerate(jumps) if np.mean(jump[..., 0]) > least]
    which, own = np.full(len(scores), -1), np.zeros_like(scores)
    for k in real:
        on = sample.on(points[k])
        which[on], own[on] = k, np.broadcast_to(jumps[k], scores.shape)[on]
    on = which >= 0
    # The subgradients are those that make the gradient in the coefficients vanish.
    root, gradient = np.sqrt(sample.weights[on]), (sample.weights * scores[:, 0]) @ sample.Q
    change = np.linalg.lstsq(sample.Q[on].T * root, -gradient)[0] / root
    share = np.zeros(len(scores))
    share[on] = np.clip(change / own[on, 0], -0.5, 0.5)
    scores[on] += share[on, None] * own[on]
    level = lambda k: sample.mean(np.where(which == k, 0.5 + share, sample.residual < points[k]))
    return [Step(points[k], level(k), middles[k], jumps[k]) for k in real]


def _thin_pieces(
    sample: Sample, score: np.ndarray, points: np.ndarray, ends: np.ndarray
) -> list[tuple[Step, Place]]:
    """The curved pieces that hold fewer rows than a window for their density would."""
    found, r = [], sample.residual
    for k in range(len(points) - 1):
        (low, high), jump = points[k : k + 2], ends[k] - ends[k + 1]
        if np.min(jump[..., 0]) <= _LEAST_JUMP * np.mean(abs(score)):
            continue
        level = sample.mean(np.clip((score - ends[k + 1, ..., 0]) / jump[..., 0], 0, 1))
        held = sample.weights @ ((low <= r) & (r <= high))
        if held < sample.Q.shape[1] + sparsity.window_count(sample, level):
            step = Step((low + high) / 2, level, ends[k, ..., 0] - jump[..., 0] / 2, jump)
            found.append((step, (high - low) / 2))
    return found


class Curvature(NamedTuple):
    rows: Float[np.ndarray, " m"]  # in each row's fitted value
    score: float  # the mean score where the penalty curves, which is 0 for a symmetric one
    kinks: list[Float[np.ndarray, " m"]]  # each row's share in the density at each kink
    excess: Float[np.ndarray, " n"]  # in each coefficient's variance, if the fit is not unique
    tail: float  # the least share of rows on one side of a step
    expected: Float[np.ndarray, " m"]  # each row's under the fitted density, over their mean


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
        if np.mean(high - low) <= 2 * np.mean(half):
            continue
        snapped = np.where(sample.on(step.place), step.place, r)
        densities.append(((low <= snapped) & (snapped <= high)) / (high - low))
        tail = min(tail, step.level, 1 - step.level)
        observed[abs(r - step.place) < half] = 0
        spread += step.jump[..., 0] * densities[-1]
        moment += step.jump[..., 0] * densities[-1] * step.middle
    total = observed + spread
    score = sample.mean(observed * rows.scores[:, 0] + moment) / max(
        sample.mean(total), np.finfo(float).tiny
    )
    expected = np.ones_like(r)
    if model.by_row is not None:
        expected = information(sample, model, sample.Q.shape[1] / sample.count)[0][:, 0, 0]
        expected = expected / sample.mean(expected)
    return Curvature(total, score, densities[: len(rows.kinks)], excess, tail, expected)


def _derivatives(model: Model, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    family, eta = model.row_family, model.eta
    if model.by_row is None:
        return elementwise(lambda r: _row_terms(family, eta, r), r)
    return elementwise(lambda r, eta: _row_terms(family, eta, r), r, eta)


def _for_rows(values: Array, m: int, ndim: int) -> np.ndarray:
    """Values that all rows share, which have `ndim` axes; or else those of the m real rows."""
    return np.asarray(values) if values.ndim == ndim else np.asarray(values)[:m]


@stage
def _row_terms(family: Family, theta: Array | np.ndarray, r: Array) -> tuple[Array, Array]:
    def one(theta: Array | np.ndarray, r: Array) -> tuple[Array, Array]:
        row = lambda v: ops.value(family.penalty(v[1:]), r - v[0])
        return taylor(row, jnp.pad(theta, (1, 0)))[1:]

    return jax.vmap(one, (0 if theta.ndim > 1 else None, 0))(theta, r)


@stage
def _cost_terms(family: Family, theta: Coordinates, *shares: np.ndarray | None) -> Expansion:
    jet, cost = (
        Jet.at(family, theta),
        lambda jet: shape_cost(jet, *jax.tree.map(jnp.asarray, shares)),
    )
    return jet.by_rule(cost) if isinstance(jet, RowJet) else cost(jet)


def information(sample: Sample, model: Model, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Each row's information, and its mean curvature over the range of a fitted value's error.

    The two agree for a Gaussian. At a kink the curvature is less, by an amount of order √(n/m).
    """
    m = len(sample.residual)
    fisher, secant = _information(model.family, model.theta, np.array(share))
    return np.broadcast_to(_for_rows(fisher, m, 2), (m, *fisher.shape[-2:])), _for_rows(
        secant, m, 0
    )


@stage
def _information(family: Family, theta: Coordinates, share: np.ndarray) -> tuple[Array, Array]:
    if isinstance(family, VaryingFamily):
        return family.tabulated(lambda eta: _information(family.row, eta, share), theta)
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
