"""Fit thousands of awkward problems and real tables, and have each answer judged independently."""

import argparse
import collections
import functools
import itertools
import multiprocessing
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import plqjax as plq

from .. import common
from . import awkward, judge
from .awkward import FAMILIES, Case, Group

REAL = "real tables"
KINDS = [(f, estimate) for f in FAMILIES for estimate in (False, True)][:-1]  # Hinge has no density
DEFAULT = ("QuantileHuber", True)
# The first five take each of the paths that the default solver has for tall data.
USUAL = [
    DEFAULT,
    ("Quantile", False),
    ("Huber", False),
    ("Quantile", True),
    ("StudentT", True),
    ("Vapnik", True),
    ("Quadratic", False),
]
# Problems in each group. Compiling is the main cost, so there are few groups, with many in each.
COUNTS = {"short": 185, "weighted": 90, "restricted": 190, "wide": 100, "tall": 70, REAL: 150}
VERDICTS = ["confirmed", "unrefuted", "not converged", "refuted", "NaN", "worse than a baseline"]


def fitted(case: Case, group: Group, solver: str | None = None) -> plq.Solution:
    A, y, weights, lasso, ridge, lower, upper = case.problem
    extra, options = group.rows - len(y), {}
    if group.suite in ("restricted", "wide"):
        options["regularizer"] = lasso * plq.L1() + ridge * plq.Quadratic()
    if group.suite == "restricted":
        options["bounds"] = lower, upper
    with warnings.catch_warnings(action="ignore", category=plq.ConvergenceWarning):
        return plq.fit(
            np.pad(A, ((0, extra), (0, 0))).astype(group.dtype),
            np.pad(y, (0, extra)).astype(group.dtype),
            getattr(plq, group.family)(**case.given),
            weights=np.pad(weights, (0, extra)),
            solver=solver and getattr(plq, solver)(),
            **options,
        )


def run(case: Case, group: Group, solver: str | None = None) -> dict[str, Any]:
    # The judge gets the numbers that the fit gets, but works in float64.
    problem = judge.Problem(*(x.astype(group.dtype).astype(float) for x in case.problem))
    sol = fitted(case._replace(problem=problem), group, solver)
    names = [*FAMILIES[group.family], "scale"]
    found = {name: float(getattr(sol.penalty, name)) for name in names}
    coef, limit, excess = np.asarray(sol.coef), plq.Limit(int(sol.limit)), 0.0
    if not np.isfinite([*coef, *found.values(), float(sol.objective)]).all():
        verdict = "NaN"
    elif not sol.converged:
        verdict = "not converged"
    elif limit == plq.Limit.EXACT_FIT:
        # The likelihood is unbounded if enough rows are fitted: all, or ν/(ν + 1) of them.
        hit = abs(problem.y - problem.A @ coef) <= 1e3 * found["scale"]
        enough = found["nu"] / (found["nu"] + 1) - 1e-3 if "nu" in found else 1 - 1e-12
        verdict = "confirmed" if np.average(hit, weights=problem.weights) >= enough else "refuted"
    else:
        free = [] if case.given else names
        verdict, excess = judge.verdict(group.family, found, free, problem, coef)
        compared = group.suite == REAL and not solver
        if compared and (gap := float(sol.objective) - judge.baselines(*problem[:2])) > 0.01:
            verdict, excess = "worse than a baseline", gap
    return {
        "case": case.name, **group._asdict(), "given": case.given, "verdict": verdict,
        "excess": excess, "limit": limit.name, "steps": int(sol.steps),
        "optimality": float(sol.optimality), "found": found,
    }  # fmt: skip


def groups() -> Iterator[Group]:
    """Every family, given and estimated, takes a width in turn. Other suites take some of them."""
    double, single, widths = "float64", "float32", (2, 8, 40)
    for k, kind in enumerate(KINDS):
        sizes = [(double, n) for n in (widths if kind == DEFAULT else [widths[k % 3]])]
        for dtype, n in sizes + [(single, widths[k % 2])] * (kind in USUAL):
            yield from (Group(suite, dtype, *kind, n) for suite in ("short", "weighted"))
    for k, kind in enumerate(USUAL):
        yield Group("restricted", (double, single)[k % 2], *kind, 8)
    yield Group("restricted", double, "ElasticNet", True, 8)
    # An estimated scale collapses on a wide problem.
    yield Group("wide", double, "Quantile", False, 120)
    yield Group("wide", single, "Huber", False, 120)
    for kind in USUAL[:5]:
        yield Group("tall", double, *kind, 4)
    for kind in USUAL[:2]:
        yield Group("tall", single, *kind, 4)
    yield Group(REAL, "float64", *DEFAULT, 0)


def jobs(args: argparse.Namespace) -> list[list[tuple[Group, range]]]:
    """Groups with their seeds. Those in one job compile the same program."""
    found = collections.defaultdict(list)
    for k, group in enumerate(groups()):
        first, count = args.seed + 1000 * k, round(COUNTS[group.suite] * args.share)
        wanted = group.suite in args.suites and group.family in args.families
        if wanted and args.dtype in (None, group.dtype):
            program = group._replace(suite="short") if group.suite == "weighted" else group
            found[program].append((group, range(first, first + count)))
    return list(found.values())


def work(args: argparse.Namespace, job: list[tuple[Group, range]]) -> list[dict[str, Any]]:
    common.configure(args)
    results = []
    for group, seeds in job:
        if group.suite == REAL:
            cases = itertools.islice(awkward.real_tables(args.seed, group.dtype), len(seeds))
        else:
            cases = (awkward.SUITES[group.suite](seed, group) for seed in seeds)
        for case in cases:
            results.append(run(case, group, args.solver))
            if results[-1]["verdict"] not in VERDICTS[:2]:
                print(results[-1], flush=True)
        print(f"Done: {group}", file=sys.stderr, flush=True)
    return results


def main() -> None:
    parser, suites = common.parser(__doc__), [*awkward.SUITES, REAL]
    parser.set_defaults(dtype=None)  # both, on JAX's default settings
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of problems")
    parser.add_argument("--suites", nargs="+", default=suites, choices=suites)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=list(FAMILIES))
    parser.add_argument("--solver", help="such as InteriorPoint (default: let fit choose)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()

    started = time.perf_counter()
    # Workers are replaced now and then, since compiled programs are never freed.
    with multiprocessing.get_context("spawn").Pool(args.processes, maxtasksperchild=20) as pool:
        results = sum(pool.imap(functools.partial(work, args), jobs(args)), [])
    counts: dict[tuple[str, str], collections.Counter] = collections.defaultdict(
        collections.Counter
    )
    for result in results:
        counts[result["suite"], result["dtype"]].update(["fits", result["verdict"]])
    counts["all", ""] = sum(counts.values(), collections.Counter())
    rows = [
        {"problems": suite, "dtype": dtype} | {key: count[key] for key in ["fits", *VERDICTS]}
        for (suite, dtype), count in counts.items()
    ]
    common.table(f"Verdicts, in {time.perf_counter() - started:.0f} s", rows)
    common.save("stress", args, {"summary": rows, "cases": results})


if __name__ == "__main__":
    main()
