"""Proximal alternating linearised minimisation over U, V and θ, for smooth penalties.

Each factor takes a gradient step of length 1/Lipschitz. θ takes a proximal step: the loss is
linearised and log n_c is kept exact. No bound on the loss's curvature in θ is known, so that step
backtracks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..penalties.prox import derivative
from ..penalties.shape import Coordinates
from ..precision import epsilon
from ..solvers.driver import Options, Run, iterate
from ..solvers.shape_step import minimise_shape
from . import smoothing, tuning
from .dense import Left, Matrix, Right, Scalar, ratio, typical
from .problem import Problem, factor_imbalance


class State(NamedTuple):
    U: Left
    V: Right
    theta: Coordinates
    pull: Left  # minus the gradient in U
    landed: tuple[Left, Right]  # the factors before momentum was added
    previous: Coordinates  # θ a step ago
    streak: Scalar  # steps since the objective last rose
    weight: Scalar  # of the proximal term in θ
    objective: Scalar  # per entry
    optimality: Scalar
    status: Int[Array, ""]


def _slopes(problem: Problem, theta: Coordinates, R: Matrix) -> Matrix:
    return problem.observed(derivative(problem.shape.penalty(theta)._value)(R))


def _summary(problem: Problem, theta: Coordinates, U: Left, V: Right) -> Array:
    """The means of the loss, of its slope's size and of the misfit."""
    R = problem.residual(U, V)
    loss = problem.shape.penalty(theta)._value(R)
    return problem.means(loss, abs(_slopes(problem, theta, R)), problem.misfit(R))


def _move_factors(problem: Problem, state: State, momentum: Scalar) -> State:
    stiffness = smoothing.stiffness(problem.shape.penalty(state.theta))
    lipschitz = lambda gram: stiffness * jnp.linalg.eigvalsh(gram)[-1]
    U = state.U + ratio(state.pull, lipschitz(state.V @ state.V.T))
    pull = U.T @ _slopes(problem, state.theta, problem.residual(U, state.V))
    V = state.V + ratio(pull, lipschitz(U.T @ U))
    ahead = [new + momentum * (new - old) for new, old in zip((U, V), state.landed, strict=True)]
    return state._replace(U=ahead[0], V=ahead[1], landed=(U, V))


def _move_shape(
    problem: Problem, state: State, momentum: Scalar
) -> tuple[State, Array, Coordinates]:
    """The new state, its `_summary`, and the gradient of the loss at the old θ."""
    shape, theta = problem.shape, state.theta + momentum * (state.theta - state.previous)
    S, s = shape.inequalities()
    theta = jnp.where(jnp.all(S @ theta <= s), theta, state.theta)
    loss = tuning.plain_loss(shape, problem.residual(state.U, state.V))
    value, gradient = tuning.loss_gradient(problem, loss, theta)
    unit = shape.unit(theta)

    def attempt(carry: tuple) -> tuple:
        weight = 2 * carry[0]
        bound = lambda t: gradient @ (t - theta) + weight / 2 * jnp.sum(((t - theta) / unit) ** 2)
        model = lambda t: bound(t) + tuning.log_normalizer(shape, t)
        trial = minimise_shape(shape, model, theta, max_steps=3)
        summary = _summary(problem, trial, state.U, state.V)
        slack = 100 * epsilon(theta.dtype) * (1 + abs(value))
        return weight, trial, summary, summary[0] <= value + bound(trial) + slack

    start = (0.48 * state.weight, theta, jnp.zeros(3, theta.dtype), jnp.array(False))
    searching = lambda c: ~c[3] & (c[0] < 1e30)
    weight, theta, summary, _ = jax.lax.while_loop(searching, attempt, start)
    weight = jnp.clip(weight, 1e-3, 1e29)
    return state._replace(theta=theta, previous=state.theta, weight=weight), summary, gradient


def run_palm(
    problem: Problem, U: Left, V: Right, status: Array, options: Options, accelerate: bool
) -> tuple[State, Run]:
    shape, dtype = problem.shape, U.dtype
    tol = options._tolerance(dtype)

    def untuned(state: State) -> Scalar:
        loss = tuning.plain_loss(shape, problem.residual(state.U, state.V))
        gradient = tuning.loss_gradient(problem, loss, state.theta)[1]
        return tuning.stationarity(problem, state.theta, gradient)

    def step(state: State) -> State:
        started = state.optimality < np.inf
        momentum = int(accelerate) * state.streak / (state.streak + 3)
        state = jax.lax.cond(
            started, lambda s: _move_factors(problem, s, momentum), lambda s: s, state
        )
        if shape.size:
            state, summary, stale = _move_shape(problem, state, momentum)
        else:
            summary = _summary(problem, state.theta, state.U, state.V)
        G = _slopes(problem, state.theta, problem.residual(state.U, state.V))
        exact = summary[2] <= 1
        optimality = jnp.where(exact, 0, factor_imbalance(G, summary[1], state.U, state.V))
        if shape.size:
            # The gradient at the new θ costs a pass, which is spent once it can decide the matter.
            rough = lambda s: tuning.stationarity(problem, s.theta, stale)
            in_theta = jax.lax.cond(optimality <= tol, untuned, rough, state)
            optimality = jnp.maximum(optimality, jnp.where(exact & shape.scales.any(), 0, in_theta))
        objective = summary[0] + tuning.log_normalizer(shape, state.theta)
        streak = jnp.where(started & (objective <= state.objective), state.streak + 1, 0)
        return state._replace(
            pull=G @ state.V.T, streak=streak, objective=objective, optimality=optimality
        )

    theta = tuning.usual(shape, typical(problem.residual(U, V)))
    # Sharing each singular value between the factors conditions the two steps alike.
    share = jnp.sum(U * U, axis=0) ** 0.25
    U, V = ratio(U, share[None]), V * share[:, None]
    zero, unknown = jnp.zeros((), dtype), jnp.array(np.inf, dtype)
    state = State(
        U, V, theta, jnp.zeros_like(U), (U, V), theta, zero, zero + 2, unknown, unknown, status
    )
    return iterate(step, state, options, primed=False)
