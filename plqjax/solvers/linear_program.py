"""Quantile regression at a given τ: one linear program.

A tall problem is solved on `working_rows`, about a fit of the smoothed loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.precision import TINY, Scalar
from ..core.status import RUNNING
from ..linalg.design import Dense
from ..penalties import Quantile, QuantileHuber
from ..problem.problem import Problem
from ..problem.task import Vector
from ..runtime.control import Flag, do_while, when
from ..runtime.stages import stage
from .driver import Options
from .interior_point import linear_solver_for
from .interior_point.method import PrimalDualMethod
from .primal import primal_newton
from .protocol import Outcome
from .starts import Point
from .subsampling import sample_size
from .working_rows import WorkingRows, band

_ATTEMPTS = 4  # working sets, before all the rows are used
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
    far: Flag | np.bool_ = np.True_,
) -> Outcome:
    """Minimise the check loss to `tol`, from `beta` and any multipliers. The penalty is ignored.

    Unless `beta` is `far` from the answer, the first working set is chosen there.
    """
    problem = problem.without_penalty()
    on_all_rows = lambda: _on_all_rows(problem, tau, beta, tol, options, slope)
    if sample_size(problem) is None:
        return on_all_rows()

    def attempt(guess: _Guess) -> tuple[_Guess, tuple[Outcome, Flag], Flag]:
        near = when(guess.smooth, lambda: _smoothed(problem, tau, guess.beta), guess.beta)
        return _attempt(problem, tau, guess._replace(beta=near), tol, options)

    found, failed = do_while(attempt, _Guess(beta, np.int32(0), far))  # type: ignore[arg-type]
    return when(failed, on_all_rows, found)


@stage
def _on_all_rows(
    problem: Problem, tau: Scalar, beta: Vector, tol: Scalar, options: Options, slope: Array | None
) -> Outcome:
    problem = problem.with_penalty(Quantile(tau, scale=jnp.ones_like(tau)))
    start = Point(beta, beta[:0])
    return PrimalDualMethod(problem, start, tol, linear_solver_for(problem), linear=True).solve(
        options, slope=slope
    )


@stage
def _smoothed(problem: Problem, tau: Scalar, beta: Vector) -> Vector:
    """Fit the check loss averaged over a window of residuals: a wide one, and then a narrow one."""
    m, size = len(problem.y), sample_size(problem) or 0

    def refit(beta: Vector, window: Array) -> tuple[Vector, None]:
        rows, tol = window
        width = 2 * band(jnp.where(problem.weight > 0, abs(problem.residual(beta)), np.inf), rows)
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
def _attempt(
    problem: Problem, tau: Scalar, guess: _Guess, tol: Scalar, options: Options
) -> tuple[_Guess, tuple[Outcome, Flag], Flag]:
    design, size = problem.design, sample_size(problem)
    assert isinstance(design, Dense) and size is not None
    r = problem.residual(guess.beta)
    rows = WorkingRows.of(problem, r, design.row_norms(), size)
    found = on_working_set(problem, rows, r, tau, guess.beta, tol, options)
    attempts, failed = guess.attempts + 1, ~found.converged & (problem.status == RUNNING)
    beta = jnp.where(jnp.isfinite(found.beta).all(), found.beta, guess.beta)
    return (
        _Guess(beta, attempts, attempts % 2 == 0),
        (found, failed),
        failed & (attempts < _ATTEMPTS),
    )


def on_working_set(
    problem: Problem,
    rows: WorkingRows,
    r: Float[Array, " m"],
    tau: Scalar,
    centre: Vector,
    tol: Scalar,
    options: Options,
) -> Outcome:
    """The set's answer, judged on all the rows. It was chosen at a `centre` with residuals `r`."""
    small = problem.with_data(
        rows.design, rows.residual / rows.unit, rows.weight / rows.weight.sum()
    )
    found = _on_all_rows(small, tau, jnp.zeros_like(centre), tol, options, None)
    beta = centre + rows.unit * found.beta
    after = problem.residual(beta)
    crossed = problem.mean(jnp.where(rows.crossed(r, after), abs(after), 0))
    # Summed rows share their sum's multiplier, so that the multipliers balance on all the rows.
    above, below = found.slope[-2:]
    slope = jnp.where(r > 0, above, below).at[rows.rows].set(found.slope[:-2], mode="drop")
    losses = jnp.maximum(tau * after, (tau - 1) * after)
    loss, gap = problem.mean(losses), problem.mean(losses - slope * after)
    # Among ties the unit can be so small that the set's own test does not see the sums' gap.
    errors = crossed / (rows.unit * jnp.minimum(tau, 1 - tau)), gap / (loss + TINY)
    optimality = jnp.maximum(found.optimality, jnp.maximum(*errors))
    found = Outcome(beta, found.theta, slope, loss, optimality, found.run)
    return found.unless(~(optimality <= tol))
