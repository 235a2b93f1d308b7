"""What each step that `fit_curve` adds to the robust estimator is worth, on curves of few points.

A cell is the curve's squared error without that step over the error with it, in geometric mean over
the models of three parameters. The last is for a decay over four decades with proportional noise,
whose error is taken relative to the curve.
"""

import argparse
import contextlib
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import plqjax as plq

from .. import common
from . import cases

POINTS, DEEP = 16, ("decay", "four decades")
STEPS: dict[str, tuple[str, Any]] = {
    "Mallows's weights": ("_levelled", lambda points, _: points),
    "the S-estimate": ("s_descent", lambda _, points, survey, goal: survey.fit),
    "the second turn": ("_MOST_TURNS", 1),
}


def deepened(sample: cases.Sample) -> cases.Sample:
    """A decay that goes on for longer, to a far lower floor."""
    x, lower = 2.4 * sample.x, np.array([1, 1, 1e-3])
    truth = cases.MODELS["decay"][0](np, x, *sample.coef * lower / sample.units)
    y = truth * sample.y / sample.truth
    return sample._replace(x=x, y=y, truth=truth, start=sample.start * lower)


def errors(samples: dict[tuple[str, str], cases.Sample], patch: Any) -> dict[Any, float]:
    def error(sample: cases.Sample, relative: bool) -> Any:
        curve = plq.fit_curve(cases.any_model, sample, sample.y, sample.start)
        unit = jnp.where(relative, sample.truth, 1)
        found = jnp.mean(((curve.predict(sample) - sample.truth) / unit) ** 2)
        return jnp.where(jnp.isnan(found), sample.truth.var(), found)

    jax.clear_caches()
    with patch:
        batched = jax.jit(jax.vmap(error, (0, None)))
        return {case: float(batched(x, case == DEEP).mean()) for case, x in samples.items()}


def ablations(args: argparse.Namespace) -> list[dict[str, Any]]:
    rng = np.random.default_rng(args.seed)
    models = [name for name, (_, usual, _) in cases.MODELS.items() if len(usual) == 3]
    draw = lambda *case: [cases.drawn(rng, case[0], POINTS, case[1]) for _ in range(args.draws)]
    samples = {(m, noise): cases.stacked(draw(m, noise)) for m in models for noise in cases.NOISES}
    samples[DEEP] = cases.stacked([deepened(x) for x in draw("decay", "proportional")])
    whole, rows = errors(samples, contextlib.nullcontext()), []
    for step, (name, value) in STEPS.items():
        found = errors(samples, mock.patch(f"plqjax.curves.search.{name}", value))
        ratio = lambda noise, found=found: [found[m, noise] / whole[m, noise] for m in models]
        rows.append({"without": step} | {x: float(gmean(ratio(x))) for x in cases.NOISES})
        rows[-1][DEEP[1]] = found[DEEP] / whole[DEEP]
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
