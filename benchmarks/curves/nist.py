"""Least squares on the nonlinear problems of NIST's Statistical Reference Datasets, beside SciPy.

Give the folder that holds their .dat files. Each problem is fitted from both of its starts.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import plqjax as plq
from plqjax.curves.predictor import CurvePredictor

from .. import common

MOST_DIGITS = 11  # of the certified values
TOO_EXACT = "Lanczos1"  # its residuals are 1e-13, so its deviations are beyond float64


class Problem(NamedTuple):
    formula: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    deviations: np.ndarray

    def model(self, xp: Any) -> Callable[..., Any]:
        known = {name: getattr(xp, name) for name in ("exp", "cos", "sin", "arctan", "pi")}

        def f(x: Any, *b: Any) -> Any:
            inputs = {"x": x[0]} | {f"x{k}": row for k, row in enumerate(x, 1)}
            named = {f"b{k}": value for k, value in enumerate(b, 1)}
            return eval(self.formula, {"__builtins__": {}}, known | inputs | named)

        return f


def read(path: Path) -> Problem:
    text = path.read_text()
    found = re.search(r"\n +(log\[y\]|y)\s+=(.*?)\+\s+e\s", text, re.DOTALL)
    formula = " ".join(found[2].replace("[", "(").replace("]", ")").split())
    if not re.fullmatch(r"(exp|cos|sin|arctan|pi|[bx\d.+\-*/() ])+", formula):
        raise SystemExit(f"{path} has a model that is not plain arithmetic.")
    table = np.array([row.split() for row in re.findall(r"b\d+\s*=(.*)", text)], float).T
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    return Problem(formula, np.array(x), y if found[1] == "y" else np.log(y), table[:2], *table[2:])


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    error = np.max(abs(found / certified - 1))
    return float(np.clip(-np.log10(error + 1e-300), 0, MOST_DIGITS)) if error < np.inf else 0.0


def ours(problem: Problem, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    curve = plq.fit_curve(problem.model(jnp), problem.x, problem.y, start, plq.Quadratic())
    return curve.coef, curve.stderr, plq.Status(int(curve.status)).name


def scipys(problem: Problem, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    coef, cov = curve_fit(problem.model(np), problem.x, problem.y, start)
    return coef, np.sqrt(np.diag(cov)), ""


def runs(args: argparse.Namespace) -> list[dict[str, Any]]:
    rows = []
    for path in sorted(args.folder.glob("*.dat")):
        problem = read(path)
        for number, start in enumerate(problem.starts, 1):
            row: dict[str, Any] = {"problem": path.stem, "start": number}
            for name, fit in (("plqjax", ours), ("SciPy", scipys)):
                try:
                    with warnings.catch_warnings(action="ignore"):
                        coef, stderr, status = fit(problem, start)
                except (ValueError, RuntimeError):
                    coef, stderr, status = np.nan, np.nan, "an error"
                row[f"{name}: values"] = digits(coef, problem.values)
                row[f"{name}: deviations"] = digits(stderr, problem.deviations)
                row.setdefault("status", status)
            rows.append(row)
    total: dict[str, Any] = {"problem": "6 and 4 digits", "start": len(rows)}
    for name in ("plqjax", "SciPy"):
        right = [row[f"{name}: values"] >= 6 for row in rows]
        close = [row[f"{name}: deviations"] >= 4 or row["problem"] == TOO_EXACT for row in rows]
        both = np.logical_and(right, close)
        total |= {f"{name}: values": sum(right), f"{name}: deviations": sum(both)}
    return [*rows, total]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--straight", action="store_true", help="with no geodesic acceleration")
    args = parser.parse_args()
    common.configure(args)
    if args.straight:
        CurvePredictor.bend = lambda _, coef, direction, live: jnp.zeros(len(live), coef.dtype)
    common.report("nist", args, {"Correct digits": runs})


if __name__ == "__main__":
    main()
