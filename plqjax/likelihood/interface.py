"""`fit`, the way in to regression."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ..core.labels import column_names
from ..penalties import Penalty, QuantileHuber
from ..priors.inputs import as_options, as_priors
from ..priors.regression import fit_with_priors
from ..problem.calls import run_fit
from ..problem.inputs import as_start, as_task
from ..problem.solution import Solution
from ..problem.weighting import Weighting, with_weighting
from ..solvers.protocol import Solver
from .method import as_solver, maximised

DEFAULT_PENALTY = QuantileHuber()


def fit(
    A: Any,
    y: Any,
    penalty: Penalty = DEFAULT_PENALTY,
    *,
    solver: Solver | None = None,
    weights: Any = None,
    weighting: Weighting = "frequency",
    varying: Mapping[str, Any] | None = None,
    regularizer: Penalty | None = None,
    priors: Sequence[tuple[Any, Penalty]] | None = None,
    bounds: tuple[Any, Any] | None = None,
    constraints: tuple[Any, Any] | None = None,
    criterion: Literal["joint", "marginal"] = "joint",
    init: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Fit y ≈ A @ coef, and every parameter of `penalty` that is left out, by maximum likelihood.

    On concrete arrays, bad input raises ValueError and non-convergence warns. Under jit or vmap,
    each problem's `status` says so instead.

    Args:
        A: the m×n design, used as given: no intercept is added. An array, DataFrame, nested list,
            sparse matrix or lineax operator.
        y: the m responses.
        penalty: the loss on y − A @ coef. Parameters that it gives are held fixed.
        solver: None picks a method, and tries several starts to avoid poor local minima. A named
            solver, such as `PALM()`, runs once from one start.
        weights: a weight for each row. 0 drops it.
        weighting: "frequency" counts a row of weight 2 as two rows. "sampling" takes only the
            weights' ratios, as a survey's. "precision" takes them for inverse variances, so that a
            row's scale is the penalty's over the root of its weight.
        varying: a design for each parameter that depends on covariates, as in `{"scale": Z}`. The
            parameter's logarithm, or logit, is linear in it. No intercept is added.
        regularizer: a penalty on the coefficients, such as `strength * L1()`. The strength may have
            one entry per coefficient.
        priors: pairs (D, penalty), each of which says that the entries of D @ coef are draws from
            that penalty's density. D is dense or sparse. What the loss and the priors leave out is
            then estimated by marginal likelihood, and `coef` is the posterior mode.
        bounds: (lower, upper) on the coefficients; scalars or vectors. Infinity or None is no
            bound.
        constraints: (R, h), for R @ coef <= h.
        criterion: "joint" maximises the likelihood in the coefficients and the shape together.
            "marginal" corrects the shape for the coefficients having been fitted, as REML does for
            a variance.
        init: an earlier solution, or just coefficients, to start from.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations in each run of the default solver.
        progress: show a bar that counts the iterations. With a named `solver`, give this, `tol` and
            `max_steps` to that instead.

    Returns:
        The coefficients, the penalty with its parameters filled in, and how the solve ended.
    """
    given = regularizer, bounds, constraints, criterion, varying, as_priors(priors, A)
    task = with_weighting(as_task(A, y, penalty, weights, *given), weighting)
    start = as_start(init, task, A)
    if task.priors:
        options = as_options(solver, tol, max_steps, progress)
        return fit_with_priors(task, column_names(A), start, options)
    method = as_solver(solver, task, tol, max_steps, progress)
    solve = lambda task, start: maximised(task, method, start)
    return run_fit(solve, task, column_names(A), start, full_rank=method.whitens(task))
