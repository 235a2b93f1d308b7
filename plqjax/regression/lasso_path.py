"""A path on working sets."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..autodiff.attach import with_derivatives
from ..core.precision import Scalar, convert
from ..core.stages import stage
from ..core.status import Status
from ..core.tracing import at_top_level
from ..model.columns import Prepared, prepare_columns
from ..model.lasso import Lasso, Rows
from ..model.solution import Solution
from ..model.task import Task
from ..penalties import ops
from ..solvers.driver import stopped
from ..solvers.lasso.conditions import Pair
from ..strategies.continuation import LEG, Found, solve_lasso
from .lasso import concluded, posed, run
from .sweep import NEGLIGIBLE, Strengths, Sweep, descending, reordered, times


def by_working_sets(task: Task, strengths: Strengths | None, sweep: Sweep) -> Solution:
    """The path of an elastic net, at a given shape."""
    path, slopes = run(_lasso_path, task, strengths, sweep)
    if at_top_level() or strengths is None:
        return path

    def attached(fit: tuple[Scalar, Solution, Rows]) -> Solution:
        return with_derivatives(times(task, fit[0]), *fit[1:])

    path = jax.lax.map(attached, (strengths, path, slopes))
    return dataclasses.replace(path, strengths=strengths)


def _lasso_path(task: Task, strengths: Strengths | None, sweep: Sweep) -> tuple[Solution, Array]:
    data, options = prepare_columns(task), dataclasses.replace(sweep.options, progress=False)
    lasso, origin = posed(data, task.penalty, task.restrictions, None)

    def step(pair: Pair, strengths: Array) -> tuple[Pair, Found]:
        leg = solve_lasso(lasso, strengths, pair, data.status, ops.is_smooth(task.penalty), options)
        return leg.search.pair, leg.found if strengths.ndim else Found.of(leg.search)

    null = step(origin, convert(np.inf, task.y.dtype))[0]
    if strengths is None:
        strengths = _default_strengths(task, lasso, null, sweep)
    # A bar moves only between calls, so with one each strength has its own.
    legs, places = (descending if sweep.options.progress else _in_legs)(strengths)
    return _concluded(task, data, strengths, sweep.along(step, null, legs), places, sweep.wide)


@stage
def _in_legs(strengths: Strengths) -> tuple[Array, tuple[Array, Array]]:
    """The strengths sorted, in rows of `LEG`, and the row and the column of each."""
    falling, places = descending(strengths)
    legs = jnp.pad(falling, (0, -len(falling) % LEG), constant_values=np.nan)
    return legs.reshape(-1, LEG), jnp.divmod(places, LEG)


@stage
def _default_strengths(task: Task, lasso: Lasso, null: Pair, sweep: Sweep) -> Strengths:
    ratio = lambda bound: jnp.max(jnp.where(bound > 0, abs(null.correlation) / bound, 0))
    first = jnp.where(jnp.any(lasso.l1 > 0), ratio(lasso.l1), ratio(NEGLIGIBLE * lasso.l2))
    return sweep.falling_from(jnp.where(first > 0, first, 1), task)


@stage
def _concluded(
    task: Task, data: Prepared, strengths: Strengths, found: Found, places: PyTree, wide: bool
) -> tuple[Solution, Array]:
    def each(strength: Scalar, found: Found) -> tuple[Solution, Rows]:
        status = stopped(wide & (strength == 0), found.status, Status.SINGULAR)
        status = stopped(~((strength >= 0) & (strength < np.inf)), status, Status.INVALID_INPUT)
        found = found._replace(status=status)
        solution, slope = concluded(task, data, task.penalty, strength, found)
        return dataclasses.replace(solution, strengths=strength), slope

    return jax.vmap(each)(strengths, reordered(found, places))
