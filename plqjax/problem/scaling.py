"""Rows whose scales are in known ratios. Divided by those, they are alike."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import Scalar
from ..linalg.design import Design
from ..linalg.scaled import scale_rows
from ..runtime.stages import stage
from .solution import History, Solution
from .task import Task


@stage
def divided(task: Task, scale: Float[Array, " m"]) -> Task:
    A = scale_rows(task.A, 1 / scale) if isinstance(task.A, Design) else task.A / scale[:, None]
    return task.replace(A=A, y=task.y / scale)


@stage
def undivided(solution: Solution, weights: Array | None, scale: Float[Array, " m"]) -> Solution:
    """The fit of `divided` rows, with the likelihood of the rows as they were given."""
    logs = (
        jnp.log(scale) if weights is None else jnp.where(weights > 0, weights * jnp.log(scale), 0)
    )
    change = jnp.sum(logs if solution.set_aside is None else jnp.where(solution.set_aside, 0, logs))
    return _with_objective(solution, lambda objective: objective + change)


def under_weighting(task: Task, solved: Callable[[Task], Solution]) -> Solution:
    """`solved`, which takes only frequency weights, with the objective of those that were given."""
    if (weighting := task.weighting) is None:
        return solved(task)
    task = task.replace(weighting=None)
    if weighting.scale is None:
        return _in_units(solved(task), weighting.unit)
    solution = undivided(solved(divided(task, weighting.scale)), task.weights, weighting.scale)
    return _as_precision(solution)


@stage
def _in_units(solution: Solution, unit: Scalar) -> Solution:
    return _with_objective(solution, lambda objective: objective * unit)._noting(sampling=True)


@stage
def _as_precision(solution: Solution) -> Solution:
    return solution._noting(precision=True)


def _with_objective(solution: Solution, change: Callable[[Array], Array]) -> Solution:
    if (history := solution.history) is not None:
        history = History(change(history.objective), history.optimality)
    return dataclasses.replace(solution, objective=change(solution.objective), history=history)
