"""One step of Mehrotra's predictor–corrector method, with the shape among the unknowns."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...penalties.shape import Coordinates, Shape
from ..shape_step import Model, shape_step
from .optimality import duality_gap, largest
from .rows import Conditions, Duals, conditions, dot
from .system import Iterate, System, data_form, errors_at


class Aim(NamedTuple):
    """A direction, and what it suggests for the next one from the same iterate."""

    change: Iterate
    lengths: tuple[Array, Array]
    mu: Array
    trust: Array  # in the direction's second-order terms
    share: Array  # of the way to the boundary
    gradient: Coordinates  # the predictor's, in θ
    curvature: Array  # T₃'s least eigenvalue


class Bearings(NamedTuple):
    """What a step needs to know of its iterate, besides the Newton system."""

    gap: Array
    least_gap: Array  # a smaller gap would only spoil the conditioning
    shape_gradient: Coordinates
    cost_hessian: Float[Array, "p p"]
    radius: Array  # of the step in θ


def moved(z: Iterate, change: Iterate, primal: Any, dual: Any) -> Iterate:
    add = lambda a, b, length: jax.tree.map(lambda x, dx: x + length * dx, a, b)
    duals = [
        Duals(add(a.u, b.u, dual), add(a.d, b.d, dual), add(a.q, b.q, primal))
        for a, b in zip(z.duals, change.duals, strict=True)
    ]
    beta, theta, r = add(z[:3], change[:3], primal)
    return Iterate(beta, theta, r, duals)


def aim(shape: Shape, system: System, z: Iterate, at: Bearings, linear: bool) -> Aim:
    """The corrected direction. In a `linear` program, (u, d) has a step length of its own."""
    blocks = system.blocks
    errors = errors_at(shape, blocks, z, order=0)
    mass = sum(jnp.sum(b.weight) * len(x.d) for b, x in zip(blocks, z.duals, strict=True))
    if shape.size:
        t3, follow = system.t3(at.cost_hessian)
        model = Model.of(shape, z.theta, t3)

    def refine(turn: Array, last: Aim) -> Aim:
        """The predictor and then the corrector, as one loop so that it is compiled once."""
        change = system.direction(_corrected(shape, z, errors, last))
        first, gain, curvature = last.gradient, jnp.zeros_like(at.gap), last.curvature
        if shape.size:
            # The barrier biases the shape, so θ aims at μ = 0 with the predictor's gradient. Only
            # where a kink pins θ, as it does Vapnik's ε, must it follow the corrector.
            gradient = at.shape_gradient + system.shape_gradient_change(change)
            first = jnp.where(turn == 0, gradient, first)
            gradient = first + model.stiff_part(gradient - first, jnp.minimum(10, 1e5 * at.gap))
            dtheta, gain, curvature = shape_step(shape, z.theta, gradient, model, at.radius)
            change = jax.tree.map(lambda a, b: dot(list(dtheta), list(b), a), change, follow)
        lengths = _lengths(z.duals, change.duals, last.share, linear, at.gap.dtype)
        shrink = duality_gap(blocks, moved(z, change, *lengths).duals) / jnp.maximum(at.gap, 1e-30)
        target = jnp.minimum(shrink, 1) ** 3 * at.gap
        # While θ has far to go, rows must stay free to change sides, so the gap waits for it.
        target = jnp.maximum(target, jnp.minimum(0.3 * gain, 2 * at.gap))
        mu = jnp.maximum(target, at.least_gap) / jnp.where(mass > 0, mass, 1)
        trust = jnp.minimum(2 * jnp.minimum(*lengths), 1)
        share = 1 - jnp.clip(0.1 * shrink, 2e-4, 0.01)
        return Aim(change, lengths, mu, trust, share, first, curvature)

    zero, still = jnp.zeros_like(at.gap), jax.tree.map(jnp.zeros_like, z)
    return jax.lax.fori_loop(
        0, 2, refine, Aim(still, (zero, zero), zero, zero, zero + 1, still.theta, zero)
    )


def _corrected(shape: Shape, z: Iterate, errors: list[Conditions], last: Aim) -> list[Conditions]:
    """The errors at the target μ, plus the second-order terms that the last direction leaves."""
    add = lambda a, b: [x + last.trust * y for x, y in zip(a, b, strict=True)]
    wanted = []
    for error, change in zip(errors, last.change.duals, strict=True):
        products = [dd * dq for dd, dq in zip(change.d, change.q, strict=True)]
        centred = [c - last.mu for c in error.complementarity]
        wanted.append(error._replace(complementarity=add(centred, products)))
    if shape.size:
        # Only θ makes the other conditions nonlinear.
        ahead = moved(z, last.change, 1, 1)
        left = conditions(data_form(shape, ahead.theta, 0)[0], [], ahead.duals[0], ahead.r[0])
        wanted[0] = wanted[0]._replace(
            stationarity=add(errors[0].stationarity, left.stationarity),
            feasibility=add(errors[0].feasibility, left.feasibility),
        )
    return wanted


def _lengths(
    duals: Sequence[Duals], changes: Sequence[Duals], share: Array, linear: bool, dtype: Any
) -> tuple[Array, Array]:
    """Step lengths for (β, θ, q) and for (u, d) that go `share` of the way to the boundary."""

    def length(*names: str) -> Array:
        fastest = [
            largest(
                [
                    -dx / x
                    for k in names
                    for x, dx in zip(getattr(a, k), getattr(b, k), strict=True)
                ],
                dtype,
            )
            for a, b in zip(duals, changes, strict=True)
        ]
        return share / reduce(jnp.maximum, fastest, share)

    if linear:
        return length("q"), length("d")
    both = length("q", "d")
    return both, both
