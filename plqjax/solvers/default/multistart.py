"""Descending from several shapes in turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.precision import Scalar, default_tolerance
from ...penalties import Penalty, check_loss, ops
from ...penalties.coordinates import Coordinates, Family
from ...problem.problem import Problem
from ...problem.task import Vector
from ...runtime.control import Flag, select
from ..protocol import Outcome, better, unsolved
from ..starts import Point, with_matched_scale
from .resistant import can_resist, resistant_start

_SAME_SHAPE = 0.1  # in θ, where a step is up to 1
_REMEMBERED = 32  # points


class Trail(NamedTuple):
    """Where the descents have been. Under a convex loss, the shape alone tells where one is bound.

    A descent is abandoned where an earlier one passed at a lower objective, as in single-linkage
    clustering. It is also abandoned if a quadratic piece holds less than `thinnest` of the density.
    """

    points: Float[Array, "points 2+p"]  # the number of the descent, its objective, and θ
    steps: Array
    descent: Scalar
    thinnest: Scalar | None

    @classmethod
    def empty(cls, family: Family, thinnest: Scalar | None = None) -> "Trail":
        points = jnp.full((_REMEMBERED, 2 + family.size), np.inf, family.dtype)
        return cls(points, jnp.int32(0), jnp.zeros((), family.dtype), thinnest)

    def next_descent(self) -> "Trail":
        return self._replace(descent=self.descent + 1)

    def seen(self, theta: Coordinates, penalty: Penalty, objective: Scalar) -> tuple["Trail", Flag]:
        earlier = (self.points[:, 0] < self.descent) & (self.points[:, 1] <= objective)
        near = jnp.all(abs(self.points[:, 2:] - theta[None]) < _SAME_SHAPE, axis=1)
        abandon = jnp.any(earlier & near)
        if self.thinnest is not None:
            abandon |= jnp.mean(check_loss.core_probability(penalty)) < self.thinnest
        here = jnp.concatenate([self.descent[None], objective[None], theta])
        place = jnp.arange(_REMEMBERED, dtype="int32") == self.steps % _REMEMBERED
        points = jnp.where(place[:, None], here[None], self.points)
        return self._replace(points=points, steps=self.steps + 1), abandon


Descend = Callable[[Point, Trail | None], tuple[Outcome, Trail | None]]


def multistart(
    descend: Descend,
    problem: Problem,
    init: Point | None,
    trail: Trail | None = None,
    converged_first: bool = True,
) -> Outcome:
    """The outcome from `init`, or else the best from least squares with each of the usual shapes.

    A penalty that may not be convex also gets a resistant start. Unless `converged_first`, the best
    is the lowest, converged or not.
    """
    if init is not None:
        return descend(init, trail)[0]
    family = problem.family
    nothing, shapes, betas = unsolved(problem, family.size), family.starts(), None
    if not ops.is_plq(family.template) and can_resist(problem):
        beta, theta = resistant_start(problem)
        betas, shapes = jnp.pad(beta[None], ((len(shapes), 0), (0, 0))), jnp.vstack([shapes, theta])

    def from_start(
        beta: Vector | None, theta: Coordinates, trail: Trail | None
    ) -> tuple[Outcome, Trail | None]:
        r = problem.y if beta is None else problem.residual(beta)
        start = Point(nothing.beta if beta is None else beta, with_matched_scale(problem, r, theta))
        return descend(start, trail and trail.next_descent())

    if len(shapes) == 1:
        return from_start(None, shapes[0], trail)[0]
    margin = default_tolerance(problem.dtype)

    def attempt(
        carry: tuple[Outcome, Trail | None], start: tuple[Vector | None, Coordinates]
    ) -> tuple[tuple[Outcome, Trail | None], None]:
        best, (found, trail) = carry[0], from_start(*start, carry[1])
        if not converged_first:
            return (select(found.objective < best.objective - margin, found, best), trail), None
        winner = better(best, found, margin)
        if start[0] is not None:
            # From a fit through a few rows, the scale can collapse onto them. That is no gain.
            winner = select(start[0].any() & family.collapsed(found.theta), best, winner)
        return (winner, trail), None

    return jax.lax.scan(attempt, (nothing, trail), (betas, shapes))[0][0]
