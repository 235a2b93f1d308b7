"""Time `fit_path` beside its peers at equal accuracy, and score `PLQRegressorCV` against `LassoCV`.

A gap is a path's objective over the least found, less 1, at its worst strength. Times are warm.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import numpy as np

import plqjax as plq

from .. import common, peers, problems

Rows = list[dict[str, Any]]
KAPPA, FITS, EQUAL = 1.345, 30, 1e-7  # the last is the gap that counts as equal accuracy
HUBER, MEDIAN = plq.Huber(KAPPA, scale=1.0), plq.Quantile(0.5, scale=1.0)


def timed(call: Callable[[], Any], repeats: int = 5) -> common.Timing:
    time.sleep(0.3)  # lets the last library's threads stop spinning
    return common.measure(call, repeats, budget=2, slow=30)


def huber_loss(r: np.ndarray) -> np.ndarray:
    return np.where(abs(r) < KAPPA, r**2 / 2, KAPPA * (abs(r) - KAPPA / 2))


def objectives(loss: Callable, r: np.ndarray, strengths: np.ndarray, coef: Any) -> np.ndarray:
    return loss(r).sum(axis=1) + strengths * abs(np.asarray(coef)).sum(axis=1)


def huber_strengths(A: np.ndarray, y: np.ndarray, last: float) -> np.ndarray:
    return abs(np.clip(y, -KAPPA, KAPPA) @ A).max() * np.geomspace(1, last, FITS)


def huber_path(m: int, n: int, last: float, correlation: float) -> dict[str, Any]:
    """skglm gets the loosest of its tolerances, by powers of ten, at which it is as accurate."""
    from skglm import datafits, penalties, solvers

    A, y, _ = problems.wide(m, n, 0, correlation=correlation)
    strengths, by_columns = huber_strengths(A, y, last), np.asfortranarray(A)
    value = lambda coef: objectives(huber_loss, y - coef @ A.T, strengths, coef)
    ours = timed(lambda: plq.fit_path(A, y, HUBER, plq.L1(), strengths=strengths))
    least = value(np.asarray(ours.result.coef))

    def skglm(tol: float, count: int = FITS) -> np.ndarray:
        solver = solvers.AndersonCD(tol=tol, fit_intercept=False)
        parts = datafits.Huber(KAPPA), penalties.L1(1.0)
        return solver.path(by_columns, y, *parts, alphas=strengths[:count] / m)[1].T

    skglm(1e-4, 3)  # compiles it
    seconds = {}
    for tol in 10.0 ** -np.arange(4, 11):
        start = time.perf_counter()
        theirs = value(skglm(tol))
        seconds[tol] = time.perf_counter() - start
        if seconds[tol] < 1:
            seconds[tol] = timed(functools.partial(skglm, tol), 3).warm
        if np.max(theirs / least - 1) <= EQUAL:
            break
    best = np.minimum(least, theirs)
    return {
        "data": f"{m}×{n}",
        "correlation": correlation,
        "last strength": last,
        "plqjax": ours.warm,
        "skglm": seconds[tol],
        "ratio": ours.warm / seconds[tol],
        "its tol": tol,
        "skglm, default tol": seconds[1e-4],
        "our gap": float(np.max(least / best - 1)),
        "its gap": float(np.max(theirs / best - 1)),
        "converged": bool(np.all(ours.result.converged)),
        "first call": ours.first,
    }


def huber(args: argparse.Namespace) -> Rows:
    cases = ((0.2, 0.0), (0.05, 0.0), (0.01, 0.0), (0.05, 0.8))
    return [huber_path(200, 1000, *case) for case in cases]


def large_huber(args: argparse.Namespace) -> Rows:
    return [huber_path(1000, 10_000, *case) for case in ((0.2, 0.0), (0.05, 0.0), (0.05, 0.8))]


def median(args: argparse.Namespace) -> Rows:
    """With an intercept and standardised columns, since conquer has both."""
    from sklearn.linear_model import QuantileRegressor

    X, y, _ = problems.wide(200, 1000, 0)
    X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    A, lasso = np.column_stack([np.ones(len(X)), X]), np.arange(1001).clip(0, 1) * plq.L1()
    ours = timed(lambda: plq.fit_path(A, y, MEDIAN, lasso))
    strengths = np.asarray(ours.result.strengths)
    start = time.perf_counter()
    models = [QuantileRegressor(alpha=alpha).fit(X, y) for alpha in strengths / len(y)]
    seconds = time.perf_counter() - start
    paths = {
        "plqjax": (np.asarray(ours.result.coef), ours.warm),
        "scikit-learn": (np.array([[x.intercept_, *x.coef_] for x in models]), seconds),
    }
    try:
        smoothed = peers.in_r("conquer.reg", A, y, 0.5, strengths=strengths[::-1] / len(y))
        paths["R conquer, smoothed"] = smoothed.coef.reshape(FITS, -1)[::-1], smoothed.seconds
    except peers.Skipped as reason:
        print(f"conquer is skipped: {reason}")
    value = lambda coef: objectives(lambda r: abs(r) / 2, y - coef @ A.T, strengths, coef[:, 1:])
    best = np.min([value(coef) for coef, _ in paths.values()], axis=0)
    return [
        {"fit": name, "seconds": t, "ratio": t / seconds, "gap": float(max(value(coef) / best - 1))}
        for name, (coef, t) in paths.items()
    ]


def columns(args: argparse.Namespace) -> Rows:
    """The largest array is the largest in the program that `jax.jit` makes, in copies of A."""
    rows = []
    for name, loss in {"Huber": HUBER, "median": MEDIAN}.items():
        for n in (1000, 10_000, 100_000):
            A, y, _ = problems.wide(200, n, 0)
            fit = functools.partial(plq.fit_path, penalty=loss, regularizer=plq.L1())
            timing = timed(functools.partial(fit, A, y), 3)
            largest = _largest_array(jax.make_jaxpr(fit)(A, y).jaxpr) / A.size
            converged = bool(np.all(timing.result.converged))
            rows.append({"loss": name, "columns": n, "seconds": timing.warm})
            rows[-1] |= {"largest array": largest, "converged": converged}
    return rows


def _largest_array(jaxpr: Any) -> int:
    own = [getattr(x.aval, "size", 0) for equation in jaxpr.eqns for x in equation.outvars]
    return max([0, *own, *map(_largest_array, jax.extend.core.subjaxprs(jaxpr))])


def single(args: argparse.Namespace) -> Rows:
    """One `fit` at 200×1000, at a fifth of the strength that zeroes the coefficients."""
    A, y, _ = problems.wide(200, 1000, 0)
    rows = []
    for loss in (HUBER, MEDIAN, plq.Huber(), plq.QuantileHuber()):
        lasso = float(plq.fit_path(A, y, loss, plq.L1()).strengths[0]) / 5 * plq.L1()
        timing = timed(functools.partial(plq.fit, A, y, loss, regularizer=lasso))
        found = timing.result
        rows.append({"loss": repr(loss), "seconds": timing.warm, "fitted": repr(found.penalty)})
        rows[-1] |= {"not 0": np.count_nonzero(found.coef), "converged": bool(found.converged)}
    return rows


def accuracy(args: argparse.Namespace) -> Rows:
    """Squared errors of the coefficients, 10 true of 1000, as means over the draws."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LassoCV

    from plqjax.sklearn import PLQRegressorCV

    warnings.simplefilter("ignore", ConvergenceWarning)
    rows = []
    for name in args.noises:
        errors = []
        for seed in range(args.draws):
            X, y, coef = problems.wide(args.rows, 1000, seed, name, args.correlation)
            models = PLQRegressorCV().fit(X, y), LassoCV().fit(X, y)
            errors.append([np.sum((model.coef_ - coef) ** 2) for model in models])
        ours, theirs = np.array(errors).T
        rows.append({"noise": name, "PLQRegressorCV": ours.mean(), "LassoCV": theirs.mean()})
        rows[-1] |= {"ratio": ours.mean() / theirs.mean(), "median ratio": np.median(ours / theirs)}
    return rows


JOBS = {job.__name__: job for job in (huber, large_huber, median, columns, single, accuracy)}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    noises = list(problems.NOISES)
    parser.add_argument("--noises", nargs="+", default=noises, choices=noises)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--correlation", type=float, default=0.0)
    args = parser.parse_args()
    common.configure(args)
    common.report("paths", args, {name: JOBS[name] for name in args.jobs})


if __name__ == "__main__":
    main()
