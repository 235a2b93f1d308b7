"""A safeguarded Newton step in the shape θ, for every solver."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..penalties.shape import Coordinates, Shape
from ..precision import default_tolerance, epsilon

# The share of the way to a face of the domain that a step may cover: log n_c may be infinite there.
_TO_FACE = 0.995


class ShapeStep(NamedTuple):
    change: Coordinates
    gain: Float[Array, ""]  # the decrease that the gradient predicts
    curvature: Float[Array, ""]  # the least eigenvalue along the domain's active faces


def shape_step(
    shape: Shape,
    theta: Coordinates,
    gradient: Coordinates,
    hessian: Float[Array, "p p"],
    radius: Array | float = 1.0,
    haste: Array | float = 1.0,
) -> ShapeStep:
    """Minimise a convexified quadratic model (per unit of weight) over the domain.

    Eigenvalues are replaced by their magnitudes, so the step goes downhill and away from saddles,
    and raised until the step along each eigenvector is at most `radius`. Towards a limit the
    objective flattens exponentially and Newton's steps stay the same length; `haste` lengthens the
    step along such flat directions.
    """
    dtype = theta.dtype
    unit = shape.unit(theta)
    gradient, hessian = gradient * unit, hessian * unit[:, None] * unit[None]
    values, vectors = jnp.linalg.eigh(hessian)
    along = abs(gradient @ vectors)
    stiffness = jnp.maximum(abs(values), along / radius)
    stiffness = jnp.where(stiffness < 0.02, stiffness / haste, stiffness)
    stiffness = jnp.maximum(stiffness, 30 * epsilon(dtype) * (1 + jnp.max(abs(values))))
    S, s = shape.inequalities()
    room = _TO_FACE * jnp.maximum(s - S @ theta, 0)
    model = (vectors * stiffness[None]) @ vectors.T
    change, blocked = _active_set(model, gradient, S * unit[None], room)
    return ShapeStep(change * unit, -gradient @ change, jnp.where(blocked, 0, values[0]))


def shape_residual(shape: Shape, theta: Coordinates, gradient: Coordinates) -> Float[Array, ""]:
    """The length of a projected gradient step: 0 exactly where θ is stationary in its domain."""
    if not shape.size:
        return jnp.zeros((), theta.dtype)
    unit = shape.unit(theta)
    S, s = shape.inequalities()
    identity = jnp.eye(shape.size, dtype=theta.dtype)
    change, _ = _active_set(
        identity, gradient * unit, S * unit[None], jnp.maximum(s - S @ theta, 0)
    )
    return jnp.max(abs(change))


def taylor(f: Callable[[Coordinates], Array], theta: Coordinates) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of `f`, in forward mode because θ is short."""
    if not len(theta):
        return f(theta), theta, jnp.zeros((0, 0), theta.dtype)

    def first(theta: Coordinates) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda t: (f(t),) * 2, has_aux=True)(theta)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(theta)
    return value, gradient, hessian


def minimise_shape(
    shape: Shape,
    f: Callable[[Coordinates], Array],
    theta: Coordinates,
    max_steps: int = 30,
    tol: Array | float | None = None,
) -> Coordinates:
    """Descend on `f`, an objective per unit of weight, by Newton steps within the domain.

    A step that fails is retried with a quarter of the length, and counts towards `max_steps`.
    """
    if not shape.size:
        return theta
    dtype = theta.dtype
    tol = 0.1 * default_tolerance(dtype) if tol is None else tol

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        theta, change, best, _, count = carry
        value, gradient, hessian = taylor(f, theta + change)
        better = value <= best + 8 * epsilon(dtype) * (1 + abs(best))
        theta = jnp.where(better, theta + change, theta)
        onward = shape_step(shape, theta, gradient, hessian).change
        change = jnp.where(better, onward, change / 4)
        done = better & ((jnp.max(abs(gradient)) <= tol) | (jnp.max(abs(change)) <= tol))
        return theta, change, jnp.where(better, value, best), ~done, count + 1

    start = (theta, jnp.zeros_like(theta), jnp.array(np.inf, dtype), jnp.array(True), jnp.int32(0))
    return jax.lax.while_loop(lambda c: c[3] & (c[4] <= max_steps), advance, start)[0]


@jax.jit
def _active_set(H: Array, g: Array, S: Array, room: Array) -> tuple[Array, Array]:
    """Minimise g·d + dᵀH d/2 over S d ≤ room, from d = 0; and say whether a face is active."""
    faces = len(room)
    if not faces:
        return -jnp.linalg.solve(H, g), jnp.array(False)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        d, active, _, count = carry
        on = active.astype(g.dtype)
        held = S * on[:, None]
        system = jnp.block([[H, held.T], [held, jnp.diag(1 - on)]])
        answer = jnp.linalg.solve(system, jnp.concatenate([-g, room * on]))
        move, multipliers = answer[: len(g)] - d, answer[len(g) :]
        rate = S @ move
        towards = ~active & (rate > 0)
        reach = jnp.where(
            towards, jnp.maximum(room - S @ d, 0) / jnp.where(towards, rate, 1), np.inf
        )
        blocked = reach.min() < 1
        leave = ~blocked & (multipliers.min() < 0)
        face = jnp.where(blocked, jnp.argmin(reach), jnp.argmin(multipliers))
        active = active ^ ((jnp.arange(faces) == face) & (blocked | leave))
        return d + jnp.minimum(reach.min(), 1) * move, active, blocked | leave, count + 1

    start = (jnp.zeros_like(g), jnp.zeros(faces, bool), jnp.array(True), jnp.int32(0))
    d, active, *_ = jax.lax.while_loop(lambda c: c[2] & (c[3] < 3 * faces), improve, start)
    return d, active.any()
