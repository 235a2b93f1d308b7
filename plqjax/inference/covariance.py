"""The joint covariance of the coefficients and the shape.

A row's log-likelihood depends on its fitted value and on the shape's coordinates θ. Its scores and
Hessian in those 1 + p variables give the two halves of a sandwich, H⁻¹ M H⁻¹. The coefficients err
as they would at the true shape, and then follow the shape's error. If parameters vary, the p
variables are the row's own coordinates, and the designs take them to θ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from . import classical, leverage, scores, small_sample, sparsity
from .fitted import Model, Varied
from .sample import Sample
from .scores import Curvature, Rows
from .shape_error import ShapeError, shape_error, steadied
from .small_sample import Error

_LEAST_KEPT_IN_SHAPE = 0.25  # the correction of that term for leverage stops here


class Covariance(NamedTuple):
    coef: Float[np.ndarray, "n n"]
    shape: Float[np.ndarray, "p p"] | None  # None if the data leave it undetermined
    freedom: Float[np.ndarray, " n"]  # of the Student's t for each coefficient's interval
    bias: Float[np.ndarray, " n"]  # as far as the method estimates one; `coef` leaves it out
    extreme: Bool[np.ndarray, " n"]  # the coefficients that are extreme values of a few rows
    corrected: bool  # whether this is the small-sample method, not the classical formula
    influence: Float[np.ndarray, "n n"]  # from Σ weight · Q · score to the error, at a given shape
    shape_freedom: Float[np.ndarray, " p"] | None = None  # if parameters vary


def covariance(sample: Sample, model: Model, robust: bool) -> Covariance:
    if not robust:
        return _model_based(sample, model)
    rows = scores.observe(sample, model)
    correlation = leverage.correlation_within(sample, rows.scores[:, 0])
    if classical.suffices(sample, model, rows, correlation):
        return _classical_sandwich(sample, model, rows)
    return _corrected_sandwich(sample, model, rows, correlation)


def _classical_sandwich(sample: Sample, model: Model, rows: Rows) -> Covariance:
    """HC1 or CR1, with Hendricks and Koenker's density for quantile regression."""
    n = sample.Q.shape[1]
    terms = _terms(sample, model, rows)
    hessian = _blocks(sample, model, rows.hessians)
    meat = classical.inflation(sample) * sample.sum_of_squares(terms)
    if (level := model.level) is not None:
        (kink,) = rows.kinks
        sparsity.require_estimable(sample, level, kink.place)
        hessian[:n, :n] = sample.gram(kink.jump[0] * sparsity.from_nearby_fits(sample, level))
        hessian[:n, n:] = hessian[n:, :n] = 0
        if not (sample.groups or sample.unequal):
            # A quantile fit's score has a known variance, whatever the noise.
            meat[:n, :n] = level * (1 - level) * kink.jump[0] ** 2 * np.eye(n)
    inverse = small_sample.inverse_curvature(hessian[:n, :n])
    shape = shape_error(sample, model, hessian)
    freedom = _shape_freedom(sample, model, terms, shape.of_scores)
    return _joint(sample, inverse, shape, meat)._replace(shape_freedom=freedom)


def _corrected_sandwich(sample: Sample, model: Model, rows: Rows, correlation: float) -> Covariance:
    """HC2 or its like for clusters, over a curvature that discounts what the fit did itself."""
    n, score = sample.Q.shape[1], rows.scores[:, 0]
    curvature = scores.curvature(sample, model, rows)
    error = small_sample.linearise(sample, curvature, alike=False)
    shape, in_shape = _shape_terms(sample, model, rows, curvature, error)
    kept = sample.freedom / (sample.groups or sample.observations)
    if model.varied is not None and not sample.groups:
        kept = kept * np.maximum(1 - _shape_leverage(sample, model.varied), _LEAST_KEPT_IN_SHAPE)
    shape_cov = sample.sum_of_squares(in_shape, kept) if shape.determined else None
    freedom = _shape_freedom(sample, model, in_shape, np.eye(in_shape.shape[1]))

    # The size of a quantile fit's score owes nothing to the row, unless it is tied to the weight.
    if model.level is not None and not (sample.groups or sample.unequal):
        cov = small_sample.pooled(sample, error, score, curvature)
        found = _corrected(sample, cov, shape_cov, np.zeros(n), error, curvature)
        return found._replace(shape_freedom=freedom)

    terms = leverage.terms(sample, error.influence, correlation)
    # A row that is fitted exactly shows none of its noise, yet its term in the shape is whole.
    hidden = np.sqrt(np.minimum(terms.kept / _LEAST_KEPT_IN_SHAPE, 1))
    hidden = hidden if sample.clusters is None else hidden[sample.clusters]
    in_coef = error.influence * score[:, None] + hidden * (in_shape @ shape.moves_coef.T)
    noise = 1 / leverage.freedom(sample, error.influence, terms)
    if sample.groups and (rows.kinks or rows.thin_pieces):
        noise += leverage.cost_of_skew(sample, error.influence, terms, score, correlation)
    elif not (sample.groups or model.least_squares):
        noise *= small_sample.variability(sample, score)
    if model.level is not None and not sample.groups:
        # The fit fixes how much weight lies beyond it, so the two noises do not add.
        noise = np.maximum(noise - error.noise, 0)
    if model.skew_estimated and not (sample.groups or model.priors):
        # A few rows in the tails set τ, and with it the level of the line.
        rows_under = small_sample.effective_rows(sample, in_coef)
        noise = np.maximum(noise, sample.levels / rows_under - error.noise)
    cov = sample.sum_of_squares(in_coef, terms.kept)
    found = _corrected(sample, cov, shape_cov, noise, error, curvature)
    return found._replace(shape_freedom=freedom)


