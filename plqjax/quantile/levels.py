"""Separate quantile regressions at many levels, each started from the one below.

On many rows, Newton steps on the check loss predict the next fit, with a density from the last few
working sets for their Hessian. The prediction is so near that a very small working set holds it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import TINY, Scalar
from ..core.status import RUNNING, Status
from ..linalg.cholesky import Square, factor, solve_factored, with_diagonal
from ..linalg.design import Dense
from ..problem.problem import Problem
from ..problem.task import Vector
from ..runtime.control import Flag, do_while, repeat, select, when
from ..runtime.stages import stage
from ..solvers.driver import Options, Run, stopped
from ..solvers.linear_program import on_working_set, quantile_fit
from ..solvers.protocol import Outcome
from ..solvers.working_rows import WorkingRows

_FEWEST_ROWS, _ROWS_PER_COLUMN = 200, 24  # of a working set
_WORTH_IT = 4  # working sets' worth of rows
_MEMORY = 0.7  # the share of the Hessian's shape that is kept from the level before
_RIDGE = 0.02  # on that shape, whose mean eigenvalue is 1
_MOST_NEWTON_STEPS, _ATTEMPTS = 4, 2
_SETTLED = 1.0  # Newton's steps end with one that is shorter than this many reaches of a set


class Levels(NamedTuple):
    """The fits at increasing levels, in the standard form."""

    betas: Float[Array, "levels n"]
    optimality: Scalar
    run: Run


class _Density(NamedTuple):
    """The Hessian of the expected check loss is height · shape."""

    shape: Square
    height: Scalar
    reach: Scalar  # of the last working set


class _Sweep(NamedTuple):
    levels: Levels
    place: Array
    tau: Scalar  # to fit next
    beta: Vector  # the last fit, and its level
    below: Scalar
    density: _Density
    going: Flag


def set_size(problem: Problem) -> int | None:
    """That of a working set about a good prediction; None if there are too few rows to gain."""
    m, n = problem.design.shape
    size = max(_FEWEST_ROWS, _ROWS_PER_COLUMN * n)
    return size if m >= _WORTH_IT * size else None


def separate_fits(problem: Problem, taus: Float[Array, " levels"], options: Options) -> Levels:
    """`taus` increase, and the design is dense."""
    sweep, norms, tol = _begin(problem, taus, options.tolerance(problem.dtype))

    def fit(last: _Sweep) -> _Sweep:
        afresh = lambda: _recorded(
            taus, last, quantile_fit(problem, last.tau, last.beta, tol, options)
        )
        if set_size(problem) is None:
            return afresh()
        last, found, failed = _predicted(problem, norms, taus, last, tol, options)
        return when(failed, afresh, found)

    return repeat(fit, sweep).levels


@stage
def _begin(problem: Problem, taus: Array, tol: float) -> tuple[_Sweep, Array, Scalar]:
    assert isinstance(problem.design, Dense)
    n, zero = len(problem.origin), jnp.zeros((), problem.dtype)
    status = stopped(problem.status == RUNNING, problem.status, Status.CONVERGED)
    levels = Levels(jnp.zeros((len(taus), n), problem.dtype), zero, Run(status, jnp.int32(0), None))
    # Residuals are of order 1, and so is their density.
    density = _Density(jnp.eye(n, dtype=problem.dtype), zero + 1, zero)
    going = problem.status == RUNNING
    sweep = _Sweep(levels, jnp.int32(0), taus[0], levels.betas[0], taus[0], density, going)
    return sweep, problem.design.row_norms(), zero + tol


@stage
def _recorded(taus: Array, last: _Sweep, found: Outcome) -> _Sweep:
    (betas, optimality, run), place = last.levels, last.place + 1
    status = jnp.where(found.converged, run.status, found.run.status)
    levels = Levels(
        betas.at[last.place].set(found.beta),
        jnp.maximum(optimality, found.optimality),
        Run(status, run.steps + found.run.steps, None),
    )
    tau = taus.at[place].get(mode="clip")
    return _Sweep(levels, place, tau, found.beta, last.tau, last.density, place < len(taus))


@stage
def _predicted(
    problem: Problem, norms: Array, taus: Array, last: _Sweep, tol: Scalar, options: Options
) -> tuple[_Sweep, _Sweep, Flag]:
    """`last` with a fresh density; the sweep one level on; and whether that failed."""
    size = set_size(problem)
    assert size is not None

    def attempt(
        carry: tuple[Vector, _Density, Array],
    ) -> tuple[tuple[Vector, _Density, Array], tuple[Outcome, _Density], Flag]:
        beta, density, number = carry
        beta = _by_newton(problem, last.tau, beta, density)
        r = problem.residual(beta)
        rows = WorkingRows.of(problem, r, norms, size)
        found = on_working_set(problem, rows, r, last.tau, beta, tol, options)
        density = _updated(density, rows)
        again = ~found.converged & (number < _ATTEMPTS) & (last.place > 0)
        return (beta, density, number + 1), (found, density), again

    # At the last fit the gradient is the change in level times the mean row.
    mean = problem.design.rmv(problem.weight)
    beta = last.beta + _solved(last.density, (last.tau - last.below) * mean)
    found, density = do_while(attempt, (beta, last.density, jnp.int32(1)))
    last = last._replace(density=density)
    return last, _recorded(taus, last, found), ~found.converged


def _solved(density: _Density, gradient: Vector) -> Vector:
    return solve_factored(factor(with_diagonal(density.shape, _RIDGE)), gradient) / density.height


def _by_newton(problem: Problem, tau: Scalar, beta: Vector, density: _Density) -> Vector:
    def step(carry: tuple[Vector, Array]) -> tuple[tuple[Vector, Array], Vector, Flag]:
        beta, number = carry
        slope = jnp.where(problem.residual(beta) > 0, tau, tau - 1)
        change = _solved(density, problem.design.rmv(problem.weight * slope))
        # A typical row has the length √n, and is moved by the length of the change.
        far = change @ change > (_SETTLED * density.reach) ** 2 * problem.extent[1]
        return (beta + change, number + 1), beta + change, far & (number < _MOST_NEWTON_STEPS)

    return do_while(step, (beta, jnp.int32(1)))


def _updated(density: _Density, rows: WorkingRows) -> _Density:
    """With Powell's estimate from a working set, in which each row has a window of its own."""
    design = Dense(rows.design.columns[:, :-2])
    gram = design.gram(rows.weight[:-2] / (2 * rows.reach * design.row_norms() + TINY))
    diagonal = jnp.diag(gram)
    height = jnp.sum(diagonal) / jnp.sum(diagonal > 0).astype(diagonal.dtype)
    shape = _MEMORY * density.shape + (1 - _MEMORY) * gram / height
    return select(jnp.isfinite(shape).all(), _Density(shape, height, rows.reach), density)
