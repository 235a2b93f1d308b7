"""A path on working sets."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.precision import ByRow, Scalar, convert
from ..core.status import Status
from ..core.tracing import at_top_level
from ..penalties import ops
from ..problem.solution import Solution
from ..problem.task import Task
from ..runtime.calls import execute, per_problem
from ..runtime.stages import stage
from ..solvers.derivatives.attach import with_derivatives
from ..solvers.driver import stopped
from .columns import Prepared, prepare_columns
from .conditions import Pair
from .continuation import SEGMENT, Found, solve_lasso
from .conversions import lasso_at, lasso_solution
from .objective import Lasso
from .sweep import NEGLIGIBLE, Strengths, Sweep, descending, reordered, times


def by_working_sets(task: Task, strengths: Strengths | None, sweep: Sweep) -> Solution:
    """The path of an elastic net, at a given shape."""
    path, slopes = execute(per_problem, _lasso_path, task, strengths, sweep)
    if at_top_level() or strengths is None:
        return path

    def attached(fit: tuple[Scalar, Solution, ByRow]) -> Solution:
        return with_derivatives(times(task, fit[0]), *fit[1:])

    path = jax.lax.map(attached, (strengths, path, slopes))
    return dataclasses.replace(path, strengths=strengths)


def _lasso_path(task: Task, strengths: Strengths | None, sweep: Sweep) -> tuple[Solution, Array]:
    data, options = prepare_columns(task), dataclasses.replace(sweep.options, progress=False)
    lasso, origin = lasso_at(data, task.penalty, task.restrictions, None)

    def step(pair: Pair, strengths: Array) -> tuple[Pair, Found]:
        segment = solve_lasso(
            lasso, strengths, pair, data.status, ops.is_smooth(task.penalty), options
        )
        return segment.search.pair, segment.found if strengths.ndim else Found.of(segment.search)

    null = step(origin, convert(np.inf, task.y.dtype))[0]
    if strengths is None:
        strengths = _default_strengths(task, lasso, null, sweep)
    # A bar moves only between calls, so with one each strength has its own.
    segments, places = (descending if sweep.options.progress else _in_segments)(strengths)
    return _concluded(task, data, strengths, sweep.along(step, null, segments), places, sweep)


@stage
def _in_segments(strengths: Strengths) -> tuple[Array, tuple[Array, Array]]:
    """The strengths sorted, in rows of `SEGMENT`, and the row and the column of each."""
    falling, places = descending(strengths)
    segments = jnp.pad(falling, (0, -len(falling) % SEGMENT), constant_values=np.nan)
    return segments.reshape(-1, SEGMENT), jnp.divmod(places, SEGMENT)


@stage
def _default_strengths(task: Task, lasso: Lasso, null: Pair, sweep: Sweep) -> Strengths:
    ratio = lambda bound: jnp.max(jnp.where(bound > 0, abs(null.correlation) / bound, 0))
    first = jnp.where(jnp.any(lasso.l1 > 0), ratio(lasso.l1), ratio(NEGLIGIBLE * lasso.l2))
    return sweep.falling_from(jnp.where(first > 0, first, 1), task)


@stage
def _concluded(
    task: Task, data: Prepared, strengths: Strengths, found: Found, places: PyTree, sweep: Sweep
) -> tuple[Solution, Array]:
    def each(strength: Scalar, found: Found) -> tuple[Solution, ByRow]:
        status = stopped(sweep.wide & (strength == 0), found.status, Status.SINGULAR)
        status = stopped(~((strength >= 0) & (strength < np.inf)), status, Status.INVALID_INPUT)
        found = found._replace(status=status)
        solution, slope = lasso_solution(task, data, task.penalty, strength, found, sweep.options)
        return dataclasses.replace(solution, strengths=strength), slope

    return jax.vmap(each)(strengths, reordered(found, places))
