"""Steps in the shape θ, at fixed residuals. Each minimises a model of the loss, plus log n_c."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.precision import Scalar, epsilon
from ...penalties.coordinates import Coordinates, Family
from ...penalties.taylor import Expansion, Tangent
from ...runtime.control import Flag, select
from ..line_search import backtrack
from ..shape_step import Objective, ShapeEstimate, minimise_shape

_MOST_STEPS = 30
# PAM's proximal weight, as a share of the residual: towards a limit the objective flattens, and a
# fixed weight would creep.
_PROXIMAL = 0.1
# The subproblems of PAM and of plain PALM are solved to these shares of the residual.
_PAM_ACCURACY, _PALM_ACCURACY = 0.01, 0.1
_RETRY, _MOST_TRIALS = 1 / 8, 10  # of plain PALM's step
_ROUNDINGS = 16

Reshaped = tuple[ShapeEstimate, Tangent]


class ShapeProblem(NamedTuple):
    family: Family
    loss: Objective
    tangent: Callable[[Coordinates], Tangent]
    cost: Objective
    here: Tangent  # at the start
    residual: Scalar  # of the optimality conditions, at the start
    goal: Scalar  # a residual that is small enough
    wanted: Flag  # if not, the start is only measured

    def descend(self, model: Objective, theta: Coordinates, goal: Scalar, steps: int) -> Reshaped:
        most = jnp.where(self.wanted, steps, 0)
        found = minimise_shape(self.family, model, self.cost, theta, goal, most)
        return found, self.tangent(found.theta)


def minimised(problem: ShapeProblem, start: ShapeEstimate, steps: int = _MOST_STEPS) -> Reshaped:
    return problem.descend(problem.loss, start.theta, problem.goal, steps)


def proximal(problem: ShapeProblem, start: ShapeEstimate) -> Reshaped:
    """PAM's step: minimise loss + log n_c + d/2 · ‖θ − start‖²."""
    weight = _PROXIMAL * jnp.minimum(problem.residual, 1) / problem.family.unit(start.theta) ** 2
    term = _quadratic(start.theta, 0 * start.theta, jnp.diag(weight))
    goal = jnp.maximum(_PAM_ACCURACY * problem.residual, problem.goal)
    return problem.descend(lambda t: problem.loss(t).plus(term(t)), start.theta, goal, _MOST_STEPS)


def proximal_linear(problem: ShapeProblem, start: ShapeEstimate) -> Reshaped:
    """PALM's step: the prox of log n_c, after a gradient step on the loss.

    Both are in the metric |∇²loss| + d: no one length suits the scale, which is stiff, and a slope
    that no residual reaches. d is raised until the step goes downhill.
    """
    theta, unit = start.theta, problem.family.unit(start.theta)
    (value, gradient), hessian = problem.here, problem.loss(theta).hessian
    values, vectors = jnp.linalg.eigh(hessian * unit[:, None] * unit[None])
    axes = vectors / unit[:, None]

    def trial(length: Scalar) -> tuple[Reshaped, Scalar, float]:
        d = jnp.minimum(problem.residual, 1) / jnp.maximum(length, epsilon(length.dtype))
        model = _quadratic(theta, gradient, axes * (abs(values) + d)[None] @ axes.T)
        found, there = problem.descend(model, theta, _PALM_ACCURACY * problem.residual, _MOST_STEPS)
        rise = there.value + found.cost - value - start.cost
        return (found, there), jnp.where(problem.wanted, rise, 0), 0.0

    rounding = _ROUNDINGS * epsilon(theta.dtype) * (1 + abs(value) + abs(start.cost))
    found, length = backtrack(
        trial, theta.dtype, rounding, shortest_retry=_RETRY, most_trials=_MOST_TRIALS
    )
    return select(length > 0, found, (start, problem.here))


def _quadratic(
    centre: Coordinates, gradient: Coordinates, hessian: Float[Array, "p p"]
) -> Objective:
    def expansion(theta: Coordinates) -> Expansion:
        turn = hessian @ (theta - centre)
        return Expansion((gradient + turn / 2) @ (theta - centre), gradient + turn, hessian)

    return expansion
