"""The time of `smooth` and of `priors`, beside HiGHS and SciPy's banded solve."""

import argparse
import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.optimize import linprog

import plqjax as plq

from .. import common
from .signals import drawn

STRENGTH = 1e4
Row = dict[str, Any]


def series(n: int, dtype: str) -> np.ndarray:
    rng = np.random.default_rng(0)
    return (drawn("heavisine", np.arange(n) / n, rng) + rng.standard_t(3, n)).astype(dtype)


def differences(n: int, order: int) -> Any:
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sparse.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n)).tocsr()


def total_variation(args: argparse.Namespace) -> list[Row]:
    """Absolute errors plus 5 times the absolute steps. HiGHS has the dual, which is the quicker."""
    y, D = series(2000, args.dtype), differences(2000, 1)
    loss, prior, identity = plq.L1(scale=1.0), plq.L1(scale=0.2), sparse.eye_array(len(y))
    limits = np.repeat([[-1.0, 1], [-5, 5]], [len(y), len(y) - 1], axis=0)
    dual = {"A_eq": sparse.hstack([identity, -D.T]), "b_eq": 0 * y, "bounds": limits}
    timings = common.in_turns({
        "HiGHS": lambda: -linprog(np.pad(-y, (0, len(y) - 1)), **dual).eqlin.marginals,
        "smooth": lambda: plq.smooth(y, None, loss, order=1, roughness=prior).fitted,
        "fit": lambda: plq.fit(identity, y, loss, priors=[(D, prior)]).coef,
    }, rounds=9)  # fmt: skip
    objective = lambda x: abs(y - x).sum() + 5 * abs(D @ x).sum()
    peer = timings["HiGHS"]
    return [
        {"call": name, "seconds": x.warm, "over HiGHS": x.warm / peer.warm, "first": x.first}
        | {"objective above its": objective(x.result) / objective(peer.result) - 1}
        for name, x in timings.items()
    ]


def lengths(args: argparse.Namespace) -> list[Row]:
    """SciPy is given its bands ready made."""
    rows, loss, prior = [], plq.Quadratic(scale=1.0), plq.Quadratic(scale=STRENGTH**-0.5)
    for n in args.points:
        y, D = series(n, args.dtype), differences(n, 2)
        normal = sparse.eye_array(n) + STRENGTH * D.T @ D
        bands = np.stack([np.pad(normal.diagonal(k), (k, 0)) for k in (2, 1, 0)])
        calls = {
            "SciPy": functools.partial(solveh_banded, bands, y),
            "Whittaker": functools.partial(plq.smooth, y, None, loss, order=2, roughness=prior),
            "fit": functools.partial(plq.fit, sparse.eye_array(n), y, loss, priors=[(D, prior)]),
        }
        timings = common.in_turns(calls, rounds=7)
        timings["default"] = common.measure(functools.partial(plq.smooth, y), repeats=1)
        peer = timings["SciPy"]
        assert np.allclose(timings["Whittaker"].result.fitted, peer.result, atol=1e-3)
        assert timings["default"].result.converged
        rows += [
            {"points": n, "call": name, "seconds": x.warm, "over SciPy": x.warm / peer.warm}
            | {"first": x.first, "peak GB so far": common.peak_bytes() / 1e9}
            for name, x in timings.items()
        ]
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[10**5, 10**6])
    args = parser.parse_args()
    common.configure(args)
    common.report("smooth-speed", args, {"total variation": total_variation, "lengths": lengths})


if __name__ == "__main__":
    main()
