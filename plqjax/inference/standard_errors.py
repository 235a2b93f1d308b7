"""Which standard errors a fit supports, and the reason for each that it does not."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..penalties import Quadratic
from ..solution import Posed, Solution
from ..status import Limit, Status
from . import thin_piece
from .covariance import Covariance, covariance, crowded
from .sample import Sample, Unavailable
from .scores import Model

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
_MOST_BIAS = 0.5


class StandardErrors(NamedTuple):
    """Covariances, with NaN in the row and column of a coefficient that has no valid error."""

    coef: Float[np.ndarray, "n n"]
    shape: Float[np.ndarray, "p p"] | None
    freedom: Float[np.ndarray, " n"] | None
    corrected: bool
    notes: list[str]


def estimate(
    sample: Sample, sol: Solution, model: Model, robust: bool, has_density: bool
) -> StandardErrors:
    n, limit = len(sol.coef), int(sol.limit)
    try:
        _require_regular(sample, sol, model, robust, has_density)
        found = covariance(*thin_piece.simplest(sample, model, limit), robust)
    except Unavailable as reason:
        notes = [f"No standard errors: {reason}."]
        return StandardErrors(np.full((n, n), np.nan), None, None, False, notes)

    cov, notes = found.coef, _shape_notes(sample, model, found, sol)
    if doubt := thin_piece.doubt_in_mode(model, sample.count):
        cov += doubt**2 * np.outer(sample.constant, sample.constant)
        notes.append(
            "The data say little about the width of the quadratic piece, which moves the "
            "fitted line. An intercept's standard error includes a rough allowance for that."
        )
    if not robust and not found.corrected and not model.shape.scales.any():
        notes.append("The scale was given, and these errors hold only if it is the noise's.")
    level = abs(sample.constant) > 1e-6
    bias = np.where(level, found.bias, 0)
    biased = abs(bias) > _MOST_BIAS * np.sqrt(np.diag(cov))
    cov += np.outer(bias, bias)
    lone = np.isnan(found.freedom)
    cov[lone | biased] = cov[:, lone | biased] = np.nan
    if lone.any():
        notes.append(
            "No standard error for a coefficient that rests on one row or cluster, whose noise "
            'a sandwich cannot see. covariance="model" gives one.'
        )
    shape = None if model.at_limit else found.shape
    return StandardErrors(cov, shape, found.freedom, found.corrected, notes)


def _require_regular(
    sample: Sample, sol: Solution, model: Model, robust: bool, has_density: bool
) -> None:
    """Raise `Unavailable` where estimates are not near to normally distributed about the truth."""
    n, posed = len(sol.coef), int(sol._posed)
    if int(sol.status) != Status.CONVERGED:
        raise Unavailable("the fit did not converge")
    if posed & Posed.REGULARIZED:
        raise Unavailable(SHRUNK)
    if posed & Posed.CONSTRAINED:
        raise Unavailable(
            "estimates pile up on bounds and constraints. If none is active, fit without them"
        )
    if int(sol.limit) in IRREGULAR and not (int(sol.limit) == Limit.ONE_SIDED and n > 4):
        raise Unavailable(f"{IRREGULAR[Limit(int(sol.limit))]}. Give the shape's parameters")
    if not (robust or has_density):
        raise Unavailable('the penalty has no density. Use covariance="sandwich"')
    # Only least squares has an exact theory for small samples.
    exact = isinstance(sol.penalty, Quadratic) and not robust
    needed = n + 1 if exact else n + model.shape.size + max(n, 10)
    if sample.observations < needed:
        raise Unavailable(
            f"too few rows: there are {sample.observations:g}, counting weights as frequencies, and this "
            f"model needs {needed}"
        )
    if sample.clusters is not None and sample.clusters.max() < 4:
        raise Unavailable("too few clusters: it takes at least 5")


def _shape_notes(sample: Sample, model: Model, found: Covariance, sol: Solution) -> list[str]:
    notes, n = [], len(sol.coef)
    if model.at_limit:
        notes.append(
            f"No standard errors for the shape, which is at a limit ({Limit(int(sol.limit)).name}) "
            "where its estimate is not normally distributed. The coefficients' are those of the "
            "limiting model."
        )
    if found.shape is None:
        notes.append(
            "The likelihood is too flat to give the shape a standard error. The coefficients' take "
            "the fitted shape as given, so they leave out how an intercept moves with it."
        )
    elif model.shape.size and not (model.marginal or model.at_limit) and n * n > sample.observations:
        notes.append(
            "With this many coefficients for the rows, the shape is biased and its intervals are "
            'off centre. Fit with criterion="marginal".'
        )
    return notes
