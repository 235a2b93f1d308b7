"""What each rule of `fit_robust` is worth: the same samples are fitted with and without it.

A rule is switched off by its constant. The error is the squared error of the slopes, in variances
of least squares on clean rows, and capped so that one wreck cannot decide. A row gives the kind of
sample that loses most without the rule.
"""

import argparse
import contextlib
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import plqjax as plq
from plqjax.runtime import cache, stages

from .. import common

MOST_ERROR, SLOPE = 30, 2.0
RULES: dict[str, dict[str, Any]] = {
    "bad leverage points are never readmitted": {"robust.outliers._HIGH_LEVERAGE": np.inf},
    "heavy tails are readmitted": {"robust.outliers._FALSE_DISCOVERIES": 1e9},
    "a level's only rows are kept": {"robust.outliers._NEAR_RIDGE": 0},
    "starts from skewed projections": {"solvers.s_estimate._halves": lambda *_: []},
    "a code is set aside": {"robust.ties._LEAST_CODED": 2},
    "a spike is left out of the S-estimate": {"robust.ties._ALONE": np.inf},
    "ties fall back": {"robust.ties._TIED": 2, "robust.ties._TIED_AT_END": 2},
    "fewer ties do so at an end": {"robust.ties._TIED_AT_END": 0.15},
    "two far values are both codes": {"robust.ties._APART": np.inf},
    "wild entries do not choose the basis": {"robust.searched_rows._WILD": 1e30},
    "nor do they sway the S-estimate": {"robust.detection._MOST_TYPOS": 0},
    "unless they are a second group": {"robust.detection._MOST_TYPOS": 1},
    "weights that are not whole are capped": {"robust.searched_rows._HEAVY": np.inf},
    "a typo earns no wide scale": {"robust.detection._REACH": np.inf},
    "only a marked unevenness falls back": {"robust.detection._MARKED": 0},
    "the spread and the outliers take turns": {"robust.detection._MOST_TURNS": 1},
    "outliers say nothing of the spread": {"robust.dispersion._OUTLYING": 1e-20},
}


