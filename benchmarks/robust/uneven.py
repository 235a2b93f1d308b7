"""The default of `regress` on six ordinary cases, and how steadily it answers to one row.

`cases` gives the coverage of a slope's 95% interval, and its squared error over least squares'.
`jumps` moves one of 30 responses outward, and gives the largest step that any coefficient takes.
`copies` compares whole weights with repeated rows. `alarms` counts even spreads taken for uneven.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import plqjax as plq

from .. import common
from .ablation import KINDS

Rows = list[dict[str, Any]]
Case = tuple[str, str, pd.DataFrame]  # a formula, a term whose coefficient is 1, and the data

OUTWARD = np.concatenate([np.arange(0, 8, 0.2), np.geomspace(8, 100, 30)])  # in noise deviations


def calibration(rng: np.random.Generator) -> Case:
    x = np.repeat([1.0, 2, 5, 10, 20, 50, 100, 200], 3)
    return "y ~ x", "x", pd.DataFrame({"x": x, "y": x * (1 + 0.03 * rng.normal(size=len(x)))})


def sizes(rng: np.random.Generator) -> Case:
    x, z = rng.lognormal(size=50), rng.normal(size=50)
    return "y ~ x + z", "x", pd.DataFrame({"x": x, "z": z, "y": x + z + x * rng.normal(size=50)})


def groups(rng: np.random.Generator) -> Case:
    k, x = rng.integers(0, 3, 200), rng.normal(size=200)
    y = x + (k == 1) + np.array([1, 3, 0.3])[k] * rng.normal(size=200)
    return "y ~ x + g", "g[T.b]", pd.DataFrame({"x": x, "g": np.array([*"abc"])[k], "y": y})


def even(noise: np.ndarray, rng: np.random.Generator) -> Case:
    x, z = rng.normal(size=(2, len(noise)))
    return "y ~ x + z", "x", pd.DataFrame({"x": x, "z": z, "y": x + z + noise})


CASES = {
    "calibration: 24 rows, 3% proportional noise": calibration,
    "sizes: 50 rows, noise proportional to a lognormal x": sizes,
    "groups: 200 rows, spreads 1, 3 and 0.3": groups,
    "lognormal noise, 200 rows": lambda rng: even(rng.lognormal(size=200), rng),
    "exponential noise, 200 rows": lambda rng: even(rng.exponential(size=200), rng),
    "Gaussian noise, 15 rows": lambda rng: even(rng.normal(size=15), rng),
}


def cases(args: argparse.Namespace) -> Rows:
    rows = []
    for number, (name, draw) in enumerate(CASES.items()):
        rng, found = np.random.default_rng([args.seed, number]), []
        for formula, term, data in (draw(rng) for _ in range(args.draws)):
            squares = plq.regress(formula, data, plq.Quadratic()).coef[term]
            tables = (plq.regress(formula, data, varying=x).table() for x in (None, {}))
            each = [(t.lower[term] <= 1 <= t.upper[term], t.estimate[term] - 1) for t in tables]
            found.append([x for held, e in each for x in (held, e**2)] + [(squares - 1) ** 2])
        held, error, held_alike, error_alike, squares = np.mean(found, axis=0)
        rows.append({"case": name, "coverage": 100 * held, "error": error / squares})
        rows[-1] |= {"with one spread": 100 * held_alike, "its error": error_alike / squares}
    return rows


def jumps(args: argparse.Namespace) -> Rows:
    rng, largest = np.random.default_rng(args.seed), []
    for _ in range(args.draws // 2):
        A = np.column_stack([np.ones(30), rng.normal(size=(30, 2))])
        y, push = A.sum(axis=1) + rng.normal(size=30), rng.choice([-1, 1]) * np.eye(30)[0]
        stderr = plq.summary(A, y, plq.fit_robust(A, y, varying="auto")).stderr
        path = [plq.fit_robust(A, y + t * push, varying="auto").coef for t in OUTWARD]
        largest.append(np.max(abs(np.diff(path, axis=0)) / stderr))
    shares = {"within one standard error, %": 100 * np.mean(np.array(largest) <= 1)}
    return [shares | {"median": np.median(largest), "largest": np.max(largest)}]


def copies(args: argparse.Namespace) -> Rows:
    rng, gaps = np.random.default_rng(args.seed), []
    for _ in range(args.draws):
        x = rng.lognormal(size=60)
        A = np.column_stack([np.ones(60), x])
        y = x + x ** rng.integers(2) * rng.standard_t(3, 60)
        counts = rng.integers(0, rng.integers(2, 5), 60)
        counts[:10], counts[0] = 1, round(np.exp(rng.uniform(0, np.log(600))))
        weighted = plq.fit_robust(A, y, weights=counts, varying="auto").coef
        repeated = plq.fit_robust(A.repeat(counts, 0), y.repeat(counts), varying="auto").coef
        gaps.append(np.max(abs(weighted - repeated)))
    return [{"equal to 1e-5, %": 100 * np.mean(np.array(gaps) < 1e-5), "largest gap": max(gaps)}]


def alarms(args: argparse.Namespace) -> Rows:
    rng, rows = np.random.default_rng(args.seed), []
    for kind in ("Gaussian", "t2", "lognormal", "scattered leverage"):
        samples = (KINDS[kind](rng) for _ in range(args.draws))
        models = (plq.regress(sample.A[:, 1:], sample.y) for sample in samples)
        uneven = np.mean(["scale" in model.rows() for model in models])
        rows.append({"samples": kind, "taken for uneven, %": 100 * uneven})
    return rows


def main() -> None:
    jobs = {"cases": cases, "jumps": jumps, "copies": copies, "alarms": alarms}
    common.simulate("uneven", __doc__, jobs, draws=400)


if __name__ == "__main__":
    main()
