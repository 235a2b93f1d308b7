"""The joint covariance of the coefficients and the shape.

A row's log-likelihood depends on its fitted value and on the shape's coordinates θ. Its scores and
Hessian in those 1 + p variables give the two halves of a sandwich, H⁻¹ M H⁻¹. The coefficients err
as they would at the true shape, and then follow the shape's error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..penalties import Quadratic
from . import classical, leverage, scores, small_sample, sparsity
from .sample import Sample
from .scores import Model, Rows


class Covariance(NamedTuple):
    coef: Float[np.ndarray, "n n"]
    shape: Float[np.ndarray, "p p"] | None  # None if the data leave it undetermined
    freedom: Float[np.ndarray, " n"]  # of the Student's t for each coefficient's interval
    bias: Float[np.ndarray, " n"]  # as far as the method estimates one; `coef` leaves it out
    extreme: Bool[np.ndarray, " n"]  # the coefficients that are extreme values of a few rows
    corrected: bool  # whether this is the small-sample method, not the classical formula


class _ShapeError(NamedTuple):
    """The shape's error as a linear map of the summed scores, and what follows from it."""

    of_scores: Float[np.ndarray, "p n+p"]
    moves_coef: Float[np.ndarray, "n p"]
    determined: bool


def covariance(sample: Sample, model: Model, robust: bool) -> Covariance:
    if not robust:
        return _model_based(sample, model)
    rows = scores.observe(sample, model)
    correlation = leverage.correlation_within(sample, rows.scores[:, 0])
    if classical.suffices(sample, model, rows, correlation):
        return _classical_sandwich(sample, model, rows)
    return _corrected_sandwich(sample, model, rows, correlation)


def crowded(sample: Sample) -> bool:
    """Whether the shape's bias, of order n/m, rivals its standard error, of order 1/√m."""
    return sample.Q.shape[1] ** 2 > sample.observations


def _classical_sandwich(sample: Sample, model: Model, rows: Rows) -> Covariance:
    """HC1 or CR1, with Hendricks and Koenker's density for quantile regression."""
    count, n, groups = sample.observations, sample.Q.shape[1], sample.groups
    terms = np.hstack([sample.Q * rows.scores[:, :1], rows.scores[:, 1:]])
    hessian = _blocks(sample, rows.hessians)
    factor = (groups / (groups - 1) * (count - 1) if groups else count) / (count - n)
    meat = factor * sample.sum_of_squares(terms)
    if (level := model.level) is not None:
        (kink,) = rows.kinks
        sparsity.require_estimable(sample, level, kink.place)
        hessian[:n, :n] = sample.gram(kink.jump[0] * sparsity.from_nearby_fits(sample, level))
        hessian[:n, n:] = hessian[n:, :n] = 0
        if not groups:
            # A quantile fit's score has a known variance, whatever the noise.
            meat[:n, :n] = level * (1 - level) * kink.jump[0] ** 2 * np.eye(n)
    inverse = small_sample.inverse_curvature(hessian[:n, :n])
    return _joint(sample, inverse, _shape_error(sample, model, hessian), meat)


def _corrected_sandwich(sample: Sample, model: Model, rows: Rows, correlation: float) -> Covariance:
    n, score = sample.Q.shape[1], rows.scores[:, 0]
    curvature = scores.curvature(sample, rows)
    error = small_sample.linearise(sample, curvature, alike=False)
    hessians = rows.hessians.copy()
    for kink, density in zip(rows.kinks, curvature.kinks, strict=True):
        found = density * error.unfitted
        hessians += found[:, None, None] * np.outer(kink.jump, kink.jump) / kink.jump[0]
    hessian = _blocks(sample, hessians)
    if model.level is not None:
        hessian[:n, n:] = hessian[n:, :n] = 0
    in_all = np.hstack([sample.Q * score[:, None], rows.scores[:, 1:]])
    if rows.kinks and model.level is None:
        hessian = _steadied(sample, hessian, in_all, float(np.sqrt(error.noise.min())))
    shape = _shape_error(sample, model, hessian)
    in_shape = in_all @ shape.of_scores.T
    shape_cov = sample.sum_of_squares(in_shape, sample.freedom / (sample.groups or sample.observations))

    # The size of a quantile fit's score owes nothing to the row, unless it is tied to the weight.
    if model.level is not None and not (sample.groups or sample.unequal):
        cov, of_meat = small_sample.pooled(sample, error, score), np.zeros(n)
    else:
        terms = leverage.terms(sample, error.influence, correlation)
        in_coef = error.influence * score[:, None] + in_shape @ shape.moves_coef.T
        cov = sample.sum_of_squares(in_coef, terms.kept)
        of_meat = 1 / leverage.freedom(sample, error.influence, terms)
        if sample.groups and (rows.kinks or rows.thin_pieces):
            of_meat += leverage.cost_of_skew(sample, error.influence, terms, score, correlation)
        elif not (sample.groups or isinstance(model.shape.template, Quadratic)):
            of_meat *= small_sample.variability(sample, score)
    freedom = error.freedom(of_meat, sample.freedom)
    freedom[leverage.unsupported(sample)] = np.nan
    cov, extreme = small_sample.less_excess(cov, curvature), small_sample.extreme(sample, error, curvature)
    return Covariance(cov, shape_cov if shape.determined else None, freedom, error.bias, extreme, True)


