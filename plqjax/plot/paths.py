"""Coefficients and held-out losses, against the strength of the regularizer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..problem.solution import Solution
from .canvas import labelled_axes

_NAMED = 10  # coefficients that get a colour and a label: as many as matplotlib has colours


def path(fits: Solution, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The coefficients that ever leave 0, against the strength. The ten largest are labelled.

    Args:
        fits: the result of `fit_path`.
        names: a label for each coefficient. None numbers them.
        ax: the axes to draw on, or None for a new figure.
    """
    if np.ndim(getattr(fits, "strengths", None)) != 1:  # type: ignore[arg-type]
        raise ValueError("This needs one whole result of `fit_path`, with all of its strengths.")
    order = np.argsort(np.asarray(fits.strengths))
    strengths, coef = np.asarray(fits.strengths)[order], np.asarray(fits.coef)[order]
    labels = list(range(coef.shape[1]) if names is None else names)
    if len(labels) != coef.shape[1]:
        raise ValueError(f"`names` has {len(labels)} entries, for {coef.shape[1]} coefficients.")
    sizes = np.nansum(abs(coef), axis=0)
    drawn = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    ax = _against_strength(ax, strengths, "strength", "coefficient")
    ax.plot(strengths, coef[:, drawn[_NAMED:]], color="0.75", linewidth=0.6)
    for j in drawn[:_NAMED]:
        ax.plot(strengths, coef[:, j], label=str(labels[j]))
    if len(drawn):
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def cross_validation(model: Any, *, ax: Axes | None = None) -> Axes:
    """The held-out loss against alpha, in a band of one standard error, and the alpha chosen.

    Args:
        model: a fitted `PLQRegressorCV`.
        ax: the axes to draw on, or None for a new figure.
    """
    if not hasattr(model, "loss_path_"):
        raise ValueError("This needs a PLQRegressorCV that has been fitted.")
    order = np.argsort(model.alphas_)
    alphas, losses = model.alphas_[order], model.loss_path_[order]
    mean, error = losses.mean(axis=1), losses.std(axis=1) / np.sqrt(max(losses.shape[1] - 1, 1))
    ax = _against_strength(ax, alphas, "alpha", "held-out loss")
    (line,) = ax.plot(alphas, mean, marker=".", label="mean of the folds")
    ax.fill_between(alphas, mean - error, mean + error, color=line.get_color(), alpha=0.2, lw=0)
    ax.axvline(model.alpha_, color="0.3", linestyle="--", label=f"alpha_ = {model.alpha_:.3g}")
    ax.legend()
    return ax


def _against_strength(ax: Axes | None, strengths: np.ndarray, xlabel: str, ylabel: str) -> Axes:
    ax, positive = labelled_axes(ax, xlabel, ylabel), strengths[strengths > 0]
    if len(positive) == len(strengths):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=positive.min())
    return ax
