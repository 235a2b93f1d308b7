"""Rebuild Tables 2, 3 and 4 of the paper, and print them beside its figures.

The design is Gaussian with no intercept, the noise is quantile Huber with κ = 1, and the scale is
held at 1. Times are warm, from NumPy input; the JSON record has the compilation times too.
"""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import plqjax as plq

from .. import common

Row = dict[str, Any]

FAMILY = plq.QuantileHuber(scale=1.0)
TRUTH = plq.QuantileHuber(0.5, 1.0, scale=1.0)
GRID = {"tau": [0.1, 0.2, 0.5, 0.8, 0.9], "kappa": [0.1, 0.5, 1.0, 1.5, 1.9]}
SOLVERS = {
    "PALM": plq.PALM(),
    "PAM": plq.PAM(),
    "VP": plq.VariableProjection(),
    "IP": plq.InteriorPoint(),
}

# τ: the estimates of τ and κ, and the relative errors of the joint, least-squares and 1-norm fits.
PAPER_2 = {
    0.1: (0.09, 1.17, 0.14, 0.41, 0.26),
    0.2: (0.20, 1.07, 0.10, 0.16, 0.13),
    0.5: (0.50, 0.95, 0.08, 0.12, 0.09),
    0.8: (0.81, 1.04, 0.09, 0.19, 0.11),
    0.9: (0.91, 1.17, 0.12, 0.38, 0.36),
}
# (m, n): seconds and steps for PALM and for IP, and the difference of their objectives.
PAPER_3 = {
    (100, 50): (4.12, 96, 3.11, 15, 7.25e-12),
    (500, 50): (5.24, 197, 4.86, 16, 1.38e-8),
    (1000, 50): (5.97, 112, 11.68, 14, 1.52e-8),
    (2000, 100): (11.41, 129, 69.85, 16, 1.30e-8),
    (2000, 200): (22.72, 225, 72.89, 16, 9.61e-8),
    (2000, 500): (66.30, 394, 87.85, 18, 3.86e-8),
}
# (m, n): seconds and steps for gradient descent and for PALM, PALM's τ and κ, and the grid's
# seconds, τ and κ.
PAPER_4 = {
    (100, 50): (24.57, 4008, 16.98, 2198, 0.50, 1.28, 585.12, 0.5, 1.5),
    (500, 50): (4.13, 430, 7.31, 386, 0.53, 1.03, 309.96, 0.5, 1.0),
    (1000, 50): (3.78, 202, 7.58, 224, 0.49, 1.00, 349.00, 0.5, 1.0),
    (2000, 100): (14.22, 219, 19.79, 255, 0.49, 1.02, 1026.92, 0.5, 1.0),
    (2000, 200): (29.20, 388, 42.67, 513, 0.49, 1.04, 2315.02, 0.5, 1.0),
    (2000, 500): (158.32, 1025, 202.23, 1261, 0.52, 1.20, 7477.29, 0.5, 1.0),
}


def draw(key: Array, m: int, n: int, tau: Any) -> tuple[Array, Array, Array]:
    """A design, its responses and the true coefficients."""
    keys = jax.random.split(key, 3)
    A, coef = jax.random.normal(keys[0], (m, n)), jax.random.normal(keys[1], (n,))
    return A, A @ coef + plq.QuantileHuber(tau, 1.0).sample(keys[2], m), coef


def table_2(draws: int) -> list[Row]:
    def replicate(key: Array, tau: Array) -> tuple[Array, Array, Array]:
        A, y, coef = draw(key, 1000, 50, tau)
        joint = plq.fit(A, y, FAMILY, solver=SOLVERS["IP"])
        median = plq.fit(A, y, plq.L1(scale=1.0), solver=SOLVERS["IP"])
        fits = joint.coef, jnp.linalg.lstsq(A, y)[0], median.coef
        errors = [jnp.linalg.norm(x - coef) / jnp.linalg.norm(coef) for x in fits]
        # At a limit κ is infinite, in effect, and would swamp the mean.
        limited = joint.limit != plq.Limit.NONE
        estimates = jnp.where(limited, np.nan, jnp.array([joint.penalty.tau, joint.penalty.kappa]))
        return jnp.array([*estimates, *errors]), limited, joint.converged & median.converged

    study, rows = jax.jit(jax.vmap(replicate, (0, None))), []
    names = "τ̂", "κ̂", "error, joint", "least squares", "1-norm"
    for seed, (tau, paper) in enumerate(PAPER_2.items()):
        figures, limited, converged = study(jax.random.split(jax.random.key(seed), draws), tau)
        means = zip(names, np.nanmean(figures, axis=0), paper, strict=True)
        cells = {name: f"{ours:.3f} ({theirs:.2f})" for name, ours, theirs in means}
        counts = {"at a limit": int(limited.sum()), "converged": int(converged.sum())}
        rows.append({"τ": tau, **cells, **counts})
    common.table(f"Table 2: means of {draws} draws at 1000×50 (the paper's in brackets)", rows)
    return rows


