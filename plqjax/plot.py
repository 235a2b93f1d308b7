"""Matplotlib views of penalties, fits and videos.

Each function draws on `ax`, or on a new figure if that is None, and returns the axes.
"""

import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('plqjax.plot needs matplotlib: pip install "plqjax[plot]"') from error

from .core.arrays import as_numeric, require_finite
from .model.solution import Result
from .penalties import Penalty, ops
from .penalties.density import has_density

__all__ = ["density", "frames", "history", "penalty", "qq", "residuals", "value_surface"]

_MOST_POINTS = 2000


def penalty(p: Penalty, *, span: tuple[float, float] | None = None, ax: Axes | None = None) -> Axes:
    """The penalty against the residual, over `span`, with a dot where its formula changes."""
    with jax.enable_x64(True):
        ready = ops.ready(_one(p), np.float64)
        points = np.array([point * ready.scale for point in ready.breakpoints()])
        if span is None and has_density(ready):
            span = _bulk(p)
        elif span is None:
            span = points.min(initial=0) - 3 * ready.scale, points.max(initial=0) + 3 * ready.scale
        points = points[(span[0] <= points) & (points <= span[1])]
        r = np.union1d(_abscissae(ready, span), points)
        values = np.asarray(p(r))
    ax = _axes(ax, "residual", "penalty")
    ax.plot(r, values, marker="o", ms=4, markevery=list(np.searchsorted(r, points)), label=_name(p))
    return ax


def density(p: Penalty, *, span: tuple[float, float] | None = None, ax: Axes | None = None) -> Axes:
    """The density proportional to exp(−penalty), over `span`."""
    r = _abscissae(_one(p), _bulk(p) if span is None else span)
    ax = _axes(ax, "residual", "density")
    ax.plot(r, np.exp(_in_float64(_one(p).log_prob, r)), label=_name(p))
    return ax


def residuals(r: Any, p: Penalty, *, ax: Axes | None = None) -> Axes:
    """A histogram of residuals under the density of `p`. The legend counts those out of view."""
    r = _sorted(r)
    low, high = _fenced(*np.quantile(r, [0, 0.25, 0.75, 1]))
    counts, edges = np.histogram(r, int(np.clip(2 * np.sqrt(len(r)), 10, 80)), (low, high))
    hidden = len(r) - counts.sum()
    label = f"residuals ({hidden} out of view)" if hidden else "residuals"
    ax = _axes(ax, "residual", "density")
    ax.stairs(counts / len(r) / np.diff(edges), edges, fill=True, color="0.8", label=label)
    density(p, span=(edges[0], edges[-1]), ax=ax)
    ax.margins(y=0.25)
    ax.legend(fontsize="small", frameon=False, loc="upper left")
    return ax


def qq(r: Any, p: Penalty, *, ax: Axes | None = None) -> Axes:
    """Sorted residuals against the quantiles of `p`. They follow the line if its density fits."""
    r = _sorted(r)
    ranks = np.arange(len(r))
    if len(r) > _MOST_POINTS:
        # Thinning evenly in log-odds keeps every point of the tails.
        odds = np.geomspace(0.5 / len(r), 2 * len(r), _MOST_POINTS)
        ranks = np.unique((len(r) * odds / (1 + odds)).astype(int))
    expected = _in_float64(_one(p).icdf, (ranks + 0.5) / len(r))
    ax = _axes(ax, "quantile of the density", "residual")
    ax.plot(expected, r[ranks], ".", ms=4, label=_name(p))
    ax.axline((expected[0], expected[0]), slope=1, color="0.4", lw=0.8)
    return ax


