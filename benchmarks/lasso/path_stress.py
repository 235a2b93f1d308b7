"""Check `fit_path` against cvxpy on seeded, awkward problems.

A fit is wrong if it says that it converged, while cvxpy's coefficients have a lower objective.
"""

import collections
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import plqjax as plq

from .. import common

SHAPES = ((40, 120), (200, 24), (150, 600))
SHARES = np.array([1.0, 0.5, 0.2, 0.05, 1e-2, 1e-4, 1e-7])  # of the first default strength
ALLOWED = {"float64": 1e-7, "float32": 2e-3}  # the relative excess over cvxpy's objective
# Each loss, the ends of its slope, and the curvature's inverse between them.
LOSSES = {
    "Huber": (plq.Huber(1.0, scale=1.0), -1.0, 1.0, 1.0),
    "thin Huber": (plq.Huber(1e-3, scale=1e-3), -1.0, 1.0, 1e-6),
    "QuantileHuber": (plq.QuantileHuber(0.25, 2.0, scale=1.0), -1.5, 0.5, 1.0),
    "median": (plq.Quantile(0.5, scale=1.0), -0.5, 0.5, 0.0),
    "Quantile(0.9)": (plq.Quantile(0.9, scale=1.0), -0.1, 0.9, 0.0),
    "Quadratic": (plq.Quadratic(scale=1.0), -np.inf, np.inf, 1.0),
}


