"""The error and the coverage of `fit_curve`, beside SciPy's losses when they are told the scale."""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.stats import gmean

import plqjax as plq

from .. import common
from . import cases

LOSSES = ("linear", "soft_l1", "huber", "cauchy")  # "arctan" often diverges
SIZES = (None, 40, 200)  # None is four points for each parameter
EVEN = ("Gaussian", "t3", "wide", "spikes")


@jax.jit
@jax.vmap
def ours(sample: cases.Sample) -> dict[str, Any]:
    """The squared error of the curve, and which intervals cover. A missing one does not."""
    curve = plq.fit_curve(cases.any_model, sample, sample.y, sample.start)
    holds = lambda limits, x: jnp.mean((limits[:, 0] <= x) & (x <= limits[:, 1]))
    return {
        "error": jnp.mean((curve.predict(sample) - sample.truth) ** 2),
        "converged": curve.converged,
        "parameters": holds(curve.conf_int(), sample.coef),
        "curve": holds(curve.interval(sample), sample.truth),
        "new points": holds(curve.interval(sample, kind="prediction"), sample.new),
    }


def scipys(model: str, loss: str, sample: cases.Sample) -> float:
    """It is given the parameters in units of 1, which suit its differences and its steps."""
    f = lambda coef: cases.MODELS[model][0](np, sample.x, *coef)
    with warnings.catch_warnings(action="ignore"):
        start = sample.start / sample.units
        found = least_squares(lambda p: f(p) - sample.y, start, loss=loss, f_scale=sample.scale)
    return float(np.mean((f(found.x) - sample.truth) ** 2))


def samples(args: argparse.Namespace) -> Iterator[tuple[str, int, str, list[cases.Sample]]]:
    for (k, model), size in itertools.product(enumerate(cases.MODELS), args.sizes):
        m = size or 4 * len(cases.MODELS[model][1])
        for j, noise in enumerate(cases.NOISES):
            rng = np.random.default_rng([args.seed, k, m, j])
            yield model, m, noise, [cases.drawn(rng, model, m, noise) for _ in range(args.draws)]


def by_case(args: argparse.Namespace) -> list[dict[str, Any]]:
    rows = []
    for model, m, noise, drawn in samples(args):
        found = jax.device_get(ours(cases.stacked(drawn)))
        each = {loss: [scipys(model, loss, x) for x in drawn] for loss in LOSSES}
        theirs = {loss: np.mean(errors) for loss, errors in each.items()}
        # A fit that is refused has no curve, and is charged with the spread of the true one.
        error = np.where(np.isnan(found["error"]), [x.truth.var() for x in drawn], found["error"])
        best = min(theirs.values())
        rows.append(
            {"model": model, "points": m, "noise": noise, "plqjax": float(error.mean() / best)}
            | {"of medians": float(np.median(error) / min(map(np.median, each.values())))}
            | {loss: float(x / best) for loss, x in theirs.items()}
            | {name: 100 * float(x.mean()) for name, x in found.items() if name != "error"}
        )
    return rows


def by_noise(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Errors as geometric mean and maximum; percentages as mean and minimum."""
    groups = {noise: [x for x in rows if x["noise"] == noise] for noise in cases.NOISES}
    groups["the even four"] = [x for x in rows if x["noise"] in EVEN]
    groups["fewest points"] = [x for x in groups["the even four"] if x["points"] < SIZES[1]]
    groups["more points"] = [x for x in groups["the even four"] if x["points"] >= SIZES[1]]
    table = []
    for name, group in groups.items():
        column = lambda key, group=group: [row[key] for row in group]
        ratios = ("plqjax", "of medians", *LOSSES)
        errors = {k: f"{gmean(column(k)):.3g}, {max(column(k)):.3g}" for k in ratios}
        shares = ("converged", "parameters", "curve", "new points")
        shares = {k: f"{np.mean(column(k)):.1f}, {min(column(k)):.1f}" for k in shares}
        table += [{"cases": name} | errors | shares] if group else []
    return table


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="0 for the fewest")
    args = parser.parse_args()
    common.configure(args)
    rows = by_case(args)
    common.report("curves", args, {"Cases": lambda _: rows, "Noises": lambda _: by_noise(rows)})


if __name__ == "__main__":
    main()
