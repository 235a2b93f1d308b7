"""What each step that `fit_curve` adds to the robust estimator is worth.

A cell is the curve's squared error without that step over the error with it, in geometric mean over
the models of three parameters. The last is for a decay over four decades with proportional noise,
whose error is taken relative to the curve.
"""

import argparse
import collections
import contextlib
import itertools
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import plqjax as plq

from .. import common
from . import cases

SIZES, DEEP = (16, 60), ("decay", "four decades")
STEPS: dict[str, tuple[str, Any]] = {
    "Mallows's weights": ("_levelled", lambda points, _: points),
    "the S-estimate": ("s_descent", lambda _, points, survey, goal: survey.fit),
    "the second turn": ("_MOST_TURNS", 1),
    "its start from the noisy end": ("_from_above", lambda points, fit, pilot, even, turn: even),
}
Case = tuple[int, str, str]  # the points, the model and the noise


def deepened(sample: cases.Sample) -> cases.Sample:
    """A decay that goes on for longer, to a far lower floor."""
    x, lower = 2.4 * sample.x, np.array([1, 1, 1e-3])
    truth = cases.MODELS["decay"][0](np, x, *sample.coef * lower / sample.units)
    y = truth * sample.y / sample.truth
    return sample._replace(x=x, y=y, truth=truth, start=sample.start * lower)


def spiked(sample: cases.Sample, rng: np.random.Generator) -> cases.Sample:
    """With a third of its points raised by 5 to 20 scales."""
    m = len(sample.y)
    spikes = (rng.permutation(m) < m / 3) * rng.uniform(5, 20, m)
    return sample._replace(y=sample.y + sample.scale * spikes)


def padded(sample: cases.Sample) -> cases.Sample:
    """With gaps up to the greatest size, so that all sizes share a program."""
    pad = lambda x, value: np.pad(x, (0, max(SIZES) - len(x)), constant_values=value)
    blank = {name: pad(getattr(sample, name), np.nan) for name in ("y", "truth", "new")}
    return sample._replace(x=pad(sample.x, sample.x[-1]), **blank)


def errors(samples: dict[Case, cases.Sample], patch: Any) -> dict[Case, float]:
    def error(sample: cases.Sample, relative: bool) -> Any:
        curve = plq.fit_curve(cases.any_model, sample, sample.y, sample.start)
        unit = jnp.where(relative, sample.truth, 1)
        found = jnp.nanmean(((curve.predict(sample) - sample.truth) / unit) ** 2)
        return jnp.where(jnp.isnan(found), jnp.nanvar(sample.truth), found)

    jax.clear_caches()
    with patch:
        batched = jax.jit(jax.vmap(error, (0, None)))
        return {case: float(batched(x, case[1:] == DEEP).mean()) for case, x in samples.items()}


def ablations(args: argparse.Namespace) -> list[dict[str, Any]]:
    rng = np.random.default_rng(args.seed)
    models = [name for name, (_, usual, _) in cases.MODELS.items() if len(usual) == 3]
    draw = lambda m, model, noise: [cases.drawn(rng, model, m, noise) for _ in range(args.draws)]
    drawn = {case: draw(*case) for case in itertools.product(SIZES, models, cases.NOISES)}
    for m, model in itertools.product(SIZES, models):
        drawn[m, model, "a third"] = [spiked(x, rng) for x in drawn[m, model, "Gaussian"]]
    drawn |= {(m, *DEEP): [*map(deepened, draw(m, "decay", "proportional"))] for m in SIZES}
    samples = {case: cases.stacked(list(map(padded, x))) for case, x in drawn.items()}
    whole, rows = errors(samples, contextlib.nullcontext()), []
    for step, (name, value) in STEPS.items():
        found = errors(samples, mock.patch(f"plqjax.curves.search.{name}", value))
        for m in SIZES:
            ratios = collections.defaultdict(list)
            for case in (case for case in samples if case[0] == m):
                ratios[case[2]].append(found[case] / whole[case])
            rows.append({"without": step, "points": m} | {k: gmean(x) for k, x in ratios.items()})
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=500)
    args = parser.parse_args()
    common.configure(args)
    common.report("curve_ablation", args, {"Error without a step, over that with it": ablations})


if __name__ == "__main__":
    main()
