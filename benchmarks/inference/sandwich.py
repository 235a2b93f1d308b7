"""What each part of the sandwich is worth: the same fits are summarised with and without it.

A row gives the interval that loses most of its coverage without the part. One that is withheld
counts as a miss.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import plqjax as plq
from plqjax.inference import bread

from .. import common
from .coverage_cases import cases

Fitted = tuple[np.ndarray, np.ndarray, plq.Solution, np.ndarray]  # A, y, the fit and the truth

NUMBERED = (1, 11, 14, 16, 20, 28, 30)  # of the cases of `coverage`
_secants = bread.secants
PARTS: dict[str, tuple[str, Any]] = {
    "leverage of the curvatures": ("bread.discounted", lambda _, curvature: curvature),
    "leaning window": ("bread.secants", lambda *x: _secants(*x[:-1], 0 * x[-1])),
    "shrinkage": ("bread._CREDIBLE", np.inf),
    "stopping short of the target": ("bread._CREDIBLE", 1e-12),
    "tilt of the target": ("bread._narrowness", lambda sample: 0 * sample.residual),
    "cut-off on residuals in the tilt": ("bread._WINSORISED", 1.0),
    "least scale in the tilt": ("bread._LEAST_SCALE", 1e-3),
    "kurtosis": ("covariance._variability", lambda *_: 1.0),
    "sampling error of the curvature": ("covariance._bread_variance", lambda *_: 0.0),
    "bias": ("covariance._bias", lambda *_: None),
    "width of a quadratic piece": ("covariance.doubt_in_mode", lambda *_: 0.0),
}


def numbered(number: int) -> Callable[[np.random.Generator], Fitted]:
    case = cases()[number]
    ppf = case.quantile_function()

    def draw(rng: np.random.Generator) -> Fitted:
        A, y, truth, *_ = case.draw(rng, ppf)
        return A, y, plq.fit(A, y, case.penalty), truth[: case.layout.intercept + 1]

    return draw


def exponential(rng: np.random.Generator) -> Fitted:
    A = np.column_stack([rng.normal(size=(200, 2)), np.ones(200)])
    y = A.sum(axis=1) + rng.exponential(size=200)
    return A, y, plq.fit_robust(A, y), np.ones(2)


def fanned(rng: np.random.Generator) -> Fitted:
    """The median, under a log scale that is a Gaussian column, with 3% of gross errors."""
    A = np.column_stack([np.ones(200), rng.normal(size=(200, 3))])
    noise = rng.normal(size=200) + 1e4 * rng.choice([-1, 0, 1], 200, p=[0.015, 0.97, 0.015])
    y = A.sum(axis=1) + np.exp(A[:, 1]) * noise
    return A, y, plq.fit(A, y, plq.Quantile(0.5)), np.ones(2)


def coverage(fits: list[Fitted]) -> np.ndarray:
    """Of as many leading coefficients as have a truth, in percent."""

    def held(A: np.ndarray, y: np.ndarray, fit: plq.Solution, truth: np.ndarray) -> np.ndarray:
        low, high = plq.summary(A, y, fit).conf_int()[: len(truth)].T
        return (low <= truth) & (truth <= high)

    return 100 * np.mean([held(*each) for each in fits], axis=0)


def ablations(args: argparse.Namespace) -> list[dict[str, Any]]:
    draws = {f"case {k}": numbered(k) for k in NUMBERED}
    draws |= {"exponential": exponential, "fanned": fanned}
    rng, rows = np.random.default_rng(args.seed), []
    fits = {name: [draw(rng) for _ in range(args.draws)] for name, draw in draws.items()}
    every = lambda: {(k, j): x for k, each in fits.items() for j, x in enumerate(coverage(each))}
    whole = every()
    for part, (name, value) in PARTS.items():
        with mock.patch(f"plqjax.inference.{name}", value):
            found = every()
        worst = max(whole, key=lambda key: whole[key] - found[key])
        rows.append({"part": part, "samples": worst[0], "coefficient": worst[1]})
        rows[-1] |= {"with": whole[worst], "without": found[worst]}
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=200)
    args = parser.parse_args()
    common.configure(args)
    warnings.simplefilter("ignore", plq.ConvergenceWarning)
    common.report("sandwich", args, {"Coverage of 95% intervals, %": ablations})


if __name__ == "__main__":
    main()
