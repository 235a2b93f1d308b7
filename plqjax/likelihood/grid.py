"""Choosing a shape by fitting at many fixed ones, which a joint fit makes unnecessary."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import as_floating, as_numeric
from ..core.labels import column_names, require_same_rows
from ..core.precision import Scalar, cast
from ..core.tracing import is_traced
from ..penalties import Penalty, as_penalty, density, ops
from ..problem.diagnosis import check_values
from ..problem.inputs import as_task, as_vector
from ..problem.solution import Solution
from ..problem.standard_form import prepare
from ..problem.task import Task
from ..runtime.calls import call, execute
from ..runtime.progress import mapped
from ..runtime.stages import stage
from ..solvers.protocol import Solver
from ..solvers.solve import solve
from .interface import fit
from .method import as_solver

_HELD_OUT = 5  # by default, one row in so many

Points = dict[str, Array]  # each parameter's value at each point of the grid


def value_function(
    A: Any,
    y: Any,
    penalty: Penalty,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Float[Array, ""]:
    """The profile objective v(θ): the least negative log-likelihood at a given shape θ.

    To tabulate it, use `jax.vmap` over the parameters.

    Args:
        A: the m×n design, as in `fit`. No intercept is added.
        y: the m responses.
        penalty: the loss. It must give every parameter, except that a missing scale is 1.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations, as in `fit`.
        progress: show a bar that counts the iterations.

    Returns:
        The minimum over the coefficients, or NaN if the fit does not converge.
    """
    penalty = ops.completed(as_penalty(penalty, "penalty"))
    solution = fit(A, y, penalty, tol=tol, max_steps=max_steps, progress=progress)
    where = jnp.where if isinstance(solution.objective, jax.Array) else np.where
    return where(solution.converged, solution.objective, np.nan)


class GridSearch(NamedTuple):
    """The result of `grid_search`.

    Attributes:
        best: the fit, on the training rows, that has the lowest score.
        scores: the mean negative log-likelihood of the held-out rows, with one axis for each
            parameter in the order of `grid`. It is NaN where the fit did not converge.
    """

    best: Solution
    scores: Float[Array, "*grid"]


def grid_search(
    A: Any,
    y: Any,
    penalty: Penalty,
    grid: Mapping[str, Any],
    *,
    held_out: Any = None,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> GridSearch:
    """Fit at every combination of some parameters' values, and score each on held-out rows.

    The score includes the normalizer; without it the flattest loss would always win.

    Args:
        A: the m×n design, as in `fit`. No intercept is added.
        y: the m responses.
        penalty: the family. A parameter that neither it nor `grid` gives is estimated on the
            training rows.
        grid: the values to try, such as `{"tau": [0.2, 0.5, 0.8], "kappa": [0.5, 1.0]}`.
        held_out: a boolean for each row, true if it is scored rather than fitted. None holds out
            every fifth row.
        solver: the method for each fit, as in `fit`.
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations, as in `fit`.
        progress: show a bar that counts the fits, which then run in turn.

    Returns:
        The best fit, and the score of each.
    """
    require_same_rows(A=A, y=y, held_out=held_out)
    task = as_task(A, y, penalty)
    method = as_solver(solver, task, tol, max_steps, progress=False)
    points, sizes = _combinations(task.penalty, grid)
    task = task.replace(weights=1 - _split(held_out, len(task.y)))

    def compute(dtype: np.dtype) -> GridSearch:
        posed = task.astype(dtype), cast(points, dtype)
        return execute(_search, *posed, sizes, method, bool(progress))

    def review(found: GridSearch, _: np.dtype) -> None:
        if np.isnan(found.scores).all():
            # A batch reports a status, where one fit raises the error that names the cause.
            first = ops.replaced(task.penalty, **{name: x[0] for name, x in points.items()})
            fit(A, y, first, weights=task.weights, solver=method).penalty.log_normalizer()

    check = lambda: check_values(task, column_names(A))
    return call(compute, (task, points), task.data(), review, check)


def _combinations(penalty: Penalty, grid: Mapping[str, Any]) -> tuple[Points, tuple[int, ...]]:
    """The points of the grid, and its shape."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError('`grid` must map parameters to values, such as {"kappa": [0.5, 1.0]}.')
    own = ops.parameters(penalty) if ops.components(penalty)[0] is penalty else []
    domains, axes = {p.name: p.domain for p in own if p.value is None}, {}
    for name, given in grid.items():
        if name not in domains:
            raise ValueError(
                f"`grid` names {name!r}, which is not a parameter that {penalty!r} leaves out. "
                "Search over one named family, and do not give that parameter in `penalty`."
            )
        axis = as_numeric(given, f"`{name}` of `grid`")
        if not axis.ndim or not axis.size or axis.size != len(axis) * domains[name].size:
            raise ValueError(f"`{name}` of `grid` must be a list of values, not {given!r}.")
        concrete: Any = None if is_traced((axis, penalty)) else np.asarray(axis)
        if concrete is not None and not domains[name].contains(concrete):
            raise ValueError(f"`{name}` of `grid` must lie in {domains[name]}, but is {given!r}.")
        axes[name] = as_floating(axis)
    sizes = tuple(len(axis) for axis in axes.values())
    picks = np.indices(sizes).reshape(len(sizes), -1)
    return {name: axes[name][pick] for name, pick in zip(axes, picks, strict=True)}, sizes


def _split(held_out: Any, rows: int) -> Any:
    if held_out is None:
        held_out = np.arange(rows) % _HELD_OUT == _HELD_OUT - 1
    held_out = as_floating(as_vector(held_out, "`held_out`", rows, "rows of `A`"))
    if not is_traced(held_out) and set(np.unique(np.asarray(held_out))) != {0, 1}:
        raise ValueError("`held_out` must be true for some rows and false for the others.")
    return held_out


@stage
def _search(
    task: Task, points: Points, sizes: tuple[int, ...], solver: Solver, progress: bool
) -> GridSearch:
    # Weights split the rows, since slicing would gather a sharded matrix.
    scored = 1 - task.row_weights()
    form = prepare(jax.lax.stop_gradient(task), solver.whitens(task))

    def attempt(point: Points) -> tuple[Solution, Scalar]:
        solution = solve(
            task.replace(penalty=ops.replaced(task.penalty, **point)), solver, form=form
        )
        likelihood = density.log_prob(solution.penalty, task.y - task.predict(solution.coef))
        score = -jnp.sum(jnp.where(scored > 0, likelihood, 0)) / jnp.sum(scored)
        return solution, jnp.where(solution.converged & jnp.isfinite(score), score, np.nan)

    solutions, scores = (
        mapped(attempt, points, "grid_search") if progress else jax.vmap(attempt)(points)
    )
    best = jnp.argmin(jnp.where(jnp.isnan(scores), np.inf, scores))
    return GridSearch(jax.tree.map(lambda leaf: leaf[best], solutions), scores.reshape(sizes))
