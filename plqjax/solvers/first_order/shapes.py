"""Steps in the shape θ, at fixed residuals.

Each minimises a model of the loss plus log n_c over the domain, by safeguarded Newton steps. The
quadrature is the costly part, so its expansion is carried from one step to the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...penalties.shape import Coordinates
from ...precision import epsilon
from ...problem.standard import Problem
from ..driver import select
from ..shape_step import saddle_residual, shape_residual, shape_step, taylor

Loss = Callable[[Coordinates], Array]
_MOST_TRIALS = 30


class Estimate(NamedTuple):
    """θ, with the value, gradient and Hessian of log n_c there."""

    theta: Coordinates
    cost: tuple[Array, Array, Array]
    saddle: Float[Array, ""]  # how far the last Newton step's Hessian was from convex
    damping: Float[Array, ""]  # plain PALM's d, in units of the gradient's length

    @classmethod
    def unmeasured(cls, theta: Coordinates) -> "Estimate":
        """The first `minimise` fills in the cost, so that the quadrature is compiled only once."""
        zero = jnp.zeros((), theta.dtype)
        value = zero + (np.inf if len(theta) else 0)
        return cls(theta, (value, 0 * theta, jnp.diag(0 * theta)), zero, zero + 1)

    def optimality(self, problem: Problem, loss: Loss) -> Array:
        gradient = jax.jacfwd(loss)(self.theta) + self.cost[1]
        return jnp.maximum(shape_residual(problem.shape, self.theta, gradient), self.saddle)


def minimise(
    problem: Problem, loss: Loss, start: Estimate, goal: Array, once: bool = False
) -> Estimate:
    """Descend on loss + log n_c until its residual is `goal`, or `once`: for one Newton step."""
    shape, eps = problem.shape, epsilon(start.theta.dtype)

    def advance(
        carry: tuple[Estimate, Array, Array, Array],
    ) -> tuple[Estimate, Array, Array, Array]:
        at, share, _, count = carry
        value, gradient, hessian = map(jnp.add, taylor(loss, at.theta), at.cost)
        # Directions that already meet the goal are held back. Newton's steps towards a limit never
        # shorten, so they would sharpen the loss before the coefficients could follow.
        brake = jnp.diag(0.3 * goal / shape.unit(at.theta) ** 2)
        step = shape_step(shape, at.theta, gradient, hessian + brake)
        unmeasured = at.cost[0] == np.inf
        theta = at.theta + jnp.where(unmeasured, 0, share * step.change)
        saddle = jnp.where(unmeasured, 0, saddle_residual(step.curvature))
        trial = at._replace(theta=theta, cost=taylor(problem.shape_cost, theta), saddle=saddle)
        noise = 16 * eps * (1 + abs(value) + abs(at.cost[0]))
        fell = loss(theta) + trial.cost[0] <= value - 1e-4 * share * step.gain + noise
        done = fell if once else fell & (trial.optimality(problem, loss) <= goal)
        at = select(fell | unmeasured, trial, at)
        return at, jnp.where(fell, 1, share / 4), done | unmeasured, count + 1

    carry = (start, jnp.ones_like(start.saddle), jnp.array(False), jnp.int32(0))
    return jax.lax.while_loop(lambda c: ~c[2] & (c[3] < _MOST_TRIALS), advance, carry)[0]


def tethered(
    problem: Problem, loss: Loss, start: Estimate, residual: Array, goal: Array
) -> Estimate:
    """PAM's step: minimise loss + log n_c + d/2 · ‖θ − start‖².

    d shrinks with the residual: towards a limit the objective flattens, and a fixed d would creep.
    """
    weight = 0.1 * jnp.minimum(residual, 1) / problem.shape.unit(start.theta) ** 2
    model = lambda theta: loss(theta) + jnp.sum(weight * (theta - start.theta) ** 2) / 2
    return minimise(problem, model, start, jnp.maximum(0.01 * residual, goal))


def linearised(problem: Problem, loss: Loss, start: Estimate, residual: Array) -> Estimate:
    """PALM's step: the prox of log n_c, after a gradient step on the loss.

    Both are in the metric |∇²loss| + d: no one length suits the scale, which is stiff, and a slope
    that no residual reaches. A step that goes uphill is undone, and d is raised.
    """
    unit = problem.shape.unit(start.theta)
    value, gradient, hessian = taylor(loss, start.theta)
    values, vectors = jnp.linalg.eigh(hessian * unit[:, None] * unit[None])
    values = abs(values) + start.damping * jnp.minimum(residual, 1)

    def model(theta: Coordinates) -> Array:
        change = theta - start.theta
        return gradient @ change + jnp.sum(values * ((change / unit) @ vectors) ** 2) / 2

    found = minimise(problem, model, start, 0.1 * residual)
    noise = 16 * epsilon(value.dtype) * (1 + abs(value) + abs(start.cost[0]))
    fell = loss(found.theta) + found.cost[0] <= value + start.cost[0] + noise
    damping = jnp.where(fell, jnp.maximum(start.damping / 2, 1), 8 * start.damping)
    return select(fell, found, start)._replace(damping=damping)
