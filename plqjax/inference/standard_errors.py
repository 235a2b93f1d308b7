"""Which standard errors a fit supports, and the reason for each that it does not."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..core.status import Limit, Status
from ..model.solution import Solution
from . import leverage, scores, thin_piece
from .anchor import anchored
from .covariance import Covariance, covariance
from .fitted import Model
from .sample import Irregular, Sample, Unavailable
from .shape_error import crowded

IRREGULAR = {
    Limit.ONE_SIDED: "at the one-sided limit the fit rests on a few extreme rows",
    Limit.UNIFORM: "at the uniform limit the fit rests on a few extreme rows",
    Limit.EXACT_FIT: "the fit is exact, so the scale collapsed and the likelihood is unbounded",
}
SHRUNK = (
    "a regularizer, such as a lasso or a ridge, biases the coefficients by an unknown amount and "
    "leaves no count of parameters"
)
_FEWEST_CLUSTERS = 5
# A level's bias, as estimated to first order, is about the most that it is for usual noise, and the
# least is 0. Half of its square goes into the variance. Past this many standard errors of bias, no
# one interval covers from 92% to 98% at both ends of that range.
_MOST_BIAS = 0.8
# Overfitting an estimated τ moves the line by up to this many times n/m standard deviations.
_SKEW_BIAS = 5
_ONE_SIGMA = (0.16, 0.84)  # the quantiles a standard deviation from a normal mean


class StandardErrors(NamedTuple):
    """Covariances, with NaN in the row and column of a coefficient that has no valid error."""

    coef: Float[np.ndarray, "n n"]
    shape: Float[np.ndarray, "p p"] | None  # in the θ of the simplest model
    freedom: Float[np.ndarray, " n"] | None
    corrected: bool
    notes: list[str]
    influence: Float[np.ndarray, "n n"] | None = None  # see `Covariance`
    shape_freedom: Float[np.ndarray, " p"] | None = None
    shape_notes: tuple[str, ...] = ()


def estimate(
    sample: Sample, sol: Solution, model: Model, simplest: Model, robust: bool, has_density: bool
) -> StandardErrors:
    """The errors of a fit of `model`, which at a limit of its family has become `simplest`."""
    n, limit = len(sol.coef), Limit(int(sol.limit))
    try:
        _require_regular(sample, sol, model, robust, has_density)
        try:
            # A one-sided fit to a panel is a quantile regression that has a row in each unit.
            quantiles = (
                limit == Limit.ONE_SIDED and sample.has_dummies and simplest.level is not None
            )
            if limit in IRREGULAR and not quantiles:
                raise Irregular(f"{IRREGULAR[limit]}. Give the shape's parameters")
            found = covariance(sample, simplest, robust)
        except Irregular as reason:
            return _borrowed(sample, reason)
    except Unavailable as reason:
        notes = [f"No standard errors: {reason}."]
        return StandardErrors(np.full((n, n), np.nan), None, None, False, notes)

    cov, notes = found.coef, []
    withheld = _withheld(sample, model, found, limit, robust)
    if limit in (Limit.GAUSSIAN_LEFT, Limit.GAUSSIAN_RIGHT):
        doubt = thin_piece.doubt_at_gaussian_tail(sample, model, float(sol.objective))
    else:
        doubt = 0.0 if limit == Limit.ONE_SIDED else thin_piece.doubt_in_mode(model, sample.count)
    if doubt:
        cov += doubt**2 * np.outer(sample.constant, sample.constant)
        notes.append(
            "The data say little about the width of the quadratic piece, which moves the "
            "fitted line. An intercept's standard error includes a rough allowance for that."
        )
    if not robust and not found.corrected and not model.family.has_free_scale:
        notes.append("The scale was given, and these errors hold only if it is the noise's.")
    bias = np.where(sample.levels, found.bias, 0)
    cov += np.outer(bias, bias) / 2
    for which, note in withheld:
        if np.isfinite(np.diag(cov)[which]).any():
            cov[which] = cov[:, which] = np.nan
            notes.append(note)
    about_shape = tuple(_shape_notes(sample, model, found, sol))
    return StandardErrors(
        cov,
        found.shape,
        found.freedom,
        found.corrected,
        notes,
        found.influence,
        found.shape_freedom,
        about_shape,
    )


def _withheld(
    sample: Sample, model: Model, found: Covariance, limit: Limit, robust: bool
) -> list[tuple[Bool[np.ndarray, " n"], str]]:
    """The coefficients that have no valid interval though others do, for each reason."""
    stderr, n = np.sqrt(np.diag(found.coef)), len(found.coef)
    astray = np.full(n, limit == Limit.ONE_SIDED)
    # Where the scale varies, a bias in τ is spread over the coefficients. A prior damps it too.
    damped = model.priors and model.varied is not None
    if model.skew_estimated and crowded(sample) and limit != Limit.GAUSSIAN and not damped:
        low, high = (sample.quantile(sample.residual, level) for level in _ONE_SIGMA)
        shift = _SKEW_BIAS * n / sample.observations * (high - low) / 2
        astray |= abs(sample.constant) * shift > stderr
    one_row = model.skew_estimated and scores.in_scale(sample, model).max() > sample.count / 2
    one = "cluster" if sample.groups else "row"
    remedy = "Leave out `clusters` for" if sample.groups else 'covariance="model" gives'
    remedy = f"With tau given, {remedy}" if model.skew_estimated and not sample.groups else remedy
    sandwich = found.corrected and (robust or model.skew_estimated)
    return [
        (
            leverage.unsupported(sample) if sandwich else np.zeros(n, bool),
            f"No standard error for a coefficient that rests on one {one}, whose noise a sandwich "
            f"cannot see. {remedy} one that assumes more.",
        ),
        (
            sample.levels & one_row,
            "No standard error for an intercept or a unit's own level: it follows the estimate of "
            "tau, and one row weighs more in that than all the others together.",
        ),
        (
            sample.levels & astray,
            "No standard error for an intercept or a unit's own level: with this many coefficients "
            "for the rows the estimate of tau is biased, and moves them. Give tau.",
        ),
        (
            found.extreme,
            "No standard error for a coefficient that rests on too few rows to have one beyond the "
            "fit: its estimate is their extreme value. Use a level nearer to the median, or "
            f"{'merge dummies' if sample.indicators.sum() > 1 else 'more rows'}.",
        ),
        (
            sample.levels & (abs(found.bias) > _MOST_BIAS * stderr),
            "No standard error for an intercept or a unit's own level: with this many coefficients "
            "for the rows beyond the fit, its bias may rival its error. Use fewer columns, or a "
            "level nearer to the median.",
        ),
    ]


def _borrowed(sample: Sample, reason: Irregular) -> StandardErrors:
    """Errors for the slopes of a panel whose fit has no theory of its own."""
    if not sample.has_dummies or (found := anchored(sample)) is None:
        raise reason
    cov, freedom = found
    levels = sample.levels | leverage.unsupported(sample)
    cov[levels] = cov[:, levels] = np.nan
    note = (
        f"No standard errors for the shape, an intercept or a unit's own level: {reason}. The "
        "other coefficients' are those of a Huber fit, widened by their distance from it."
    )
    return StandardErrors(cov, None, freedom, True, [note])


def _require_regular(
    sample: Sample, sol: Solution, model: Model, robust: bool, has_density: bool
) -> None:
    """Raise `Unavailable` where estimates are not near to normally distributed about the truth."""
    n, posed = len(sol.coef), sol._record
    if int(sol.status) != Status.CONVERGED:
        raise Unavailable("the fit did not converge")
    if posed.regularized:
        raise Unavailable(SHRUNK)
    if posed.constrained:
        raise Unavailable(
            "estimates pile up on bounds and constraints. If none is active, fit without them"
        )
    if not (robust or has_density):
        raise Unavailable('the penalty has no density. Use covariance="sandwich"')
    # Only least squares has an exact theory for small samples.
    exact = model.least_squares and not robust and model.varied is None
    needed = n + 1 if exact else n + len(model.theta) + max(n, 10)
    if sample.observations < needed:
        counted = ", counting weights as frequencies" * bool(np.any(sample.copies != 1))
        raise Unavailable(
            f"too few rows: there are {sample.observations:g}{counted}, and this model needs "
            f"{needed}"
        )
    if sample.groups is not None and sample.groups < _FEWEST_CLUSTERS:
        raise Unavailable(
            f"too few clusters: it takes at least {_FEWEST_CLUSTERS}. Give each a dummy instead, "
            "and leave out `clusters`"
        )


def _shape_notes(sample: Sample, model: Model, found: Covariance, sol: Solution) -> list[str]:
    # The errors of least squares already allow for the bias of its scale.
    biased = len(model.theta) and not (model.marginal or model.at_limit or model.least_squares)
    notes = []
    if model.at_limit:
        notes.append(
            f"No standard errors for the shape, which is at a limit ({Limit(int(sol.limit)).name}) "
            "where its estimate is not normally distributed. The coefficients' are those of the "
            f"limiting model{', and so are any of a parameter that varies' * bool(model.varied)}."
        )
    if found.shape is None:
        notes.append(
            "The likelihood is too flat to give the shape a standard error. The coefficients' take "
            "the fitted shape as given, so they leave out how an intercept moves with it."
        )
    elif biased and crowded(sample):
        notes.append(
            "With this many coefficients for the rows, the shape is biased and its intervals are "
            'off centre. `plq.fit` corrects that with criterion="marginal".'
        )
    return notes
