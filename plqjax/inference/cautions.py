"""Notes on a fit or its weights that hold whether or not it has standard errors."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..core.status import Limit, Status
from ..penalties import check_loss, ops
from ..problem.solution import Solution, is_skewed
from . import scores
from .fitted import FittedLoss
from .observed import Observed
from .sample import Sample
from .unevenness import uneven_coverage

# A row dominates if dropping it would move the scale by about this many of its standard errors.
_DOMINANT = 4
# The least or greatest y is a floor or a ceiling if it has this share of the rows, at least so many
# of them, and so many times as many as any other value.
_CENSORED_SHARE, _CENSORED_ROWS, _CENSORED_RATIO = 0.05, 5, 4
_ROWS_TESTED = 20_000
_SKEWED = 0.4  # the share of the noise on the shorter side of its mode
_UNEVEN = (
    "The spread of the noise varies in a way that this fit ignores. That costs accuracy, and "
    "spoils model-based errors and prediction intervals"
)
_ROWS_NAMED, _SET_ASIDE_NAMED = 3, 12


def about_the_fit(sol: Solution, labels: Any = None) -> list[str]:
    """Those that need no data, so that a summary from a trace has them too."""
    notes = sol._record.remarks()
    if sol.set_aside is not None and len(aside := np.flatnonzero(np.asarray(sol.set_aside))):
        count = "1 row was" if len(aside) == 1 else f"{len(aside)} rows were"
        notes.append(
            f"{count} set aside, as too far from the fit to belong with the rest: "
            f"{_named(aside, labels, _SET_ASIDE_NAMED)}. Everything here describes the other "
            "rows."
        )
    uneven, varies = sol._record.uneven, _scale_varies(sol)
    if uneven and not varies:
        notes.append(f"{_UNEVEN}. {_remedy_for_uneven(sol)}")
    tau = np.mean(getattr(sol.penalty, "tau", 0.5))
    if is_skewed(sol) and min(tau, 1 - tau) < _SKEWED and (uneven or varies):
        notes.append(
            "The noise is skewed and its spread is uneven, so the slopes of the mode, the median "
            "and the mean of y differ. These are the mode's. Quantile(0.5) gives the median's, and "
            "Quadratic() the mean's."
        )
    if int(sol.limit) == Limit.ONE_SIDED:
        notes.append(
            "The fit is one-sided: it is an envelope of the data, with every residual of one sign, "
            "and no longer passes through their middle. Give tau, as in QuantileHuber(tau=0.5) or "
            "Quantile(0.5), or use StudentT()."
        )
    return notes


def cautions(given: Observed, sol: Solution) -> list[str]:
    """Those that need concrete data. Rows that were left out are in `given`, with weight 0."""
    sample, record, live = given.sample, sol._record, given.weights > 0
    notes = _censoring(given.y[live], sample.copies[live]) + _unevenness(given, sol)
    if len(rows := dominant_rows(sample, sol, given.model)):
        named = _named(rows, given.labels, _ROWS_NAMED)
        subject, it = ("a single row", "it") if len(rows) == 1 else ("a few rows", "them")
        notes.append(
            f"The shape rests on {subject} far from the rest (row{'s' * (len(rows) > 1)} {named}), "
            f"and the fitted line moves with the shape. Check {it} or drop {it}, "
            f"or use StudentT(), which discounts {it}, or give tau, as in Quantile(0.5)."
        )
    if not given.sampling and np.any(sample.copies % 1):
        notes.append(
            f"The weights are not whole numbers, yet were counted as frequencies: "
            f"{sample.count:.6g} observations in {live.sum()} rows. For survey or other "
            'relative weights, pass weighting="sampling".'
        )
    rescaled = not math.isclose(given.weights.sum(), sample.observations, rel_tol=1e-3)
    if given.sampling and record.marginal and rescaled and not (record.robust or record.sampling):
        notes.append(
            'criterion="marginal" takes the sum of the weights for the number of rows. Refit with '
            'weighting="sampling".'
        )
    return notes


def _unevenness(given: Observed, sol: Solution) -> list[str]:
    """What is left of it in the rows as they were fitted."""
    if sol.taus is not None:
        return []
    record, sample, varies = sol._record, given.sample, _scale_varies(sol)
    rows = np.flatnonzero(given.weights > 0)
    rows = rows[:: -(-len(rows) // _ROWS_TESTED)]
    if record.regularized or (record.uneven and not varies) or not np.any(sample.basis):
        return []
    Q, r = sample.Q[rows], sample.residual[rows]
    line = Q @ np.linalg.solve(sample.basis, np.asarray(sol.coef, float))
    if (held := uneven_coverage(Q, line, r)) is None:
        return []
    return [
        f"{_UNEVEN}. One that holds 90% of all rows holds {held[0]:.0%} of the quietest third "
        f"and {held[1]:.0%} of the noisiest. {_remedy_for_uneven(sol)}"
    ]


def _scale_varies(sol: Solution) -> bool:
    return bool(sol._spread is not None and sol._spread.uneven) or "scale" in (sol.varying or {})


def _remedy_for_uneven(sol: Solution) -> str:
    if _scale_varies(sol):
        return "Give `varying` more terms for the scale, or fit quantiles."
    if sol._record.auto:  # which fell back, or found no candidate
        return "Name a loss and say in `varying` what its scale follows, or fit quantiles."
    return (
        'Use varying="auto" with the default loss, or say in `varying` what the scale follows, or '
        "fit quantiles."
    )


def _named(rows: Int[np.ndarray, " rows"], labels: Any, most: int) -> str:
    """By their labels, if they have any."""
    shown = rows[:most].tolist() if labels is None else labels[rows[:most]].tolist()
    more = f" and {len(rows) - most} more" * (len(rows) > most)
    return ", ".join(map(str, shown)) + more + ", counting from 0" * (labels is None)


def _censoring(y: Float[np.ndarray, " m"], copies: Float[np.ndarray, " m"]) -> list[str]:
    values, index = np.unique(y, return_inverse=True)
    if len(values) <= 2:
        return []
    counts, notes = np.bincount(index, copies), []
    least = max(
        _CENSORED_SHARE * counts.sum(), _CENSORED_ROWS, _CENSORED_RATIO * counts[1:-1].max()
    )
    for end, name, side in ((0, "least", "above"), (-1, "greatest", "below")):
        if counts[end] >= least and np.sum(y == values[end]) > 1:
            notes.append(
                f"{counts[end] / counts.sum():.0%} of the responses equal their {name} value, "
                f"{values[end]:g}. If that is a limit of detection or of the scale, they are "
                "censored: the slopes are then biased towards 0, and their intervals do not allow "
                f"for it. Fit a quantile that stays {side} the limit, or a censored (Tobit) model."
            )
    return notes


def dominant_rows(sample: Sample, sol: Solution, model: FittedLoss) -> Int[np.ndarray, " rows"]:
    """The caller's rows that all but set an estimated shape, the worst first.

    A row's score in the log scale is r·ρ′(r) − 1, whose standard deviation is about 1 under the
    fitted density. The coefficients of least squares and of a given quantile ignore the shape.
    """
    limit = int(sol.limit)
    penalty = model.loss.penalty
    kinked = limit == Limit.LAPLACE or check_loss.is_check_loss(penalty)
    ignored = ops.is_quadratic(penalty) or (kinked and not model.estimates("tau"))
    usable = int(sol.status) == Status.CONVERGED and limit != Limit.EXACT_FIT
    if ignored or not usable or not model.loss.size:
        return np.zeros(0, int)
    score = sample.unit_weight * sample.residual * scores.slopes(model, sample.residual)
    (rows,) = np.nonzero(score > _DOMINANT * math.sqrt(sample.count))
    return rows[np.argsort(-score[rows], kind="stable")]
