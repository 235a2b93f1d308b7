"""Newton's method in the coefficients and the shape at once, for a smooth penalty alone."""

from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import TINY, Scalar, epsilon
from ..linalg.cholesky import Square, factor, gram_rounding, solve_factored, with_diagonal
from ..linalg.design import Dense, gram_rows
from ..linalg.rows import BLOCK, Cut, over_rows, sum_in_blocks
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates
from ..penalties.taylor import Expansion, Jet, RowJet
from ..penalties.varying import VaryingFamily
from ..problem.problem import Problem
from ..runtime.control import Flag, when
from .driver import Options, iterate, stopped
from .newton import NewtonState, newton_step, unmeasured
from .optimality import Moments, forgiving, shape_residual
from .protocol import Outcome
from .shape_step import Spectrum, shape_step
from .starts import Point

# Damping moves each row's curvature towards ρ′(r)/r, that of reweighted least squares. It starts
# low on tall data, whose shape comes from a sample: it would blur the shape's weak curvature.
_FIRST_DAMPING, _FIRST_DAMPING_IF_LAGGED = 0.1, 0.004
_LEAST_RAISED, _RAISE, _MOST_DAMPING = 1e-4, 3, 4  # after a step that had to be shortened
_FADE, _NEAR = 4, 1e-2  # it falls fourfold a step; and below this residual, as its square
# Within this residual, steps that shrink it no faster than towards a limit are doubled, and again.
_TOWARDS_LIMIT, _MOST_EXTRAPOLATION = 1e-3, 4
# A step is slow if it leaves this share of the residual. A Gram matrix costs as much as one step
# for each so many columns.
_SLOW, _COLUMNS_PER_STEP = 0.3, 7
_ROUNDINGS, _PER_ROOT_ROW = 16, 1 / 8  # in the objective: of its terms, and of their sum


class Hessian(NamedTuple):
    """The costly blocks, as they depart from those of rows that all had the mean derivatives."""

    lower: Square  # the Cholesky factor of the Gram matrix, under curvatures of mean 1
    cross: Float[Array, "n p"]  # between β and θ


class Monitor(Protocol):
    """A pytree that is shown each iterate."""

    def seen(self, theta: Coordinates, penalty: Penalty, objective: Scalar) -> tuple[Self, Flag]:
        """Itself, brought up to date, and whether to abandon the descent."""


M = TypeVar("M", bound=Monitor | None)


class _Memory(NamedTuple):
    damping: Scalar
    extrapolation: Scalar  # below 1 once an extrapolated step has failed
    hessian: Hessian | None  # if it is lagged
    slow_steps: Array  # since it was formed
    blur: Scalar  # times ε, what the rounding of β does to the objective and its gradient in θ
    monitor: Monitor | None


_State = NewtonState[Point, _Memory]
_Found = tuple[Float[Array, " m"], list[Array], Expansion]  # the residuals, the jet, the objective


def primal_newton(
    problem: Problem,
    start: Point,
    options: Options,
    monitor: M,
    *,
    tol: Scalar | None = None,
    lagged: bool = False,
) -> tuple[Outcome, M]:
    """`tol`, which may be traced, overrides the options'.

    On many whitened rows the Hessian is near to a multiple of the identity, and changes little. If
    `lagged`, it starts as that, and is formed anew whenever the slow steps since the last time have
    cost as much as forming it does. If parameters vary it is no such multiple, so it is formed at
    once.
    """
    family, design, dtype = problem.family, problem.design, problem.dtype
    (m, n), p, convex = design.shape, family.size, ops.is_plq(family.template)
    varies, one = isinstance(family, VaryingFamily), jnp.ones((), dtype)

    def evaluate(point: Point) -> tuple[Scalar, _Found]:
        r, jet = problem.residual(point.beta), Jet.at(family, point.theta)
        total = problem.loss_expansion(jet, r).plus(problem.shape_cost(jet))
        return total.value, (r, jet.entries, total)

    def direct(state: _State, found: _Found, length: Scalar) -> _State:
        (beta, theta), (r, entries, total), memory = state.point, found, state.memory
        jet = RowJet(family, entries) if varies else Jet(family, entries)  # type: ignore[arg-type]

        def means(cut: Cut, weight: Array) -> tuple[list[Array], Coordinates]:
            slope, curvature, reweighting = row_derivatives(jet.on(cut).penalty, cut(r))
            rows = curvature, reweighting, *Moments.rows(cut(r), slope, curvature)
            mixed = _mixed(jet, cut(r)) @ weight if lagged and not varies else 0 * theta
            return over_rows([weight * x for x in rows]), mixed

        (curvature, reweighting, *moments), mixed = sum_in_blocks(means, problem.weight, BLOCK)
        descent = design.rmv(problem.weight * ops.slope(jet.penalty, r))
        # Student's t can collapse onto some rows, and then rounding is all that their slopes are.
        sizes, goal = Moments(*moments), options.tolerance(dtype)
        blur = jnp.linalg.norm(beta) * jnp.sqrt(sizes.square)
        optimality = jnp.maximum(
            jnp.max(abs(descent)) / sizes.gradient_size(beta, goal, capped=convex),
            shape_residual(family, theta, total.gradient) / forgiving(one, blur, goal),
        )
        memory = _adapted(memory._replace(blur=blur), length, state.optimality, optimality)
        level = abs(curvature + memory.damping * reweighting) + TINY

        form = lambda shared: _hessian(problem, jet, r, memory.damping, level, shared)
        if memory.hessian is None:
            lower, cross = form(0.0)
        else:
            shared = jnp.outer(centre, mixed)
            due = memory.slow_steps * _COLUMNS_PER_STEP >= n
            hessian = when(due, lambda: form(shared), memory.hessian)
            memory = memory._replace(
                hessian=hessian, slow_steps=jnp.where(due, 0, memory.slow_steps)
            )
            lower, cross = hessian.lower, hessian.cross + shared

        follow = solve_factored(lower, jnp.column_stack([descent, cross])) / level
        dbeta, dtheta, gain = follow[:, 0], state.direction.theta, jnp.zeros((), dtype)
        if p:
            reduced = cross.T @ follow
            spectrum = Spectrum.of(family, theta, total.hessian - reduced[:, 1:])
            gradient, longer = total.gradient - reduced[:, 0], jnp.maximum(memory.extrapolation, 1)
            dtheta, gain, saddle = shape_step(family, theta, gradient, spectrum, 1.0, longer)
            dbeta += jnp.sum(follow[:, 1:] * dtheta[None], axis=1)
            optimality = jnp.maximum(optimality, saddle)
        if memory.monitor is not None:
            monitor, abandon = memory.monitor.seen(theta, jet.penalty, state.objective)
            state = state._replace(status=stopped(abandon, state.status))
            memory = memory._replace(monitor=monitor)
        return state._replace(
            optimality=optimality,
            direction=Point(dbeta, dtheta),
            gain=jnp.maximum(descent @ follow[:, 0] + gain, 0),
            memory=memory,
        )

    def step(state: _State) -> _State:
        roundings = _ROUNDINGS + _PER_ROOT_ROW * m**0.5
        size = abs(state.objective) + (1 if p else 0)
        rounding = epsilon(dtype) * (roundings * size + state.memory.blur)
        return newton_step(evaluate, direct, state, rounding)

    centre = design.rmv(problem.weight)
    hessian = Hessian(jnp.eye(n, dtype=dtype), jnp.zeros((n, p), dtype)) if lagged else None
    damping = jnp.array(_FIRST_DAMPING_IF_LAGGED if lagged and p else _FIRST_DAMPING, dtype)
    memory = _Memory(damping, one, hessian, jnp.int32(n * varies), 0 * one, monitor)
    first = unmeasured(start, memory, problem.status)
    state, run = iterate(step, first, options, tol=tol, measured=False)
    beta, theta = state.point
    slope = ops.slope(family.penalty(theta), problem.residual(beta))
    return Outcome(beta, theta, slope, state.objective, state.optimality, run), state.memory.monitor  # type: ignore[return-value]


