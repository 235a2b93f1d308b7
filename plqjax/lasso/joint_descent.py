"""A local maximum of the joint likelihood of wide data, if the way to it does not collapse."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import Scalar, convert, default_tolerance, sliver
from ..core.status import Status
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family, family_of
from ..runtime.control import Flag, repeat, select
from ..runtime.stages import stage
from ..solvers.driver import Options, stopped
from ..solvers.optimality import shape_residual
from .columns import Prepared
from .conditions import Pair
from .continuation import solve_lasso, start_at
from .noise_shape import likeliest_shape, likelihood
from .objective import Lasso
from .working_columns import Search

_INTERPOLATING = 0.8  # coefficients that a lasso has let in, for each row
_PASSES_PER_STEP = 5  # a pass is much cheaper than a step of the solvers that `max_steps` is for


class Descent(NamedTuple):
    lasso: Lasso  # at θ
    search: Search
    theta: Coordinates
    objective: Scalar
    collapsed: Flag
    passes: Array
    going: Flag


class _Starts(NamedTuple):
    next: Descent
    best: Descent
    number: Array
    going: Flag


def joint_descent(
    data: Prepared, template: Penalty, shape: Penalty, lasso: Lasso, start: Search, options: Options
) -> tuple[Descent, Family]:
    """Alternate between the likeliest shape and the lasso, from the solution at `shape`.

    Unless that collapses, the family's usual shapes are tried as well, and the lowest wins.
    """
    first, family = _first(data, template, shape, lasso, start)
    one, smooth = convert(1, lasso.y.dtype), ops.is_smooth(shape)

    def alternate(last: Descent) -> Descent:
        moved = _reshaped(data, family, last)
        segment = solve_lasso(moved.lasso, one, moved.search.pair, data.status, smooth, options)
        return _judged(data, family, moved, segment.search, start.pair, options)

    def attempt(starts: _Starts) -> _Starts:
        return _compared(family, starts, repeat(alternate, starts.next))

    return repeat(attempt, first).best, family


def _interpolates(data: Prepared, lasso: Lasso, pair: Pair) -> Flag:
    entered = (pair.x != 0) & (lasso.l1 > 0) & (lasso.l2 == 0)
    return jnp.sum(entered.astype(pair.x.dtype)) >= _INTERPOLATING * data.form.rows


@stage
def _first(
    data: Prepared, template: Penalty, shape: Penalty, lasso: Lasso, start: Search
) -> tuple[_Starts, Family]:
    template, shape = (ops.rescaled(p, 1 / data.form.unit) for p in (template, shape))
    family, zero = family_of(template, lasso.y.dtype), jnp.int32(0)
    collapsed = _interpolates(data, lasso, start.pair) | (start.status != Status.CONVERGED)
    unknown = jnp.full_like(lasso.M, np.inf)
    first = Descent(lasso, start, family.coordinates(shape), unknown, collapsed, zero, ~collapsed)
    return _Starts(first, first, zero, ~collapsed), family


@stage
def _compared(family: Family, starts: _Starts, found: Descent) -> _Starts:
    shapes, number = family.starts(), starts.number
    lower = found.objective < starts.best.objective - default_tolerance(family.dtype)
    wins = (number == 0) | (lower & ~found.collapsed & (found.search.status == Status.CONVERGED))
    best = select(wins, found, starts.best)
    theta = jnp.where(family.scales > 0, starts.next.theta, shapes.at[number].get(mode="clip"))
    going = ~best.collapsed & (number < (len(shapes) if family.size > 1 else 0))
    return _Starts(starts.next._replace(theta=theta), best, number + 1, going)


@stage
def _reshaped(data: Prepared, family: Family, last: Descent) -> Descent:
    """The descent at the likeliest shape for its residuals."""
    pair = last.search.pair
    theta = likeliest_shape(family, data.residual(pair.r), data.form.weight, last.theta).theta
    lasso = data.lasso(family.penalty(theta), last.lasso.l1, last.lasso.l2)
    if ops.is_smooth(family.template):
        pair = start_at(lasso, pair.x)
    else:  # at a kink the residuals do not tell the slopes, so those that were found are kept
        pair = Pair.of(lasso, pair.x, jnp.clip(pair.u, lasso.low, lasso.high))
    return last._replace(lasso=lasso, search=last.search._replace(pair=pair), theta=theta)


@stage
def _judged(
    data: Prepared, family: Family, moved: Descent, found: Search, start: Pair, options: Options
) -> Descent:
    pair, weight, passes = found.pair, data.form.weight, moved.passes + 1
    spread = lambda pair: weight @ jnp.minimum(abs(data.residual(pair.r)), 1)
    collapsed = _interpolates(data, moved.lasso, pair) | family.collapsed(moved.theta)
    collapsed |= spread(pair) <= sliver(family.dtype) * spread(start)
    collapsed |= found.status == Status.STALLED  # the loss has grown too sharp to solve with

    value, gradient, _ = likelihood(family, data.residual(pair.r), weight, moved.theta)
    optimality = jnp.maximum(found.optimality, shape_residual(family, moved.theta, gradient))
    unfinished = (found.status == Status.CONVERGED) & ~(
        optimality <= options.attainable_tolerance(family.dtype)
    )
    going = unfinished & ~collapsed & (passes < _PASSES_PER_STEP * options.max_steps)
    found = found._replace(
        optimality=optimality,
        status=stopped(unfinished, found.status, Status.MAX_STEPS),
        steps=moved.search.steps + found.steps,
    )
    objective = value + moved.lasso.cost(pair.x)
    return Descent(moved.lasso, found, moved.theta, objective, collapsed, passes, going)