@jax.jit
def gradient_descent(A: Array, y: Array, tol: float) -> tuple[Array, Array]:
    """The coefficients and step count at the true shape, with the step 1/‖A‖²."""
    optimiser = optax.sgd(1 / jnp.linalg.eigvalsh(A.T @ A)[-1])
    gradient = jax.grad(lambda coef: TRUTH(y - A @ coef).sum())

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        coef, slope, state, count = carry
        change, state = optimiser.update(slope, state)
        coef = optax.apply_updates(coef, change)
        return coef, gradient(coef), state, count + 1

    going = lambda carry: (abs(carry[1]).max() > tol * len(y)) & (carry[3] < 100_000)
    zero = jnp.zeros_like(A[0])
    end = jax.lax.while_loop(going, step, (zero, gradient(zero), optimiser.init(zero), 0))
    return end[0], end[3]


def timed_fit(A: Any, y: Any, penalty: plq.Penalty, solver: Any) -> Row:
    timing = common.measure(partial(plq.fit, A, y, penalty, solver=solver), repeats=21, budget=1)
    solution = timing.result
    return {
        "seconds": timing.warm,
        "compile": timing.compile,
        "steps": int(solution.steps),
        "objective": float(solution.objective),
        "converged": bool(solution.converged),
        "shape": (float(solution.penalty.tau), float(solution.penalty.kappa)),
    }


def measure_size(m: int, n: int, baselines: bool) -> Row:
    """All that Tables 3 and 4 need at one size."""
    A, y, _ = map(np.asarray, draw(jax.random.key(m + n), m, n, 0.5))
    found: Row = {"m": m, "n": n}
    found["joint"] = {name: timed_fit(A, y, FAMILY, solver) for name, solver in SOLVERS.items()}
    if baselines:
        found["fixed"] = {name: timed_fit(A, y, TRUTH, solver) for name, solver in SOLVERS.items()}
        tol = 1e-9 if A.dtype == np.float64 else 2e-5
        descent = common.measure(partial(gradient_descent, A, y, tol), budget=1)
        found["descent"] = {"seconds": descent.warm, "steps": int(descent.result[1])}
        search = partial(plq.grid_search, A, y, FAMILY, GRID, solver=SOLVERS["PALM"])
        grid = common.measure(search, budget=1)
        best = grid.result.best.penalty
        found["grid"] = {"seconds": grid.warm, "shape": (float(best.tau), float(best.kappa))}
    return found


def cost(run: Row, *paper: float) -> str:
    text = f"{run['seconds']:.3g}/{run['steps']}" + (
        "" if run.get("converged", True) else " FAILED"
    )
    return f"{text} ({paper[0]}/{paper[1]})" if paper else text


def shape(run: Row, *paper: float) -> str:
    return "{:.2f}, {:.2f} ({:.2f}, {:.2f})".format(*run["shape"], *paper)


def table_3(sizes: list[Row]) -> None:
    rows = []
    for size in sizes:
        joint, paper = size["joint"], PAPER_3[size["m"], size["n"]]
        gap = joint["PALM"]["objective"] - joint["IP"]["objective"]
        rows.append({
            "m×n": f"{size['m']}×{size['n']}",
            "PALM": cost(joint["PALM"], *paper[:2]),
            "IP": cost(joint["IP"], *paper[2:4]),
            "PAM": cost(joint["PAM"]),
            "VP": cost(joint["VP"]),
            "f(PALM) − f(IP)": f"{gap:.1e} ({paper[4]:.1e})",
            "spread of all four": f"{np.ptp([run['objective'] for run in joint.values()]):.1e}",
        })  # fmt: skip
    common.table("Table 3: seconds/steps for the joint fit (the paper's in brackets)", rows)


def table_4(sizes: list[Row]) -> None:
    rows, ratios = [], []
    for size in sizes:
        joint, grid, paper = size["joint"], size["grid"], PAPER_4[size["m"], size["n"]]
        label = {"m×n": f"{size['m']}×{size['n']}"}
        rows.append(label | {
            "gradient descent": cost(size["descent"], *paper[:2]),
            "PALM, fixed shape": cost(size["fixed"]["PALM"]),
            "PALM, joint": cost(joint["PALM"], *paper[2:4]),
            "τ̂, κ̂": shape(joint["PALM"], *paper[4:6]),
            "grid seconds": f"{grid['seconds']:.3g} ({paper[6]})",
            "grid τ, κ": shape(grid, *paper[7:]),
        })  # fmt: skip
        ratios.append(label | {k: joint[k]["seconds"] / size["fixed"][k]["seconds"] for k in joint})
    common.table("Table 4: seconds/steps, and estimates (the paper's in brackets)", rows)
    common.table("Time of a joint fit over that of a fixed-shape fit by the same solver", ratios)


def main(args: argparse.Namespace) -> None:
    common.configure(args)
    results: Row = {}
    if 2 in args.tables:
        results["table 2"] = table_2(args.draws)
    if {3, 4} & set(args.tables):
        results["sizes"] = [measure_size(m, n, 4 in args.tables) for m, n in PAPER_3]
    for number, show in ((3, table_3), (4, table_4)):
        if number in args.tables:
            show(results["sizes"])
    common.save("paper", args, results)


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--tables", type=int, nargs="+", choices=[2, 3, 4], default=[2, 3, 4])
    parser.add_argument("--draws", type=int, default=40, help="replicates per row of Table 2")
    main(parser.parse_args())
