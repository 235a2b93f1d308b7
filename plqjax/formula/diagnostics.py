"""The plots of a model."""

from typing import Any

import numpy as np
import pandas as pd

from .. import plot
from ..penalties import Penalty
from ..plot.canvas import plt
from .effects import FittedEffects

_MOST_POINTS = 5000  # of the rows that were kept
_PANELS_ACROSS = 3
_GRID = 200


def plot_diagnostics(
    rows: pd.DataFrame,
    column: str,
    centre: float,
    penalty: Penalty | None,
    effects: FittedEffects | None,
) -> Any:
    """A `column` of residuals against the predictions and the leverages, and beside any density."""
    smooths = 0 if effects is None else len(effects.layout.smooths)
    every = _panels(smooths + (2 if penalty is None else 4), 2, (4.5, 3.2))
    axes = every[smooths:]
    if effects is not None:
        _draw_smooths(every, effects, 0.95)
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
    return every


def against_levels(
    table: pd.DataFrame,
    least_squares: np.ndarray,
    effects: dict[float, FittedEffects],
    level: float,
) -> Any:
    """A panel for each term of a table by quantile and term. Least squares is dashed."""
    terms = table.index.unique("term")
    smooths = max((len(x.layout.smooths) for x in effects.values()), default=0)
    axes = _panels(smooths + len(terms), _PANELS_ACROSS, (4, 3))
    for tau, own in effects.items():
        _draw_smooths(axes, own, level, f"τ = {tau:g}")
    for ax, term, mean in zip(axes[smooths:], terms, least_squares, strict=True):
        own = table.xs(term, level="term").sort_index()
        taus, (lower, estimate, upper) = own.index, own[["lower", "estimate", "upper"]].to_numpy().T
        ax.fill_between(taus, lower, upper, alpha=0.25, lw=1, label="confidence band")
        ax.plot(taus, estimate, ".-", label="quantile regression")
        if np.isfinite(mean):
            ax.axhline(mean, color="0.4", lw=0.8, ls="--", label="least squares")
        ax.set(xlabel="τ", title=_plain(term))
    for ax in {*axes[:1], *axes[smooths:][:1]}:
        ax.legend(fontsize="small", frameon=False)
    return axes


def _panels(count: int, across: int, size: tuple[float, float]) -> np.ndarray:
    across = max(min(count, across), 1)
    down = max(-(-count // across), 1)
    figure = plt.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    return np.array([figure.add_subplot(down, across, k + 1) for k in range(count)])


def _draw_smooths(
    axes: Any, effects: FittedEffects, level: float, label: str | None = None
) -> None:
    for ax, smooth in zip(axes, effects.layout.smooths, strict=False):
        grid = np.union1d(
            np.linspace(smooth.places[0], smooth.places[-1], _GRID), smooth.spline.knots
        )
        estimate, lower, upper = effects.table(smooth.label, level, grid).to_numpy().T
        (line,) = ax.plot(grid, estimate, label=label)
        ax.fill_between(grid, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
        ax.set(xlabel=_plain(smooth.text), ylabel=_plain(smooth.label))


def _plain(name: str) -> str:
    return name.replace("$", r"\$")
