"""For a smooth loss: FISTA finds the signs and tails, and an active-set step then finishes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import TINY, ByRow, Scalar
from ..core.status import RUNNING
from ..linalg.rows import over_rows
from ..problem.task import Vector
from ..runtime.control import select
from ..solvers.driver import Options, Run, iterate
from .conditions import Candidate, Pair
from .face import face_step
from .objective import Lasso

# A run of gradient steps ends when no sign or tail has changed for so many, or at the most. It then
# has cost as much as a few factorisations.
_SETTLED, _LONGEST_RUN = 20, 200
_MOST_RUNS = 5  # by now the interior point method would have been as quick
# The estimate of the curvature falls a little each step, and is raised past any that is met.
_DECAY, _MARGIN = 0.98, 1.3


class _Fista(NamedTuple):
    x: Vector
    r: ByRow
    ahead: Vector  # the extrapolated point
    r_ahead: ByRow
    age: Scalar  # of the momentum
    curvature: Scalar


class _State(NamedTuple):
    fista: _Fista
    best: Candidate
    objective: Scalar
    optimality: Scalar
    status: Array


def by_gradients(lasso: Lasso, start: Pair, options: Options) -> tuple[Candidate, Run]:
    """A step is one run of gradient steps and one factorisation."""

    def step(state: _State) -> _State:
        fista = _until_settled(lasso, state.fista)
        u = lasso.slope(fista.r)
        found = face_step(lasso, fista.x, u)
        x, r = found.pair.x, found.pair.r
        here, there = _objective(lasso, fista.x, fista.r), _objective(lasso, x, r)
        fista = select(there < here, _Fista(x, r, x, r, 0 * here, fista.curvature), fista)
        return _State(fista, found, jnp.minimum(here, there), found.optimality, state.status)

    zero = jnp.zeros((), start.x.dtype)
    fista = _Fista(start.x, start.r, start.x, start.r, zero, 1 / lasso.M)
    first = _State(fista, Candidate(start, zero + np.inf), zero, zero + np.inf, jnp.int32(RUNNING))
    limited = dataclasses.replace(options, max_steps=min(options.max_steps, _MOST_RUNS))
    state, run = iterate(step, first, limited)
    # Short of the answer, the point that has descended furthest is the better start for the rest.
    last = Candidate.of(lasso, state.fista.x, lasso.slope(state.fista.r))
    return select(state.optimality <= options.tolerance(zero.dtype), state.best, last), run


def _objective(lasso: Lasso, x: Vector, r: ByRow) -> Scalar:
    u = lasso.slope(r)
    return u @ (r - lasso.M * u / 2) + lasso.cost(x)


def _until_settled(lasso: Lasso, start: _Fista) -> _Fista:
    """Accelerated proximal gradient steps, whose momentum restarts when it points uphill."""
    A, dtype = lasso.design, start.x.dtype
    in_tail = lambda u: (u <= lasso.low) | (u >= lasso.high)

    def step(carry: tuple[_Fista, Array, Array]) -> tuple[_Fista, Array, Array]:
        last, quiet, count = carry
        u_ahead = lasso.slope(last.r_ahead)
        pushed = last.curvature * last.ahead + A.rmv(u_ahead)
        x = (pushed - jnp.clip(pushed, -lasso.l1, lasso.l1)) / (last.curvature + lasso.l2)
        r = lasso.y - A.mv(x)
        u, move = lasso.slope(r), x - last.ahead
        flipped = (jnp.sign(x) != jnp.sign(last.x)).astype(dtype)
        square, downhill, signs = over_rows([move**2, move * (x - last.x), flipped])
        crossed = (in_tail(u) != in_tail(lasso.slope(last.r))).astype(dtype)
        work, tails = over_rows([(u - u_ahead) * (r - last.r_ahead), crossed])

        met = work / (square + TINY)
        kept, age = met <= last.curvature, jnp.where(downhill < 0, 0, last.age + 1)
        momentum = age / (age + 3)
        ahead, r_ahead = x + momentum * (x - last.x), r + momentum * (r - last.r)
        taken = _Fista(x, r, ahead, r_ahead, age, _DECAY * last.curvature)
        new = select(kept, taken, last._replace(curvature=_MARGIN * met))
        return new, jnp.where(signs + tails > 0, 0, quiet + 1), count + 1

    going = lambda carry: (carry[1] < _SETTLED) & (carry[2] < _LONGEST_RUN)
    return jax.lax.while_loop(going, step, (start, jnp.int32(0), jnp.int32(0)))[0]
