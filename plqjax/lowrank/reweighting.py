"""The default method for the factored model: reweighted least squares with a dual estimate.

Plain reweighting gives an entry the weight ρ′(r)/r. Near a kink it crawls, and if the factors take
turns it jams short of a stationary point. Here both move together, and the weight is
ρ″(r) + (ρ′(r) − Λ)/r, where Λ is the slope that the last step predicted. That is about the plain
weight at Λ = 0, and becomes Newton's as the predictions come true. Kinks are rounded off over a
width that shrinks as the fit settles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.precision import Scalar, epsilon
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates
from ..runtime.control import select
from ..solvers.driver import Options, iterate
from ..solvers.line_search import backtrack
from . import smoothing, tuning
from .dense import Left, Matrix, Right, larger, principal, product, ratio, typical_entry
from .direction import Direction, newton_direction
from .observed import (
    Ending,
    ObservedMatrix,
    Sizes,
    factor_imbalance,
    imbalance,
    pair,
    residual_sizes,
)

# The rounding's first width, over a typical residual; its factor; and its last, over `tol` of one.
_FIRST_WIDTH, _NARROWING, _FINEST_WIDTH = 0.3, 0.2, 0.01
# It narrows once a step promises less than this share of what it costs, or near the end, this one.
_PATIENCE, _PATIENCE_AT_END = 0.3, 1e-5
_ROUGH = 0.03  # θ waits while steps promise more than this
_LONGEST_WAIT = 12  # steps
_DAMPING = 0.3  # the first; its factor after a full step; and its least, over the relative width
# The direction's accuracy is this many times the optimality residual, in a range.
_ACCURACY, _FINEST_ACCURACY, _ROUGHEST_ACCURACY = 200, 0.003, 0.02
_SHORT_STEP, _MOST_TRIALS = 0.2, 11  # a row's shorter step; halvings of the step in V
_HUGE = 1e3  # a residual this many times a change in it would round that change off
_ROUNDINGS = 4  # in a residual, and in its loss


class Reweighted(NamedTuple):
    U: Left
    V: Right
    theta: Coordinates
    dual: Matrix
    size: Sizes
    width: Scalar  # of the rounding at kinks
    damping: Scalar  # the share of the plain weight that is added to Newton's
    wait: Int[Array, ""]  # the most steps left before θ is tuned
    promise: Scalar  # the last step's predicted gain, over the size of the loss
    unsettled: Scalar  # the optimality residual in the factors
    untuned: Scalar  # and in θ
    objective: Scalar  # per entry
    status: Int[Array, ""]

    @property
    def optimality(self) -> Scalar:
        return jnp.maximum(self.unsettled, self.untuned)


def _weights(penalty: Penalty, state: Reweighted, R: Matrix) -> Matrix:
    width = state.width
    slope = lambda r: smoothing.rounded_slope(penalty, r, width)
    G, curvature = jax.jvp(slope, (R,), (jnp.ones_like(R),))
    first, *others = smoothing.corners(penalty) * penalty.scale
    offset = R - first
    for corner in others:
        offset = jnp.where(abs(R - corner) < abs(offset), R - corner, offset)
    near = 1 / smoothing.hypot(offset, width)
    newton = larger(curvature + (G - state.dual) * (offset * near) * near, curvature / 2)
    plain = larger(abs(G), state.size.slope) * near
    return larger(newton, 0) + state.damping * larger(plain - newton, 0)


def _search(
    problem: ObservedMatrix, penalty: Penalty, state: Reweighted, way: Direction, G: Matrix
) -> tuple[Left, Right, Scalar]:
    """Backtrack along dV, each row taking the better of two lengths for its own part of the step.

    A row's loss may be flat, so that it overshoots, and that must not hold back the rest. Returns
    the new factors and the length along dV.
    """
    U, V, size = state.U, state.V, state.size
    loss = lambda r: smoothing.rounded(penalty, r, state.width)
    slack = _ROUNDINGS * epsilon(U.dtype) * size.slope * size.residual * V.shape[1]

    def rise(dU: Left, length: Scalar, tag: Scalar) -> Float[Array, " m"]:
        here, R = problem.afresh(U, V, tag)
        change = product(U, length * way.dV) + product(dU, V + length * way.dV)
        # Against a huge residual a small change is lost to rounding, so the slope stands in.
        huge = abs(R - change) > _HUGE * (1 + abs(change))
        entries = jnp.where(huge, -(G * change), loss(R - change) - loss(R))
        return here.observed(entries) @ jnp.ones_like(V[0])

    def trial(length: Scalar) -> tuple[Array, Scalar, float]:
        steps = jnp.stack([jnp.ones_like(length), _SHORT_STEP * length])
        rises = jnp.stack(
            [
                rise(length * way.following + step * way.own, length, step * length)
                for step in steps
            ],
            axis=1,
        )
        rises = jnp.where(jnp.isnan(rises), np.inf, rises)
        least = rises.min(axis=1, keepdims=True)
        return jnp.where(rises <= least + slack, steps[None], 0).max(axis=1), jnp.mean(least), 0.0

    taken, length = backtrack(trial, U.dtype, slack, shortest_retry=0.5, most_trials=_MOST_TRIALS)
    moved = U + length * way.following + taken[:, None] * way.own, V + length * way.dV
    return *select(length > 0, moved, (U, V)), length


def _move(problem: ObservedMatrix, state: Reweighted, move_V: bool) -> Reweighted:
    penalty, size = problem.family.penalty(state.theta), state.size
    here, R = problem.afresh(state.U, state.V, 0)
    G = here.observed(smoothing.rounded_slope(penalty, R, state.width))
    here, R = problem.afresh(state.U, state.V, 1)
    W = here.observed(_weights(penalty, state, R))
    accuracy = jnp.clip(_ACCURACY * state.unsettled, _FINEST_ACCURACY, _ROUGHEST_ACCURACY)
    way = newton_direction(G, W, state.dual, state.U, state.V, size.residual, accuracy, move_V)
    dual = G - W * (product(way.own + way.following, state.V) + product(state.U, way.dV))
    U, V, length = _search(problem, penalty, state, way, G)
    if move_V:
        U, V = principal(U, V)
    damping = state.damping * jnp.where(length == 1, _DAMPING, 2 / length)
    return state._replace(
        U=U,
        V=V,
        dual=jnp.clip(dual, *smoothing.slope_range(penalty)),
        damping=jnp.clip(damping, _DAMPING * state.width / size.residual, 1),
        promise=ratio(way.gain / problem.count, size.slope * size.residual),
    )


def _measure(problem: ObservedMatrix, state: Reweighted, tol: float, move_V: bool) -> Reweighted:
    """Test optimality, and narrow the rounding if it is what keeps the test from passing."""
    family, U, V = problem.family, state.U, state.V
    penalty = family.penalty(state.theta)
    size = residual_sizes(problem, lambda: problem.residual(U, V), penalty, state.size.residual)
    objective, untuned = tuning.assess(*problem.afresh(U, V, 0), state.dual, state.theta, size)
    paired = pair(*problem.afresh(U, V, 1), penalty, state.dual, size)
    if move_V:
        unbalanced = factor_imbalance(paired.dual, paired.slope, U, V)
    else:
        unbalanced = imbalance(paired.dual @ V.T, V.shape[1], paired.slope)
    # Narrowing unsettles the dual. So it waits for the rounded problem to be nearly solved, longer
    # while the dual is off by more than the width, and near the end until nothing else would help.
    ready = jnp.minimum(ratio(_PATIENCE * state.width, unbalanced * size.residual), 1) ** 4
    patience = jnp.where(paired.gap > tol / 2, _PATIENCE, _PATIENCE_AT_END)
    patience *= jnp.where(unbalanced > 0, ready, 1)
    narrow = state.promise <= patience * paired.gap
    finest = jnp.maximum(_FINEST_WIDTH * tol * size.residual, _ROUNDINGS * epsilon(U.dtype))
    return state._replace(
        size=size,
        width=jnp.maximum(jnp.where(narrow, _NARROWING, 1) * state.width, finest),
        unsettled=jnp.where(size.lossless, 0, jnp.maximum(paired.gap, unbalanced)),
        untuned=untuned,
        objective=objective,
    )


def _reshape(problem: ObservedMatrix, state: Reweighted, tol: float) -> Reweighted:
    """Hold the usual shape while the factors are rough, and then tune it whenever it lags them."""
    family, before = problem.family, problem.family.penalty(state.theta)

    def retune() -> Reweighted:
        R = problem.residual(state.U, state.V)
        theta = tuning.tune(problem, R, state.dual, state.theta, state.size, state.unsettled, tol)
        after = family.penalty(theta)
        (slope,) = problem.means(abs(ops.slope(after, R)))
        # Residuals that sat on a kink must still feel it after it has moved.
        shift = smoothing.corners(after) * after.scale - smoothing.corners(before) * before.scale
        return state._replace(
            theta=theta,
            dual=jnp.clip(
                state.dual * ratio(slope, state.size.slope), *smoothing.slope_range(after)
            ),
            size=state.size._replace(slope=slope),
            width=jnp.maximum(state.width, jnp.max(abs(shift))),
        )

    wait = jnp.where(state.promise < _ROUGH, 0, jnp.maximum(state.wait - 1, 0))
    due = (wait == 0) & tuning.is_due(family, state.size, state.untuned, state.unsettled, tol)
    state = jax.lax.cond(due, retune, lambda: state)
    theta = jnp.where(wait > 0, tuning.usual(family, state.size.residual), state.theta)
    return state._replace(theta=theta, wait=wait)


def run_reweighting(
    problem: ObservedMatrix, U: Left, V: Right, status: Array, options: Options, move_V: bool = True
) -> tuple[Left, Right, Ending]:
    family, dtype = problem.family, U.dtype
    tol = options.tolerance(dtype)

    def step(state: Reweighted) -> Reweighted:
        started = state.unsettled < np.inf
        if family.size:
            state = _reshape(problem, state, tol)
        state = jax.lax.cond(started, lambda: _move(problem, state, move_V), lambda: state)
        return _measure(problem, state, tol, move_V)

    R, unknown = problem.residual(U, V), jnp.array(np.inf, dtype)
    level = typical_entry(R)
    theta = tuning.usual(family, level)
    size = residual_sizes(problem, lambda: R, family.penalty(theta), level)
    state = Reweighted(
        U=U,
        V=V,
        theta=theta,
        dual=jnp.zeros_like(R),
        size=size,
        width=_FIRST_WIDTH * size.residual,
        damping=jnp.array(_DAMPING, dtype),
        wait=jnp.int32(_LONGEST_WAIT),
        promise=unknown,
        unsettled=unknown,
        untuned=unknown,
        objective=unknown,
        status=status,
    )
    state, run = iterate(step, state, options, measured=False)
    return state.U, state.V, Ending(state.theta, state.objective, state.optimality, run)
