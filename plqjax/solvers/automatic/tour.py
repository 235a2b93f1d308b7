"""Descending from several shapes in turn."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...precision import default_tolerance
from ...problem.standard import Problem
from ..base import Outcome, better, unsolved
from ..driver import select
from ..starts import Point, start_at, with_matched_scale
from .resistant import resistant_start


def best_of(
    descend: Callable[[Point, Outcome], Outcome],
    problem: Problem,
    init: Point | None,
    converged_first: bool = True,
) -> Outcome:
    """The outcome from `init`, or else the best from least squares with each shape of the tour.

    A penalty that may not be convex also gets a resistant start. `descend` is told the best outcome
    so far.
    """
    if init is not None:
        return descend(init, unsolved(problem))
    shapes, (m, n) = problem.shape.tour(), problem.design.shape
    starts = Point(jnp.zeros((len(shapes), n), shapes.dtype), shapes)
    if not problem.shape.template._is_plq() and problem.orthonormal and m > n:
        starts = jax.tree.map(lambda a, b: jnp.vstack([a, b]), starts, resistant_start(problem))
    if len(starts.beta) == 1:
        return descend(start_at(problem, shapes[0]), unsolved(problem))
    margin = default_tolerance(shapes.dtype)

    def attempt(best: Outcome, start: Point) -> tuple[Outcome, None]:
        theta = with_matched_scale(problem, problem.residual(start.beta), start.theta)
        found = descend(Point(start.beta, theta), best)
        if not converged_first:
            return select(found.objective < best.objective - margin, found, best), None
        # From a fit through a few rows, the scale can collapse onto them. That is no improvement.
        collapsed = start.beta.any() & problem.shape.collapsed(found.theta)
        return select(collapsed, best, better(best, found, margin)), None

    return jax.lax.scan(attempt, unsolved(problem), starts)[0]
