"""Small concrete tasks in one of a few shapes, so that they share compiled programs.

The extra rows have weight 0. The extra columns are zero, and nothing acts on their coefficients,
so every solver leaves those at 0. Whatever depends on the task's size reads it from `extent`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core.tracing import at_top_level
from ..linalg.design import Design
from ..penalties import Penalty, ops
from ..penalties.algebra import extended
from ..runtime.buckets import COLUMNS, MOST_ROWS, ROWS, bucket, padded
from ..runtime.programs import SMALL
from ..runtime.stages import can_stage
from .solution import Solution
from .task import Restrictions, Start, Task


def is_small(task: Task) -> bool:
    return not isinstance(task.A, Design) and task.A.size <= SMALL


def can_pad(task: Task, start: Start) -> bool:
    """Arrays that are placed on other devices have to stay there."""
    placed = any(isinstance(x, jax.Array) for x in jax.tree.leaves((task, start)))
    movable = can_stage((task, start)) if placed else at_top_level()
    return movable and is_small(task) and len(task.y) <= MOST_ROWS


def pad(
    task: Task, start: Start, least_columns: int = COLUMNS, rows: int | None = None
) -> tuple[Task, Start]:
    assert not isinstance(task.A, Design)
    m, n = task.A.shape
    rows, columns = rows or bucket(m, ROWS), bucket(n, least_columns)
    limits = task.restrictions
    regularizer, bounds, constraints = limits.regularizer, limits.bounds, limits.constraints
    if regularizer is not None:
        regularizer = extended(regularizer, n, columns - n)
    if bounds is not None:
        bounds = padded(bounds[0], (columns,), -np.inf), padded(bounds[1], (columns,), np.inf)
    if constraints is not None:
        constraints = padded(constraints[0], (len(constraints[0]), columns)), constraints[1]
    task = task.replace(
        A=padded(task.A, (rows, columns)),
        y=padded(task.y, (rows,)),
        weights=padded(np.ones(m) if task.weights is None else task.weights, (rows,)),
        restrictions=Restrictions(regularizer, bounds, constraints),
        extent=np.array([m, n], float),
        varying=jax.tree.map(lambda Z: padded(Z, (rows, Z.shape[1])), task.varying),
        weighting=jax.tree.map(lambda x: padded(x, (rows,), 1) if x.ndim else x, task.weighting),
    )
    if start is None:
        return task, None
    shape = start[1] and by_row(start[1], lambda x: np.resize(np.asarray(x), rows))
    return task, (padded(start[0], (columns,)), shape)


def trim(solution: Solution, m: int, n: int) -> Solution:
    cut = lambda x, size: jax.device_put(np.array(x)[:size])
    coef = jax.device_put(np.array(solution.coef)[..., :n])
    spread = solution._spread and jax.device_put(solution._spread.trimmed(n))
    return dataclasses.replace(with_rows(solution, lambda x: cut(x, m)), coef=coef, _spread=spread)


def with_rows(solution: Solution, resize: Callable[[Any], Any]) -> Solution:
    """`solution`, with `resize` applied to all that has an entry for each row."""
    aside, designs = jax.tree.map(resize, (solution.set_aside, solution._designs))
    penalty = by_row(solution.penalty, resize) if solution.varying else solution.penalty
    return dataclasses.replace(solution, penalty=penalty, set_aside=aside, _designs=designs)


def by_row(penalty: Penalty, resize: Callable[[Any], Any]) -> Penalty:
    """`penalty`, with `resize` applied to each parameter that varies."""
    arrays = ops.array_parameters(penalty)
    return ops.with_parameters(penalty, arrays, [resize(p.value) for p in arrays])
