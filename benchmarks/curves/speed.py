"""The time of `fit_curve` on decays, beside SciPy, lmfit and optimistix.

Every contestant gives standard errors. The error is that of the curve, over the least of any.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import optimistix as optx
from scipy.optimize import curve_fit

import plqjax as plq

from .. import common

TRUTH, START, SCALE = np.array([5.0, 1.0, 0.5]), np.array([4.0, 0.8, 0.6]), 0.1
CURVES, POINTS, MANY_POINTS = 5000, 30, 1_000_000
LOOPED = 500  # curves that a loop is timed on, and that all errors are measured on
FIRST_CALL = """
import time, jax.numpy as jnp, numpy as np, plqjax as plq
t = np.linspace(0, 5, 30)
y = 5 * np.exp(-t) + 0.5 + 0.1 * np.random.default_rng(0).standard_t(3, 30)
decay = lambda t, height, rate, floor: height * jnp.exp(-rate * t) + floor
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
CALLS = {
    "fit_curve": "plq.fit_curve(decay, t, y, [4, 0.8, 0.6])",
    "regress": "plq.regress('y ~ t', {'y': y, 't': np.exp(-t)})",
}

Fit = Callable[[Any, Any], tuple[Any, Any]]  # from t and y to the estimates and their errors


def decay(t: Any, height: Any, rate: Any, floor: Any) -> Any:
    return height * (np if isinstance(rate, float) else jnp).exp(-rate * t) + floor


def ours(t: Any, y: Any, penalty: plq.Penalty | None = None) -> tuple[Any, Any]:
    curve = plq.fit_curve(decay, t, y, START.astype(y.dtype), penalty)
    return jnp.where(curve.converged, curve.coef, np.nan), curve.stderr


def by_optimistix(t: Any, y: Any) -> tuple[Any, Any]:
    residual = lambda coef, _: decay(t, *coef) - y
    solver = optx.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    coef = optx.least_squares(residual, solver, START.astype(y.dtype), throw=False).value
    J, r = jax.jacfwd(residual)(coef, None), residual(coef, None)
    return coef, jnp.sqrt(jnp.diag(jnp.linalg.inv(J.T @ J)) * (r @ r) / (len(y) - len(coef)))


def by_scipy(t: Any, y: Any, **options: Any) -> tuple[Any, Any]:
    coef, cov = curve_fit(decay, t, y, START, **options)
    return coef, np.sqrt(np.diag(cov))


def by_lmfit(t: Any, y: Any, model: lmfit.Model = lmfit.Model(decay)) -> tuple[Any, Any]:  # noqa: B008
    found = model.fit(y, t=t, **dict(zip(model.param_names, START.tolist(), strict=True)))
    return [x.value for x in found.params.values()], [x.stderr for x in found.params.values()]


IN_JAX: dict[str, Fit] = {
    "fit_curve": ours,
    "fit_curve, Quadratic()": functools.partial(ours, penalty=plq.Quadratic()),
    "optimistix, least squares": by_optimistix,
}
ON_HOST: dict[str, Fit] = {
    "SciPy, least squares": by_scipy,
    "SciPy, cauchy at the true scale": functools.partial(
        by_scipy, method="trf", loss="cauchy", f_scale=SCALE
    ),
    "lmfit, least squares": by_lmfit,
}


def decays(curves: int, points: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    t, noise = np.linspace(0, 5, points), np.random.default_rng(0).standard_t(3, (curves, points))
    return t.astype(dtype), (decay(t, *TRUTH.tolist()) + SCALE * noise).astype(dtype)


def compared(t: np.ndarray, calls: dict[str, Callable[[], Any]]) -> list[dict[str, Any]]:
    with warnings.catch_warnings(action="ignore"):
        timings = common.in_turns(calls)
    rows, few = [], t[:: len(t) // POINTS]
    curves = lambda c: c[..., :1] * np.exp(-c[..., 1:2] * few) + c[..., 2:]
    coefs = {name: np.atleast_2d(x.result[0]).astype(float) for name, x in timings.items()}
    each = {name: timings[name].warm / len(coef) for name, coef in coefs.items()}
    for name, timing in timings.items():
        coef = coefs[name]
        rows.append(
            {"fit": name, "ms a curve": 1e3 * each[name], "compile, s": timing.compile}
            | {"ours over it": each["fit_curve"] / each[name]}
            | {"error": np.nanmean((curves(coef[:LOOPED]) - curves(TRUTH)) ** 2)}
            | {"not converged": int(np.isnan(coef).any(axis=-1).sum())}
        )
    least = min(row["error"] for row in rows)
    return [row | {"error": row["error"] / least} for row in rows]


def batch(args: argparse.Namespace) -> list[dict[str, Any]]:
    t, ys = decays(CURVES, POINTS, args.dtype)
    mapped = {name: jax.jit(jax.vmap(fit, (None, 0))) for name, fit in IN_JAX.items()}
    loop = lambda fit: lambda t, ys: list(zip(*(fit(t, y) for y in ys[:LOOPED]), strict=True))
    fits = mapped | {name: loop(fit) for name, fit in ON_HOST.items()}
    return compared(t, {name: functools.partial(fit, t, ys) for name, fit in fits.items()})


def one(args: argparse.Namespace, points: int) -> list[dict[str, Any]]:
    t, (y,) = decays(1, points, args.dtype)
    fits = IN_JAX | {"optimistix, least squares": jax.jit(by_optimistix)} | ON_HOST
    return compared(t, {name: functools.partial(fit, t, y) for name, fit in fits.items()})


def first_calls(args: argparse.Namespace) -> list[dict[str, Any]]:
    times: dict[tuple[str, str], list[float]] = {}
    for name in [*CALLS] * args.runs:
        with tempfile.TemporaryDirectory() as cache:
            for process in ("first", "later"):
                command = [sys.executable, "-c", FIRST_CALL.format(CALLS[name])]
                seconds = subprocess.check_output(command, env=os.environ | {"PLQJAX_CACHE": cache})
                times.setdefault((name, process), []).append(float(seconds))
    return [
        {"call": k[0], "process": k[1], "seconds": statistics.median(x)} for k, x in times.items()
    ]


JOBS = {
    "batch": batch,
    "one": functools.partial(one, points=POINTS),
    "million": functools.partial(one, points=MANY_POINTS),
    "first": first_calls,
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--runs", type=int, default=3, help="of each first call")
    args = parser.parse_args()
    common.configure(args)
    common.report("curve_speed", args, {name: JOBS[name] for name in args.jobs})


if __name__ == "__main__":
    main()
