"""Time this checkout beside an earlier commit: first calls, batches and tall fits.

Each version runs in processes of its own, and they take turns on the same data. Imports are not
timed. "worse by" is the most that our log-likelihood falls short of the other's, in nats.
"""

import argparse
import functools
import importlib.resources
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

import plqjax as plq

from . import common, problems

ROOT = Path(__file__).parents[1]
PENALTIES = {
    "default": plq.QuantileHuber(),
    "scale=1": plq.QuantileHuber(scale=1.0),
    "τ given": plq.Quantile(problems.TAU),
}
REPLICATES = 16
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
    return timed(lambda: [getattr(plq, name)(A, y)])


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


def compile_batch(dtype: str) -> Measured:
    start, shapes = time.perf_counter(), [(REPLICATES, 1000, 50), (REPLICATES, 1000)]
    jitted("default", True).lower(*(jax.ShapeDtypeStruct(s, dtype) for s in shapes)).compile()
    return time.perf_counter() - start, []


def one_fit(penalty: str, m: int, n: int, dtype: str, seed: int) -> Measured:
    A, y = problems.simulated(m, n, dtype, seed)
    return min(timed(lambda: [plq.fit(A, y, PENALTIES[penalty])]) for _ in range(2))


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
        [sys.executable, "-P", "-m", "benchmarks.baseline", *options],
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


def first_calls(args: argparse.Namespace, other: Path) -> Iterator[Row]:
    """The other version's second process is taken to cost what its first does."""
    found = []
    with tempfile.TemporaryDirectory() as cache:
        for tree, folder in ((ROOT, cache), (other, "off"), (ROOT, cache)):
            with worker(args, tree, folder) as ask:
                found.append([ask(ten_calls)])
    yield row("ten calls, first process", found[0], found[1])
    yield row("ten calls, second process", found[2], found[1])
    for name in ("fit", "fit_robust"):
        with tempfile.TemporaryDirectory() as cache:
            for process in ("first", "second"):
                with worker(args, ROOT, cache) as ask:
                    yield {"job": f"{name}, {process} process", "ours": ask(one_call, name)[0]}


def warm(args: argparse.Namespace, other: Path) -> Iterator[Row]:
    with ExitStack() as stack:
        both = [stack.enter_context(worker(args, tree, "off")) for tree in (ROOT, other)]
        yield row("compiling jit(vmap(fit))", *([ask(compile_batch, args.dtype)] for ask in both))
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


def batched(args: argparse.Namespace, _: Path) -> Iterator[Row]:
    """With two devices a batch is not turned into a loop. The other side is our own loop on one."""
    with worker(args, ROOT, "off", devices=2) as two, worker(args, ROOT, "off") as one:
        for name in ("default", "scale=1"):
            sides = (
                functools.partial(ask, replicates, name, ask is two, args.dtype)
                for ask in (two, one)
            )
            yield in_turn(f"really batched, over our loop, {name}", args.seeds, *sides)


JOBS = {"first": first_calls, "warm": warm, "batched": batched, "tall": tall}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--commit", default="7c10195")
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--seeds", type=int, default=5)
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
