"""From a solver's answer back to the user's units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..penalties.base import Penalty
from ..precision import default_tolerance
from .standard import Units
from .task import Task


def snapped(task: Task, coef: Float[Array, " n"], penalty: Penalty, units: Units) -> Array:
    """`coef`, with each entry that is all but on a bound or a regularizer's kink put exactly there.

    An interior point only approaches those. The widest snap that leaves the objective within
    tolerance and the constraints as well met is taken.
    """
    limits = task.restrictions
    coef = limits.clip(coef)
    targets = limits.stops()
    if not targets:
        return coef
    places = jnp.stack([jnp.broadcast_to(t, coef.shape) for t in targets]).astype(coef.dtype)
    which = jnp.argmin(abs(places - coef[None]), axis=0)
    nearest = limits.clip(jnp.take_along_axis(places, which[None], axis=0)[0]) + 0.0
    column = jnp.where(units.column > 0, units.column, jnp.finfo(coef.dtype).eps)
    distance = abs(nearest - coef) * column / units.residual

    weights, tol = task.row_weights(), default_tolerance(coef.dtype)

    def judge(reach: Array) -> tuple[Array, Array, Array]:
        trial = jnp.where(distance <= reach, nearest, coef)
        cost = jnp.sum(weights * penalty._value(task.residual(trial))) + limits.cost(trial)
        if limits.constraints is None:
            return trial, cost, jnp.array(True)
        R, h = limits.constraints
        slack = 10 * tol * (abs(R) @ abs(coef) + abs(h))
        return trial, cost, jnp.all(R @ trial <= jnp.maximum(h, R @ coef) + slack)

    reaches = np.array([tol**0.4, tol**0.5, tol**0.65, tol**0.8, tol, 0], coef.dtype)
    trials, costs, feasible = jax.lax.map(judge, reaches)
    fine = feasible & (costs <= costs[-1] + 10 * tol * abs(costs[-1]))
    return trials[jnp.argmax(fine.at[-1].set(True))]
