"""The nuclear-norm form, Σρ(Y − L) + λ‖L‖_*, by the alternating direction method of multipliers.

Each step ends with L and a matrix Z that is exactly a subgradient of ‖·‖_* at L. L is optimal when
λZ is also a subgradient of the loss, and that is what is measured.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.precision import Scalar
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates
from ..penalties.density import Integrator
from ..solvers.driver import Options, iterate
from . import smoothing, tuning
from .dense import Matrix, ratio, totals, typical_entry
from .observed import Ending, ObservedMatrix, Sizes, pair, residual_sizes

_WAIT = 20  # steps before θ is first tuned
_RELAXATION = 1.6  # the customary over-relaxation
# The steps' reach follows the residuals' mean size down to a floor, by at most a share a step.
_LEAST_REACH, _SLOWEST_FALL = 1e-3, 0.8


class Splitting(NamedTuple):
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


def default_strength(problem: ObservedMatrix, penalty: Penalty) -> Scalar:
    """√(p·I)·(√max(m, n) + q·√min(m, n)).

    p is the share of Y observed, I the density's mean squared slope, and q the probability that it
    gives to residuals where the loss curves. At q = 1 this is the spectral norm of the slopes of
    pure noise, and at q = 0 it is the weight of principal component pursuit.
    """
    short, long = sorted(problem.Y.shape)
    integrator = Integrator.of(penalty)
    rule = integrator.layout.rule()
    mass, squares = integrator.integrands(penalty, rule)
    curvature = ops.derivative(ops.derivative(penalty.rho))
    curved = jnp.sum(jnp.where(curvature(rule[0]) != 0, mass, 0)) / mass.sum()
    slope = jnp.exp(integrator.log_information(penalty, mass.sum(), squares.sum()) / 2)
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


def _move(problem: ObservedMatrix, state: Splitting) -> Splitting:
    penalty, dual = problem.family.penalty(state.theta), state.strength * state.Z
    gamma = ratio(state.reach, jnp.where(state.size.slope > 0, state.size.slope, state.strength))
    if ops.is_smooth(penalty) and not ops.is_plq(penalty):
        gamma = jnp.minimum(gamma, 1 / smoothing.stiffness(penalty))  # it may not be convex
    R = problem.observed(problem.Y - state.L)
    slopes = problem.observed(smoothing.onto_graph(penalty, R, dual, gamma)[1])
    X = state.L + gamma * (dual + _RELAXATION * (slopes - dual))
    threshold = gamma * state.strength
    L, V, values = _shrink(X, state.V, threshold)
    return state._replace(L=L, Z=(X - L) / threshold, V=V, values=values)


def _measure(problem: ObservedMatrix, state: Splitting) -> Splitting:
    penalty, dual = problem.family.penalty(state.theta), state.strength * state.Z
    R = problem.observed(problem.Y - state.L)
    size = residual_sizes(problem, lambda: R, penalty, state.size.residual)
    objective, untuned = tuning.assess(problem, R, dual, state.theta, size)
    coarse = size._replace(residual=jnp.maximum(size.mean, _LEAST_REACH))
    paired = pair(problem, R, penalty, dual, coarse)
    apart, total = totals([abs(paired.dual - dual), jnp.maximum(abs(paired.dual), abs(dual))])
    return state._replace(
        size=size,
        reach=jnp.maximum(coarse.yardstick, _SLOWEST_FALL * state.reach),
        unsettled=jnp.maximum(paired.gap, ratio(apart, total)),
        untuned=untuned,
        objective=objective + state.strength * state.values.sum() / problem.count,
    )


def run_nuclear(
    problem: ObservedMatrix, strength: Scalar | None, status: Array, options: Options
) -> tuple[Splitting, Ending]:
    """With no `strength`, λ follows the shape as `default_strength` has it."""
    family, dtype, n = problem.family, problem.Y.dtype, problem.Y.shape[1]
    tol = options.tolerance(dtype)

    def weigh(theta: Coordinates) -> Scalar:
        return default_strength(problem, family.penalty(theta)) if strength is None else strength

    def retune(state: Splitting) -> Splitting:
        R = problem.observed(problem.Y - state.L)
        dual = state.strength * state.Z
        theta = tuning.tune(problem, R, dual, state.theta, state.size, state.unsettled, tol)
        size = residual_sizes(problem, lambda: R, family.penalty(theta), state.size.residual)
        return state._replace(theta=theta, strength=weigh(theta), size=size)

    def follow(state: Splitting) -> Splitting:
        theta = tuning.usual(family, state.size.residual)
        return state._replace(theta=theta, strength=weigh(theta), wait=state.wait - 1)

    def step(state: Splitting) -> Splitting:
        if family.size:
            due = tuning.is_due(family, state.size, state.untuned, state.unsettled, tol)
            state = jax.lax.cond(due & (state.wait == 0), retune, lambda s: s, state)
            state = jax.lax.cond(state.wait > 0, follow, lambda s: s, state)
        return _measure(problem, _move(problem, state))

    R, unknown = problem.observed(problem.Y), jnp.array(np.inf, dtype)
    level = typical_entry(R)
    theta = tuning.usual(family, level)
    size = residual_sizes(problem, lambda: R, family.penalty(theta), level)
    zeros = jnp.zeros_like(R)
    state = Splitting(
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
    state, run = iterate(step, state, options)
    return state, Ending(state.theta, state.objective, state.optimality, run)
