"""The held-out loss along a path, for a concrete task in float64."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..core.precision import ByRowOnHost
from ..core.status import Status
from ..penalties import Penalty, ops
from ..problem.diagnosis import refuse
from ..problem.padding import can_pad, pad
from ..problem.solution import Solution
from ..problem.task import Task
from ..solvers.driver import Options
from .interface import least_columns, path_of
from .sweep import Sweep
from .wide import held_shape, is_wide

# The default strengths: so many, over a range that is greater for a ridge, and so many at a time.
_STRENGTHS, _LAST, _LAST_IF_SMOOTH, _AT_A_TIME = 60, 1e-3, 1e-7, 10
# Weaker ones are not tried once the held-out loss is rising and the fits have this many
# coefficients for each row. They would be the slowest, and would only interpolate.
_SATURATED = 0.5

HostStrengths = Float[np.ndarray, " strengths"]


class Fold(NamedTuple):
    """Weights split the rows, so that all folds share their compiled programs."""

    train: ByRowOnHost
    test: ByRowOnHost


class HeldOutLosses(NamedTuple):
    strengths: HostStrengths
    losses: Float[np.ndarray, "strengths folds"]  # the mean over each fold's held-out rows
    best: int


def fits_at(task: Task, strengths: HostStrengths | None) -> Solution:
    """The path; for None, only the fit at the least strength that zeroes the coefficients."""
    sweep = Sweep(Options(), limited=False, wide=is_wide(task), fits=1)
    return jax.device_get(path_of(task, strengths, sweep))


def tuned_loss(task: Task) -> Penalty:
    """The task's penalty, filled in from the residuals of the scaled lasso."""
    if (least := least_columns(task)) is not None and can_pad(task, None):
        task = pad(task, None, least)[0]
    task = task.astype(np.float64)
    loss = jax.device_get(held_shape(task) if ops.missing(task.penalty) else task.penalty)
    if any(np.isnan(x).any() for x in jax.tree.leaves(loss)):
        refuse(task, np.float64, Status.INVALID_INPUT, None)
    return loss


def default_strengths(task: Task) -> list[HostStrengths]:
    """In the batches that `cross_validate` takes."""
    assert task.restrictions.regularizer is not None
    last = _LAST_IF_SMOOTH if ops.is_smooth(task.restrictions.regularizer) else _LAST
    strengths = np.asarray(fits_at(task, None).strengths) * np.geomspace(1, last, _STRENGTHS)
    return np.split(strengths, _STRENGTHS // _AT_A_TIME)


def cross_validate(
    task: Task,
    predict: Callable[[np.ndarray], np.ndarray],
    folds: Sequence[Fold],
    batches: Sequence[HostStrengths],
    tick: Callable[[int], object],
) -> HeldOutLosses:
    """`predict` multiplies by A on the host, and `tick` is told of each batch of fits.

    The loss is a sum over the rows, so a fold's strengths shrink with its share of the weight.
    """
    y, total = np.asarray(task.y), np.sum(np.asarray(task.weights))
    losses, sizes = np.empty((0, len(folds))), [fold.test.sum() for fold in folds]
    rows = sum(np.count_nonzero(fold.train) for fold in folds)
    for batch in batches:
        scores, entered = [], 0
        for train, test in folds:
            coef = fits_at(task.replace(weights=train), batch * train.sum() / total).coef
            r = (y - predict(np.asarray(coef).T).T)[:, test > 0]
            scores.append(ops.on_host(ops.value, task.penalty, r) @ test[test > 0] / test.sum())
            entered += int(np.count_nonzero(coef[-1]))
            tick(len(batch))
        losses = np.vstack([losses, np.stack(scores, axis=1)])
        best = int(np.argmin(losses @ sizes))
        if best < len(losses) - _AT_A_TIME // 2 and entered > _SATURATED * rows:
            break
    return HeldOutLosses(np.concatenate(batches)[: len(losses)], losses, best)
