"""Time this checkout beside an earlier commit: first calls, batches and each estimator.

Each version runs in processes of its own, and they take turns on the same data. Imports are not
timed. "worse by" is the most that our log-likelihood falls short of the other's, in nats.
"""

import argparse
import functools
import importlib.resources
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import plqjax as plq

from .. import common, problems

ROOT = Path(__file__).parents[2]
PENALTIES = {
    "default": plq.QuantileHuber(),
    "scale=1": plq.QuantileHuber(scale=1.0),
    "τ given": plq.Quantile(problems.TAU),
}
LEVELS = np.arange(1, 100) / 100
HUBER, UNIT = plq.Huber(1.345, scale=1.0), PENALTIES["scale=1"]
ESTIMATORS: dict[str, tuple[Callable[..., Any], list[tuple[int, int]]]] = {
    "fit_robust": (plq.fit_robust, [(1000, 2), (1000, 6), (1000, 20), (10**4, 6), (10**6, 20)]),
    "varying": (lambda A, y: plq.fit(A, y, varying={"scale": A[:, :5]}), [(10**5, 20)]),
    "99 quantiles": (lambda A, y: plq.fit_quantiles(A, y, LEVELS), [(50_000, 20)]),
    "Huber path": (lambda A, y: plq.fit_path(A, y, HUBER, plq.L1()), [(200, 1000)]),
    "PALM": (lambda A, y: plq.fit(A, y, UNIT, solver=plq.PALM()), [(2000, 100)]),
    "InteriorPoint": (lambda A, y: plq.fit(A, y, UNIT, solver=plq.InteriorPoint()), [(2000, 100)]),
    "rpca": (lambda A, y: plq.rpca(A + y[:, None], 1), [(5000, 200)]),
}
REPLICATES, SMALL_REPLICATES = 16, 500
SAME = 0.002  # nats: the accuracy of the search over τ
Row = dict[str, Any]
Measured = tuple[float, list[float]]  # seconds, and each fit's objective; NaN unless it converged
Ask = Callable[..., Measured]


def timed(call: Callable[[], Any], count: int = 1) -> Measured:
    start = time.perf_counter()
    fits = jax.block_until_ready(call())
    seconds = (time.perf_counter() - start) / count
    return seconds, np.hstack([np.where(f.converged, f.objective, np.nan) for f in fits]).tolist()


def engel() -> problems.Data:
    with (importlib.resources.files("plqjax") / "data" / "engel.csv").open() as file:
        income, y = np.loadtxt(file, delimiter=",", skiprows=1).T
    return np.column_stack([np.ones_like(y), income]), y


def one_call(name: str) -> Measured:
    A, y = engel()
    if name != "regress":
        return timed(lambda: [getattr(plq, name)(A, y)])
    import formulaic  # noqa: F401

    return timed(lambda: [plq.regress("y ~ x", {"x": A[:, 1], "y": y}).solution])[0], []


def ten_calls() -> Measured:
    """What a first sitting with Engel's 235 households might hold."""
    A, y = engel()

    def calls() -> list[plq.Solution]:
        fits = [plq.fit(A, y), plq.fit(A, y)]
        plq.summary(A, y, fits[0])
        fits += [plq.fit(A[1:], y[1:]), plq.fit(np.column_stack([A, A[:, 1] ** 2]), y)]
        fits.append(plq.fit(A, y, plq.Quantile(0.9)))
        plq.summary(A, y, fits[-1])
        fits.append(plq.fit(A, y, weights=1 + np.arange(len(y)) % 3))
        jax.block_until_ready(
            (fits[0].penalty.icdf(0.9), fits[0].penalty.cdf(y - A @ fits[0].coef))
        )
        return [*fits, plq.fit(A, y, plq.StudentT())]

    return timed(calls)


@functools.cache
def jitted(penalty: str, batched: bool) -> Callable[..., plq.Solution]:
    fit = lambda A, y: plq.fit(A, y, PENALTIES[penalty])
    return jax.jit(jax.vmap(fit) if batched else fit)


def replicates(penalty: str, batched: bool, dtype: str, seed: int) -> Measured:
    draws = [problems.simulated(1000, 50, dtype, REPLICATES * seed + k) for k in range(REPLICATES)]
    As, ys = map(np.stack, zip(*draws, strict=True))
    fit = jitted(penalty, batched)
    return timed(lambda: [fit(As, ys)] if batched else list(map(fit, As, ys)), REPLICATES)