def _shape_freedom(
    sample: Sample,
    model: Model,
    terms: Float[np.ndarray, "m k"],
    to_shape: Float[np.ndarray, "p k"],
) -> Float[np.ndarray, " p"] | None:
    """Degrees of freedom where parameters vary: a scale's score is far from normal, so that a few
    rows carry the variance of each of its coefficients."""
    if model.varied is None or sample.groups or not to_shape.any():
        return None
    with np.errstate(invalid="ignore"):
        rows = small_sample.effective_rows(sample, terms @ (model.jacobian @ to_shape).T)
    return np.fmin(rows, sample.freedom)


def _shape_leverage(sample: Sample, varied: Varied) -> Float[np.ndarray, "m 1"]:
    """The most that one observation has in any of the designs."""
    squares = np.max([np.sum(Z**2, axis=1) for Z in varied.designs], axis=0)
    return (squares * sample.unit_weight / sample.count)[:, None]


def _shape_terms(
    sample: Sample, model: Model, rows: Rows, curvature: Curvature, error: Error
) -> tuple[ShapeError, Float[np.ndarray, "m p"]]:
    """The shape's error, and each row's term in it."""
    n, hessians = sample.Q.shape[1], rows.hessians.copy()
    for kink, density in zip(rows.kinks, curvature.kinks, strict=True):
        found, jump = density * error.unfitted / kink.jump[..., 0], np.atleast_2d(kink.jump)
        hessians += found[:, None, None] * jump[:, :, None] * jump[:, None]
    hessian = _blocks(sample, model, hessians)
    terms = _terms(sample, model, rows)
    if model.level is not None:
        hessian[:n, n:] = hessian[n:, :n] = 0
    elif rows.kinks:
        hessian = steadied(sample, hessian, terms, float(np.sqrt(error.noise.min())))
    shape = shape_error(sample, model, hessian)
    return shape, terms @ shape.of_scores.T


def _corrected(
    sample: Sample,
    coef: Float[np.ndarray, "n n"],
    shape: Float[np.ndarray, "p p"] | None,
    meat_noise: Float[np.ndarray, " n"],
    error: Error,
    curvature: Curvature,
) -> Covariance:
    freedom = error.freedom(meat_noise, sample.freedom)
    extreme = small_sample.extreme(sample, curvature)
    coef = small_sample.less_excess(coef, curvature)
    influence = error.influence.T @ (sample.weights[:, None] * sample.Q)
    return Covariance(coef, shape, freedom, error.bias, extreme, True, influence)


def _model_based(sample: Sample, model: Model) -> Covariance:
    """Fisher's information under the fitted density."""
    n = sample.Q.shape[1]
    share = sample.mean(sample.leverage) if sample.unequal else n / sample.count
    every, secant = scores.information(sample, model, share)
    shrunk = model.family.has_free_scale and not model.marginal
    meat = _blocks(sample, model, every * sample.factor[:, None, None]) / (1 - shrunk * share)
    bread = every.copy()
    bread[:, 0, 0] = secant
    hessian = _blocks(sample, model, bread)
    shape = shape_error(sample, model, hessian)
    found = _joint(sample, np.linalg.inv(hessian[:n, :n]), shape, meat)
    if classical.information_suffices(sample, model):
        freedom = max(sample.count * (1 - share), 1)
        return found._replace(freedom=np.full(n, freedom)) if sample.unequal else found

    # The fitted density is too far from the noise's, so only its being alike in every row is used.
    rows = scores.observe(sample, model)
    if model.skew_estimated:
        return _corrected_sandwich(sample, model, rows, 0.0)._replace(shape=found.shape)
    curvature = scores.curvature(sample, model, rows)
    error = small_sample.linearise(sample, curvature, alike=True)
    cov = small_sample.pooled(sample, error, rows.scores[:, 0], curvature)
    if found.shape is not None:
        cov += shape.moves_coef @ found.shape @ shape.moves_coef.T
    return _corrected(sample, cov, found.shape, np.zeros(n), error, curvature)


def _joint(
    sample: Sample,
    inverse: Float[np.ndarray, "n n"],
    shape: ShapeError,
    meat: Float[np.ndarray, "n+p n+p"],
) -> Covariance:
    n, p = shape.moves_coef.shape
    on_coef = np.pad(sample.basis @ inverse, ((0, 0), (0, p))) + shape.moves_coef @ shape.of_scores
    shape_cov = shape.of_scores @ meat @ shape.of_scores.T if shape.determined else None
    freedom = np.full(n, sample.freedom)
    return Covariance(
        on_coef @ meat @ on_coef.T,
        shape_cov,
        freedom,
        np.zeros(n),
        np.zeros(n, bool),
        corrected=False,
        influence=on_coef[:, :n],
    )


def _terms(sample: Sample, model: Model, rows: Rows) -> Float[np.ndarray, "m n+p"]:
    """Each row's scores in (coefficients, θ)."""
    return np.hstack([sample.Q * rows.scores[:, :1], model.chained(rows.scores[:, 1:])])


def _blocks(
    sample: Sample, model: Model, rows: Float[np.ndarray, "m k k"]
) -> Float[np.ndarray, "n+p n+p"]:
    """The sum over rows of matrices in (fitted value, θ), as one in (coefficients, θ)."""
    across = sample.Q.T @ (sample.weights[:, None] * model.chained(rows[:, 0, 1:]))
    corner = model.summed(rows[:, 1:, 1:], sample.weights)
    return np.block([[sample.gram(rows[:, 0, 0]), across], [across.T, corner]])
