"""The two ways along a path, each from the strongest regularizer to the weakest."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..autodiff.attach import with_derivatives
from ..core import progress
from ..core.control import Flag, repeat
from ..core.precision import Scalar, convert
from ..core.sequences import scan
from ..core.stages import stage
from ..core.status import RUNNING, Status
from ..core.tracing import at_top_level
from ..model.columns import Prepared, prepare_columns
from ..model.lasso import Lasso, Rows
from ..model.solution import Solution
from ..model.task import Start, Task, Vector
from ..penalties import ops
from ..solvers.driver import Options, stopped
from ..solvers.lasso.conditions import Pair
from ..solvers.protocol import Solver
from ..strategies.continuation import LEG, Found, solve_lasso
from ..strategies.default import Wide, default_solver
from .lasso import concluded, posed, run
from .solve import solve

Carry = TypeVar("Carry")
Strengths = Float[Array, " fits"]

# The default strengths: how many, and the last as a share of the first. Wide data are interpolated
# by the end of theirs. A ridge zeroes nothing, so it starts where each coefficient moves a typical
# residual by a negligible share, and has further to go.
_FITS = 30
_LAST_IF_WIDE, _LAST_IF_TALL, _LAST_IF_SMOOTH = 1e-2, 1e-3, 1e-6
_NEGLIGIBLE = 1e-3
# Ordinary fits bracket the first strength in strides of this factor, and narrow it to that one.
_STRIDE, _NARROW, _MOST_PROBES = 8, 1.01, 30


class Sweep(NamedTuple):
    options: Options
    limited: bool  # whether the user gave `max_steps`
    wide: bool  # of the data before any padding
    fits: int = _FITS  # if the strengths are not given

    def falling_from(self, first: Scalar, task: Task) -> Strengths:
        assert task.restrictions.regularizer is not None
        last = _LAST_IF_WIDE if self.wide else _LAST_IF_TALL
        last = _LAST_IF_SMOOTH if ops.is_smooth(task.restrictions.regularizer) else last
        return first * np.geomspace(1, last, self.fits).astype(first.dtype)

    def along(
        self, step: Callable[[Carry, Scalar], tuple[Carry, PyTree]], carry: Carry, at: Strengths
    ) -> PyTree:
        """`scan`, under a bar if one is wanted."""
        if not self.options.progress:
            return scan(step, carry, at)

        def counted(tick: progress.Tick) -> PyTree:
            def each(carry: Carry, strength: Scalar) -> tuple[Carry, PyTree]:
                carry, found = step(carry, strength)
                tick(1, found.optimality)
                return carry, found

            return scan(each, carry, at)

        return progress.counted(counted, "fit_path", len(at), "fit")


@stage
def _descending(strengths: Strengths) -> tuple[Strengths, Int[Array, " fits"]]:
    """The strengths sorted, with NaN last for any that is not valid, and the place of each."""
    strengths = jnp.where((strengths >= 0) & (strengths < np.inf), strengths, np.nan)
    order = jnp.argsort(-strengths)
    return strengths[order], jnp.argsort(order)


@stage
def _reordered(tree: PyTree, places: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[places], tree)


@stage
def _times(task: Task, strength: Scalar) -> Task:
    assert task.restrictions.regularizer is not None
    regularizer = task.restrictions.regularizer * strength
    task = task.replace(
        restrictions=dataclasses.replace(task.restrictions, regularizer=regularizer)
    )
    return task.astype(strength.dtype)


def by_working_sets(task: Task, strengths: Strengths | None, sweep: Sweep) -> Solution:
    """The path of an elastic net, at a given shape."""
    path, slopes = run(_lasso_path, task, strengths, sweep)
    if at_top_level() or strengths is None:
        return path

    def attached(fit: tuple[Scalar, Solution, Rows]) -> Solution:
        return with_derivatives(_times(task, fit[0]), *fit[1:])

    return dataclasses.replace(
        jax.lax.map(attached, (strengths, path, slopes)), strengths=strengths
    )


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
    legs, places = (_descending if sweep.options.progress else _in_legs)(strengths)
    return _concluded(task, data, strengths, sweep.along(step, null, legs), places, sweep.wide)


@stage
def _in_legs(strengths: Strengths) -> tuple[Array, tuple[Array, Array]]:
    """The strengths sorted, in rows of `LEG`, and the row and the column of each."""
    falling, places = _descending(strengths)
    legs = jnp.pad(falling, (0, -len(falling) % LEG), constant_values=np.nan)
    return legs.reshape(-1, LEG), jnp.divmod(places, LEG)


@stage
def _default_strengths(task: Task, lasso: Lasso, null: Pair, sweep: Sweep) -> Strengths:
    ratio = lambda bound: jnp.max(jnp.where(bound > 0, abs(null.correlation) / bound, 0))
    first = jnp.where(jnp.any(lasso.l1 > 0), ratio(lasso.l1), ratio(_NEGLIGIBLE * lasso.l2))
    return sweep.falling_from(jnp.where(first > 0, first, 1), task)


@stage
def _concluded(
    task: Task, data: Prepared, strengths: Strengths, found: Found, places: PyTree, wide: bool
) -> tuple[Solution, Array]:
    def each(strength: Scalar, found: Found) -> tuple[Solution, Rows]:
        status = stopped(wide & (strength == 0), found.status, Status.SINGULAR)
        status = stopped(~((strength >= 0) & (strength < np.inf)), status, Status.INVALID_INPUT)
        solution, slope = concluded(
            task, data, task.penalty, strength, found._replace(status=status)
        )
        return dataclasses.replace(solution, strengths=strength), slope

    return jax.vmap(each)(strengths, _reordered(found, places))


def by_ordinary_fits(task: Task, strengths: Strengths | None, sweep: Sweep) -> Solution:
    """Each starts from the one before, unless it has a shape to estimate and so several starts."""
    options = sweep.options
    solver = default_solver(task, options.tol, options.max_steps if sweep.limited else None, False)
    solver = solver.ordinary() if isinstance(solver, Wide) else solver
    solver.check(task)
    if strengths is None:
        fixed = task if at_top_level() else jax.lax.stop_gradient(task)
        strengths = _searched_strengths(fixed, solver, sweep)

    def step(start: Start, strength: Scalar) -> tuple[Start, Solution]:
        solution = solve(_times(task, strength), solver, start)
        return start and (solution.coef, None), dataclasses.replace(solution, strengths=strength)

    falling, places = _descending(strengths)
    warm = not ops.missing(task.penalty)
    start: Start = (np.zeros(task.A.shape[1], task.y.dtype), None) if warm else None  # type: ignore[assignment]
    return _reordered(sweep.along(step, start, falling), places)


class _Bracket(NamedTuple):
    weak: Scalar  # the greatest strength that was found not to zero the coefficients
    strong: Scalar  # the least that was found to
    trial: Scalar
    probes: Array
    going: Flag


def _searched_strengths(task: Task, solver: Solver, sweep: Sweep) -> Strengths:
    """The default strengths, whose first is found by bisection."""
    first, negligible = _first_bracket(task, prepare_columns(task))

    def probe(last: _Bracket) -> _Bracket:
        return _narrowed(last, solve(_times(task, last.trial), solver).coef, negligible)

    return _falling(repeat(probe, first), task, sweep)


@stage
def _first_bracket(task: Task, data: Prepared) -> tuple[_Bracket, Vector]:
    """A guess, and how large each coefficient may be and count as zeroed."""
    form, limits = data.form, task.restrictions
    assert limits.regularizer is not None
    costs = jnp.where(data.penalised, limits.costs(form.coef_unit), np.inf)
    guess = form.total_weight / jnp.min(costs)
    guess = jnp.where((guess > 0) & (guess < np.inf), guess, 1)
    share = _NEGLIGIBLE if ops.is_smooth(limits.regularizer) else 0.0
    first = _Bracket(0 * guess, np.inf * guess, guess, jnp.int32(0), data.status == RUNNING)
    return first, jnp.where(data.penalised, share * form.coef_unit, np.inf)


@stage
def _narrowed(last: _Bracket, coef: Vector, negligible: Vector) -> _Bracket:
    zeroed = ~jnp.any(abs(coef) > negligible)
    weak = jnp.where(zeroed, last.weak, last.trial)
    strong = jnp.where(zeroed, last.trial, last.strong)
    trial = jnp.where(strong < np.inf, jnp.sqrt(weak) * jnp.sqrt(strong), weak * _STRIDE)
    going = (strong > _NARROW * weak) & (last.probes < _MOST_PROBES)
    return _Bracket(
        weak, strong, jnp.where(weak > 0, trial, strong / _STRIDE), last.probes + 1, going
    )


@stage
def _falling(found: _Bracket, task: Task, sweep: Sweep) -> Strengths:
    bracketed = (found.weak > 0) & (found.strong < np.inf)
    return sweep.falling_from(jnp.where(bracketed, found.strong, 1), task)
