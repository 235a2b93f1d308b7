"""Huber and quantile Huber with κ and the scale estimated.

The Laplace limit of these families is nearly always a local minimum, and often the global one.
Newton's method finds the minima short of it, linear programs find the best at it, and the lower
wins. A tall problem is first explored on a sample of its rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...penalties.shape import Coordinates
from ...problem.standard import Problem
from ...status import Limit
from ..base import Outcome, better, unsolved
from ..driver import Stopping, select
from ..starts import Point
from .laplace import laplace_fit, laplace_value
from .newton import newton
from .sampling import ROUGH, sample_size, subsample
from .tour import best_of


def huber_fit(problem: Problem, init: Point | None, stop: Stopping) -> Outcome:
    if init is not None:
        # A start on a limit could never leave it.
        low, high = problem.extremes(problem.residual(init.beta))
        at_limit = problem.shape.limit(init.theta, low, high, problem.rows) != Limit.NONE
        init = Point(
            init.beta, jnp.where(at_limit, problem.shape.moderated(init.theta), init.theta)
        )
    if (size := sample_size(problem)) is not None:
        return _tall(problem, init, size, stop)
    inside = best_of(partial(_newton, problem, stop), problem, init)
    return better(inside, laplace_fit(problem, 0 * problem.origin, stop, _rival(inside)))


def _rival(found: Outcome) -> Array:
    return jnp.where(found.converged, found.objective, np.inf)


def _thinner_than(problem: Problem, probability: Any) -> Callable[[Coordinates], Array]:
    """A test of whether the quadratic piece holds less than this share of the density."""
    return lambda theta: problem.shape.penalty(theta)._core() < probability  # type: ignore[attr-defined]


def _newton(
    problem: Problem,
    stop: Stopping,
    start: Point,
    best: Outcome,
    least: float = 0.0,
    **options: Any,
) -> Outcome:
    """A descent that is abandoned once it is bound for the Laplace limit, or for `best`."""
    # n residuals can be put in the quadratic piece at will. Where it expects far fewer, the
    # objective only falls on the way to the limit.
    share = jnp.maximum(0.25 * problem.design.shape[1] / problem.rows, least)
    known = lambda theta: best.converged & (jnp.max(abs(theta - best.theta)) < 0.05)
    give_up = lambda theta: _thinner_than(problem, share)(theta) | known(theta)
    return newton(problem, start, stop, give_up=give_up, **options)


def _tall(problem: Problem, init: Point | None, size: int, stop: Stopping) -> Outcome:
    shape, n = problem.shape, problem.design.shape[1]
    sample = subsample(problem, size)
    # Log-likelihoods on the sample that differ by less than this tell nothing.
    doubt = (n + 10) / size
    inside = best_of(partial(_newton, sample, ROUGH, least=0.03), sample, init)
    rival = _rival(inside)
    edge = laplace_fit(
        sample, 0 * problem.origin, ROUGH, rival + doubt, nats=n / 2 + 5, polish=False
    )
    leads = edge.objective < rival
    first, second = select(leads, (edge.point, inside.point), (inside.point, edge.point))
    elsewhere = lambda a, b: abs(_log_odds(problem, a.theta) - _log_odds(problem, b.theta)) > 1
    contested = (abs(edge.objective - rival) < doubt) & elsewhere(first, second)

    # The last start is least squares, which is tried only if it would win.
    spread = jnp.log(problem.mean(problem.y**2) / (1 - problem.fitted_share)) / 2
    gaussian = Point(0 * first.beta, shape.tour()[0] + shape.scales * spread)
    least_squares = problem.loss(problem.y, gaussian.theta) + problem.shape_cost(gaussian.theta)
    starts = [Point(p.beta, shape.moderated(p.theta)) for p in (first, second)] + [gaussian]
    bars = jnp.stack([-np.inf, jnp.where(contested, -np.inf, np.inf), least_squares])

    def polish(best: Outcome, trial: tuple[Point, Array]) -> tuple[Outcome, None]:
        run = lambda: better(best, _newton(problem, stop, trial[0], best, thrifty=True))
        return jax.lax.cond(trial[1] < _rival(best), run, lambda: best), None

    stacked = jax.tree.map(lambda *x: jnp.stack(x), *starts)
    found = jax.lax.scan(polish, unsolved(problem), (stacked, bars))[0]

    # A quadratic piece that holds a share p of m rows gains about m·p³ nats on its own Laplace
    # limit, and costs about n·p. Where the gain is clearly larger, the limit need not be solved.
    least_share = jnp.maximum((10 / problem.rows) ** (1 / 3), jnp.sqrt(10 * n / problem.rows))
    thin = _thinner_than(problem, least_share)(found.theta)
    on_sample = sample.loss(sample.residual(found.beta), found.theta) + sample.shape_cost(
        found.theta
    )
    open_ = (thin | elsewhere(edge, found)) & (edge.objective < on_sample + doubt)
    open_ |= (edge.objective < on_sample - doubt) | (
        laplace_value(problem, found.beta) < _rival(found)
    )

    def at_the_limit() -> Outcome:
        start = select(found.converged & elsewhere(edge, found), edge.point, found.point)
        start = select(leads, edge.point, start)
        tau = jax.nn.sigmoid(_log_odds(problem, start.theta))
        return better(found, laplace_fit(problem, start.beta, stop, _rival(found), tau, reach=0.7))

    return jax.lax.cond(open_, at_the_limit, lambda: found)


def _log_odds(problem: Problem, theta: Coordinates) -> Array:
    low, high = problem.shape.penalty(theta).breakpoints()
    return jnp.log(-high / low)
