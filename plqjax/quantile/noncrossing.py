"""Quantile regressions that are in order at every row: one linear program for all the levels.

The interior point method takes it with two terms, the data and the order of neighbouring levels.
Its T₂ is then block tridiagonal, so the work is linear in the number of levels.

On many rows, each level has a working set, and each pair of levels only the constraints that are
nearest to binding. The answer is tested on all the rows. If it fails, the sets are chosen again
about it, and in the end they are made larger.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.precision import Scalar
from ..core.status import Status
from ..linalg.design import Dense
from ..linalg.stacked import Differences, Separate, chain_solver
from ..penalties import Quantile
from ..problem.problem import Problem
from ..problem.terms import Term, inequalities
from ..runtime.control import Flag, repeat, when
from ..runtime.stages import stage
from ..solvers.driver import Options, stopped
from ..solvers.interior_point.method import PrimalDualMethod
from ..solvers.protocol import Outcome
from ..solvers.starts import Point
from ..solvers.working_rows import WorkingRows
from .levels import Levels, set_size

_MOST_ROUNDS, _GROWTH = 8, 6  # with sets of one size, and from each size to the next
_MOST_ENTRIES = 16  # in a level's working set, per row of the data
# For each column, a pair of levels keeps so many constraints and is offered so many more.
_KEPT, _OFFERED = 3, 6
# The constraints' share of the duality gap on the central path. Most of them are idle, and with
# more their barrier would push the levels apart.
_BARRIER_SHARE = 0.1
# An answer that leaves at most so many sets' worth of rows on the wrong side is a better centre
# than the last. Past one set's worth, the sets are enlarged.
_BETTER_CENTRE = 8

Taus = Float[Array, " levels"]


class _Round(NamedTuple):
    levels: Levels  # the last answer, or the last that was near enough to start again from
    binding: Int[Array, "pairs kept"]  # rows
    number: Array
    failed: Flag
    going: Flag


def in_order(problem: Problem, taus: Taus, separate: Levels, options: Options) -> Levels:
    """From the fits at each of the increasing `taus` by itself."""
    if len(taus) == 1:
        return separate
    state = _first_round(problem, separate, options.tolerance(problem.dtype))
    for size in _sizes(problem):
        rounds = lambda state=state, size=size: repeat(
            lambda last: _on_working_sets(problem, taus, last, size, options), _restarted(state)
        )
        state = when(state.failed, rounds, state)
    return when(
        state.failed, lambda: _on_all_rows(problem, taus, state.levels, options), state.levels
    )


def _sizes(problem: Problem) -> list[int]:
    """The first is small, since order seldom moves a fit by much."""
    (m, n), sizes = problem.design.shape, [size // 2] if (size := set_size(problem)) else []
    while sizes and _GROWTH * sizes[-1] <= min(m / 2, _MOST_ENTRIES * m / n):
        sizes.append(_GROWTH * sizes[-1])
    return sizes


def _disorder(problem: Problem, norms: Array, step: Array) -> Float[Array, " m"]:
    """How far each row is out of order for a `step` in β, over its length; −∞ if it cannot be."""
    live = (problem.weight > 0) & (norms > 0)
    return jnp.where(live, -problem.design.mv(step) / norms, -np.inf)


def _worst_disorder(problem: Problem, norms: Array, betas: Array) -> Scalar:
    worst = lambda step: jnp.max(jnp.maximum(_disorder(problem, norms, step), 0) * norms)
    return jnp.max(jax.lax.map(worst, jnp.diff(betas, axis=0)))


def _norms(problem: Problem) -> Float[Array, " m"]:
    assert isinstance(problem.design, Dense)
    return problem.design.row_norms()


@stage
def _first_round(problem: Problem, separate: Levels, tol: float) -> _Round:
    pairs, n = len(separate.betas) - 1, len(problem.origin)
    crossing = _worst_disorder(problem, _norms(problem), separate.betas) > tol
    none = jnp.full((pairs, _KEPT * n), len(problem.y), "int32")
    return _Round(separate, none, jnp.int32(0), crossing, crossing)


@stage
def _restarted(state: _Round) -> _Round:
    return state._replace(number=jnp.int32(0), going=jnp.array(True))


@stage
def _on_all_rows(problem: Problem, taus: Taus, start: Levels, options: Options) -> Levels:
    assert isinstance(problem.design, Dense)
    columns, count = problem.design.columns[None], len(taus)
    centres = jnp.broadcast_to(start.betas.mean(axis=0), start.betas.shape)  # which are in order
    r, weight = problem.residual(centres[0]), problem.weight / count
    data = Term(Separate(columns, count), jnp.tile(r, count), jnp.tile(weight, count))
    live = jnp.tile(problem.weight > 0, count - 1)
    found = _jointly(problem, taus, data, Separate(columns, count - 1), live, centres, options)[0]
    run = found.run._replace(steps=start.run.steps + found.run.steps)
    return Levels(centres + found.beta.reshape(count, -1), found.optimality, run)


@stage
def _on_working_sets(
    problem: Problem, taus: Taus, last: _Round, size: int, options: Options
) -> _Round:
    design, norms, centres = problem.design, _norms(problem), last.levels.betas
    assert isinstance(design, Dense)
    (m, n), count = design.shape, len(taus)
    sets = jax.lax.map(lambda b: WorkingRows.of(problem, problem.residual(b), norms, size), centres)
    rows = _constraints(problem, norms, centres, last.binding, last.number)

    unit = jnp.median(sets.unit)
    weight = sets.weight / jnp.sum(sets.weight)
    data = Term(Separate(sets.design.columns, count), sets.residual.ravel() / unit, weight.ravel())
    ordered = Separate(jnp.moveaxis(design.columns[:, jnp.minimum(rows, m - 1)], 0, 1), count - 1)
    found, slack = _jointly(problem, taus, data, ordered, rows.ravel() < m, centres / unit, options)
    betas = centres + unit * found.beta.reshape(count, n)

    def crossed(level: tuple[WorkingRows, Array, Array]) -> tuple[Scalar, Array]:
        before, after = map(problem.residual, level[1:])
        wrong = level[0].crossed(before, after) & (problem.weight > 0)
        return problem.mean(jnp.where(wrong, abs(after), 0)), jnp.sum(wrong)

    loss, wrong = jax.lax.map(crossed, (sets, centres, betas))
    errors = (
        jnp.max(loss / (unit * jnp.minimum(taus, 1 - taus))),
        _worst_disorder(problem, norms, betas),
    )
    optimality = jnp.maximum(found.optimality, jnp.maximum(*errors))
    failed = ~(found.converged & (optimality <= options.tolerance(problem.dtype)))
    near, better = (found.converged & (jnp.max(wrong) <= k * size) for k in (1, _BETTER_CENTRE))
    status = stopped(failed, found.run.status, Status.MAX_STEPS)
    run = found.run._replace(status=status, steps=last.levels.run.steps + found.run.steps)
    tightest = jnp.argsort(slack.reshape(rows.shape), axis=1)[:, : last.binding.shape[1]]
    return _Round(
        Levels(jnp.where(better, betas, centres), optimality, run),
        jnp.take_along_axis(rows, tightest, axis=1),
        last.number + 1,
        failed,
        failed & near & (last.number + 1 < _MOST_ROUNDS),
    )


def _constraints(
    problem: Problem, norms: Array, betas: Array, kept: Int[Array, "pairs kept"], seed: Array
) -> Int[Array, "pairs rows"]:
    """For each pair of levels: the `kept` rows, and the most out of order in each of some groups.

    Equal rows fall in one group and are listed once, so that copies cannot crowd out the others. A
    place that is not filled holds m.
    """
    m, n = problem.design.shape
    direction = jax.random.normal(jax.random.fold_in(jax.random.key(0), seed), (n,), problem.dtype)
    key, count, index = problem.design.mv(direction), _OFFERED * n, jnp.arange(m, dtype="int32")
    groups = jnp.floor(key % 1 * count).astype("int32")

    def listed(pair: tuple[Array, Array]) -> Array:
        disorder = _disorder(problem, norms, pair[0]).at[pair[1]].set(-np.inf, mode="drop")
        worst = jax.ops.segment_max(disorder, groups, count)
        chosen = jnp.where((disorder == worst[groups]) & (disorder > -np.inf), index, m)
        rows = jnp.concatenate([pair[1], jax.ops.segment_min(chosen, groups, count)])
        keys = key.at[rows].get(mode="fill", fill_value=np.nan)
        repeated = jnp.tril(keys[:, None] == keys[None], -1).any(axis=1)
        return jnp.where(repeated, m, jnp.minimum(rows, m))

    return jax.lax.map(listed, (jnp.diff(betas, axis=0), kept))


def _jointly(
    problem: Problem,
    taus: Taus,
    data: Term,
    ordered: Separate,
    live: Array,
    centres: Array,
    options: Options,
) -> tuple[Outcome, Array]:
    """The move from the `centres` that is best for `data` and keeps the `ordered` rows in order,
    and the slack that it leaves in each of those."""
    one = jnp.ones((), problem.dtype)
    rows = Differences(ordered, jnp.ones(len(live), problem.dtype), -one)
    offset = jnp.where(live, -rows.mv(centres.ravel()), -np.inf)
    order = inequalities(rows, offset, (len(live) / _BARRIER_SHARE) ** 2)
    start = jnp.zeros(centres.size, problem.dtype)
    levels = Quantile(jnp.repeat(taus, len(data.offset) // len(taus)), scale=one)
    joint = problem._replace(terms=(data, order), origin=start).with_penalty(levels)
    tol = options.tolerance(problem.dtype)
    found = PrimalDualMethod(
        joint, Point(start, start[:0]), tol, _block_cholesky, linear=True
    ).solve(options)
    return found, jnp.where(live, -order.residual(found.beta), np.inf)


def _block_cholesky(
    terms: Sequence[Term], curvatures: Sequence[Array], shift: Scalar, accuracy: Scalar
) -> Callable[[Array], Array]:
    own, links = (t.design.grams(d) for t, d in zip(terms, curvatures, strict=True))  # type: ignore[attr-defined]
    return chain_solver(own, links, shift)
