"""The joint covariance of quantile regressions at several levels.

Each level has the errors that it would have by itself. Keeping the levels in order does not change
those in the limit, and in a small sample tends to lower them. The scores at levels s ≤ t have the
covariance s(1 − t), which gives the correlations between levels.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.labels import column_names
from ..core.precision import epsilon
from ..core.status import Status
from ..linalg.design import dense
from ..model.inputs import as_task
from ..model.solution import Solution
from ..penalties import Quantile
from ..regression.fit import fit
from .assembly import summarised
from .observed import Data, observed, require_objective
from .report import Predictor, Summary
from .sample import Sample

_ROUNDINGS = 64  # in a residual, relative to its terms


class LevelSummaries(NamedTuple):
    joint: Summary  # of the coefficients, level after level
    each: list[Summary]  # of the separate fits
    freedom: float  # for the denominator of a test across the levels, before its own are taken


def summarise_levels(data: Data, sol: Solution, robust: bool) -> LevelSummaries:
    taus, coef = np.asarray(sol.taus, float), np.asarray(sol.coef, float)
    columns = column_names(data.A)
    _require_same_data(data, sol)
    each, maps, residuals, exact = [], [], [], True
    for tau in taus:
        alone = fit(data.A, data.y, Quantile(tau), weights=data.weights)
        rows = observed(data, alone)
        summary, errors = summarised(rows, alone, robust, columns, {})
        sample = rows.sample
        own = tuple(note for note in summary.notes if note not in errors.shape_notes)
        each.append(dataclasses.replace(summary, notes=own))
        maps.append(np.nan * summary.cov if errors.influence is None else errors.influence)
        residuals.append(np.where(sample.on(0), 0, sample.residual))
        exact &= not (errors.corrected or sample.groups)
    stderr = np.concatenate([summary.stderr for summary in each])
    notes = _notes(taus, each)
    if int(sol.status) != Status.CONVERGED:
        stderr, notes = np.nan * stderr, ["No standard errors: the fit did not converge."]
    correlation = _correlation(sample, taus, np.stack(maps), np.stack(residuals, axis=1))
    cov, n = correlation * np.outer(stderr, stderr), coef.shape[1]
    for k in np.flatnonzero(
        np.isnan(maps).all(axis=(1, 2)) & (int(sol.status) == Status.CONVERGED)
    ):
        # Errors that were borrowed from another fit say nothing of the other levels.
        cov[k * n : (k + 1) * n, k * n : (k + 1) * n] = each[k].cov
    degrees = np.concatenate([summary._degrees for summary in each])
    method = each[0]._title.splitlines()[1].partition(", corrected")[0]
    corrected = ", corrected for small samples" * any("corrected" in s._title for s in each)
    joint = dataclasses.replace(
        each[0],
        names=tuple(f"{name} ({tau:g})" for tau in taus for name in each[0].names),
        coef=coef.ravel(),
        cov=cov,
        shape_names=(),
        shape=np.zeros(0),
        shape_stderr=np.zeros(0),
        aic=math.nan,
        bic=math.nan,
        notes=tuple(notes),
        _title=f"Quantiles {', '.join(f'{tau:g}' for tau in taus)}\n{method}{corrected}",
        _domains=(),
        _cubed=(),
        _predictor=Predictor(sol.penalty, None, columns, "the fitted quantiles are such limits"),
        _coef_freedom=degrees,
    )
    return LevelSummaries(joint, each, len(taus) * sample.observations if exact else math.nan)


def _require_same_data(data: Data, sol: Solution) -> None:
    task = as_task(data.A, data.y, Quantile(0.5), data.weights)
    A, y, coef = dense(task.A), np.asarray(task.y, float), np.asarray(sol.coef, float)
    if A.shape[1] != coef.shape[1]:
        raise ValueError(
            f"`A` has {A.shape[1]} columns, but `sol` has {coef.shape[1]} coefficients."
        )
    weights = np.ones(len(y)) if task.weights is None else np.asarray(task.weights, float)
    A, y, weights = A[weights > 0], y[weights > 0], weights[weights > 0]
    pairs = zip(np.asarray(sol.taus, float), (y - A @ c for c in coef), strict=True)
    loss = sum(weights @ np.maximum(tau * r, (tau - 1) * r) for tau, r in pairs)
    terms = weights @ (abs(A) @ abs(coef).sum(axis=0) + len(coef) * abs(y))
    require_objective(sol, loss, _ROUNDINGS * epsilon(sol.coef.dtype) * terms)


def _correlation(
    sample: Sample,
    taus: Float[np.ndarray, " levels"],
    maps: Float[np.ndarray, "levels n n"],
    residuals: Float[np.ndarray, "m levels"],
) -> Float[np.ndarray, "levels*n levels*n"]:
    """`maps` take each level's summed scores to the errors of its coefficients."""
    count, n, _ = maps.shape
    stacked = maps.reshape(count * n, n)
    if sample.groups:
        scores = taus - (residuals < 0) - (residuals == 0) / 2
        sums = (sample.totals(sample.Q * (sample.weights * s)[:, None]) for s in scores.T)
        terms = np.hstack([total @ of_level.T for total, of_level in zip(sums, maps, strict=True)])
        cov = terms.T @ terms
    else:
        between = np.minimum.outer(taus, taus) - np.outer(taus, taus)
        cov = np.kron(between, np.ones((n, n))) * (stacked @ sample.gram(sample.factor) @ stacked.T)
    size = np.sqrt(np.diag(cov))
    size = np.where(size > 0, size, 1)
    return cov / np.outer(size, size)


def _notes(taus: Float[np.ndarray, " levels"], each: list[Summary]) -> list[str]:
    """Each once, with the levels that it is about unless that is all of them."""
    about: dict[str, list[float]] = {}
    for tau, summary in zip(taus, each, strict=True):
        for note in summary.notes:
            about.setdefault(note, []).append(tau)
    where = lambda levels: f"At {', '.join(f'{tau:g}' for tau in levels)}: "
    return [where(levels) * (len(levels) < len(taus)) + note for note, levels in about.items()]
