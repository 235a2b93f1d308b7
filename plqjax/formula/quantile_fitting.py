"""From a design to a `QuantileModel`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core.status import Status
from ..inference.joint_levels import Level, LevelSummaries, joined, require_counts, summarise_levels
from ..inference.observed import Data
from ..inference.report import computing
from ..inference.summarise import check_options
from ..penalties import Quantile, ops
from ..problem.inputs import as_loss
from ..problem.solution import Solution
from ..quantile.interface import as_levels, fit_quantiles
from .additive_fitting import about_the_effects, fitted_additive
from .display import row_counts
from .effects import FittedEffects
from .fitting import about_the_table, orthonormal
from .quantile_model import QuantileModel
from .reading import Table

_CROSSES = 1e-6  # times the mean residual


class _Fitted(NamedTuple):
    solution: Solution
    summaries: LevelSummaries
    lines: Float[np.ndarray, "m levels"]
    leverage: Float[np.ndarray, " m"]  # of a row of weight 1
    means: Float[np.ndarray, " n"]  # the coefficients of least squares, or NaN
    effects: tuple[FittedEffects, ...]


def fitted_quantiles(
    table: Table, quantiles: Any, crossing: bool, weighting: Any, covariance: Any, progress: bool
) -> QuantileModel:
    taus, covariance = (
        np.asarray(as_levels(quantiles, "`quantiles`"), float),
        covariance or "sandwich",
    )
    check_options(covariance, weighting, table.clusters)
    y, weights = table.y.to_numpy(), table.weights
    if table.additive is None:
        fitted = _together(table, taus, crossing, weighting, covariance, progress)
    else:
        fitted = _apart(table, taus, weighting, covariance, progress)
    solution, (joint, aic, bic, observations), lines, leverage, means, effects = fitted

    weights, rank = np.ones(len(y)) if weights is None else weights, np.argsort(np.argsort(taus))
    ordered, index = np.sort(lines, axis=1)[:, rank], pd.Index(taus, name="quantile")
    scores = {"R1": _explained(y, lines, taus, weights), "AIC": aic, "BIC": bic}
    moved = abs(ordered - lines).max(axis=1) > _CROSSES * np.mean(abs(y[:, None] - lines))
    notes = [
        *([] if int(solution.status) == Status.CONVERGED else [solution.message]),
        *about_the_table(table),
        *joint.notes,
        *_crossings(int(np.sum(moved & (weights > 0))), crossing and not effects),
        *dict.fromkeys(note for own in effects for note in about_the_effects(table, own)),
    ]
    ordered[table.undetermined] = np.nan
    rows = {"y": y + table.offset, "leverage": leverage * weights}
    return QuantileModel(
        solution, tuple(notes), f"{table.title}, by fit_quantiles", joint, table.terms,
        table.positional, pd.DataFrame(scores, index),
        pd.DataFrame(y[:, None] - ordered, table.y.index, index), pd.DataFrame(rows, table.y.index),
        row_counts(len(y), int(np.sum(weights == 0)), 0, table.incomplete), means, observations,
        str(table.y.name), effects, table.errors(covariance),
    )  # fmt: skip


def _together(
    table: Table, taus: Any, crossing: bool, weighting: Any, covariance: str, progress: bool
) -> _Fitted:
    A, y, weights = table.A, table.y.to_numpy(), table.weights
    design = pd.DataFrame(A, columns=table.terms.names, copy=False)
    solution = fit_quantiles(design, y, taus, crossing=crossing, weights=weights, progress=progress)
    solution = jax.tree.map(np.array, solution)
    data = Data(design, y, weights, table.clusters, weighting, None)
    with computing(eager=True):
        summaries = summarise_levels(data, solution, covariance)
    weights = np.ones(len(y)) if weights is None else weights
    Q, root = orthonormal(A, weights), np.sqrt(weights)
    means = np.linalg.lstsq(A * root[:, None], y * root)[0]
    return _Fitted(solution, summaries, A @ solution.coef.T, np.sum(Q**2, axis=1), means, ())


def _apart(table: Table, taus: Any, weighting: Any, covariance: str, progress: bool) -> _Fitted:
    """Each level has its own effects, and its own smoothness."""
    require_counts(weighting)
    losses = [as_loss(Quantile(tau)) for tau in taus]
    fits = fitted_additive(table, losses, False, table.weights, weighting, covariance, progress)
    lines, solutions = np.column_stack([x.line for x in fits]), [x.solution for x in fits]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)
    weights = np.ones(len(lines)) if table.weights is None else table.weights
    objective: Any = np.asarray(_losses(table.y.to_numpy()[:, None] - lines, taus, weights).sum())
    solution = dataclasses.replace(
        max(solutions, key=lambda x: (x.status, x.optimality)),
        coef=stacked.coef,
        penalty=ops.replaced(stacked.penalty, scale=np.ones(())),
        objective=objective,
        limit=stacked.limit.max(),
        steps=stacked.steps.sum(),
        taus=taus,
        priors=stacked.priors,
    )
    first, each = fits[0].assessment, []
    for own in (x.assessment for x in fits):
        # Each level's scores are summed in a basis of its own.
        change = np.linalg.lstsq(first.given.sample.basis, own.given.sample.basis)[0]
        each.append(Level.of(own.table, own.influence @ change.T, own.given.sample))
    with computing(eager=True):
        summaries = joined(first.given, solution, each, covariance)
    means, effects = np.full(table.A.shape[1], np.nan), tuple(x.effects for x in fits)
    return _Fitted(solution, summaries, lines, fits[0].leverage(table, 1.0), means, effects)


def _losses(r: np.ndarray, taus: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " levels"]:
    return weights @ np.maximum(taus * r, (taus - 1) * r)


def _explained(
    y: Float[np.ndarray, " m"],
    lines: Float[np.ndarray, "m levels"],
    taus: Float[np.ndarray, " levels"],
    weights: Float[np.ndarray, " m"],
) -> Float[np.ndarray, " levels"]:
    """R¹. It is NaN for a y that is constant."""
    constants = np.quantile(y, taus, weights=weights, method="inverted_cdf")
    before = _losses(y[:, None] - constants, taus, weights)
    return 1 - _losses(y[:, None] - lines, taus, weights) / np.where(before > 0, before, np.nan)


def _crossings(rows: int, asked: bool) -> list[str]:
    if not rows:
        return []
    return [
        f"The fitted lines cross at {rows} row{'s' * (rows > 1)}. Predictions are put in order"
        + (", and without crossing=True the lines would be too." if asked else ".")
    ]
