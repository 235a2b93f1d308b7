"""A local maximum of the joint likelihood of wide data, if the way to it does not collapse."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..core.control import Flag, repeat
from ..core.precision import Scalar, sliver
from ..core.stages import stage
from ..core.status import Status
from ..model.lasso import Lasso, Prepared
from ..model.problem import shape_cost
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family, family_of
from ..penalties.taylor import Jet
from ..solvers.driver import Options, stopped
from ..solvers.lasso.conditions import Pair
from ..solvers.optimality import shape_residual
from .noise_shape import likeliest_shape
from .working_set import Search, solve_lasso, start_at, tolerance

_INTERPOLATING = 0.8  # coefficients that an l1 has let in, for each row
_PASSES_PER_STEP = 5  # a pass is much cheaper than a step of the solvers that `max_steps` is for


class Descent(NamedTuple):
    lasso: Lasso  # at θ
    search: Search
    theta: Coordinates
    collapsed: Flag
    passes: Array
    going: Flag


def joint_descent(
    data: Prepared, template: Penalty, shape: Penalty, lasso: Lasso, start: Search, options: Options
) -> tuple[Descent, Family]:
    """Alternate between the likeliest shape and the lasso, from the solution at `shape`."""
    first, family, spread = _first(data, template, shape, lasso, start)

    def step(last: Descent) -> Descent:
        moved, pair, one = _reshaped(data, family, last)
        found = solve_lasso(moved.lasso, one, pair, data.status, ops.is_smooth(shape), options)
        return _judged(data, family, moved, found, spread, options)

    return repeat(step, first), family


def _spread(data: Prepared, pair: Pair) -> Scalar:
    return data.form.weight @ jnp.minimum(abs(data.residual(pair.r)), 1)


def _interpolates(data: Prepared, lasso: Lasso, pair: Pair) -> Flag:
    entered = (pair.x != 0) & (lasso.l1 > 0) & (lasso.l2 == 0)
    return jnp.sum(entered.astype(pair.x.dtype)) >= _INTERPOLATING * data.form.rows


@stage
def _first(
    data: Prepared, template: Penalty, shape: Penalty, lasso: Lasso, start: Search
) -> tuple[Descent, Family, Scalar]:
    template, shape = (ops.rescaled(p, 1 / data.form.unit) for p in (template, shape))
    family = family_of(template, lasso.y.dtype)
    collapsed = _interpolates(data, lasso, start.pair) | (start.status != Status.CONVERGED)
    first = Descent(lasso, start, family.coordinates(shape), collapsed, jnp.int32(0), ~collapsed)
    return first, family, _spread(data, start.pair)


@stage
def _reshaped(data: Prepared, family: Family, last: Descent) -> tuple[Descent, Pair, Scalar]:
    """The descent at the likeliest shape, with a start and the strength for its lasso."""
    pair, weight = last.search.pair, data.form.weight
    r = data.residual(pair.r)
    found = likeliest_shape(family, r, weight, last.theta)
    lasso = data.lasso(family.penalty(found.theta), last.lasso.l1, last.lasso.l2)
    # At a kink the slopes are not those of the residuals, so the ones that were found are kept.
    kept = Pair.of(lasso, pair.x, jnp.clip(pair.u, lasso.low, lasso.high))
    pair = start_at(lasso, pair.x) if ops.is_smooth(family.template) else kept
    return last._replace(lasso=lasso, theta=found.theta), pair, jnp.ones((), r.dtype)


@stage
def _judged(
    data: Prepared,
    family: Family,
    moved: Descent,
    found: Search,
    spread: Scalar,
    options: Options,
) -> Descent:
    pair, weight, passes = found.pair, data.form.weight, moved.passes + 1
    r = data.residual(pair.r)
    collapsed = _interpolates(data, moved.lasso, pair) | family.collapsed(moved.theta)
    collapsed |= _spread(data, pair) <= sliver(r.dtype) * spread
    jet = Jet.at(family, moved.theta)
    total = jet.expand(lambda penalty: ops.value(penalty, r) @ weight).plus(shape_cost(jet, None))
    optimality = jnp.maximum(found.optimality, shape_residual(family, moved.theta, total.gradient))
    unfinished = (found.status == Status.CONVERGED) & ~(optimality <= tolerance(options, r.dtype))
    going = unfinished & ~collapsed & (passes < _PASSES_PER_STEP * options.max_steps)
    status = stopped(unfinished, found.status, Status.MAX_STEPS)
    found = found._replace(
        optimality=optimality, status=status, steps=moved.search.steps + found.steps
    )
    return Descent(moved.lasso, found, moved.theta, collapsed, passes, going)
