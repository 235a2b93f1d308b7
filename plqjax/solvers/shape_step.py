"""The safeguarded Newton step in the shape θ that every solver takes, and a descent by it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..core.precision import Scalar, epsilon
from ..core.status import RUNNING
from ..linalg.projection import project
from ..penalties.coordinates import Coordinates, Family
from ..penalties.taylor import Expansion
from .newton import NewtonState, newton_step, unmeasured
from .optimality import saddle_residual, shape_residual

# The share of the way to a face of the domain that a step may cover: log n_c may be infinite there.
_TO_FACE = 0.995
# Beside the stiffest direction, eigenvalues between these multiples of rounding count as 0. A
# negative one has to be clearer, since it bars convergence.
_NO_CURVATURE = (-500, 8)
_NUDGE = 1e-3  # times the negative curvature: the least gradient, so as to leave a saddle
_FLAT = 3e-4  # the curvature below which a direction is taken to lead to a limit
_LEAST_STIFFNESS = 30  # roundings
_ROUNDINGS = 16  # in the objective
# Times the goal, this is added to the Hessian. Newton's steps towards a limit never shorten, so
# directions that already meet the goal would sharpen the loss before the rest could follow.
_BRAKE = 0.3

Objective = Callable[[Coordinates], Expansion]


class Spectrum(NamedTuple):
    """A Hessian in θ by its eigenvectors, in units of a large step."""

    values: Float[Array, " p"]
    vectors: Float[Array, "p p"]
    unit: Coordinates

    @classmethod
    def of(cls, family: Family, theta: Coordinates, hessian: Float[Array, "p p"]) -> "Spectrum":
        unit = family.unit(theta)
        vectors, values = jax.lax.linalg.eigh(hessian * unit[:, None] * unit[None])
        low, high = (k * epsilon(theta.dtype) * jnp.max(abs(values)) for k in _NO_CURVATURE)
        return cls(jnp.where((values > low) & (values < high), 0, values), vectors, unit)

    def components(self, gradient: Coordinates) -> Coordinates:
        return jnp.sum((gradient * self.unit)[:, None] * self.vectors, axis=0)

    def stiff_part(self, gradient: Coordinates, threshold: Array) -> Coordinates:
        """The part of `gradient` along eigenvalues well above `threshold`."""
        share = jnp.where(self.values > 0, 1 / (1 + (threshold / self.values) ** 2), 0)
        return self.vectors @ (share * self.components(gradient)) / self.unit


class ShapeStep(NamedTuple):
    change: Coordinates
    gain: Scalar  # the decrease that the gradient predicts
    saddle: Scalar  # the residual of the second-order condition; 0 against a face of the domain


def shape_step(
    family: Family,
    theta: Coordinates,
    gradient: Coordinates,
    spectrum: Spectrum,
    radius: ArrayLike = 1.0,
    extrapolation: ArrayLike = 1.0,
) -> ShapeStep:
    """Minimise a convexified quadratic model (per unit of weight) over the domain.

    Eigenvalues are replaced by their magnitudes, so the step goes downhill and away from saddles,
    and raised until the step along each eigenvector is at most `radius`. Towards a limit the
    objective flattens exponentially and Newton's steps stay the same length; `extrapolation`
    lengthens the step along such flat directions.
    """
    (values, vectors, unit), along = spectrum, spectrum.components(gradient)
    nudge = _NUDGE * radius * saddle_residual(values)
    pushed = jnp.where(abs(along) < nudge, jnp.where(along < 0, -nudge, nudge), along)
    stiffness = jnp.maximum(abs(values), abs(pushed) / radius)
    stiffness = jnp.where(stiffness < _FLAT, stiffness / extrapolation, stiffness)
    root = jax.lax.rsqrt(jnp.maximum(stiffness, _LEAST_STIFFNESS * epsilon(theta.dtype)))
    axes, room = unit[:, None] * vectors * root[None], jnp.maximum(family.room(theta), 0)
    faces = jnp.sum(family.faces[:, :, None] * axes[None], axis=1)
    move, blocked = project(-pushed * root, faces, _TO_FACE * room)
    change = jnp.sum(axes * move[None], axis=1)
    return ShapeStep(
        change, -jnp.sum(gradient * change), jnp.where(blocked, 0, saddle_residual(values[0]))
    )


class ShapeEstimate(NamedTuple):
    """θ, with what an optimality test needs there besides the loss."""

    theta: Coordinates
    cost: Scalar  # log n_c
    cost_gradient: Coordinates
    saddle: Scalar

    def residual(self, family: Family, loss_gradient: Coordinates) -> Scalar:
        first_order = shape_residual(family, self.theta, loss_gradient + self.cost_gradient)
        return jnp.maximum(first_order, self.saddle)


_State = NewtonState[Coordinates, ShapeEstimate]
_Found = tuple[Expansion, Expansion]  # of the loss and of the cost


def minimise_shape(
    family: Family,
    loss: Objective,
    cost: Objective,
    theta: Coordinates,
    goal: Scalar,
    max_steps: Array | int,
) -> ShapeEstimate:
    """Descend on loss + cost until the optimality residual is within `goal`."""

    def evaluate(theta: Coordinates) -> tuple[Scalar, _Found]:
        of_loss, of_cost = loss(theta), cost(theta)
        return of_loss.value + of_cost.value, (of_loss, of_cost)

    def direct(state: _State, found: _Found, _: Scalar) -> _State:
        theta, (of_loss, of_cost) = state.point, found
        _, gradient, hessian = of_loss.plus(of_cost)
        hessian += jnp.diag(_BRAKE * goal / family.unit(theta) ** 2)
        step = shape_step(family, theta, gradient, Spectrum.of(family, theta, hessian))
        estimate = ShapeEstimate(theta, of_cost.value, of_cost.gradient, step.saddle)
        optimality = estimate.residual(family, of_loss.gradient)
        return state._replace(
            optimality=optimality, direction=step.change, gain=step.gain, memory=estimate
        )

    def advance(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, steps = carry
        size = 1 + abs(state.objective) + abs(state.memory.cost)
        return newton_step(
            evaluate, direct, state, _ROUNDINGS * epsilon(theta.dtype) * size
        ), steps + 1

    zero = jnp.zeros((), theta.dtype)
    start = unmeasured(theta, ShapeEstimate(theta, zero, 0 * theta, zero), jnp.int32(RUNNING))
    going = lambda c: (c[0].optimality > goal) & (c[0].status == RUNNING) & (c[1] < max_steps)
    return jax.lax.while_loop(going, advance, (start, jnp.int32(-1)))[0].memory
