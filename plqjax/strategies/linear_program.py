"""Quantile regression at a given τ: one linear program.

A tall problem is solved on a working set (after Portnoy and Koenker). The rows that are clearly
above the fit are summed into one row, and likewise those below. That can only lower the objective,
so the small problem's answer is the whole problem's if every summed row is still on its side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.control import Flag, do_while, when
from ..core.precision import TINY, Scalar
from ..core.stages import stage
from ..core.status import RUNNING
from ..linalg.design import Dense
from ..model.centring import typical
from ..model.problem import Problem
from ..model.task import Vector
from ..penalties import Quantile, QuantileHuber
from ..penalties.prox import bisect
from ..solvers.driver import Options
from ..solvers.interior_point import linear_solver_for
from ..solvers.interior_point.method import Method
from ..solvers.primal import primal_newton
from ..solvers.protocol import Outcome
from ..solvers.starts import Point
from .subsampling import pick, sample_size

_ATTEMPTS = 4  # working sets, before all the rows are used
_LOG_RANGE, _HALVINGS = 30, 10  # a band's width is sought within e^±30, to a few percent
# The wide window's fit has only to find the way. The narrow one's has to err by less than the
# working set is wide, and this is its tolerance as a share of the set's share of the rows.
_WIDE_TOLERANCE, _NARROW_TOLERANCE = 0.04, 0.2
_SMOOTHING = Options(max_steps=15)


class _Guess(NamedTuple):
    beta: Vector
    attempts: Array
    smooth: Flag  # whether to refit first: at the start, and after two working sets were off


def quantile_fit(
    problem: Problem,
    tau: Scalar,
    beta: Vector,
    tol: Scalar,
    options: Options,
    slope: Array | None = None,
) -> Outcome:
    """Minimise the check loss to `tol`, from `beta` and any multipliers. The penalty is ignored."""
    problem = problem.without_penalty()
    on_all_rows = lambda: _on_all_rows(problem, tau, beta, tol, options, slope)
    if sample_size(problem) is None:
        return on_all_rows()

    def attempt(guess: _Guess) -> tuple[_Guess, tuple[Outcome, Flag], Flag]:
        near = when(guess.smooth, lambda: _smoothed(problem, tau, guess.beta), guess.beta)
        return _on_working_set(problem, tau, guess._replace(beta=near), tol, options)

    found, failed = do_while(attempt, _Guess(beta, np.int32(0), np.True_))  # type: ignore[arg-type]
    return when(failed, on_all_rows, found)


@stage
def _on_all_rows(
    problem: Problem, tau: Scalar, beta: Vector, tol: Scalar, options: Options, slope: Array | None
) -> Outcome:
    problem = problem.with_penalty(Quantile(tau, scale=jnp.ones_like(tau)))
    start = Point(beta, beta[:0])
    return Method(problem, start, tol, linear_solver_for(problem), linear=True).solve(
        options, slope=slope
    )


def _band(distance: Float[Array, " m"], rows: Array | int) -> Scalar:
    """A distance within which just under `rows` rows lie."""
    excess = lambda t: jnp.sum(distance <= jnp.exp(t), dtype="int32").astype(t.dtype) - rows
    far = jnp.asarray(_LOG_RANGE, distance.dtype)
    return jnp.exp(bisect(excess, -far, far, _HALVINGS)[0])


@stage
def _smoothed(problem: Problem, tau: Scalar, beta: Vector) -> Vector:
    """Fit the check loss averaged over a window of residuals: a wide one, and then a narrow one."""
    m, size = len(problem.y), sample_size(problem) or 0

    def refit(beta: Vector, window: Array) -> tuple[Vector, None]:
        rows, tol = window
        width = 2 * _band(jnp.where(problem.weight > 0, abs(problem.residual(beta)), np.inf), rows)
        smooth = problem.with_penalty(QuantileHuber(tau, jnp.sqrt(width), scale=jnp.sqrt(width)))
        # Shifting y centres the quadratic piece on 0.
        smooth = smooth.with_data(problem.design, problem.y + (tau - 0.5) * width, problem.weight)
        found, _ = primal_newton(
            smooth, Point(beta, beta[:0]), _SMOOTHING, None, tol=tol, lagged=True
        )
        return found.beta, None

    wide = jnp.maximum(m * jnp.minimum(tau, 1 - tau) / 2, size)
    windows = [[wide, _WIDE_TOLERANCE], [2 * size, _NARROW_TOLERANCE * size / m]]
    return jax.lax.scan(refit, beta, jnp.array(windows, tau.dtype))[0]


@stage
def _on_working_set(
    problem: Problem, tau: Scalar, guess: _Guess, tol: Scalar, options: Options
) -> tuple[_Guess, tuple[Outcome, Flag], Flag]:
    design, weight, size = problem.design, problem.weight, sample_size(problem)
    assert isinstance(design, Dense) and size is not None
    r, norms = problem.residual(guess.beta), design.row_norms()
    # A change in β moves a residual in proportion to the length of its row.
    distance = jnp.where((weight > 0) & (norms > 0), abs(r) / norms, np.inf)
    rows, real = pick(distance <= _band(distance, size), size)
    kept = jnp.zeros(len(r), bool).at[rows].max(real)
    sides = jnp.where(jnp.stack([~kept & (r > 0), ~kept & (r <= 0)]), weight[None], 0)

    share = jnp.where(real, weight[rows], 0)
    each = jnp.sum(share) / size + TINY
    unit = typical(r[rows], share, size)
    unit = jnp.where(unit > 0, unit, 1)
    sums = jnp.stack([design.rmv(side) for side in sides], axis=1) / each
    small = problem.with_data(
        Dense(jnp.concatenate([design.take(rows).columns, sums], axis=1)),
        jnp.concatenate([r[rows], sides @ r / each]) / unit,
        jnp.concatenate([share / each, jnp.ones(2, r.dtype)]) / (size + 2),
    )
    found = _on_all_rows(small, tau, jnp.zeros_like(guess.beta), tol, options, None)

    beta = guess.beta + unit * found.beta
    after = problem.residual(beta)
    # The objective exceeds the small problem's by the residuals that crossed over.
    crossed = problem.mean(jnp.where(~kept & ((r > 0) != (after > 0)), abs(after), 0))
    optimality = jnp.maximum(found.optimality, crossed / (unit * jnp.minimum(tau, 1 - tau)))
    solved = jnp.where(real, rows, len(r))
    slope = jnp.where(r > 0, tau, tau - 1).at[solved].set(found.slope[:size], mode="drop")
    loss = problem.mean(jnp.maximum(tau * after, (tau - 1) * after))
    found = Outcome(beta, found.theta, slope, loss, optimality, found.run).unless(
        ~(optimality <= tol)
    )

    attempts, failed = guess.attempts + 1, ~found.converged & (problem.status == RUNNING)
    guess = _Guess(
        jnp.where(jnp.isfinite(beta).all(), beta, guess.beta), attempts, attempts % 2 == 0
    )
    return guess, (found, failed), failed & (attempts < _ATTEMPTS)
