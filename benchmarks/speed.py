"""Time the default fit beside other packages, on the same data, with each objective gap."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import plqjax as plq

from . import common, peers

TAU = 0.1
Rows = list[dict[str, Any]]
EXACT, TUNED = "plqjax, τ given", "plqjax, all estimated"


def noise(rng: np.random.Generator, m: int) -> np.ndarray:
    """Quantile Huber noise with τ = 0.1 and κ = 1, by rejection from its two tails."""
    z = rng.exponential(size=2 * m + 100) / rng.choice(
        [TAU, TAU - 1], 2 * m + 100, p=[1 - TAU, TAU]
    )
    u = np.clip(z, TAU - 1, TAU)
    excess = u * z - u**2 / 2 - np.maximum(TAU * z, (TAU - 1) * z) + (1 - TAU) ** 2 / 2
    return z[rng.random(len(z)) < np.exp(-excess)][:m]


def data(m: int, n: int, dtype: str, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    e = noise(rng, m)
    A = rng.standard_normal((m, n), dtype)
    A[:, 0] = 1
    return A, (A @ rng.standard_normal(n, dtype) + e).astype(dtype)


def check_loss(A: Any, y: np.ndarray, coef: Any) -> float:
    r = y - A @ np.asarray(coef, float)
    return float(np.sum(np.maximum(TAU * r, (TAU - 1) * r)))


def compare(A: Any, y: np.ndarray, ours: dict[str, Callable[[], Any]], others: list[str]) -> Rows:
    """The gap is a fit's check loss over the least found; it is blank for fits of another loss."""
    timings = {name: common.measure(fit, repeats=9, budget=5) for name, fit in ours.items()}
    if not all(timing.result.converged for timing in timings.values()):
        raise SystemExit("A plqjax fit did not converge, so its time means nothing.")
    timings = {name: t._replace(result=t.result.coef) for name, t in timings.items()}
    dense, skipped = isinstance(A, np.ndarray), []
    floor = common.measure(lambda: np.linalg.solve(A.T @ A, y @ A), 9).warm if dense else np.nan
    A, y = A.astype(float), y.astype(float)
    for name in others:
        time.sleep(0.3)  # lets the last library's threads stop spinning
        try:
            timings[name] = peers.run(name, A, y, TAU)
        except peers.Skipped as reason:
            skipped.append({"fit": name, "note": f"skipped: {reason}"})
    losses = {name: check_loss(A, y, timing.result) for name, timing in timings.items()}
    return [
        {
            "fit": name,
            "seconds": timing.warm,
            "normal equations": timing.warm / floor,
            "gap": ""
            if name == TUNED or "Huber" in name
            else losses[name] / min(losses.values()) - 1,
            "compile": timing.compile if name in ours else "",
        }
        for name, timing in timings.items()
    ] + skipped


def dense(m: int, n: int, others: list[str]) -> Callable[[argparse.Namespace], Rows]:
    def job(args: argparse.Namespace) -> Rows:
        A, y = data(m, n, args.dtype)
        ours = {TUNED: lambda: plq.fit(A, y), EXACT: lambda: plq.fit(A, y, plq.Quantile(TAU))}
        return compare(A, y, ours, ["R conquer", "scikit-learn HuberRegressor", *others])

    return job


def sparse(args: argparse.Namespace) -> Rows:
    m, n, rng = 200_000, 5000, np.random.default_rng(0)
    columns = np.column_stack([np.zeros(m, int), rng.integers(1, n, (m, 5))])
    values = np.column_stack([np.ones(m), rng.normal(size=(m, 5))])
    A = scipy.sparse.csr_array((values.ravel(), columns.ravel(), 6 * np.arange(m + 1)), (m, n))
    A.sum_duplicates()
    A, y = A.astype(args.dtype), (A @ rng.normal(size=n) + noise(rng, m)).astype(args.dtype)
    solver = plq.InteriorPoint(linear_solver="cg")
    ours = {
        EXACT: lambda: plq.fit(A, y, plq.Quantile(TAU)),
        'InteriorPoint(linear_solver="cg")': lambda: plq.fit(
            A, y, plq.Quantile(TAU), solver=solver
        ),
    }
    return compare(A, y, ours, ["R quantreg sfn"])


