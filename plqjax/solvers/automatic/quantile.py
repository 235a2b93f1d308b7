"""Quantile regression at a given τ: one linear program, solved exactly.

A tall problem is solved on a working set (after Portnoy and Koenker). The rows that are clearly
above the fit are summed into one row, and likewise those below. That can only lower the objective,
so the small problem's answer is the whole problem's if every summed row is still on its side.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...penalties import Quantile, QuantileHuber
from ...penalties.prox import bisect
from ...penalties.shape import Shape
from ...problem.centring import typical
from ...problem.design import Dense
from ...problem.standard import Problem
from ...status import RUNNING, Status
from ..base import Outcome, unsolved
from ..driver import Options, Stopping
from ..interior_point import linear_solver_for
from ..interior_point.method import Method
from ..starts import Point
from .newton import newton
from .sampling import pick, sample_size

_ATTEMPTS = 4


def _with_penalty(problem: Problem, penalty: Any) -> Problem:
    return problem.replace(shape=Shape(penalty, problem.shape.floor))


def _linear_program(problem: Problem, beta: Array, stop: Stopping) -> Outcome:
    start, tol = Point(beta, beta[:0]), stop.tolerance(beta.dtype)
    method = Method(problem, start, tol, linear_solver_for(problem), linear=True)
    return method.solve(stop.options(Options.max_steps))


def quantile_fit(problem: Problem, tau: Array, beta: Array, stop: Stopping) -> Outcome:
    """Minimise the check loss, from the guess `beta`. The problem's own penalty is ignored."""
    problem = _with_penalty(problem, Quantile(tau, scale=jnp.ones_like(tau)))
    size = sample_size(problem)
    if size is None:
        return _linear_program(problem, beta, stop)
    assert isinstance(problem.design, Dense)
    norms = problem.design.row_norms()

    def attempt(carry: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        _, beta, count = carry
        # A smoothed fit comes near enough, cheaply. It is redone if the working set was far off.
        beta = jax.lax.cond(
            count % 2 == 0, lambda: _smoothed(problem, tau, beta, size), lambda: beta
        )
        found = _on_working_set(problem, tau, beta, norms, size, stop)
        return found, jnp.where(jnp.isfinite(found.beta).all(), found.beta, beta), count + 1

    going = lambda c: ~c[0].converged & (c[2] < _ATTEMPTS) & (problem.status == RUNNING)
    found, *_ = jax.lax.while_loop(going, attempt, (unsolved(problem), beta, jnp.int32(0)))
    settled = found.converged | (problem.status != RUNNING)
    return jax.lax.cond(settled, lambda: found, lambda: _linear_program(problem, beta, stop))


def _band(distance: Float[Array, " m"], rows: Any) -> Float[Array, ""]:
    """A distance within which just under `rows` rows lie."""
    excess = lambda t: jnp.sum(distance <= jnp.exp(t), dtype="int32").astype(t.dtype) - rows
    far = jnp.asarray(30, distance.dtype)
    return jnp.exp(bisect(excess, -far, far, 10)[0])


def _smoothed(problem: Problem, tau: Array, beta: Array, size: int) -> Array:
    """Fit the check loss averaged over a narrow window: first a wide one, to find the way."""
    m, n = problem.design.shape

    def refit(beta: Array, stage: Array) -> tuple[Array, None]:
        rows, tol = stage
        distance = jnp.where(problem.weight > 0, abs(problem.residual(beta)), np.inf)
        width = 2 * _band(distance, rows)
        # Shifting y centres the quadratic piece on 0.
        root = jnp.sqrt(width)
        smooth = _with_penalty(problem, QuantileHuber(tau, root, scale=root))
        smooth = smooth.replace(y=problem.y + (tau - 0.5) * width)
        found = newton(smooth, Point(beta, beta[:0]), Stopping(), 15, tol=tol, thrifty=True)
        return found.beta, None

    tail = jnp.minimum(tau, 1 - tau)
    wide = jnp.maximum(m * tail / 2, size)
    stages = jnp.array([[wide, 0.04], [2 * size, 0.2 * size / m]], tau.dtype)
    return jax.lax.scan(refit, beta, stages)[0]


def _on_working_set(
    problem: Problem, tau: Array, beta: Array, norms: Array, size: int, stop: Stopping
) -> Outcome:
    design, weight = problem.design, problem.weight
    assert isinstance(design, Dense)
    r = problem.residual(beta)
    # A change in β moves a residual in proportion to the length of its row.
    distance = jnp.where((weight > 0) & (norms > 0), abs(r) / norms, np.inf)
    rows, real = pick(distance <= _band(distance, size), size)
    kept = jnp.zeros(len(r), bool).at[rows].max(real)
    sides = jnp.where(jnp.stack([~kept & (r > 0), ~kept & (r <= 0)]), weight[None], 0)

    share = jnp.where(real, weight[rows], 0)
    each = jnp.sum(share) / size + 1e-30
    unit = typical(r[rows], share)
    unit = jnp.where(unit > 0, unit, 1)
    sums = jnp.stack([design.rmv(side) for side in sides], axis=1) / each
    small = problem.replace(
        design=Dense(jnp.concatenate([design.take(rows).columns, sums], axis=1)),
        y=jnp.concatenate([r[rows], sides @ r / each]) / unit,
        weight=jnp.concatenate([share / each, jnp.ones(2, r.dtype)]) / (size + 2),
    )
    found = _linear_program(small, jnp.zeros_like(beta), stop)

    beta = beta + unit * found.beta
    after = problem.residual(beta)
    loss = problem.loss(after, beta[:0])
    # The objective exceeds the small problem's by the residuals that crossed over.
    crossed = problem.mean(jnp.where(~kept & ((r > 0) != (after > 0)), abs(after), 0))
    optimality = jnp.maximum(found.optimality, crossed / (unit * jnp.minimum(tau, 1 - tau)))
    refuted = found.converged & ~(optimality <= stop.tolerance(r.dtype))
    status = jnp.where(refuted, Status.STALLED, found.run.status).astype("int32")
    slope = (
        jnp.where(r > 0, tau, tau - 1)
        .at[jnp.where(real, rows, len(r))]
        .set(found.slope[:size], mode="drop")
    )
    return Outcome(beta, found.theta, slope, loss, optimality, found.run._replace(status=status))
