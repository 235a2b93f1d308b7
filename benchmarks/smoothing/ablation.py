"""What each rule of `smooth` is worth, on the samples that it is for."""

import argparse
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import plqjax as plq
from plqjax.priors import method, renewal
from plqjax.runtime import cache, stages
from plqjax.smoothing import choice, envelope

from .. import common
from .signals import NOISES, drawn

Sample = Callable[[np.random.Generator], tuple[float, float]]


def of_signals(names: tuple[str, ...], noise: str, points: int) -> Sample:
    def sample(rng: np.random.Generator) -> tuple[float, float]:
        t = np.linspace(0, 1, points)
        truth = drawn(rng.choice(names), t, rng)
        fit = plq.smooth(truth + NOISES[noise](points, rng), t)
        held = np.prod(fit.interval(t).T - truth, axis=0) < 0
        return np.mean((fit.fitted - truth) ** 2), 100 * held.mean()

    return sample


def spectrum(rng: np.random.Generator) -> tuple[float, float]:
    t, count, noise = np.linspace(0, 1, 500), rng.integers(3, 10), 10 ** rng.uniform(-2, -0.5)
    baseline = rng.uniform(1, 5) * np.exp(-3 * t) + np.sin(rng.uniform(3, 12) * t)
    shapes = np.exp(
        -(((t[:, None] - rng.random(count)) / rng.uniform(0.003, 0.015, count)) ** 2) / 2
    )
    y = baseline + shapes @ rng.uniform(1, 20, count) + noise * rng.normal(size=len(t))
    fitted = plq.smooth(y, penalty=plq.Quantile(0.05)).fitted
    return np.mean((fitted - baseline + 1.645 * noise) ** 2), np.nan


def first_strength(strength: float) -> Any:
    return mock.patch.object(method, "_FIRST_STRENGTH", strength)


SHORT = of_signals(("sines", "decay", "sigmoid", "heavisine"), "Gaussian", 30)
JUMPS = of_signals(("blocks", "steps"), "t₃", 250)
BENDS = of_signals(("Doppler", "piecewise linear", "sawtooth"), "t₃", 250)
RULES: dict[str, tuple[Sample, Any]] = {
    "a prior on the noise's scale": (SHORT, mock.patch.object(renewal, "_SCALE_PRIOR", 0.0)),
    "a handicap for running through": (SHORT, mock.patch.object(choice, "_HANDICAP", 1)),
    "a first strength of 10, not 1": (JUMPS, first_strength(1.0)),
    "a first strength of 10, not 1000": (BENDS, first_strength(1000.0)),
    "a baseline's near half": (spectrum, mock.patch.object(envelope, "_NEAR", 1.0)),
}


def rules(args: argparse.Namespace) -> list[dict[str, Any]]:
    def measured(sample: Sample) -> str:
        rng = np.random.default_rng(args.seed)
        return "{:.3g}, {:.1f}".format(*np.mean([sample(rng) for _ in range(args.draws)], axis=0))

    whole, rows = {sample: measured(sample) for sample in {x for x, _ in RULES.values()}}, []
    for name, (sample, removed) in RULES.items():
        stages.forget()
        jax.clear_caches()
        with removed:
            rows.append(
                {"rule": name, "error, coverage": whole[sample], "without": measured(sample)}
            )
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=100)
    args = parser.parse_args()
    common.configure(args)
    os.environ[cache.VARIABLE] = "off"  # stored programs would keep the rules
    common.report("smooth-ablation", args, {"rules": rules})


if __name__ == "__main__":
    main()
