"""The plots of a model."""

from typing import Any

import numpy as np
import pandas as pd

from .. import plot
from ..penalties import Penalty
from ..plot.canvas import plt

_MOST_POINTS = 5000  # of the rows that were kept
_PANELS_ACROSS = 3


def drawn(rows: pd.DataFrame, column: str, centre: float, penalty: Penalty | None) -> Any:
    """A `column` of residuals against the predictions and the leverages, and beside any density."""
    shape = (1, 2) if penalty is None else (2, 2)
    axes = plt.subplots(*shape, figsize=(9, 3.2 * shape[0]), layout="constrained")[1].ravel()
    label = column if column == "residual" else f"{column} residual"
    aside, kept = rows[rows["set aside"]], rows[~rows["set aside"]]
    shown = kept.iloc[np.random.default_rng(0).permutation(len(kept))[:_MOST_POINTS]]
    for ax, across in zip(axes, ("prediction", "leverage"), strict=False):
        ax.axhline(0, color="0.4", lw=0.8)
        ax.plot(shown[across].to_numpy(), shown[column].to_numpy(), ".", ms=4, alpha=0.6)
        if len(aside):
            points = aside[across].to_numpy(), aside[column].to_numpy()
            ax.plot(*points, "x", color="C3", label="set aside")
            ax.legend(fontsize="small")
            # Gross outliers would otherwise flatten the other rows into a line.
            reach = abs(kept[column]).max()
            if reach and abs(aside[column]).max() > 10 * reach:
                ax.set_yscale("symlog", linthresh=reach, linscale=2)
        ax.set(xlabel=across, ylabel=label)
        ax.locator_params(axis="x", nbins=6)  # leverages have long labels
    if penalty is not None:
        plot.residuals(kept[column].to_numpy() + centre, penalty, ax=axes[2])
        plot.qq(kept[column].to_numpy() + centre, penalty, ax=axes[3])
    return axes


def against_levels(table: pd.DataFrame, least_squares: np.ndarray) -> Any:
    """A panel for each term of a table by quantile and term. Least squares is dashed."""
    terms = table.index.unique("term")
    across = min(len(terms), _PANELS_ACROSS)
    down = -(-len(terms) // across)
    figure = plt.figure(figsize=(4 * across, 3 * down), layout="constrained")
    for k, (term, mean) in enumerate(zip(terms, least_squares, strict=True)):
        ax, own = figure.add_subplot(down, across, k + 1), table.xs(term, level="term").sort_index()
        taus, (lower, estimate, upper) = own.index, own[["lower", "estimate", "upper"]].to_numpy().T
        ax.fill_between(taus, lower, upper, alpha=0.25, lw=1, label="confidence band")
        ax.plot(taus, estimate, ".-", label="quantile regression")
        ax.axhline(mean, color="0.4", lw=0.8, ls="--", label="least squares")
        ax.set(xlabel="τ", title=term.replace("$", r"\$"))
    figure.axes[0].legend(fontsize="small", frameon=False)
    return np.array(figure.axes)
