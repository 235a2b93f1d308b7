"""What weights mean. The solvers know only frequencies."""

from typing import Any, Literal, get_args

import numpy as np

from ..core.arrays import require_one_of
from ..core.precision import TINY
from ..core.tracing import namespace
from .task import GivenWeights, Task

Weighting = Literal["frequency", "sampling", "precision"]


def with_weighting(task: Task, weighting: Weighting) -> Task:
    """The task under frequency weights.

    Sampling weights become `effective_weights`. Precision weights become the rows' scales, and each
    row then counts once or not at all.
    """
    require_one_of(weighting, get_args(Weighting), "`weighting`")
    if weighting == "frequency" or task.weights is None:
        return task
    xp = namespace(task.weights)
    weights = xp.asarray(task.weights)
    valid = (weights > 0) & (weights < np.inf)  # the others are left to be refused
    if weighting == "sampling":
        counts = effective_weights(xp.where(valid, weights, 0))
        given = GivenWeights(None, xp.asarray(xp.sum(weights, where=valid) / (counts.sum() + TINY)))
        return task.replace(weights=xp.where(valid, counts, weights), weighting=given)
    given = GivenWeights(xp.where(valid, weights, 1.0) ** -0.5, xp.ones(()))
    return task.replace(weights=xp.where(valid, 1.0, weights), weighting=given)


def effective_weights(weights: Any) -> Any:
    """Sampling weights in the units that make their sum Kish's effective number of rows."""
    relative = weights / weights.max(initial=TINY)
    return relative * (relative.sum() / (relative @ relative + TINY))
