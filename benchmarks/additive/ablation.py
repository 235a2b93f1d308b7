"""What each rule of the additive models is worth, with it and without.

- `quantiles`: the calibration of a quantile's priors, and the reach of the secants that give the
  curvature of its levels. The fit has a smooth and 20 random intercepts.
- `typos`: centring the columns on their medians in the search of a panel.
"""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import plqjax as plq
from plqjax.additive import method, search
from plqjax.inference import observed

from .. import common
from .noises import NOISES, held
from .panels import ABSORBED, panel, slopes
from .smooths import GROUPS, ROWS, curve

Row = dict[str, Any]
Change = Callable[[], contextlib.AbstractContextManager]
CHANGES: dict[str, Change] = {
    "every rule": contextlib.nullcontext,
    "no calibration": lambda: mock.patch.object(method, "is_quantile", lambda _: False),
    "a strength of 1": lambda: mock.patch.object(method, "prior_strength", lambda *_: 1.0),
    "only its own scales": lambda: mock.patch.object(method, "widest", lambda own, _: own),
    "only the centre's": lambda: mock.patch.object(method, "widest", lambda _, central: central),
    "a quarter of the reach": lambda: mock.patch.object(observed, "_REACH", observed._REACH / 4),
    "four times the reach": lambda: mock.patch.object(observed, "_REACH", observed._REACH * 4),
}


def batches(rng: np.random.Generator, noise: str, tau: float) -> pd.DataFrame:
    """Under "a wavy spread", it is the scale that follows the curve, and not the centre."""
    x, g = rng.random(ROWS), np.arange(ROWS) % GROUPS
    ppf, line = NOISES.get(noise, NOISES["Gaussian"]), curve(rng, x)
    scale: Any = 0.5
    if noise == "a wavy spread":
        line, scale = 0 * line, 0.5 * np.exp(0.6 * (line - line.mean()))
    line = line + rng.normal(0, 0.5, GROUPS)[g]
    y, truth = (line + scale * ppf(level) for level in (rng.random(ROWS), tau))
    return pd.DataFrame({"x": x, "g": g, "y": y, "truth": truth})


def judged(tables: list[pd.DataFrame], tau: float, change: Change) -> tuple[float, float, float]:
    """The mean squared error; the coverage of the bands; and their median width."""
    with change():
        fits = [plq.regress("y ~ s(x) + re(g)", table, plq.Quantile(tau)) for table in tables]
    band = pd.concat(fit.interval(table) for fit, table in zip(fits, tables, strict=True))
    truth = np.hstack([table.truth for table in tables])
    error, width = np.mean((band.estimate - truth) ** 2), np.median(band.upper - band.lower)
    return error, held(band, truth), width


def quantiles(args: argparse.Namespace) -> list[Row]:
    """Errors and widths are over those with every rule."""
    rng, rows = np.random.default_rng(args.seed), []
    for tau in (0.5, 0.9):
        for noise in ("Gaussian", "t3", "Cauchy", "a wavy spread"):
            tables = [batches(rng, noise, tau) for _ in range(args.draws)]
            found = {name: judged(tables, tau, change) for name, change in CHANGES.items()}
            error, _, width = found["every rule"]
            units = np.array([error, 1, width])
            cells = {k: "{:.2f}, {:.0f}, {:.2f}".format(*(x / units)) for k, x in found.items()}
            rows.append({"τ": tau, "noise": noise, **cells})
    return rows


def typos(args: argparse.Namespace) -> list[Row]:
    rng, rows, own = np.random.default_rng(args.seed), [], search._covariates
    uncentred = lambda design, live: own(design._replace(absorbed=[]), live)
    for noise in ("t3", "typos in x"):
        tables = [panel(rng, 20, 10, noise) for _ in range(3 * args.draws)]
        for name, covariates in {"centred": own, "not centred": uncentred}.items():
            with mock.patch.object(search, "_covariates", covariates):
                found = slopes(tables, ABSORBED, None)
            error = np.mean((found.estimate - 1) ** 2)
            rows.append({"noise": noise, "columns": name, "error": error, "held": held(found, 1)})
    return rows


def main() -> None:
    jobs = {"quantiles": quantiles, "typos": typos}
    common.simulate("additive-ablation", __doc__, jobs, draws=20)


if __name__ == "__main__":
    main()
