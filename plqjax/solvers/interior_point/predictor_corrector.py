"""One step of Mehrotra's predictor–corrector method, with the shape among the unknowns."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ...core.precision import TINY, Scalar
from ...linalg.rows import over_rows
from ...penalties.coordinates import Coordinates
from ...problem.problem import Problem
from ..shape_step import Spectrum, shape_step
from .elimination import Conditions, Duals, conditions, dot
from .kkt import Iterate, System, errors_at, forms_at
from .residuals import duality_gap

# A kink pins θ along eigenvalues of T₃ above this, or above this many times the gap.
_PINNED, _PINNED_PER_GAP = 10, 1e5
# While θ has far to go, rows must stay free to change sides. So the gap is held at this share of
# what the step in θ gains, and may grow by this factor to get there.
_GAP_PER_GAIN, _MOST_GROWTH = 0.3, 2
# A step stops short of the boundary by a share of the gap's shrinkage, within a range.
_SHORT_BY, _LEAST_SHORT, _MOST_SHORT = 0.1, 2e-4, 0.01


class SearchDirection(NamedTuple):
    """A direction, and the centering parameters that it suggests for its corrector."""

    change: Iterate
    lengths: tuple[Scalar, Scalar]
    mu: Scalar
    trust: Scalar  # in the direction's second-order terms
    share: Scalar  # of the way to the boundary
    gradient: Coordinates  # the predictor's, in θ
    saddle: Scalar


class Progress(NamedTuple):
    """What a step needs to know of its iterate, besides the Newton system."""

    gap: Scalar
    least_gap: Scalar  # a smaller gap would only spoil the conditioning
    shape_gradient: Coordinates
    cost_hessian: Float[Array, "p p"]
    radius: Scalar  # of the step in θ


def moved(z: Iterate, change: Iterate, primal: ArrayLike, dual: ArrayLike) -> Iterate:
    add = lambda a, b, length: jax.tree.map(lambda x, dx: x + length * dx, a, b)
    duals = [
        Duals(add(a.u, b.u, dual), add(a.d, b.d, dual), add(a.q, b.q, primal))
        for a, b in zip(z.duals, change.duals, strict=True)
    ]
    beta, theta, r = add(z[:3], change[:3], primal)
    return Iterate(beta, theta, r, duals)


def search_direction(
    problem: Problem, system: System, z: Iterate, at: Progress, linear: bool
) -> SearchDirection:
    """The corrected direction. In a `linear` program, (u, d) has a step length of its own."""
    family, terms = problem.family, problem.terms
    errors = errors_at(forms_at(problem, z.theta), z)
    # The data's weights sum to 1.
    weights: list[Array | float] = [1.0, *(jnp.sum(term.weight) for term in terms[1:])]
    mass = sum(weight * len(x.d) for weight, x in zip(weights, z.duals, strict=True))
    if family.size:
        t3, follow = system.t3(at.cost_hessian)
        spectrum = Spectrum.of(family, z.theta, t3)

    def refine(turn: Array, last: SearchDirection) -> SearchDirection:
        """The predictor and then the corrector, as one loop so that it is compiled once."""
        change = system.direction(_corrected(problem, z, errors, last))
        first, gain, saddle = last.gradient, jnp.zeros_like(at.gap), last.saddle
        if family.size:
            # The barrier biases the shape, so θ aims at μ = 0 with the predictor's gradient. Only
            # where a kink pins θ, as it does Vapnik's ε, must it follow the corrector.
            gradient = at.shape_gradient + system.shape_gradient_change(change)
            first = jnp.where(turn == 0, gradient, first)
            pinned = jnp.minimum(_PINNED, _PINNED_PER_GAP * at.gap)
            gradient = first + spectrum.stiff_part(gradient - first, pinned)
            dtheta, gain, saddle = shape_step(family, z.theta, gradient, spectrum, at.radius)
            change = jax.tree.map(lambda a, b: dot(list(dtheta), list(b), a), change, follow)
        lengths = _lengths(z.duals, change.duals, last.share, linear)
        shrink = duality_gap(terms, moved(z, change, *lengths).duals) / jnp.maximum(at.gap, TINY)
        target = jnp.minimum(shrink, 1) ** 3 * at.gap  # Mehrotra's rule
        target = jnp.maximum(target, jnp.minimum(_GAP_PER_GAIN * gain, _MOST_GROWTH * at.gap))
        mu = jnp.maximum(target, at.least_gap) / jnp.where(mass > 0, mass, 1)
        trust = jnp.minimum(2 * jnp.minimum(*lengths), 1)
        share = 1 - jnp.clip(_SHORT_BY * shrink, _LEAST_SHORT, _MOST_SHORT)
        return SearchDirection(change, lengths, mu, trust, share, first, saddle)

    zero, still = jnp.zeros_like(at.gap), jax.tree.map(jnp.zeros_like, z)
    nothing = SearchDirection(still, (zero, zero), zero, zero, zero + 1, still.theta, zero)
    return jax.lax.fori_loop(0, 2, refine, nothing)


def _corrected(
    problem: Problem, z: Iterate, errors: list[Conditions], last: SearchDirection
) -> list[Conditions]:
    """The errors at the target μ, plus the second-order terms that the last direction leaves."""
    add = lambda a, b: [x + last.trust * y for x, y in zip(a, b, strict=True)]
    wanted = []
    for error, change in zip(errors, last.change.duals, strict=True):
        products = [dd * dq for dd, dq in zip(change.d, change.q, strict=True)]
        centred = [c - last.mu for c in error.complementarity]
        wanted.append(error._replace(complementarity=add(centred, products)))
    if problem.family.size:
        # Only θ makes the other conditions nonlinear.
        ahead = moved(z, last.change, 1, 1)
        left = conditions(forms_at(problem, ahead.theta)[0].form, [], ahead.duals[0], ahead.r[0])
        wanted[0] = wanted[0]._replace(
            stationarity=add(errors[0].stationarity, left.stationarity),
            feasibility=add(errors[0].feasibility, left.feasibility),
        )
    return wanted


def _lengths(
    duals: Sequence[Duals], changes: Sequence[Duals], share: Scalar, linear: bool
) -> tuple[Scalar, Scalar]:
    """Step lengths for (β, θ, q) and for (u, d) that go `share` of the way to the boundary."""
    fastest = lambda xs, dxs: reduce(jnp.maximum, [-dx / x for x, dx in zip(xs, dxs, strict=True)])
    of_q = of_d = share
    for at, change in zip(duals, changes, strict=True):
        if at.d:
            q, d = over_rows(maxima=[fastest(at.q, change.q), fastest(at.d, change.d)])
            of_q, of_d = jnp.maximum(of_q, q), jnp.maximum(of_d, d)
    if not linear:
        of_q = of_d = jnp.maximum(of_q, of_d)
    return share / of_q, share / of_d
