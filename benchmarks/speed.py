"""Time plqjax beside other packages, on the same data, with each objective gap.

Each seed's data go to every contestant in turn, and the order rotates, so that a machine whose
speed drifts favours none. A figure is the median over the seeds of a warm fit's time.
"""

import argparse
import functools
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import plqjax as plq

from . import common, peers, problems
from .peers import Trial
from .problems import TAU

Rows = list[dict[str, Any]]
EXACT, TUNED = "plqjax, τ given", "plqjax, all estimated"
ROBUST, LMROB, HUBER = "plqjax, fit_robust", "R robustbase lmrob", "scikit-learn HuberRegressor"
BY_PRODUCTS = 'InteriorPoint(linear_solver="cg")'
OURS: dict[str, Callable[[Any, np.ndarray], plq.Solution]] = {
    TUNED: plq.fit,
    EXACT: lambda A, y: plq.fit(A, y, plq.Quantile(TAU)),
    ROBUST: plq.fit_robust,
    BY_PRODUCTS: lambda A, y: plq.fit(
        A, y, plq.Quantile(TAU), solver=plq.InteriorPoint(linear_solver="cg")
    ),
}
OTHER_LOSSES = (TUNED, ROBUST, LMROB, HUBER)


def check_loss(A: Any, y: np.ndarray, coef: Any) -> float:
    r = y - A @ np.asarray(coef, float)
    return float(np.sum(np.maximum(TAU * r, (TAU - 1) * r)))


def trial(name: str, A: Any, y: np.ndarray) -> Trial:
    time.sleep(0.3)  # lets the last library's threads stop spinning
    if name not in OURS:
        return peers.run(name, A.astype(float, copy=False), y.astype(float), TAU)
    timing = common.measure(lambda: OURS[name](A, y), repeats=3, budget=1)
    return Trial(timing.result.coef, timing.warm, bool(timing.result.converged))


def compare(
    make: Callable[[str, int], tuple[Any, np.ndarray]], names: list[str], args: argparse.Namespace
) -> Rows:
    """The gap is a fit's check loss over the least found, at worst; blank for other losses."""
    trials: dict[str, list[tuple[Trial, float]]] = {name: [] for name in names}
    skipped: Rows = []
    for seed in range(args.seeds):
        A, y = make(args.dtype, seed)
        order, found = [*np.roll(list(trials), seed)], {}
        for name in map(str, order):
            try:
                found[name] = trial(name, A, y)
            except peers.Skipped as reason:
                skipped.append({"fit": name, "note": f"skipped: {reason}"})
                del trials[name]
        losses = {name: check_loss(A, y, x.coef) for name, x in found.items()}
        for name, x in found.items():
            trials[name].append((x, losses[name] / min(losses.values()) - 1))
    return [
        {
            "fit": name,
            "seconds": statistics.median(x.seconds for x, _ in runs),
            "range": f"{min(x.seconds for x, _ in runs):.3g}-{max(x.seconds for x, _ in runs):.3g}",
            "converged": f"{sum(x.converged for x, _ in runs)}/{len(runs)}",
            "gap": "" if name in OTHER_LOSSES else max(gap for _, gap in runs),
        }
        for name, runs in trials.items()
    ] + skipped


def dense(
    make: Callable[..., problems.Data], *sizes: Any, others: list[str]
) -> Callable[[argparse.Namespace], Rows]:
    names = [TUNED, EXACT, "R conquer", HUBER, *others]
    return functools.partial(compare, functools.partial(make, *sizes), names)


def growth(args: argparse.Namespace) -> Rows:
    """Each fit runs in a new process, where nothing is allocated yet."""
    options = ["--device", args.device, "--dtype", args.dtype, "--child"]
    command = [sys.executable, "-m", "benchmarks.speed", *options]
    return [
        {"fit": name, "rows": m} | json.loads(subprocess.check_output([*command, name, str(m)]))
        for name in (TUNED, EXACT)
        for m in (10**6, 10**7)
    ]


def child(name: str, m: int, dtype: str) -> None:
    jax.block_until_ready(jax.numpy.zeros(1))
    before, (A, y) = common.peak_bytes(), problems.simulated(m, 20, dtype)
    converged = bool(OURS[name](A, y).converged)
    result = {
        "converged": converged,
        "copies of A, first call": (common.peak_bytes() - before) / A.nbytes,
    }
    reset = Path("/proc/self/clear_refs")
    if reset.exists():
        reset.write_text("5")  # Linux then counts the peak afresh, from what is held now
    held = common.peak_bytes() - A.nbytes
    result["seconds"] = common.measure(lambda: OURS[name](A, y), repeats=1).warm
    if reset.exists():
        result["copies of A, warm"] = (common.peak_bytes() - held) / A.nbytes
    print(json.dumps(result))


FN, PFN, STATSMODELS = "R quantreg fn", "R quantreg pfn", "statsmodels QuantReg"
JOBS = {
    "1000x50": dense(
        problems.simulated,
        1000,
        50,
        others=[FN, STATSMODELS, "ReHLine", "scikit-learn QuantileRegressor"],
    ),
    "2000x500": dense(problems.simulated, 2000, 500, others=[FN, "ReHLine"]),
    "100000x20": dense(problems.simulated, 100_000, 20, others=[PFN, FN, "ReHLine"]),
    "1000000x20": dense(problems.simulated, 1_000_000, 20, others=[PFN]),
    "diamonds": dense(problems.real, "diamonds", others=[PFN, FN]),
    "flights": dense(problems.real, "flights", others=[PFN]),
    **{
        f"robust-{m}x{n}": functools.partial(
            compare,
            functools.partial(problems.heavy_tailed, m, n),
            [ROBUST, HUBER, *[LMROB] * (m < 10**6)],
        )
        for m, n in ((1000, 2), (1000, 6), (1000, 20), (10_000, 6), (100_000, 20), (1_000_000, 20))
    },
    "growth": growth,
    "sparse": functools.partial(
        compare,
        functools.partial(problems.sparse, 200_000, 5000),
        [EXACT, BY_PRODUCTS, "R quantreg sfn"],
    ),
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    common.configure(args)
    if args.child:
        return child(args.child[0], int(args.child[1]), args.dtype)
    common.report("speed", args, {name: JOBS[name] for name in args.jobs})


if __name__ == "__main__":
    main()
