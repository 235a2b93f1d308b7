"""How often the 95% intervals of `summary` hold the truth.

Each case has an intercept and three slopes. Where the noise is not of the fitted family, the true
shape is the one that fits four million draws of it.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import plqjax as plq

from . import common

COEF = np.array([1.0, 2.0, -1.0, 0.5])
CLUSTER = 10
Noise = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def drawn_from(penalty: plq.Penalty) -> Noise:
    return lambda rng, A: np.asarray(penalty.icdf(rng.random(len(A))))


def heavy(shift: float = 0.0) -> Noise:
    """Student's t with 3 degrees of freedom, its scale rising threefold along one column."""
    return lambda rng, A: (1 + A[:, 1] / 2) * (rng.standard_t(3, len(A)) - shift)


def clustered(rng: np.random.Generator, A: np.ndarray) -> np.ndarray:
    return heavy()(rng, A) + np.repeat(rng.normal(size=len(A) // CLUSTER), CLUSTER)


class Case(NamedTuple):
    penalty: plq.Penalty
    noise_name: str
    noise: Noise
    truth: plq.Penalty | None = None  # the noise's own penalty, if it is of the fitted family


def matched(penalty: plq.Penalty, truth: plq.Penalty) -> Case:
    return Case(penalty, repr(truth), drawn_from(truth), truth)


def cases() -> list[Case]:
    return [
        matched(plq.QuantileHuber(), plq.QuantileHuber(0.3, 2.0, scale=1.0)),
        Case(plq.QuantileHuber(), "heavy", heavy()),
        Case(plq.QuantileHuber(), "heavy, clustered", clustered),
        matched(plq.QuantileHuber(), plq.QuantileHuber(0.1, 1.0, scale=1.0)),
        matched(plq.QuantileHuber(scale=1.0), plq.QuantileHuber(0.1, 1.0, scale=1.0)),
        matched(plq.Quantile(0.9), plq.Quantile(0.9, scale=1.0)),
        Case(plq.Quantile(0.9), "heavy", heavy(1.6377443537)),  # less its 0.9-quantile
        matched(plq.Quantile(), plq.Quantile(0.3, scale=1.0)),
        matched(plq.StudentT(), plq.StudentT(4.0, scale=1.0)),
        Case(plq.StudentT(), "heavy", heavy()),
    ]


def design(rng: np.random.Generator, m: int) -> np.ndarray:
    """The second slope's column is constant within each cluster."""
    shared = np.repeat(rng.normal(size=m // CLUSTER), CLUSTER)
    return np.column_stack([np.ones(m), rng.uniform(-1, 1, m), shared, rng.normal(size=m)])


def run(case: Case, args: argparse.Namespace) -> list[dict[str, Any]]:
    rng, truth = np.random.default_rng(args.seed), case.truth
    if truth is None:
        A = design(rng, 4_000_000)
        truth = plq.fit(A[:, :1], case.noise(rng, A), case.penalty).penalty
    kinds: dict[str, dict[str, Any]] = {"sandwich": {}}
    if case.truth is not None:
        kinds["model"] = {"covariance": "model"}
    if case.noise is clustered:
        kinds = {"clustered": {"clusters": np.arange(args.rows) // CLUSTER}}

    hits: dict[str, list[np.ndarray]] = {kind: [] for kind in kinds}
    for _ in range(args.replicates):
        A = design(rng, args.rows)
        A, y = A.astype(args.dtype), (A @ COEF + case.noise(rng, A)).astype(args.dtype)
        solution = plq.fit(A, y, case.penalty)
        for kind, options in kinds.items():
            found = plq.summary(A, y, solution, **options)
            true = np.append(COEF, [getattr(truth, name) for name in found.shape_names])
            low, high = np.concatenate([found.conf_int(), found.shape_conf_int()]).T
            hits[kind].append(np.where(np.isnan(low), np.nan, (low <= true) & (true <= high)))

    rows = []
    for kind, hit in hits.items():
        percent = [f"{100 * share:.1f}" for share in np.nanmean(hit, axis=0)]
        withheld = 100 * np.mean(np.isnan(hit), axis=0)
        shape = zip(found.shape_names, percent[4:], strict=True)
        rows.append(
            {
                "fit": repr(case.penalty),
                "noise": case.noise_name,
                "errors": kind,
                "intercept": percent[0],
                "slopes": ", ".join(percent[1:4]),
                "shape": ", ".join(f"{name} {value}" for name, value in shape),
                "withheld: coef, shape": f"{withheld[0]:.1f}, {withheld[-1]:.1f}",
            }
        )
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--rows", type=int, default=1000, help=f"a multiple of {CLUSTER}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, nargs="+", help="their positions (default: all)")
    args = parser.parse_args()
    if args.rows % CLUSTER:
        parser.error(f"--rows must be a multiple of {CLUSTER}")
    common.configure(args)
    every = cases()
    rows = [row for k in args.cases or range(len(every)) for row in run(every[k], args)]
    common.table(f"Coverage of 95% intervals, in percent of {args.replicates} replicates", rows)
    common.save("coverage", args, rows)


if __name__ == "__main__":
    main()
