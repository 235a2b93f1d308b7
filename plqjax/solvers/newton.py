"""The damped Newton iteration, over any variables.

A method supplies `evaluate`, for the objective at a trial point and whatever else that pass finds,
and `direct`, which turns that into the optimality residual and the next direction.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.precision import Scalar
from .driver import stopped
from .line_search import backtrack

Variables = TypeVar("Variables")
Memory = TypeVar("Memory")
Found = TypeVar("Found")


class NewtonState(NamedTuple, Generic[Variables, Memory]):
    point: Variables
    objective: Scalar
    optimality: Scalar
    status: Int[Array, ""]
    direction: Variables
    gain: Scalar  # the decrease that the gradient predicts for a full step
    memory: Memory  # the method's own


def unmeasured(point: Variables, memory: Memory, status: Array) -> NewtonState[Variables, Memory]:
    """A state from which the first step goes nowhere, and so measures the point."""
    dtype = jax.tree.leaves(point)[0].dtype
    unknown, still = jnp.array(np.inf, dtype), jax.tree.map(jnp.zeros_like, point)
    return NewtonState(point, unknown, unknown, status, still, jnp.zeros((), dtype), memory)


def newton_step(
    evaluate: Callable[[Variables], tuple[Scalar, Found]],
    direct: Callable[
        [NewtonState[Variables, Memory], Found, Scalar], NewtonState[Variables, Memory]
    ],
    state: NewtonState[Variables, Memory],
    rounding: Scalar,
) -> NewtonState[Variables, Memory]:
    """Search along the direction, and find the next. The objective may rise by its `rounding`.

    `direct` gets the state at the new point, what was found there, and the length of the step.
    """

    def trial(length: Scalar) -> tuple[tuple[Variables, Scalar, Found], Scalar, Scalar]:
        move = lambda x, dx: jnp.where(length > 0, x + length * dx, x)
        point = jax.tree.map(move, state.point, state.direction)
        objective, found = evaluate(point)
        return (point, objective, found), objective - state.objective, length * state.gain

    (point, objective, found), length = backtrack(trial, state.objective.dtype, rounding)
    state = state._replace(
        point=point, objective=objective, status=stopped(length == 0, state.status)
    )
    return direct(state, found, length)
