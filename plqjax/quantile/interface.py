"""`fit_quantiles`: several quantile regressions in one call."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import as_parameter, require
from ..core.labels import column_names
from ..core.tracing import is_traced
from ..penalties import Quantile, ops
from ..problem.calls import run_fit
from ..problem.inputs import as_task, densified
from ..problem.solution import Solution
from ..runtime.calls import execute
from ..solvers.driver import Options
from .method import solve_quantiles


def fit_quantiles(
    A: Any,
    y: Any,
    taus: Any,
    *,
    crossing: bool = False,
    weights: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit linear models of several quantiles of y, by default so that they do not cross.

    Args:
        A: the m×n design, as in `fit`. No intercept is added, and a sparse `A` is made dense.
        y: the m responses.
        taus: the levels, each in (0, 1).
        crossing: if false, the summed check loss is minimised subject to the quantiles being in
            order at every row that has weight. If true, each level is fitted by itself.
        weights: frequency weights: 2 equals a repeated row, 0 a dropped one.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations for each linear program.
        progress: show a bar that counts the iterations.

    Returns:
        A fit whose `coef` has a row for each level, in the order given. Its `objective` is
            the summed check loss, and it has converged if every level has.
    """
    if not isinstance(crossing, bool | np.bool_):
        raise ValueError(f"`crossing` must be True or False, not {crossing!r}.")
    task = densified(as_task(A, y, Quantile(0.5, scale=1.0), weights))
    task = task.replace(penalty=ops.replaced(task.penalty, tau=as_levels(taus, "`taus`")))
    options = Options(tol=tol, max_steps=Options.max_steps if max_steps is None else max_steps)

    bar = ("fit_quantiles", None) if progress else None
    solve = lambda task, _: execute(solve_quantiles, task, bool(crossing), options, bar=bar)
    return run_fit(solve, task, column_names(A), full_rank=True)


def as_levels(given: Any, name: str) -> Float[Array, " levels"]:
    """Distinct probabilities, as a vector. One may come as a number."""
    taus = as_parameter(given, name.strip("`"))
    if taus is None or taus.ndim > 1 or not taus.size:
        raise ValueError(f"{name} must be a list of levels, such as [0.25, 0.5, 0.75].")
    taus = taus.reshape(-1)
    if not is_traced(taus):
        known = np.asarray(taus)
        require((known > 0) & (known < 1), known, f"{name} must lie in (0, 1), but holds {{}}.")
        values, counts = np.unique(known, return_counts=True)
        if counts.max() > 1:
            raise ValueError(f"{name} holds {values[counts.argmax()]:g} twice. Give it once.")
    return taus