def _model_based(sample: Sample, model: Model) -> Covariance:
    """Fisher's information under the fitted density."""
    m, n = sample.Q.shape
    share = n / sample.observations
    each, secant = map(np.asarray, scores.information(model.shape, model.theta, np.array(share)))
    every = np.broadcast_to(each, (m, *each.shape))
    shrunk = model.shape.scales.any() and not model.marginal
    meat = _blocks(sample, every * sample.factor[:, None, None]) / (1 - shrunk * share)
    shape = _shape_error(sample, model, _blocks(sample, every))
    found = _joint(sample, np.eye(n) / secant, shape, meat)
    if classical.information_suffices(sample, model):
        return found

    # The fitted density is too far from the noise's, so only its being alike in every row is used.
    rows = scores.observe(sample, model)
    if model.skew_estimated:
        return _corrected_sandwich(sample, model, rows, 0.0)._replace(shape=found.shape)
    curvature = scores.curvature(sample, rows)
    error = small_sample.linearise(sample, curvature, alike=True)
    cov = small_sample.less_excess(small_sample.pooled(sample, error, rows.scores[:, 0]), curvature)
    if found.shape is not None:
        cov += shape.moves_coef @ found.shape @ shape.moves_coef.T
    freedom = error.freedom(np.zeros(n), sample.freedom)
    extreme = small_sample.extreme(sample, error, curvature)
    return Covariance(cov, found.shape, freedom, error.bias, extreme, True)


def _joint(
    sample: Sample,
    inverse: Float[np.ndarray, "n n"],
    shape: _ShapeError,
    meat: Float[np.ndarray, "n+p n+p"],
) -> Covariance:
    n, p = shape.moves_coef.shape
    on_coef = np.pad(sample.basis @ inverse, ((0, 0), (0, p))) + shape.moves_coef @ shape.of_scores
    shape_cov = shape.of_scores @ meat @ shape.of_scores.T if shape.determined else None
    freedom = np.full(n, sample.freedom)
    return Covariance(on_coef @ meat @ on_coef.T, shape_cov, freedom, np.zeros(n), np.zeros(n, bool), False)


def _shape_error(sample: Sample, model: Model, hessian: Float[np.ndarray, "n+p n+p"]) -> _ShapeError:
    n = sample.Q.shape[1]
    following = across = hessian[:n, n:]
    if across.any():
        following = np.linalg.lstsq(hessian[:n, :n], across)[0]
    profile = hessian[n:, n:] - across.T @ following
    inverse = _within_domain(profile, model, sample.count)
    of_scores = np.hstack([-following.T, np.eye(len(profile))])
    of_scores = 0 * of_scores if inverse is None else inverse @ of_scores
    if crowded(sample):
        # Only the line's mean height is seen to follow the shape. The rest is noise.
        ones = sample.weights @ sample.Q
        following = np.outer(ones, ones @ following) / sample.count
    return _ShapeError(of_scores, -sample.basis @ following, inverse is not None)


def _steadied(
    sample: Sample,
    hessian: Float[np.ndarray, "n+p n+p"],
    row_scores: Float[np.ndarray, "m n+p"],
    error: float,
) -> Float[np.ndarray, "n+p n+p"]:
    """`hessian`, with the shape's profile curvature kept clear of 0.

    At a kink that curvature is a difference, one term of which is a density with the relative
    `error`. Within its own error of 0 it would give errors that are infinite, or none. So it is
    raised to that share of the scores' variance, which it equals under the fitted density.
    """
    n = sample.Q.shape[1]
    following = np.linalg.lstsq(hessian[:n, :n], hessian[:n, n:])[0]
    explained = hessian[n:, :n] @ following
    profiled = row_scores[:, n:] - row_scores[:, :n] @ following
    variances, axes = np.linalg.eigh(profiled.T @ (sample.weights[:, None] * profiled))
    if not len(variances) or not variances[0] > 1e-9 * variances[-1]:
        return hessian
    whiten = axes / np.sqrt(variances)
    ratios, vectors = np.linalg.eigh(whiten.T @ (hessian[n:, n:] - explained) @ whiten)
    back = (axes * np.sqrt(variances)) @ vectors
    steady = hessian.copy()
    steady[n:, n:] = explained + back * np.maximum(ratios, FLOOR * error) @ back.T
    return steady

FLOOR = 1.0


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
