"""The course of a solve, and the surface that it descends."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..core.arrays import as_numeric
from ..problem.solution import Result
from .canvas import labelled_axes


def history(result: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The optimality residual after each step.

    Args:
        result: a fit or a robust PCA that was run with `history=True`.
        label: the curve's name in a legend.
        ax: the axes to draw on, or None for a new figure.
    """
    if getattr(result, "history", None) is None or result.history is None:
        raise ValueError(
            "This result has no history. Ask for one, as in solver=plq.InteriorPoint(history=True)."
        )
    if np.ndim(result.steps):
        raise ValueError(
            "This is a batch. Pick one fit with sol[i], or any result with jax.tree.map."
        )
    optimality = np.asarray(result.history.optimality)[: int(result.steps)]
    ax = labelled_axes(ax, "step", "optimality residual")
    marker = "." if len(optimality) <= 60 else None
    ax.plot(np.arange(1, len(optimality) + 1), optimality, marker=marker, label=label)
    ax.set_yscale("log", nonpositive="mask")
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    return ax


def value_surface(grid: Mapping[str, Any], values: Any, *, ax: Axes | None = None) -> Axes:
    """Contours of `value_function` above its least value, which is marked.

    Args:
        grid: two parameters and their values, such as `{"tau": taus, "kappa": kappas}`.
        values: `values[i, j]` is the value at the i-th of the first and the j-th of the second.
        ax: the axes to draw on, or None for a new figure.
    """
    values = np.asarray(as_numeric(values, "`values`"), np.float64)
    ticks = [np.asarray(as_numeric(tick, "`grid`"), np.float64) for tick in grid.values()]
    if values.ndim != 2 or [tick.shape for tick in ticks] != [(size,) for size in values.shape]:
        raise ValueError(
            f"`grid` must hold two vectors, one for each axis of `values`, but their shapes are "
            f"{[tick.shape for tick in ticks]} and {values.shape}."
        )
    finite = np.ma.masked_invalid(values)
    if not finite.count() or finite.min() == finite.max():
        raise ValueError("`values` must hold at least two different finite numbers.")
    excess = finite - finite.min()
    levels = np.append(0, np.geomspace(excess.max() / 1000, excess.max(), 10))
    ax = labelled_axes(ax, *grid)
    colours = plt.get_cmap("viridis")(np.linspace(0, 1, len(levels) - 1))
    filled = ax.contourf(*ticks, excess.T, levels, colors=colours)
    ax.figure.colorbar(filled, ax=ax, label="v(θ) − min v", format="%.3g")
    best = np.unravel_index(excess.argmin(), excess.shape)
    ax.plot(ticks[0][best[0]], ticks[1][best[1]], "w+", ms=10)
    return ax
