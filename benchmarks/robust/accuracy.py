"""How accurate `fit_robust` is beside the classical estimators, on data that none has seen.

`simulated` and `other` give the squared error of the slopes, over the least among least squares,
MASS's rlm, least absolute deviations and robustbase's lmrob. `tables` gives the held-out absolute
error of `regress`, over the least among the first three. `typos-y` and `typos-x` do so with one
value in each of 4% of the fitted rows multiplied by 10.
"""

import argparse
import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import plqjax as plq

from .. import common
from . import accuracy_cases as cases
from . import classical

Rows = list[dict[str, Any]]
PEERS = ("lm", "rlm", "rq", "lmrob")
FOLDS, TABLES, MISTYPED = 10, 100, 0.04


def simulated(noises: dict[str, cases.Noise], args: argparse.Namespace) -> Rows:
    rows = []
    for (m, n), (number, name) in itertools.product(cases.SIZES, enumerate(noises)):
        rng = np.random.default_rng([args.seed, m, number])
        problems = [cases.simulated(m, n, noises[name], rng) for _ in range(args.draws)]
        with ThreadPoolExecutor(1) as beside:
            peers = beside.submit(classical.coefficients, problems, PEERS)
            typed = [(A.astype(args.dtype), y.astype(args.dtype)) for A, y in problems]
            varying = None if args.one_spread else "auto"
            fits = [plq.fit_robust(A, y, varying=varying) for A, y in typed]
        coef = np.concatenate([peers.result(), [[fit.coef] for fit in fits]], axis=1)
        errors = np.nanmean(np.sum((coef[..., 1:] - 1) ** 2, axis=2), axis=0)
        ratios = dict(zip((*PEERS, "fit_robust"), errors / errors[:-1].min(), strict=True))
        failed = sum(not fit.converged for fit in fits)
        rows.append({"case": f"{m}×{n}, {name}"} | ratios | {"not converged": failed})
    return rows


def mistyped(A: np.ndarray, y: np.ndarray, where: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng, B = np.random.default_rng([seed, len(y)]), A.copy()
    rows = np.flatnonzero(rng.random(len(y)) < MISTYPED)
    B[rows, rng.integers(1, A.shape[1], len(rows))] *= 10 if where == "x" else 1
    return B, y * np.where(np.isin(np.arange(len(y)), rows) & (where == "y"), 10, 1)


def tables(args: argparse.Namespace, typos: str = "") -> Rows:
    """A table is passed over if some fold's columns are dependent."""
    rows: Rows = []
    for name, (A, y) in cases.tables(args.seed):
        fold = np.random.default_rng(args.seed).permutation(len(y)) % FOLDS
        X, z = mistyped(A, y, typos, args.seed)
        problems = [(X[fold != k], z[fold != k]) for k in range(FOLDS)]
        if any(np.linalg.matrix_rank(B / abs(A).max(axis=0)) < A.shape[1] for B, _ in problems):
            continue
        with ThreadPoolExecutor(1) as beside:
            peers = beside.submit(classical.coefficients, problems, PEERS)
            models = [plq.regress(B[:, 1:], z) for B, z in problems]
        predicted = np.empty((len(PEERS) + 1, len(y)))
        for k, (coef, model) in enumerate(zip(peers.result(), models, strict=True)):
            predicted[:, fold == k] = [*coef @ A[fold == k].T, model.predict(A[fold == k, 1:])]
        errors = abs(predicted - y).mean(axis=1)
        ratios = dict(zip((*PEERS, "fit_robust"), errors / np.nanmin(errors[:3]), strict=True))
        rows.append({"case": name} | ratios)
        rows[-1]["not converged"] = sum(not model.solution.converged for model in models)
        rows[-1]["fell back"] = sum("fell back" in model.solution.message for model in models)
        if len(rows) == TABLES:
            break
    return rows


def overall(rows: Rows) -> Rows:
    columns = {name: np.array([row[name] for row in rows]) for name in (*PEERS, "fit_robust")}
    return [
        {"case": "geometric mean"} | {k: np.exp(np.nanmean(np.log(x))) for k, x in columns.items()},
        {"case": "worst"} | {k: np.nanmax(x) for k, x in columns.items()},
    ]


JOBS = {
    "simulated": lambda args: simulated(cases.NOISES, args),
    "other": lambda args: simulated(cases.OTHER_NOISES, args),
    "tables": tables,
    "typos-y": lambda args: tables(args, "y"),
    "typos-x": lambda args: tables(args, "x"),
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--one-spread", action="store_true", help='simulate without "auto"')
    args = parser.parse_args()
    common.configure(args)
    warnings.simplefilter("ignore", plq.ConvergenceWarning)
    results = {}
    for job in args.jobs:
        results[job] = JOBS[job](args)
        common.table(job, results[job] + overall(results[job]), digits=4)
    common.save("accuracy", args, results)


if __name__ == "__main__":
    main()
