"""Choosing a shape by fitting at many fixed ones, which a joint fit makes unnecessary."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import as_floating, as_numeric
from .devices import on_any_mesh
from .fitting import as_solver, fit
from .labels import column_names, require_same_rows
from .penalties.base import Penalty, as_penalty
from .precision import cast, is_eager, is_traced, run_in, working_dtype
from .problem.inputs import as_task, as_vector, check_values
from .problem.task import Task
from .solution import Solution
from .solvers.base import Solver
from .solvers.progress import mapped


def value_function(
    A: Any,
    y: Any,
    penalty: Penalty,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> Float[Array, ""]:
    """v(θ): the least negative log-likelihood over the coefficients, at a given shape.

    `penalty` must give every parameter, except that a missing scale is 1. The value is NaN if the
    fit does not converge. To tabulate it, use `jax.vmap` over the parameters. The keywords are
    those of `fit`.
    """
    penalty = as_penalty(penalty, "penalty")._completed()
    solution = fit(A, y, penalty, tol=tol, max_steps=max_steps, progress=progress)
    where = jnp.where if isinstance(solution.objective, jax.Array) else np.where
    return where(solution.converged, solution.objective, np.nan)


class GridSearch(NamedTuple):
    """The result of `grid_search`.

    - `best`: the fit, on the training rows, that has the lowest score.
    - `scores`: the mean negative log-likelihood of the held-out rows, with one axis for each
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

    Args:
        A, y, solver, tol, max_steps: as for `fit`.
        progress: show a bar that counts the fits, which then run in turn.
        penalty: the family. A parameter that neither it nor `grid` gives is estimated on the
            training rows.
        grid: the values to try, such as `{"tau": [0.2, 0.5, 0.8], "kappa": [0.5, 1.0]}`.
        held_out: a boolean for each row, true if it is scored rather than fitted. None holds out
            every fifth row.

    The score includes the normalizer; without it the flattest loss would always win.
    """
    require_same_rows(A=A, y=y, held_out=held_out)
    task = as_task(A, y, penalty)
    solver = as_solver(solver, task, tol, max_steps, progress=False)
    values, sizes = _combinations(task.penalty, grid)
    held_out = _split(held_out, len(task.y))
    task = eqx.tree_at(lambda t: t.weights, task, 1 - held_out, is_leaf=lambda x: x is None)
    eager = is_eager((task, values))
    dtype = working_dtype(*task.data(), eager=eager)
    if not eager:
        return _search(task, values, sizes, solver, dtype, bool(progress))

    check_values(task, column_names(A))
    found = run_in(dtype, lambda: _search(task, values, sizes, solver, dtype, bool(progress)))
    if np.isnan(found.scores).all():
        # A batch reports a status, where one fit raises the error that names the cause.
        first = task.penalty._replace(**{name: value[0] for name, value in values.items()})
        fit(A, y, first, weights=task.weights, solver=solver).penalty.log_normalizer()
    return found


def _combinations(
    penalty: Penalty, grid: Mapping[str, Any]
) -> tuple[dict[str, Any], tuple[int, ...]]:
    """Each parameter's value at each point of the grid, and the grid's shape."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError('`grid` must map parameters to values, such as {"kappa": [0.5, 1.0]}.')
    domains, axes = penalty._domains(), {}
    for name, given in grid.items():
        if name not in domains or getattr(penalty, name) is not None:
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
        held_out = np.arange(rows) % 5 == 4
    held_out = as_floating(as_vector(held_out, "`held_out`", rows, "rows of `A`"))
    if not is_traced(held_out) and set(np.unique(np.asarray(held_out))) != {0, 1}:
        raise ValueError("`held_out` must be true for some rows and false for the others.")
    return held_out


@eqx.filter_jit
def _search(
    task: Task,
    values: dict[str, Any],
    sizes: tuple[int, ...],
    solver: Solver,
    dtype: np.dtype,
    progress: bool,
) -> GridSearch:
    return on_any_mesh(_scored, task.astype(dtype), cast(values, dtype), sizes, solver, progress)


def _scored(
    task: Task, values: dict[str, Any], sizes: tuple[int, ...], solver: Solver, progress: bool
) -> GridSearch:
    # Weights split the rows, since slicing would gather a sharded matrix.
    scored = 1 - task.row_weights()

    def attempt(point: dict[str, Array]) -> tuple[Solution, Array]:
        penalty = task.penalty._replace(**point)
        solution = fit(task.A, task.y, penalty, weights=task.weights, solver=solver)
        likelihood = solution.penalty.log_prob(task.y - task.predict(solution.coef))
        score = -jnp.sum(jnp.where(scored > 0, likelihood, 0)) / jnp.sum(scored)
        return solution, jnp.where(solution.converged & jnp.isfinite(score), score, np.nan)

    solutions, scores = (
        mapped(attempt, values, "grid_search") if progress else jax.vmap(attempt)(values)
    )
    best = jnp.argmin(jnp.where(jnp.isnan(scores), np.inf, scores))
    return GridSearch(jax.tree.map(lambda leaf: leaf[best], solutions), scores.reshape(sizes))
