"""Mehrotra's interior point method for a `Lasso`, ended by an active-set step.

Rows and columns have conditions of one form, so they are stacked: a variable z in an interval,
whose two multipliers differ by d.

    rows      z = u             d = y − A x − M·u
    columns   z = Aᵀu − l2·x    d = x

Arrays with a leading axis of 2 are for the upper end of the interval and then the lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.precision import TINY, Scalar, epsilon, sliver
from ..core.status import RUNNING
from ..linalg.saddle import saddle_solver
from ..problem.task import Vector
from ..runtime.control import select, when
from ..solvers.driver import Options, Run, iterate, stopped
from .conditions import Candidate, Pair, objective_size
from .face import face_step
from .objective import Lasso

_TO_BOUNDARY = 0.995  # the share of the way there that a step may go
_FIRST_GAP = 0.3  # as a share of the objective
_NEAR_POWER = 0.4  # active-set steps are tried once the relative gap is this power of epsilon
_MOST_TRIES = 12
_PROXIMAL_POWER = 0.55  # of epsilon, beside the objective
_SIDES = np.array([[1], [-1]])

Ends = Float[Array, "2 stacked"]


class _Iterate(NamedTuple):
    x: Vector
    z: Float[Array, " stacked"]
    slack: Ends
    multiplier: Ends


class _State(NamedTuple):
    at: _Iterate
    best: Candidate
    tries: Array
    objective: Scalar  # only its size
    optimality: Scalar
    status: Array


def by_barrier(lasso: Lasso, start: Pair, options: Options) -> tuple[Candidate, Run]:
    m, dtype = len(lasso.y), lasso.y.dtype
    ends = jnp.stack([jnp.append(lasso.high, lasso.l1), jnp.append(lasso.low, -lasso.l1)])
    boxed = (ends[0] > ends[1]) & (ends[0] < np.inf)

    def step(state: _State) -> _State:
        at = _advance(lasso, state.at, boxed, state.objective)
        size = objective_size(lasso, at.x, lasso.y - lasso.design.mv(at.x))
        gap = jnp.sum(at.slack * at.multiplier)
        sound = jnp.isfinite(gap + size)
        floor = sliver(dtype) * epsilon(dtype) * state.objective
        near = sound & (gap <= epsilon(dtype) ** _NEAR_POWER * (size + floor))

        def finish() -> Candidate:
            # Of a slack and its multiplier one goes to 0: the one that is falling faster.
            on = boxed[None] & (at.slack / state.at.slack < at.multiplier / state.at.multiplier)
            on &= at.slack < at.slack[::-1]
            u = jnp.where(on[0], ends[0], jnp.where(on[1], ends[1], at.z))[:m]
            found = face_step(lasso, jnp.where((on.any(axis=0) | ~boxed)[m:], at.x, 0), u)
            return select(found.optimality < state.best.optimality, found, state.best)

        best, tries = when(near, finish, state.best), state.tries + near.astype("int32")
        status = stopped(~sound | (tries >= _MOST_TRIES), state.status)
        at, size = select(sound, (at, size), (state.at, state.objective))
        return _State(at, best, tries, size, best.optimality, status)

    size, unknown = objective_size(lasso, start.x, start.r), jnp.array(np.inf, dtype)
    at = _centred(lasso, start, ends, boxed, size)
    first = _State(at, Candidate(start, unknown), jnp.int32(0), size, unknown, jnp.int32(RUNNING))
    state, run = iterate(step, first, options)
    last = Candidate.of(lasso, state.at.x, jnp.clip(state.at.z[:m], lasso.low, lasso.high))
    return select(state.best.optimality < unknown, state.best, last), run


def _centred(
    lasso: Lasso, start: Pair, ends: Ends, boxed: Bool[Array, " stacked"], size: Scalar
) -> _Iterate:
    """The point that has the start's d, at which slack·multiplier is the same everywhere."""
    mu = _FIRST_GAP * size / _count(boxed, size)
    d = jnp.append(start.r - lasso.M * lasso.slope(start.r), start.x)
    half = jnp.where(boxed, (ends[0] - ends[1]) / 2, 1)
    push = abs(d) * half / mu
    nearer = 2 * half / (1 + push + jnp.hypot(1, push))
    slack = jnp.where(_SIDES.astype(d.dtype) * d[None] > 0, nearer[None], (2 * half - nearer)[None])
    z = jnp.where(boxed, ends[0] - slack[0], 0)
    return _Iterate(start.x, z, slack, jnp.where(boxed[None], mu / slack, 0))


def _count(boxed: Array, like: Scalar) -> Scalar:
    return jnp.maximum(2 * jnp.sum(boxed.astype(like.dtype)), 1)


def _advance(lasso: Lasso, at: _Iterate, boxed: Array, size: Scalar) -> _Iterate:
    """One predictor and one corrector, with the same factorisation."""
    (x, z, slack, multiplier), A, m = at, lasso.design, len(lasso.y)
    sides, u, eps = _SIDES.astype(x.dtype), z[:m], epsilon(x.dtype)
    products, d = slack * multiplier, multiplier[0] - multiplier[1]
    mu = jnp.sum(products) / _count(boxed, size)
    rows = lasso.y - A.mv(x) - lasso.M * u - d[:m]
    columns = A.rmv(u) - lasso.l2 * x - z[m:]
    ratio = jnp.sum(multiplier / slack, axis=0)
    give = jnp.where(boxed[m:], 1 / ratio[m:], 0)
    # Proximal terms bound the system's entries, so that rounding cannot hide the small ones. A
    # coefficient with no l1 has no barrier, and gets a term that is as weak as one.
    reach = 1 + jnp.linalg.norm(x)
    proximal = eps**_PROXIMAL_POWER * size
    stiffness = lasso.l2 + jnp.where(boxed[m:], give, mu / reach**2) + proximal / reach**2
    compliance = lasso.M + ratio[:m] + proximal / (u @ u + (size / reach) ** 2)
    compliance = jnp.where(lasso.root > 0, compliance, np.inf)
    solve = saddle_solver(A, 1 / stiffness, 1 / compliance)

    def direction(change: Ends) -> _Iterate:
        """Newton's, for this change in the products."""
        drift = jnp.sum(sides * change / slack, axis=0)
        lag = drift[m:] + d[m:] - x
        dx, du = solve(columns + give * lag, rows - drift[:m])
        dz = jnp.append(du, give * (dx - lag))
        dslack = jnp.where(boxed[None], -sides * dz[None], 0)
        return _Iterate(dx, dz, dslack, (change - multiplier * dslack) / slack)

    def length(move: _Iterate, share: float) -> Scalar:
        rate = jnp.maximum(-move.slack / slack, -move.multiplier / multiplier)
        return share / jnp.max(rate, where=boxed[None], initial=share)

    affine = direction(-products)
    t = length(affine, 1.0)
    left = jnp.sum((slack + t * affine.slack) * (multiplier + t * affine.multiplier))
    centring = (left / (jnp.sum(products) + TINY)) ** 3
    target = centring * mu - products - t * affine.slack * affine.multiplier
    move = direction(jnp.where(boxed[None], target, 0))
    t = length(move, _TO_BOUNDARY)
    return _Iterate(*(old + t * change for old, change in zip(at, move, strict=True)))
