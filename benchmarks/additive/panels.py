"""Absorbed effects, and standard errors for rows that depend on each other.

- `accuracy`: the default's slope beside the same model with dummies, and its coverage.
- `periods`: what few periods do to a quantile's slope, and to the shape.
- `dependence`: the coverage of two-way clusters and of Newey and West's errors, for several losses.
- `speed`: 200 000 rows with 20 000 units and 10 years, beside pyfixest's least squares.
"""

import argparse
import functools
import multiprocessing
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats

import plqjax as plq

from .. import common
from .noises import NOISES, held

ABSORBED, DUMMIES = "y ~ x | unit + year", "y ~ x + C(unit) + C(year)"
LOSSES = {
    "Quadratic": plq.Quadratic(),
    "Huber": plq.Huber(1.345),
    "median": plq.Quantile(0.5),
    "default": None,
}
Row = dict[str, Any]


def panel(rng: np.random.Generator, units: int, years: int, noise: str) -> pd.DataFrame:
    """The slope is 1, and x is correlated with the effects."""
    unit, year = np.divmod(np.arange(m := units * years), years)
    effects = rng.normal(size=units)[unit] + rng.normal(size=years)[year]
    x, errors = 3 + effects + rng.normal(size=m), NOISES.get(noise, NOISES["t3"])(rng.random(m))
    errors *= np.exp(0.4 * (x - 3)) if noise == "uneven" else 1
    errors *= np.exp(0.7 * rng.normal(size=units))[unit] if noise == "by unit" else 1
    y = x + 2 * effects + errors
    x *= np.where((rng.random(m) < 0.04) & (noise == "typos in x"), 10, 1)
    return pd.DataFrame({"unit": unit, "year": year, "x": x, "y": y})


def slopes(tables: list[pd.DataFrame], formula: str, loss: Any, **options: Any) -> pd.DataFrame:
    return pd.DataFrame([plq.regress(formula, x, loss, **options).table().loc["x"] for x in tables])


def accuracy(args: argparse.Namespace) -> list[Row]:
    rng, rows = np.random.default_rng(args.seed), []
    noises = "Gaussian", "t3", "a tenth wide", "lognormal", "uneven", "by unit", "typos in x"
    for units, years in ((45, 3), (20, 10)):
        for noise in noises:
            tables = [panel(rng, units, years, noise) for _ in range(args.draws // 2)]
            ours, plain = slopes(tables, ABSORBED, None), slopes(tables, ABSORBED, plq.Quadratic())
            dummies = slopes(tables, DUMMIES, None)
            error = lambda found: np.mean((found.estimate - 1) ** 2)
            rows.append(
                {"panel": f"{units}×{years}", "noise": noise}
                | {"over dummies": error(ours) / error(dummies)}
                | {"over least squares": error(ours) / error(plain)}
                | {"coverage": held(ours, 1), "with dummies": held(dummies, 1)}
            )
    return rows


def periods(args: argparse.Namespace) -> list[Row]:
    """The noise is (1 + x)·t₃ for a uniform x, so the slope of its 0.9 quantile is known."""
    rng, rows, truth = np.random.default_rng(args.seed), [], stats.t(3).ppf(0.9)
    for years in (2, 3, 5, 10, 30):
        unit, found = np.arange(m := 6000) // years, []
        for _ in range(args.draws // 20):
            x, noise = rng.random(m), rng.standard_t(3, m)
            table = pd.DataFrame({"unit": unit, "x": x, "even": noise, "y": (1 + x) * noise})
            upper = plq.regress("y ~ x | unit", table, plq.Quantile(0.9)).coef["x"] / truth
            huber, t = (plq.regress("even ~ x | unit", table, loss) for loss in (plq.Huber(), None))
            shapes = {"Huber's κ": huber.solution.penalty.kappa, "ν": t.solution.penalty.nu}
            found.append({"slope at 0.9, over the truth": upper} | shapes)
        rows.append({"periods": years, **pd.DataFrame(found).astype(float).mean()})
    return rows


def crossed(rng: np.random.Generator, units: int, years: int) -> pd.DataFrame:
    """x and the noise each have a part for the unit and a part for the year."""
    unit, year = np.divmod(np.arange(m := units * years), years)
    shared = lambda: 0.6 * (rng.normal(size=units)[unit] + rng.normal(size=years)[year])
    x = shared() + rng.normal(size=m)
    y = x + shared() + rng.standard_t(3, m)
    return pd.DataFrame({"unit": unit, "year": year, "x": x, "y": y})


def serial(rng: np.random.Generator, units: int, years: int) -> pd.DataFrame:
    """x and the noise each have a part that all units share, with an autocorrelation of 0.6."""
    unit, year = np.divmod(np.arange(m := units * years), years)
    shared = lambda: signal.lfilter([1], [1, -0.6], rng.standard_t(5, years + 50))[50:][year]
    x = shared() + 0.3 * rng.normal(size=m)
    y = x + shared() + 0.3 * rng.standard_t(3, m)
    return pd.DataFrame({"unit": unit, "year": year, "x": x, "y": y})


def dependence(args: argparse.Namespace) -> list[Row]:
    both, lags = {"clusters": ["unit", "year"]}, {"time": "year", "lags": 6}
    cases = {
        "two ways, 25×10": (functools.partial(crossed, units=25, years=10), "y ~ x", both),
        "the same, absorbed": (functools.partial(crossed, units=25, years=10), ABSORBED, both),
        "6 lags, 1×200": (functools.partial(serial, units=1, years=200), "y ~ x", lags),
        "6 lags, 5×50, absorbed": (
            functools.partial(serial, units=5, years=50),
            "y ~ x | unit",
            lags,
        ),
    }
    rng, rows = np.random.default_rng(args.seed), []
    for name, (draw, formula, options) in cases.items():
        tables = [draw(rng) for _ in range(args.draws)]
        covered = lambda *x, tables=tables, **options: held(slopes(tables, *x, **options), 1)
        row = {k: covered(formula, loss, **options) for k, loss in LOSSES.items()}
        row["Quadratic, CR1"] = covered(formula, plq.Quadratic(), covariance="CR1", **options)
        rows.append({"case": name, **row, "independent": covered(formula, plq.Quadratic())})
    return rows


def _timed(name: str, seed: int) -> Row:
    """In a process of its own, for the peak of memory."""
    table = panel(rng := np.random.default_rng(seed), 20_000, 10, "t3")
    table["z"], formula = rng.normal(size=len(table)), "y ~ x + z | unit + year"
    fit = functools.partial(plq.regress, formula, table, LOSSES[name], clusters="unit")
    first, peak = common.measure(fit, repeats=1), common.peak_bytes()
    import pyfixest

    peer = functools.partial(pyfixest.feols, formula, table, vcov={"CRV1": "unit"})
    ours, theirs = common.in_turns({"ours": fit, "theirs": peer}).values()
    assert ours.result.solution.converged
    row = {"fit": name, "seconds": ours.warm, "over pyfixest": ours.warm / theirs.warm}
    return row | {"first": first.first, "peak GB": peak / 1e9}


def speed(args: argparse.Namespace) -> list[Row]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return [
            pool.apply(_timed, (name, args.seed)) for name in ("Quadratic", "median", "default")
        ]


def main() -> None:
    jobs = {"accuracy": accuracy, "periods": periods, "dependence": dependence, "speed": speed}
    common.simulate("panels", __doc__, jobs, draws=200)


if __name__ == "__main__":
    main()
