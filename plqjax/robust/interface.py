"""`fit_robust`: set clear outliers aside, and tune the loss to the rest."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..core.labels import column_names
from ..core.tracing import is_traced
from ..penalties import Penalty, SkewT
from ..priors.inputs import as_options, as_priors
from ..priors.regression import fit_with_priors
from ..problem.calls import run_fit
from ..problem.inputs import as_task, densified
from ..problem.solution import Solution
from ..problem.spread import is_auto
from ..problem.task import Task
from ..problem.weighting import Weighting, with_weighting
from .method import RobustMethod, solve_robust
from .with_priors import robustly

ROBUST_PENALTY = SkewT()


def fit_robust(
    A: Any,
    y: Any,
    penalty: Penalty = ROBUST_PENALTY,
    *,
    weights: Any = None,
    weighting: Weighting = "frequency",
    varying: Mapping[str, Any] | Literal["auto"] | None = None,
    priors: Sequence[tuple[Any, Penalty]] | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit y ≈ A @ coef when the noise is unknown, and the data may hold outliers.

    Clear outliers and bad leverage points are set aside, and the result's `set_aside` marks them.
    Each row is judged against its own scale. The penalty is tuned to the other rows by marginal
    likelihood, under weak priors. If y has many equal values, or its spread is uneven and `varying`
    is not given, a Huber fit is returned, and `message` says so.

    Args:
        A: the m×n design, as in `fit`. No intercept is added, and a sparse `A` is made dense.
        y: the m responses.
        penalty: the loss. Parameters that it gives are held fixed. `Bisquare()` gives the
            MM-estimator.
        weights: a weight for each row, as in `fit`.
        weighting: what those mean, as in `fit`.
        varying: "auto" to find whether the scale follows a column or the fitted value, and weigh
            the rows by it. The result's `penalty` is then a typical row's, and `penalty_at(A)` has
            each row's. Or a design for each parameter that depends on covariates, as in `fit`.
        priors: pairs (D, penalty), as in `fit`. `A` then stays sparse, and may be wide.
        tol: the optimality residual that counts as converged in the last fit, to the rows that are
            kept. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations in each run of that fit's solver.
        progress: show a bar that counts the iterations.

    Returns:
        The fit, whose `set_aside` marks the rows that were left out.
    """
    if held := as_priors(priors, A):
        if is_auto(varying):
            raise ValueError('`priors` cannot be combined with varying="auto". Leave it out.')
        task = with_weighting(
            as_task(A, y, penalty, weights, varying=varying, priors=held), weighting
        )
        options = as_options(None, tol, max_steps, progress)
        return fit_with_priors(task.replace(robust=True), column_names(A), None, options, robustly)
    return fit_with_factors(A, y, penalty, weights, weighting, varying, tol, max_steps, progress)


def fit_with_factors(
    A: Any,
    y: Any,
    penalty: Penalty,
    weights: Any,
    weighting: Weighting,
    varying: Any,
    tol: float | None,
    max_steps: int | None,
    progress: bool,
    factors: tuple[int, ...] = (),
) -> Solution:
    """`factors` number the columns of A that a spread may follow together: see `FactorNumbers`."""
    auto = is_auto(varying)
    task = as_task(A, y, penalty, weights, varying=None if auto else varying)
    task = as_robust(with_weighting(task, weighting))
    method = RobustMethod.of(task, tol, max_steps, progress, auto)
    solve = lambda task, _: solve_robust(task, method, factors)
    return run_fit(solve, task, column_names(A), full_rank=method.solver.whitens(task))


def as_robust(task: Task) -> Task:
    """A task with a dense design, and the criterion of `fit_robust`."""
    m, n = task.A.shape
    rows = m if task.weights is None or is_traced(task.weights) else np.count_nonzero(task.weights)
    if rows == n:
        raise ValueError(
            f"`fit_robust` needs more rows than the {n} coefficients, to judge them by."
        )
    return densified(task).replace(robust=True)