def row_derivatives(penalty: Penalty, r: Array) -> tuple[Array, Array, Array]:
    """ρ′, ρ″, and the reweighting term, which raises that to ρ′/r."""
    slope, curvature = ops.slope_and_curvature(penalty, r)
    return slope, curvature, jnp.maximum(abs(slope) / (abs(r) + epsilon(r.dtype)) - curvature, 0)


def _mixed(jet: Jet | RowJet, r: Array) -> Float[Array, "p m"]:
    """The derivatives of ρ′ in θ."""
    if not jet.family.size:
        return jnp.zeros((0, len(r)), r.dtype)
    return jet.jacobian(lambda penalty: ops.slope(penalty, r))


def _adapted(memory: _Memory, length: Scalar, before: Scalar, after: Scalar) -> _Memory:
    """After a step of this length, which took the optimality residual from `before` to `after`."""
    damping, extrapolation, shortened = memory.damping, memory.extrapolation, length < 1
    raised = jnp.minimum(_RAISE * jnp.maximum(damping, _LEAST_RAISED) / length, _MOST_DAMPING)
    damping = jnp.where(shortened, raised, damping)
    ceiling = after * jnp.where(damping > before, 1, jnp.minimum(after / _NEAR, 1))
    # A step of k times Newton's towards a limit shrinks the gradient by about eᵏ.
    steady = (after > 0.5 ** (1 + 2 * extrapolation) * before) & (after < _TOWARDS_LIMIT)
    longer = jnp.where(steady, jnp.minimum(2 * extrapolation, _MOST_EXTRAPOLATION), 1)
    failed = (extrapolation < 1) | (shortened & (extrapolation > 1))
    slow = shortened | (after > _SLOW * before)
    return memory._replace(
        damping=jnp.minimum(damping / _FADE, ceiling),
        extrapolation=jnp.where(failed, 0, longer),
        slow_steps=memory.slow_steps
        if memory.hessian is None
        else memory.slow_steps + slow.astype("int32"),
    )


def _hessian(
    problem: Problem,
    jet: Jet | RowJet,
    r: Array,
    damping: Scalar,
    level: Scalar,
    shared: Array | float,
) -> Hessian:
    _, curvature, reweighting = row_derivatives(jet.penalty, r)
    damped = problem.weight * (curvature + damping * reweighting) / level

    gram = problem.design.gram
    factored = lambda gram: factor(with_diagonal(gram, gram_rounding(gram)))
    if ops.is_plq(jet.penalty):
        lower = factored(gram(damped))
    else:
        lower = factored(gram(damped, signed=True))
        lower = when(jnp.isnan(lower[-1, -1]), lambda: factored(gram(abs(damped))), lower)
    return Hessian(lower, _cross(problem, jet, r) - shared)


def _cross(problem: Problem, jet: Jet | RowJet, r: Array) -> Float[Array, "n p"]:
    design = problem.design
    if not (isinstance(design, Dense) and isinstance(jet, RowJet)):
        return jax.vmap(design.rmv, out_axes=1)(problem.weight[None] * _mixed(jet, r))
    rows = lambda cut, weight: weight[None] * _mixed(jet.on(cut), cut(r))
    piece = lambda cut, weight: cut(design.columns, 1) @ rows(cut, weight).T
    return sum_in_blocks(piece, problem.weight, gram_rows(design.shape[1]))