def small_batch(m: int, dtype: str) -> problems.Data:
    draws = [problems.heavy_tailed(m, 3, dtype, seed) for seed in range(SMALL_REPLICATES)]
    As, ys = map(np.stack, zip(*draws, strict=True))
    return As, ys


@functools.cache
def batch_program(name: str, dtype: str, older: bool) -> Any:
    options = {"xla_cpu_use_fusion_emitters": False} if older else None
    fit = jax.jit(jax.vmap(getattr(plq, name)), compiler_options=options)
    return fit.lower(*small_batch(100, dtype)).compile()


def study(name: str, dtype: str, compiling: bool, older: bool) -> Measured:
    start, program = time.perf_counter(), batch_program(name, dtype, older)
    if compiling:
        return time.perf_counter() - start, []
    batch = small_batch(100, dtype)
    return min(timed(lambda: [program(*batch)]) for _ in range(3))[0], []


@functools.cache
def tiny_program(penalty: str, m: int, dtype: str, vectorised: bool) -> Any:
    fit = jax.jit(jax.vmap(lambda A, y: plq.fit(A, y, PENALTIES[penalty])))
    with mock.patch("plqjax.solvers.solve._is_tiny", lambda _: vectorised):
        jax.clear_caches()
        return fit.lower(*small_batch(m, dtype)).compile()


def tiny(penalty: str, m: int, dtype: str, vectorised: bool, _: int) -> Measured:
    program, batch = tiny_program(penalty, m, dtype, vectorised), small_batch(m, dtype)
    return timed(lambda: [program(*batch)])


def one_fit(penalty: str, m: int, n: int, dtype: str, seed: int) -> Measured:
    A, y = problems.simulated(m, n, dtype, seed)
    return min(timed(lambda: [plq.fit(A, y, PENALTIES[penalty])]) for _ in range(2))


def one_estimator(name: str, m: int, n: int, dtype: str, seed: int) -> Measured:
    A, y = problems.heavy_tailed(m, n, dtype, seed)
    call = lambda: jax.block_until_ready(ESTIMATORS[name][0](A, y))
    return min(timeit.repeat(call, number=1, repeat=3)), []


@contextmanager
def worker(args: argparse.Namespace, tree: Path, cache: str, devices: int = 1) -> Iterator[Ask]:
    """A process that imports plqjax from `tree`, and runs the functions above on request."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    settings = {
        "PYTHONPATH": f"{tree}{os.pathsep}{ROOT}",
        "PLQJAX_CACHE": cache,
        "XLA_FLAGS": flags,
    }
    options = ["--worker", "--device", args.device, "--dtype", args.dtype]
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "benchmarks.runtime.baseline", *options],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | settings,
        text=True,
    ) as process:
        assert process.stdin and process.stdout
        process.stdout.readline()  # its imports are done

        def ask(function: Callable[..., Measured], *arguments: Any) -> Measured:
            print(json.dumps([function.__name__, *arguments]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def row(job: str, ours: list[Measured], theirs: list[Measured]) -> Row:
    seconds = [[x[0] for x in side] for side in (ours, theirs)]
    mine, others = (np.hstack([x[1] for x in side]) for side in (ours, theirs))
    found = {
        "job": job,
        "ours": statistics.median(seconds[0]),
        "other": statistics.median(seconds[1]),
        "ratio": statistics.median(a / b for a, b in zip(*seconds, strict=True)),
        "not converged": f"{np.isnan(mine).sum()}, {np.isnan(others).sum()}",
        "fits": len(mine),
        "worse, better": f"{np.sum(mine > others + SAME)}, {np.sum(mine < others - SAME)}",
        "worse by": float(np.nanmax(mine - others, initial=0)),
    }
    print(found, file=sys.stderr, flush=True)
    return found


def in_turn(
    job: str, seeds: int, ours: Callable[[int], Measured], theirs: Callable[[int], Measured]
) -> Row:
    """Seed 0 is run twice, since its first run compiles."""
    runs: tuple[list[Measured], list[Measured]] = [], []
    for seed in (0, *range(seeds)):
        for side in (0, 1)[:: 1 if seed % 2 else -1]:
            runs[side].append((ours, theirs)[side](seed))
    return row(job, runs[0][1:], runs[1][1:])


def afresh(args: argparse.Namespace, other: Path, jobs: dict[str, list[Any]]) -> Iterator[Row]:
    """The jobs in turn, in a new process of each version with no stored programs, several times."""
    found: dict[str, tuple[list[Measured], list[Measured]]] = {job: ([], []) for job in jobs}
    for run, side in itertools.product(range(args.runs), (0, 1)):
        side ^= run % 2
        with worker(args, (ROOT, other)[side], "off") as ask:
            for job, request in jobs.items():
                found[job][side].append(ask(*request))
    return (row(job, *sides) for job, sides in found.items())


def first_calls(args: argparse.Namespace, other: Path) -> Iterator[Row]:
    requests = {name: [one_call, name] for name in ("fit", "fit_robust", "regress")}
    for job, request in (requests | {"ten calls": [ten_calls]}).items():
        yield from afresh(args, other, {f"{job}, first process": request})
        with tempfile.TemporaryDirectory() as cache:
            for _ in range(2):
                with worker(args, ROOT, cache) as ask:
                    seconds = ask(*request)[0]
        yield {"job": f"{job}, second process", "ours": seconds}


def studies(args: argparse.Namespace, other: Path, older: bool = False) -> Iterator[Row]:
    """If `older`, both versions have XLA's older code generator."""
    for name in ("fit", "fit_robust"):
        title = f"jit(vmap({name}))" + ", older generator" * older
        jobs = {f"compiling {title}": [study, name, args.dtype, True, older]}
        jobs[f"{SMALL_REPLICATES} of 100x3, {title}"] = [study, name, args.dtype, False, older]
        yield from afresh(args, other, jobs)


