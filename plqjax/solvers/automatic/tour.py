"""Descending from several shapes in turn."""

from collections.abc import Callable

import jax
from jaxtyping import Array

from ...precision import default_tolerance
from ...problem.standard import Problem
from ..base import Outcome, better, unsolved
from ..driver import select
from ..starts import Point, start_at


def best_of(
    descend: Callable[[Point, Outcome], Outcome],
    problem: Problem,
    init: Point | None,
    converged_first: bool = True,
) -> Outcome:
    """The outcome from `init`, or else the best from the shapes of the family's tour.

    `descend` is also told the best outcome so far.
    """
    shapes = problem.shape.tour()
    if init is not None or len(shapes) == 1:
        return descend(start_at(problem, shapes[0]) if init is None else init, unsolved(problem))
    margin = default_tolerance(shapes.dtype)

    def attempt(best: Outcome, theta: Array) -> tuple[Outcome, None]:
        found = descend(start_at(problem, theta), best)
        if converged_first:
            return better(best, found, margin), None
        return select(found.objective < best.objective - margin, found, best), None

    return jax.lax.scan(attempt, unsolved(problem), shapes)[0]