class Sample(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    slopes: np.ndarray
    variances: np.ndarray
    weights: np.ndarray | None = None
    varying: Any = "auto"


def clean(rng: np.random.Generator, noise: Any = None, m: int = 0, n: int = 0) -> Sample:
    m, n = m or int(rng.integers(40, 250)), n or int(rng.integers(2, 9))
    A = np.column_stack([np.ones(m), rng.normal(size=(m, n - 1))])
    y = SLOPE * A.sum(axis=1) + (rng.normal(size=m) if noise is None else noise(m))
    return Sample(A, y, np.full(n - 1, SLOPE), np.full(n - 1, 1 / m))


def spoilt(spoil: Callable[..., None], most: float = 0.25, **shape: int) -> Any:
    """`spoil(A, y, rows, rng)` changes some rows of a clean sample."""

    def draw(rng: np.random.Generator) -> Sample:
        sample = clean(rng, **shape)
        spoil(sample.A, sample.y, rng.random(len(sample.y)) < rng.uniform(0.05, most), rng)
        return sample

    return draw


def discrete(round_off: Callable[..., np.ndarray], code: bool = False) -> Any:
    """These have no true slope, so the target is least squares before any code is put in."""

    def draw(rng: np.random.Generator) -> Sample:
        A = clean(rng, n=3).A
        y = np.asarray(round_off(A[:, 1] - A[:, 2], rng.normal(size=len(A)), rng), float)
        coef, (squares,) = np.linalg.lstsq(A, y)[:2]
        y = np.where(rng.random(len(y)) < 0.15 * code, 999, y)
        return Sample(A, y, coef[1:], np.full(2, squares / len(y) ** 2))

    return draw


def funnel(rng: np.random.Generator, typos: float, varying: Any = "auto") -> Sample:
    x = rng.lognormal(sigma=1.2, size=(m := int(rng.integers(30, 250))))
    y = x * (1 + 0.3 * rng.normal(size=m))
    x = x * np.where(rng.random(m) < typos, 10 ** rng.uniform(1, 4), 1)
    variance = np.full(1, (0.2 if varying else 5) / m)  # one spread is far less accurate
    return Sample(np.column_stack([np.ones(m), x]), y, np.ones(1), variance, varying=varying)


def gross_errors(rng: np.random.Generator) -> Sample:
    sample = funnel(rng, 0)
    wrong = rng.random(m := len(sample.y)) < rng.uniform(0.05, 0.25)
    return sample._replace(y=sample.y + wrong * 10 ** rng.uniform(2, 5, m))


def mildly_uneven(rng: np.random.Generator) -> Sample:
    sample = clean(rng, np.zeros, m=250)
    noise = np.exp(0.35 * sample.A[:, 1]) * rng.exponential(size=250)
    return sample._replace(y=sample.y + noise, varying=None)


def rare_levels(rng: np.random.Generator) -> Sample:
    """The dummies come last, and are not judged."""
    A, y, slopes, variances, *_ = clean(rng, n=3)
    dummies = np.eye(4)[np.repeat([0, 1, 2, 3], [len(y) - 6, 1, 2, 3])][:, 1:]
    y = np.where(rng.random(len(y)) < 0.2, 9999, y + dummies @ rng.normal(0, 100, 3))
    return Sample(np.hstack([A, dummies]), y, slopes, variances)


def weak_slope(rng: np.random.Generator) -> Sample:
    A, y, _, variances, *_ = clean(rng, n=2)
    y = y + (0.5 - SLOPE) * A[:, 1]
    A[:, 1] += rng.uniform(20, 50) * (rng.random(len(y)) < 0.1)
    return Sample(A, y, np.full(1, 0.5), variances)


def far_group(rng: np.random.Generator) -> Sample:
    """The near group alone has a slope that is a little off. The target is that across both."""
    A, y, slopes, variances, *_ = clean(rng, n=2)
    far, gap = rng.random(len(y)) < rng.uniform(0.3, 0.45), rng.uniform(50, 300)
    y = y + np.where(far, SLOPE * gap, 0.3 * A[:, 1])
    A[:, 1] += gap * far
    return Sample(A, y, slopes, variances)


def heavy_rows(rng: np.random.Generator) -> Sample:
    sample = clean(rng)
    weights = rng.lognormal(0, 1.5, len(sample.y))
    effect = np.mean(weights**2) / np.mean(weights) ** 2
    return sample._replace(variances=sample.variances * effect, weights=weights)


def wild(rng: np.random.Generator) -> Sample:
    sample = spoilt(lambda A, y, rows, rng: np.copyto(A[:, 1], 99_999, where=rows))(rng)
    return sample._replace(A=sample.A.astype("float32"), y=sample.y.astype("float32"))


def _scattered(A: np.ndarray, y: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
    A[rows, 1:] *= 10


def _cluster(A: np.ndarray, y: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
    A[rows, 1:] /= 10
    A[rows, 1] += rng.uniform(5, 15)
    y[rows] = y[rows] / 100 - 5


def _coded(*codes: float) -> Any:
    return spoilt(lambda A, y, rows, rng: np.copyto(y, rng.choice(codes, len(y)), where=rows), 0.33)


KINDS: dict[str, Callable[[np.random.Generator], Sample]] = {
    "Gaussian": clean,
    "t2": lambda rng: clean(rng, lambda m: rng.standard_t(2, m)),
    "lognormal": lambda rng: clean(rng, lambda m: rng.lognormal(size=m)),
    "few rows": lambda rng: clean(rng, lambda m: rng.standard_t(2, m), m=15, n=4),
    "mostly exact": lambda rng: clean(rng, lambda m: rng.normal(0, 9, m) * (rng.random(m) < 0.3)),
    "partly exact": lambda rng: clean(rng, lambda m: rng.normal(0, 2, m) * (rng.random(m) < 0.6)),
    "scattered leverage": spoilt(_scattered),
    "a cluster": spoilt(_cluster),
    "a cluster, 16 columns": spoilt(_cluster, m=250, n=16),
    "a code among the data": _coded(1.0),
    "two codes": _coded(-99.0, 999.0),
    "ratings": discrete(lambda f, e, _: np.clip(np.round(3 + 0.4 * f + 0.6 * e), 1, 5)),
    "counts and a code": discrete(lambda f, _, rng: rng.poisson(np.exp(0.3 * f)), code=True),
    "two values": discrete(lambda f, e, _: f + e > 0, code=True),
    "a low floor": discrete(lambda f, e, _: np.maximum(f + e, -2.2)),
    "a floor": discrete(lambda f, e, _: np.maximum(3 * f + e, -3)),
    "a floor under skewed noise": discrete(lambda f, e, _: np.maximum(0.2 * f + np.exp(e), 0.2)),
    "half zeros": discrete(lambda f, e, rng: (rng.random(len(f)) < 0.5) * (40 + 10 * f + e)),
    "a funnel": lambda rng: funnel(rng, 0),
    "a funnel with gross errors": gross_errors,
    "a funnel with typos": lambda rng: funnel(rng, 0.05),
    "a funnel with typos, and one spread": lambda rng: funnel(rng, 0.05, None),
    "skewed, and one spread": lambda rng: clean(rng, rng.standard_exponential)._replace(
        varying=None
    ),
    "typos beside a weak slope": weak_slope,
    "a far group": far_group,
    "rare levels": rare_levels,
    "heavy weights": heavy_rows,
    "a code in a float32 column": wild,
    "skewed, mildly uneven, and one spread": mildly_uneven,
}


# These have to be compiled apart, so each is tried only on the rule that is meant for it.
ONLY_FOR = {
    "skewed, and one spread": "only a marked unevenness falls back",
    "skewed, mildly uneven, and one spread": "only a marked unevenness falls back",
    "a funnel with typos, and one spread": "a typo earns no wide scale",
    "a cluster, 16 columns": "starts from skewed projections",
    "a code in a float32 column": "wild entries do not choose the basis",
}


def error(sample: Sample) -> float:
    A, y, slopes, variances, weights, varying = sample
    try:
        coef = np.asarray(plq.fit_robust(A, y, weights=weights, varying=varying).coef)
    except ValueError:
        return MOST_ERROR
    return float(
        np.fmin(np.mean((coef[1 : 1 + len(slopes)] - slopes) ** 2 / variances), MOST_ERROR)
    )


def errors(samples: dict[str, list[Sample]], changes: dict[str, Any]) -> dict[str, float]:
    stages.forget()
    jax.clear_caches()
    with contextlib.ExitStack() as patches:
        for name, value in changes.items():
            patches.enter_context(mock.patch(f"plqjax.{name}", value))
        return {kind: float(np.mean(list(map(error, each)))) for kind, each in samples.items()}


def ablations(args: argparse.Namespace) -> list[dict[str, Any]]:
    rng = np.random.default_rng(args.seed)
    samples = {kind: [draw(rng) for _ in range(args.draws)] for kind, draw in KINDS.items()}
    whole, rows = errors(samples, {}), []
    common.table("With every rule", [{"samples": k, "error": x} for k, x in whole.items()])
    for rule in (list(RULES)[k] for k in args.rules or range(len(RULES))):
        tried = {kind: x for kind, x in samples.items() if ONLY_FOR.get(kind, rule) == rule}
        found = errors(tried, RULES[rule])
        worst = max(found, key=lambda kind: (found[kind] + 0.1) / (whole[kind] + 0.1))
        rows.append({"rule": rule, "samples": worst, "with": whole[worst], "without": found[worst]})
        print(rows[-1], flush=True)
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=40)
    parser.add_argument("--rules", type=int, nargs="+", help="their numbers (default: all)")
    args = parser.parse_args()
    common.configure(args)
    os.environ[cache.VARIABLE] = "off"  # a stored program would keep its rule
    warnings.simplefilter("ignore", plq.ConvergenceWarning)
    common.report("ablation", args, {"Without each rule": ablations})


if __name__ == "__main__":
    main()
