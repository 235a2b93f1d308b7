"""What each rule of `smooth` is worth, on the samples that it is for."""

import argparse
import os
import re
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import plqjax as plq
from plqjax.priors import approximation, method, renewal
from plqjax.robust import with_priors
from plqjax.runtime import cache, stages
from plqjax.smoothing import choice, envelope
from plqjax.smoothing.knots import Knots

from .. import common
from .signals import NOISES, drawn

# The mean squared error; and in percent, the bands' coverage and whether the fit converged.
Sample = Callable[[np.random.Generator], tuple[float, float, float]]


def scored(t: np.ndarray, truth: np.ndarray, noise: np.ndarray) -> tuple[float, float, float]:
    fit = plq.smooth(truth + noise, t)
    held = np.prod(fit.interval(t).T - truth, axis=0) < 0
    return np.mean((fit.fitted - truth) ** 2), 100 * held.mean(), 100 * fit.converged


def of_signals(names: tuple[str, ...], noise: str, points: int) -> Sample:
    def sample(rng: np.random.Generator) -> tuple[float, float, float]:
        t = np.linspace(0, 1, points)
        truth = drawn(rng.choice(names), t, rng)
        return scored(t, truth, NOISES[noise](points, rng))

    return sample


def one_jump(rng: np.random.Generator) -> tuple[float, float, float]:
    """On an even grid that was rounded to single precision."""
    t = np.linspace(0, 1, 250, dtype="float32").astype(float)
    return scored(t, rng.uniform(4, 12) * (t > rng.uniform(0.1, 0.9)), rng.normal(size=len(t)))


def spectrum(rng: np.random.Generator) -> tuple[float, float, float]:
    t, count, noise = np.linspace(0, 1, 500), rng.integers(3, 10), 10 ** rng.uniform(-2, -0.5)
    baseline = rng.uniform(1, 5) * np.exp(-3 * t) + np.sin(rng.uniform(3, 12) * t)
    shapes = np.exp(
        -(((t[:, None] - rng.random(count)) / rng.uniform(0.003, 0.015, count)) ** 2) / 2
    )
    y = baseline + shapes @ rng.uniform(1, 20, count) + noise * rng.normal(size=len(t))
    fit = plq.smooth(y, penalty=plq.Quantile(0.05))
    return np.mean((fit.fitted - baseline + 1.645 * noise) ** 2), np.nan, 100 * fit.converged


def _second_turn_is_last(*args: Any, turn: Any = with_priors._next_turn) -> Any:
    return turn(*args)[0], args[0].first


SHORT = of_signals(("sines", "decay", "sigmoid", "heavisine"), "Gaussian", 30)
JUMPS = of_signals(("blocks", "steps"), "t₃", 250)
BENDS = of_signals(("Doppler", "piecewise linear", "sawtooth"), "t₃", 250)
SPIKY = of_signals(("bumps",), "Gaussian", 250)
WILD = of_signals(("heavisine", "piecewise linear", "steps"), "a tenth wide", 250)
RULES: dict[str, tuple[Sample, Any, str, Any]] = {
    "a prior on the noise's scale": (SHORT, renewal, "_SCALE_PRIOR", 0.0),
    "a handicap for running through": (SHORT, choice, "_HANDICAP", 1),
    "which is at 0.75, not 0.5": (SHORT, approximation, "_THROUGH", 0.5),
    "which is at 0.75, not 0.95": (SHORT, approximation, "_THROUGH", 0.95),
    "outliers stay if the noise would vanish": (
        SPIKY, with_priors, "_next_turn", _second_turn_is_last,
    ),
    "a held-out loss that is not squared": (WILD, choice, "_KNEE", 1e3),
    "order 1 predicts between the neighbours": (
        one_jump, Knots, "interpolated", lambda _, values, known: values,
    ),
    "a first strength of 10, not 1": (JUMPS, method, "_FIRST_STRENGTH", 1.0),
    "a first strength of 10, not 1000": (BENDS, method, "_FIRST_STRENGTH", 1000.0),
    "a baseline's near half": (spectrum, envelope, "_NEAR", 1.0),
    "its pilot's bandwidth of 0.05, not 0.01": (spectrum, envelope, "_BANDWIDTH", 0.01),
    "its pilot's bandwidth of 0.05, not 0.25": (spectrum, envelope, "_BANDWIDTH", 0.25),
    "its pilot's blur": (spectrum, envelope, "_BLUR", 1e-6),
}  # fmt: skip


def rules(args: argparse.Namespace) -> list[dict[str, Any]]:
    def measured(sample: Sample) -> str:
        rng = np.random.default_rng(args.seed)
        with warnings.catch_warnings(action="ignore", category=plq.ConvergenceWarning):
            means = np.mean([sample(rng) for _ in range(args.draws)], axis=0)
        return "{:.3g}, {:.1f}, {:.0f}".format(*means)

    chosen, rows = {name: x for name, x in RULES.items() if re.search(args.rules, name)}, []
    whole = {sample: measured(sample) for sample in {sample for sample, *_ in chosen.values()}}
    for name, (sample, *change) in chosen.items():
        stages.forget()
        jax.clear_caches()
        with mock.patch.object(*change):
            without = measured(sample)
        rows.append({"rule": name, "error, coverage, converged": whole[sample], "without": without})
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--rules", default="", help="a pattern that picks them by name")
    args = parser.parse_args()
    common.configure(args)
    os.environ[cache.VARIABLE] = "off"  # stored programs would keep the rules
    common.report("smooth-ablation", args, {"rules": rules})


if __name__ == "__main__":
    main()
