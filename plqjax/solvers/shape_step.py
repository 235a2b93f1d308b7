"""A safeguarded Newton step in the shape θ, for every solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..penalties.shape import Coordinates, Shape
from ..precision import default_tolerance, epsilon

# The share of the way to a face of the domain that a step may cover: log n_c may be infinite there.
_TO_FACE = 0.995


class Model(NamedTuple):
    """A Hessian in θ by its eigenvectors, in units of a large step."""

    values: Float[Array, " p"]
    vectors: Float[Array, "p p"]
    unit: Coordinates

    @classmethod
    def of(cls, shape: Shape, theta: Coordinates, hessian: Float[Array, "p p"]) -> "Model":
        unit = shape.unit(theta)
        values, vectors = jnp.linalg.eigh(hessian * unit[:, None] * unit[None])
        # Beside a very stiff direction, a small eigenvalue is only rounding error.
        noise = epsilon(theta.dtype) * jnp.max(abs(values))
        return cls(
            jnp.where((values > -500 * noise) & (values < 8 * noise), 0, values), vectors, unit
        )

    def stiff_part(self, gradient: Coordinates, threshold: Array) -> Coordinates:
        """The part of `gradient` along eigenvalues well above `threshold`."""
        share = jnp.where(self.values > 0, 1 / (1 + (threshold / self.values) ** 2), 0)
        return self.vectors @ (share * ((gradient * self.unit) @ self.vectors)) / self.unit


class ShapeStep(NamedTuple):
    change: Coordinates
    gain: Float[Array, ""]  # the decrease that the gradient predicts
    curvature: Float[Array, ""]  # the least eigenvalue, or 0 against a face of the domain


def shape_step(
    shape: Shape,
    theta: Coordinates,
    gradient: Coordinates,
    hessian: Float[Array, "p p"] | Model,
    radius: Array | float = 1.0,
    haste: Array | float = 1.0,
) -> ShapeStep:
    """Minimise a convexified quadratic model (per unit of weight) over the domain.

    Eigenvalues are replaced by their magnitudes, so the step goes downhill and away from saddles,
    and raised until the step along each eigenvector is at most `radius`. Towards a limit the
    objective flattens exponentially and Newton's steps stay the same length; `haste` lengthens the
    step along such flat directions.
    """
    values, vectors, unit = (
        hessian if isinstance(hessian, Model) else Model.of(shape, theta, hessian)
    )
    along = (gradient * unit) @ vectors
    # On a saddle itself the gradient gives no way down, so it gets a nudge.
    nudge = 1e-3 * radius * saddle_residual(values)
    pushed = jnp.where(abs(along) < nudge, jnp.where(along < 0, -nudge, nudge), along)
    stiffness = jnp.maximum(abs(values), abs(pushed) / radius)
    stiffness = jnp.where(stiffness < 3e-4, stiffness / haste, stiffness)
    root = jax.lax.rsqrt(jnp.maximum(stiffness, 30 * epsilon(theta.dtype)))
    axes = unit[:, None] * vectors * root[None]
    S, s = shape.inequalities()
    move, blocked = _project(-pushed * root, S @ axes, _TO_FACE * jnp.maximum(s - S @ theta, 0))
    return ShapeStep(axes @ move, -(along * root) @ move, jnp.where(blocked, 0, values[0]))


def shape_residual(shape: Shape, theta: Coordinates, gradient: Coordinates) -> Float[Array, ""]:
    """The length of a projected gradient step: 0 exactly where θ is stationary in its domain."""
    if not shape.size:
        return jnp.zeros((), theta.dtype)
    unit = shape.unit(theta)
    S, s = shape.inequalities()
    S, room, target = S * unit[None], jnp.maximum(s - S @ theta, 0), -gradient * unit
    if shape.is_box:
        along = jnp.where(S * target[None] > 0, room[:, None], np.inf)
        return jnp.max(jnp.minimum(abs(target), jnp.min(along, axis=0)))
    return jnp.max(abs(_project(target, S, room)[0]))


def saddle_residual(curvature: Array) -> Array:
    """How far an eigenvalue is below 0, beyond rounding: a saddle is not a solution."""
    return jnp.maximum(-curvature - epsilon(curvature.dtype) ** 0.25, 0)


def taylor(f: Callable[[Coordinates], Array], theta: Coordinates) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of `f`, in forward mode because θ is short."""
    if not len(theta):
        return f(theta), theta, jnp.zeros((0, 0), theta.dtype)

    def along(a: Any, b: Any) -> tuple[Array, Array, Array]:
        (value, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(f, (t,), (a,)), (theta,), (b,))
        return value, slope, bend

    # One entry for each pair i ≤ j.
    axes, (i, j) = np.eye(len(theta), dtype=theta.dtype), np.triu_indices(len(theta))
    value, slopes, bends = jax.vmap(along, out_axes=(None, 0, 0))(axes[i], axes[j])
    pair = np.zeros(axes.shape, int)
    pair[i, j] = pair[j, i] = np.arange(len(i))
    return value, slopes[np.diag(pair)], bends[pair]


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

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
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
def _project(target: Array, S: Array, room: Array) -> tuple[Array, Array]:
    """The nearest d to `target` with S d ≤ room, and whether it is on a face. Needs room ≥ 0.

    This is a primal active-set method, from d = 0.
    """
    faces = len(room)
    if not faces:
        return target, jnp.array(False)
    length = jnp.sqrt(jnp.sum(S * S, axis=1))
    S, room = S / length[:, None], room / length

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        d, active, _, count = carry
        on = active.astype(d.dtype)
        held = S * on[:, None]
        system = held @ held.T + jnp.diag(1 - on + 4 * epsilon(d.dtype))
        lower = jax.lax.linalg.cholesky(system, symmetrize_input=False)
        multipliers = jax.scipy.linalg.cho_solve((lower, True), held @ target - on * room)
        move = target - multipliers @ held - d
        rate = S @ move
        towards = ~active & (rate > 0)
        left = jnp.maximum(room - S @ d, 0)
        reach = jnp.where(towards, left / jnp.where(towards, rate, 1), np.inf)
        blocked = reach.min() < 1
        leave = ~blocked & (multipliers.min() < 0)
        face = jnp.argmin(jnp.where(blocked, reach, multipliers))
        active = active ^ ((jnp.arange(faces) == face) & (blocked | leave))
        return d + jnp.minimum(reach.min(), 1) * move, active, blocked | leave, count + 1

    crosses = jnp.any(S @ target > room)
    start = (jnp.where(crosses, 0, target), jnp.zeros(faces, bool), crosses, jnp.int32(0))
    d, active, *_ = jax.lax.while_loop(lambda c: c[2] & (c[3] < 3 * faces), improve, start)
    return d, active.any()