def warm(args: argparse.Namespace, other: Path) -> Iterator[Row]:
    with ExitStack() as stack:
        both = [stack.enter_context(worker(args, tree, "off")) for tree in (ROOT, other)]
        for name in ("default", "scale=1"):
            sides = (functools.partial(ask, replicates, name, True, args.dtype) for ask in both)
            yield in_turn(f"a replicate, {name}", args.seeds, *sides)


def tall(args: argparse.Namespace, other: Path) -> Iterator[Row]:
    with ExitStack() as stack:
        both = [stack.enter_context(worker(args, tree, "off")) for tree in (ROOT, other)]
        for m in (10**5, 10**6):
            for name in ("default", "τ given"):
                sides = (functools.partial(ask, one_fit, name, m, 20, args.dtype) for ask in both)
                yield in_turn(f"{m}x20, {name}", args.seeds, *sides)


def estimators(args: argparse.Namespace, other: Path) -> Iterator[Row]:
    with ExitStack() as stack:
        both = [stack.enter_context(worker(args, tree, "off")) for tree in (ROOT, other)]
        for name, (_, sizes) in ESTIMATORS.items():
            for m, n in sizes:
                request = one_estimator, name, m, n, args.dtype
                sides = (functools.partial(ask, *request) for ask in both)
                yield in_turn(f"{m}x{n}, {name}", args.seeds, *sides)


def batched(args: argparse.Namespace, _: Path) -> Iterator[Row]:
    """With two devices a batch is not turned into a loop. The other side is our own loop on one."""
    with worker(args, ROOT, "off", devices=2) as two, worker(args, ROOT, "off") as one:
        for name in ("default", "scale=1"):
            sides = (
                functools.partial(ask, replicates, name, ask is two, args.dtype)
                for ask in (two, one)
            )
            yield in_turn(f"really batched, over our loop, {name}", args.seeds, *sides)


def vectorised(args: argparse.Namespace, _: Path) -> Iterator[Row]:
    """On one device, each way. The other side is our own loop."""
    with worker(args, ROOT, "off") as ask:
        for name, m in [*(("τ given", m) for m in (30, 150, 600)), ("default", 30)]:
            sides = (functools.partial(ask, tiny, name, m, args.dtype, x) for x in (True, False))
            yield in_turn(f"vectorised, over our loop, {name}, {m}x3", 3, *sides)


JOBS = {
    "first": first_calls,
    "studies": studies,
    "warm": warm,
    "tall": tall,
    "estimators": estimators,
}
JOBS |= {"batched": batched, "vectorised": vectorised}
JOBS |= {"older": functools.partial(studies, older=True)}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--commit", default="ec6e2d4")
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--runs", type=int, default=3, help="of each job that compiles")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    common.configure(args)
    if args.worker:
        print(flush=True)
        for name, *arguments in map(json.loads, sys.stdin):
            print(json.dumps(globals()[name](*arguments)), flush=True)
        return
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", args.commit, "plqjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        rows = [found for job in args.jobs for found in JOBS[job](args, Path(other))]
    common.table(f"Seconds, beside commit {args.commit}", rows)
    common.save("baseline", args, rows)


if __name__ == "__main__":
    main()