def history(result: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The optimality residual after each step of a fit or a robust PCA."""
    if getattr(result, "history", None) is None or result.history is None:
        raise ValueError(
            "This result has no history. Ask for one, as in solver=plq.InteriorPoint(history=True)."
        )
    if np.ndim(result.steps):
        raise ValueError("This is a batch. Pick one result with jax.tree.map(lambda x: x[i], sol).")
    optimality = np.asarray(result.history.optimality)[: int(result.steps)]
    ax = _axes(ax, "step", "optimality residual")
    marker = "." if len(optimality) <= 60 else None
    ax.plot(np.arange(1, len(optimality) + 1), optimality, marker=marker, label=label)
    ax.set_yscale("log", nonpositive="mask")
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    return ax


def value_surface(grid: Mapping[str, Any], values: Any, *, ax: Axes | None = None) -> Axes:
    """Contours of v(θ) above its least value, which is marked.

    `grid` names two parameters and their values, such as {"tau": taus, "kappa": kappas}, and
    `values[i, j]` is `value_function` at the i-th of the first and the j-th of the second.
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
    ax = _axes(ax, *grid)
    colours = plt.get_cmap("viridis")(np.linspace(0, 1, len(levels) - 1))
    filled = ax.contourf(*ticks, excess.T, levels, colors=colours)
    ax.figure.colorbar(filled, ax=ax, label="v(θ) − min v", format="%.3g")
    best = np.unravel_index(excess.argmin(), excess.shape)
    ax.plot(ticks[0][best[0]], ticks[1][best[1]], "w+", ms=10)
    return ax


def frames(separation: Any, index: int | list[int] = 0, *, ax: Axes | None = None) -> Axes:
    """Frames of a `video.separate` result, a row each, beside background, foreground and mask."""
    rows = np.atleast_1d(index)
    count, _, width = separation.mask.shape
    if rows.dtype.kind not in "iu" or not np.all((-count <= rows) & (rows < count)):
        raise ValueError(f"`index` must pick among the {count} frames, but is {index!r}.")
    background, foreground = separation.background[rows], separation.foreground[rows]
    frame = background + foreground
    low, high = np.nanmin(frame), np.nanmax(frame)
    grey = lambda image: image / (high - low or 1)
    panels = [
        grey(frame - low),
        grey(background - low),
        grey(abs(foreground)),
        separation.mask[rows],
    ]
    gap = max(width // 40, 1)
    spaced = lambda panel: np.pad(1.0 * panel, ((0, 0), (0, gap), (0, gap)), constant_values=np.nan)
    tiles = np.concatenate([spaced(panel) for panel in panels], axis=2)
    ax = _axes(ax, "", "frame")
    ax.imshow(np.concatenate(tiles)[:-gap, :-gap], cmap="gray", vmin=0, vmax=1)
    names = ["frame", "background", "|foreground|", "mask"]
    ax.set_xticks((np.arange(4) + 0.5) * (width + gap), names)
    ax.set_yticks((np.arange(len(rows)) + 0.5) * tiles.shape[1], [str(row) for row in rows])
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.spines[:].set_visible(False)
    return ax


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _one(p: Any) -> Penalty:
    if not isinstance(p, Penalty):
        raise ValueError(f"`p` must be a penalty, such as sol.penalty, not {type(p).__name__}.")
    if np.ndim(p.scale):
        raise ValueError("`p` is a batch. Pick one penalty with jax.tree.map(lambda x: x[i], p).")
    return p


def _in_float64(function: Any, x: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(function(np.asarray(x, np.float64)))


def _bulk(p: Penalty) -> tuple[float, float]:
    """Most of the mass; of heavy tails, only as much as leaves the peak visible."""
    low, high = _fenced(*_in_float64(p.icdf, np.array([0.01, 0.25, 0.75, 0.99])))
    return low - (high - low) / 10, high + (high - low) / 10


def _fenced(low: float, first: float, third: float, high: float) -> tuple[float, float]:
    """A range, cut to four interquartile ranges beyond the quartiles."""
    reach = 4 * (third - first) if third > first else np.inf
    return max(low, first - reach), min(high, third + reach)


def _abscissae(p: Penalty, span: tuple[float, float]) -> np.ndarray:
    """Evenly spaced points, and more that close in on the minimum and on each breakpoint."""
    with jax.enable_x64(True):
        ready = ops.ready(p, np.float64)
        knots = np.asarray(ops.knots(ready) * ready.scale)
    steps = (span[1] - span[0]) * np.geomspace(1e-9, 0.02, 120)
    r = np.append(np.linspace(*span, 600), np.add.outer(knots, np.r_[-steps, 0, steps]))
    return np.unique(r[(min(span) <= r) & (r <= max(span))])


def _name(p: Penalty) -> str:
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda number: f"{float(number[0]):.3g}", repr(p))


def _sorted(r: Any) -> np.ndarray:
    r = np.asarray(as_numeric(r, "`r`"), np.float64).ravel()
    require_finite(r, "`r`")
    if not r.size:
        raise ValueError("`r` holds no residuals.")
    return np.sort(r)