def batches(args: argparse.Namespace) -> Rows:
    rows, one, many = [], jax.jit(plq.fit), jax.jit(jax.vmap(plq.fit))
    for count in args.replicates:
        As, ys = map(
            np.stack, zip(*(data(1000, 50, args.dtype, s) for s in range(count)), strict=True)
        )
        jax.block_until_ready(one(As[0], ys[0]))
        batched = many.lower(As, ys).compile()
        for name, fit in {
            "loop of jitted fits": lambda As=As, ys=ys: list(map(one, As, ys)),
            "jit(vmap(fit))": lambda As=As, ys=ys, batched=batched: [batched(As, ys)],
        }.items():
            timing = common.measure(fit, repeats=2 if count <= 200 else 0)
            converged = sum(int(np.sum(sol.converged)) for sol in timing.result)
            each = {"seconds each": timing.warm / count, "converged": converged}
            rows.append({"replicates": count, "fit": name} | each)
    return rows


def fresh(args: argparse.Namespace, *words: Any) -> dict[str, Any]:
    """Run `child` in a new process, where nothing is compiled or allocated yet."""
    options = ["--device", args.device, "--dtype", args.dtype, "--child", *map(str, words)]
    command = [sys.executable, "-m", "benchmarks.speed", *options]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def child(m: int, n: int, which: str, dtype: str) -> None:
    jax.block_until_ready(jax.numpy.zeros(1))
    before, (A, y) = common.peak_bytes(), data(m, n, dtype)
    penalty = plq.Quantile(TAU) if which == "exact" else plq.QuantileHuber()
    fit = lambda: plq.fit(A, y, penalty)
    first = common.measure(fit, repeats=0)
    result = {"first call": first.first, "converged": bool(first.result.converged)}
    with_compiler = (common.peak_bytes() - before) / A.nbytes
    reset = Path("/proc/self/clear_refs")
    if reset.exists():
        reset.write_text("5")  # Linux then counts the peak afresh, from what is held now
    held = common.peak_bytes() - A.nbytes
    result["seconds"] = common.measure(fit, repeats=2, budget=4).warm
    if m >= 10**6:
        result["copies of A, first call"] = with_compiler
        result["copies of A, warm"] = (
            (common.peak_bytes() - held) / A.nbytes if reset.exists() else ""
        )
    print(json.dumps(result))


def start_up(args: argparse.Namespace) -> Rows:
    script = "import jax, equinox, time; t = time.time(); import plqjax; print(time.time() - t)"
    imports = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3)]
    rows = [{"fit": "import plqjax, after jax and equinox", "first call": min(imports)}]
    return rows + [
        {"fit": name} | fresh(args, 1000, 50, k) for name, k in ((TUNED, "tuned"), (EXACT, "exact"))
    ]


def growth(args: argparse.Namespace) -> Rows:
    return [
        {"fit": name, "rows": m} | fresh(args, m, 20, which)
        for name, which in ((TUNED, "tuned"), (EXACT, "exact"))
        for m in (10**6, 10**7)
    ]


SMALL = ["R quantreg fn", "statsmodels QuantReg", "ReHLine"]
JOBS = {
    "1000x50": dense(1000, 50, [*SMALL, "scikit-learn QuantileRegressor"]),
    "2000x500": dense(2000, 500, SMALL),
    "100000x20": dense(100_000, 20, ["R quantreg pfn", *SMALL]),
    "1000000x20": dense(1_000_000, 20, ["R quantreg pfn"]),
    "start-up": start_up,
    "vmap": batches,
    "growth": growth,
    "sparse": sparse,
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--replicates", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    common.configure(args)
    if args.child:
        return child(int(args.child[0]), int(args.child[1]), args.child[2], args.dtype)
    results = {}
    for job in args.jobs:
        results[job] = JOBS[job](args)
        common.table(job, results[job])
    common.save("speed", args, results)


if __name__ == "__main__":
    main()