class Case(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    l1: np.ndarray
    l2: np.ndarray


def _with_columns(case: Case, columns: np.ndarray) -> Case:
    return case._replace(A=np.column_stack([case.A[:, 0], columns[:, 1:]]))


def _some(rng: np.random.Generator, like: np.ndarray, share: float) -> np.ndarray:
    return rng.random(like.shape) < share


TWISTS: dict[str, Callable[[Case, np.random.Generator], Case]] = {
    "plain": lambda c, rng: c,
    "duplicated columns": lambda c, rng: _with_columns(c, c.A[:, 1 + np.arange(len(c.l1)) // 3]),
    "zero columns": lambda c, rng: _with_columns(c, c.A * _some(rng, c.l1, 0.5)),
    "correlated": lambda c, rng: _with_columns(c, 0.1 * c.A + c.A[:, [1]]),
    "uncentred": lambda c, rng: _with_columns(c, c.A + 100),
    "badly scaled": lambda c, rng: _with_columns(c, c.A * 10 ** rng.uniform(-4, 4, len(c.l1))),
    "ties": lambda c, rng: _with_columns(c, 1.0 * (c.A > 0.5))._replace(y=np.round(c.y / 2)),
    "repeated rows": lambda c, rng: c._replace(
        A=c.A[np.arange(len(c.y)) // 2], y=c.y[np.arange(len(c.y)) // 2]
    ),
    "outliers": lambda c, rng: c._replace(y=c.y + 1e4 * _some(rng, c.y, 0.05)),
    "offset": lambda c, rng: c._replace(y=c.y + 1e4),
    "no noise": lambda c, rng: c._replace(y=c.A[:, :4].sum(axis=1)),
    "weights": lambda c, rng: c._replace(
        weights=10 ** rng.uniform(-2, 2, len(c.y)) * _some(rng, c.y, 0.8)
    ),
    "strengths": lambda c, rng: c._replace(
        l1=c.l1 * 10 ** rng.uniform(-2, 2, len(c.l1)) * (np.arange(len(c.l1)) > 5)
    ),
    "elastic net": lambda c, rng: c._replace(l2=c.l1 * 10 ** rng.uniform(-3, 1)),
    "ridge": lambda c, rng: c._replace(l1=0 * c.l1, l2=c.l1),
}


def make(twist: str, shape: tuple[int, int], seed: int, dtype: str) -> Case:
    rng, (m, n) = np.random.default_rng([seed, *map(ord, twist)]), shape
    A = np.column_stack([np.ones(m), rng.normal(size=(m, n - 1))])
    y = A[:, :6] @ rng.normal(0, 2, 6) + rng.standard_t(2, m)
    case = TWISTS[twist](Case(A, y, np.ones(m), np.arange(n).clip(0, 1.0), np.zeros(n)), rng)
    return Case(*(x.astype(dtype) for x in case))


def objective(case: Case, loss: str, strength: float, coef: np.ndarray) -> float:
    _, low, high, M = LOSSES[loss]
    r = case.y - case.A @ coef
    u = np.clip(r / max(M, 1e-200), low, high)
    cost = case.l1 @ abs(coef) + case.l2 @ coef**2 / 2
    return case.weights @ (u * (r - M * u / 2)) + strength * cost


def reference(case: Case, loss: str, strength: float) -> np.ndarray | None:
    _, low, high, M = LOSSES[loss]
    x, core = cp.Variable(len(case.l1)), cp.Variable(len(case.y))
    r = case.y - case.A @ x
    if low == -np.inf:
        rows = cp.square(r) / 2
    else:
        tail = r - M**0.5 * core
        rows = high * cp.pos(tail) - low * cp.neg(tail) + (cp.square(core) / 2 if M else 0)
    cost = case.l1 @ cp.abs(x) + (case.l2 @ cp.square(x) / 2 if case.l2.any() else 0)
    problem = cp.Problem(cp.Minimize(case.weights @ rows + strength * cost))
    try:
        if problem.is_lp():
            problem.solve(cp.HIGHS)
        else:
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-14, tol_gap_rel=1e-11, tol_feas=1e-11)
    except (cp.SolverError, ValueError):
        return None
    return x.value


def verdicts(case: Case, loss: str, dtype: str, judged: bool) -> list[str]:
    regularizer = case.l1 * plq.L1() + case.l2 * plq.Quadratic()
    fit = lambda strengths: plq.fit_path(
        case.A, case.y, LOSSES[loss][0], regularizer, strengths=strengths, weights=case.weights
    )
    default = fit(None)
    path = fit(float(default.strengths[0]) * SHARES)
    found = ["unjudged" if ok else "not converged" for ok in np.asarray(default.converged)]
    exact = Case(*(x.astype(float) for x in case))
    fits = (np.asarray(x, float) for x in (path.strengths, path.coef, path.converged))
    for strength, coef, converged in zip(*fits, strict=True):
        theirs = reference(exact, loss, strength) if converged and judged else None
        if theirs is None:
            found.append("unjudged" if converged else "not converged")
            continue
        # Rounding the coefficients moves each residual by this much, which a kink charges for.
        rounding = 8 * np.finfo(dtype).eps * exact.weights @ (abs(exact.A) @ abs(coef))
        ours, best = (objective(exact, loss, strength, x) for x in (coef, theirs))
        found.append("right" if ours <= best * (1 + ALLOWED[dtype]) + rounding else "wrong")
    return found


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--shapes", type=int, nargs="+", default=[0, 1], help=f"of {SHAPES}")
    parser.add_argument("--unjudged", action="store_true", help="only count what converges")
    args = parser.parse_args()
    common.configure(args)
    warnings.simplefilter("ignore")
    rows: list[dict[str, Any]] = []
    for twist in TWISTS:
        counts = collections.Counter(
            dict.fromkeys(("right", "unjudged", "not converged", "wrong"), 0)
        )
        for shape, seed, loss in itertools.product(args.shapes, args.seeds, LOSSES):
            case = make(twist, SHAPES[shape], seed, args.dtype)
            found = verdicts(case, loss, args.dtype, not args.unjudged)
            counts.update(found)
            if bad := {k: x for k, x in enumerate(found) if x in ("wrong", "not converged")}:
                print(twist, SHAPES[shape], seed, loss, "wrong" in found, list(bad), flush=True)
        rows.append({"problem": twist, **counts})
    common.table("Fits along paths", rows)
    common.save("path_stress", args, rows)


if __name__ == "__main__":
    main()
