"""The nuclear-norm form, Σρ(Y − L) + λ‖L‖_*, by the alternating direction method of multipliers.

Each step ends with L and a matrix Z that is exactly a subgradient of ‖·‖_* at L. L is optimal when
λZ is also a subgradient of the loss, and that is what is measured.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..penalties import density
from ..penalties.base import Penalty
from ..penalties.prox import derivative
from ..penalties.shape import Coordinates
from ..solvers.driver import Options, Run, iterate
from . import smoothing, tuning
from .dense import Matrix, Scalar, ratio, row_sums, typical
from .problem import Problem, Sizes, pair, sizes

_WAIT = 20
_RELAXATION = 1.6


class State(NamedTuple):
    L: Matrix
    Z: Matrix
    V: Float[Array, "n n"]  # rows are L's right singular vectors
    values: Float[Array, " n"]  # its singular values
    theta: Coordinates
    strength: Scalar  # λ
    size: Sizes
    reach: Scalar  # how far a step moves an entry that has a typical slope
    wait: Int[Array, ""]  # steps left before θ is tuned
    unsettled: Scalar  # the optimality residual in L
    untuned: Scalar  # and in θ
    objective: Scalar  # per entry
    status: Int[Array, ""]

    @property
    def optimality(self) -> Scalar:
        return jnp.maximum(self.unsettled, self.untuned)


def default_strength(problem: Problem, penalty: Penalty) -> Scalar:
    """√(p·I)·(√max(m, n) + q·√min(m, n)).

    p is the share of Y observed, I the density's mean squared slope, and q the probability that it
    gives to residuals where the loss curves. At q = 1 this is the spectral norm of the slopes of
    pure noise, and at q = 0 it is the weight of principal component pursuit.
    """
    short, long = sorted(problem.Y.shape)
    z, weight = density.panels_of(penalty)[0].rule()
    height = penalty.rho(z)
    mass = weight * jnp.exp(height.min() - height)
    curved = jnp.sum(jnp.where(derivative(derivative(penalty.rho))(z) != 0, mass, 0)) / mass.sum()
    slope = jnp.exp(density.log_information(penalty) / 2)
    return slope * jnp.sqrt(problem.count / float(short * long)) * (long**0.5 + curved * short**0.5)


def _shrink(X: Matrix, V: Array, threshold: Scalar) -> tuple[Matrix, Array, Array]:
    """X with its singular values lowered by `threshold`, and that matrix's V and singular values.

    A Gram matrix needs only sums over the rows, but squares the condition number. Turning X by the
    last step's V and scaling its columns first leaves almost none to square.
    """
    V = 1.5 * V - 0.5 * (V @ V.T) @ V  # keeps rounding errors in its orthogonality from adding up
    B = X @ V.T
    gram = B.T @ B
    lengths = jnp.sqrt(jnp.diagonal(gram))
    squares, vectors = jnp.linalg.eigh(ratio(gram, lengths[:, None] * lengths[None]))
    root = jnp.sqrt(jnp.maximum(squares, 0))[:, None] * vectors.T * lengths[None]
    _, values, turn = jnp.linalg.svd(root)
    kept = jnp.maximum(values - threshold, 0)
    V = turn @ V
    return B @ ((turn.T * ratio(kept, values)[None]) @ V), V, kept


def _move(problem: Problem, state: State) -> State:
    penalty, dual = problem.shape.penalty(state.theta), state.strength * state.Z
    gamma = ratio(state.reach, jnp.where(state.size.slope > 0, state.size.slope, state.strength))
    if penalty._is_smooth() and not penalty._is_plq():
        gamma = jnp.minimum(gamma, 1 / smoothing.stiffness(penalty))  # it may not be convex
    R = problem.observed(problem.Y - state.L)
    slopes = problem.observed(smoothing.onto_graph(penalty, R, dual, gamma)[1])
    X = state.L + gamma * (dual + _RELAXATION * (slopes - dual))
    threshold = gamma * state.strength
    L, V, values = _shrink(X, state.V, threshold)
    return state._replace(L=L, Z=(X - L) / threshold, V=V, values=values)


def _measure(problem: Problem, state: State) -> State:
    penalty, dual = problem.shape.penalty(state.theta), state.strength * state.Z
    R = problem.observed(problem.Y - state.L)
    size = sizes(problem, penalty, R, state.size.residual)
    objective, untuned = tuning.assess(problem, R, dual, state.theta, size)
    coarse = size._replace(residual=jnp.maximum(size.mean, 1e-3))
    paired = pair(problem, penalty, R, dual, coarse)
    apart, total = row_sums(abs(paired.dual - dual), jnp.maximum(abs(paired.dual), abs(dual)))
    return state._replace(
        size=size,
        reach=jnp.maximum(coarse.yardstick, 0.8 * state.reach),
        unsettled=jnp.maximum(paired.gap, ratio(apart.sum(), total.sum())),
        untuned=untuned,
        objective=objective + state.strength * state.values.sum() / problem.count,
    )


def run_nuclear(
    problem: Problem, strength: Scalar | None, status: Array, options: Options
) -> tuple[State, Run]:
    """With no `strength`, λ follows the shape as `default_strength` has it."""
    shape, dtype, n = problem.shape, problem.Y.dtype, problem.Y.shape[1]
    tol = options._tolerance(dtype)

    def weigh(theta: Coordinates) -> Scalar:
        return default_strength(problem, shape.penalty(theta)) if strength is None else strength

    def retune(state: State) -> State:
        R = problem.observed(problem.Y - state.L)
        loss = tuning.paired_loss(shape, R, state.strength * state.Z, state.size)
        target = jnp.clip(0.03 * state.unsettled, 0.1 * tol, 1e-2)
        theta = tuning.tune(problem, loss, state.theta, state.size, target)
        size = sizes(problem, shape.penalty(theta), R, state.size.residual)
        return state._replace(theta=theta, strength=weigh(theta), size=size)

    def follow(state: State) -> State:
        theta = tuning.usual(shape, state.size.residual)
        return state._replace(theta=theta, strength=weigh(theta), wait=state.wait - 1)

    def step(state: State) -> State:
        if shape.size:
            lagging = (state.wait == 0) & (state.untuned >= 0.5 * jnp.maximum(state.unsettled, tol))
            lagging &= ~tuning.collapsed(shape, state.size)
            state = jax.lax.cond(lagging, retune, lambda s: s, state)
            state = jax.lax.cond(state.wait > 0, follow, lambda s: s, state)
        return _measure(problem, _move(problem, state))

    R, unknown = problem.observed(problem.Y), jnp.array(np.inf, dtype)
    level = typical(R)
    theta = tuning.usual(shape, level)
    size = sizes(problem, shape.penalty(theta), R, level)
    zeros = jnp.zeros_like(R)
    state = State(
        L=zeros,
        Z=zeros,
        V=jnp.eye(n, dtype=dtype),
        values=jnp.zeros(n, dtype),
        theta=theta,
        strength=weigh(theta),
        size=size,
        reach=size.residual,
        wait=jnp.int32(_WAIT),
        unsettled=unknown,
        untuned=unknown,
        objective=unknown,
        status=status,
    )
    return iterate(step, state, options)
