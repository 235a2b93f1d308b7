"""The plots of a model."""

from typing import Any

import numpy as np
import pandas as pd

from .. import plot
from ..penalties import Penalty
from ..plot.canvas import plt

_MOST_POINTS = 5000  # of the rows that were kept


def drawn(rows: pd.DataFrame, centre: float, penalty: Penalty | None) -> Any:
    """Residuals against the predictions and the leverages; and beside the density, if any."""
    shape = (1, 2) if penalty is None else (2, 2)
    axes = plt.subplots(*shape, figsize=(9, 3.2 * shape[0]), layout="constrained")[1].ravel()
    aside, kept = rows[rows["set aside"]], rows[~rows["set aside"]]
    shown = kept.iloc[np.random.default_rng(0).permutation(len(kept))[:_MOST_POINTS]]
    for ax, across in zip(axes, ("prediction", "leverage"), strict=False):
        ax.axhline(0, color="0.4", lw=0.8)
        ax.plot(shown[across].to_numpy(), shown["residual"].to_numpy(), ".", ms=4, alpha=0.6)
        if len(aside):
            points = aside[across].to_numpy(), aside["residual"].to_numpy()
            ax.plot(*points, "x", color="C3", label="set aside")
            ax.legend(fontsize="small")
            # Gross outliers would otherwise flatten the other rows into a line.
            reach = abs(kept["residual"]).max()
            if reach and abs(aside["residual"]).max() > 10 * reach:
                ax.set_yscale("symlog", linthresh=reach, linscale=2)
        ax.set(xlabel=across, ylabel="residual")
    if penalty is not None:
        plot.residuals(kept["residual"].to_numpy() + centre, penalty, ax=axes[2])
        plot.qq(kept["residual"].to_numpy() + centre, penalty, ax=axes[3])
    return axes
