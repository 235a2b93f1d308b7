"""Notes on a fit or its weights that hold whether or not it has standard errors."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ..core.status import Limit, Status, remarks
from ..model.solution import Solution
from . import scores
from .fitted import Model
from .sample import Sample

# A row dominates if dropping it would move the scale by about this many of its standard errors.
_DOMINANT = 4
BY_POSITION = ", counting from 0"
_ROWS_NAMED, _SET_ASIDE_NAMED = 3, 12


def cautions(sample: Sample, sol: Solution, model: Model, simplest: Model) -> list[str]:
    notes = remarks(int(sol._posed))
    if sol.set_aside is not None and len(aside := np.flatnonzero(np.asarray(sol.set_aside))):
        notes.append(set_aside(aside.tolist(), BY_POSITION))
    if int(sol.limit) == Limit.ONE_SIDED:
        notes.append(
            "The fit is one-sided: it is an envelope of the data, with every residual of one sign, "
            "and no longer passes through their middle. Give tau, as in QuantileHuber(tau=0.5) or "
            "Quantile(0.5), or use StudentT()."
        )
    if len(rows := dominant_rows(sample, sol, model, simplest)):
        named = listed(rows.tolist(), _ROWS_NAMED)
        subject, it = ("a single row", "it") if len(rows) == 1 else ("a few rows", "them")
        notes.append(
            f"The shape rests on {subject} far from the rest (row{'s' * (len(rows) > 1)} {named}, "
            f"counting from 0), and the fitted line moves with the shape. Check {it} or drop {it}, "
            f"or use StudentT(), which discounts {it}, or give tau, as in Quantile(0.5)."
        )
    if not sample.sampling and np.any(sample.copies % 1):
        notes.append(
            f"The weights are not whole numbers, yet were counted as frequencies: "
            f"{sample.count:.6g} observations in {len(sample.copies)} rows. For survey or other "
            'relative weights, pass weighting="sampling".'
        )
    rescaled = not math.isclose(sample.given_weight, sample.observations, rel_tol=1e-3)
    if sample.sampling and model.marginal and rescaled and not model.priors:
        notes.append(
            'criterion="marginal" takes the sum of the weights for the number of rows. Refit with '
            "weights whose mean is 1."
        )
    return notes


def listed(labels: Sequence[object], most: int) -> str:
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(map(str, labels[:most])) + more


def set_aside(labels: Sequence[object], how: str = "") -> str:
    rows = "1 row was" if len(labels) == 1 else f"{len(labels)} rows were"
    return (
        f"{rows} set aside, as too far from the fit to belong with the rest: "
        f"{listed(labels, _SET_ASIDE_NAMED)}{how}. Everything here describes the other rows."
    )


def dominant_rows(
    sample: Sample, sol: Solution, model: Model, simplest: Model
) -> Int[np.ndarray, " rows"]:
    """The caller's rows that all but set an estimated shape, the worst first.

    A row's score in the log scale is r·ρ′(r) − 1, whose standard deviation is about 1 under the
    fitted density. The coefficients of least squares and of a given quantile ignore the shape.
    """
    limit = int(sol.limit)
    ignored = model.least_squares or (limit != Limit.ONE_SIDED and simplest.level is not None)
    usable = int(sol.status) == Status.CONVERGED and limit != Limit.EXACT_FIT
    if ignored or not usable or not len(model.theta):
        return np.zeros(0, int)
    score = scores.in_scale(sample, model)
    (rows,) = np.nonzero(score > _DOMINANT * math.sqrt(sample.count))
    return sample.positions[rows[np.argsort(-score[rows], kind="stable")]]
