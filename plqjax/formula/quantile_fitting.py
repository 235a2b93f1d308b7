"""From a design to a `QuantileModel`."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core.status import Status
from ..inference.joint_levels import summarise_levels
from ..inference.observed import Data
from ..inference.report import computing
from ..inference.summarise import check_options
from ..quantile.interface import as_levels, fit_quantiles
from .display import row_counts
from .fitting import about_the_table, orthonormal
from .quantile_model import QuantileModel
from .reading import Table

_CROSSES = 1e-6  # times the mean residual


def fitted_quantiles(
    table: Table, quantiles: Any, crossing: bool, weighting: Any, covariance: Any, progress: bool
) -> QuantileModel:
    taus, covariance = (
        np.asarray(as_levels(quantiles, "`quantiles`"), float),
        covariance or "sandwich",
    )
    check_options(covariance, weighting, table.clusters)
    A, y, weights = table.A, table.y.to_numpy(), table.weights
    design = pd.DataFrame(A, columns=table.terms.names, copy=False)
    solution = fit_quantiles(design, y, taus, crossing=crossing, weights=weights, progress=progress)
    solution = jax.tree.map(np.array, solution)
    data = Data(design, y, weights, table.clusters, weighting, None)
    with computing(eager=True):
        joint, aic, bic, observations = summarise_levels(data, solution, covariance)

    weights = np.ones(len(y)) if weights is None else weights
    lines, rank = A @ solution.coef.T, np.argsort(np.argsort(taus))
    ordered, index = np.sort(lines, axis=1)[:, rank], pd.Index(taus, name="quantile")
    scores = {"R1": _explained(y, lines, taus, weights), "AIC": aic, "BIC": bic}
    moved = abs(ordered - lines).max(axis=1) > _CROSSES * np.mean(abs(y[:, None] - lines))
    notes = [
        *([] if int(solution.status) == Status.CONVERGED else [solution.message]),
        *about_the_table(table),
        *joint.notes,
        *_crossings(int(np.sum(moved & (weights > 0)))),
    ]
    Q, root = orthonormal(A, weights), np.sqrt(weights)
    rows = {"y": y + table.offset, "leverage": np.sum(Q**2, axis=1) * weights}
    return QuantileModel(
        solution, tuple(notes), f"{table.title}, by fit_quantiles", joint, table.terms,
        table.positional, pd.DataFrame(scores, index),
        pd.DataFrame(y[:, None] - ordered, table.y.index, index), pd.DataFrame(rows, table.y.index),
        row_counts(len(y), int(np.sum(weights == 0)), 0, table.incomplete),
        np.linalg.lstsq(A * root[:, None], y * root)[0], observations, str(table.y.name),
    )  # fmt: skip


def _explained(
    y: Float[np.ndarray, " m"],
    lines: Float[np.ndarray, "m levels"],
    taus: Float[np.ndarray, " levels"],
    weights: Float[np.ndarray, " m"],
) -> Float[np.ndarray, " levels"]:
    """R¹. It is NaN for a y that is constant."""
    constants = np.quantile(y, taus, weights=weights, method="inverted_cdf")
    loss = lambda r: weights @ np.maximum(taus * r, (taus - 1) * r)
    before = loss(y[:, None] - constants)
    return 1 - loss(y[:, None] - lines) / np.where(before > 0, before, np.nan)


def _crossings(rows: int) -> list[str]:
    if not rows:
        return []
    return [
        f"The fitted lines cross at {rows} row{'s' * (rows > 1)}. Predictions are put in order, "
        "and without crossing=True the lines would be too."
    ]
