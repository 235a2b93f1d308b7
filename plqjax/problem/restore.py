"""From a solver's answer to the coefficients that are returned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from ..precision import default_tolerance
from .certificate import Certificate
from .design import matmul

# How near a coefficient must be to be snapped, as powers of the tolerance: the widest first.
_REACHES = (0.4, 0.5, 0.65, 0.8, 1.0)
_MOST_REFIT_STEPS = 1000


class Restored(NamedTuple):
    coef: Float[Array, " n"]
    residual: Float[Array, " m"]
    violation: Float[Array, ""]  # see `Certificate.violation`


def restored(answer: Certificate) -> Restored:
    """The coefficients, with each that is all but on a bound or a regularizer's kink put there.

    An interior point only approaches those. The widest snap that stays optimal is taken, with the
    other coefficients making up for it if it takes that.
    """
    task, limits = answer.task, answer.task.restrictions
    coef, dtype = limits.clip(answer.coef), answer.coef.dtype

    def judged(coef: Array) -> Restored:
        r = task.residual(coef)
        return Restored(coef, r, answer.violation(coef, r))

    if not limits.stops():
        return judged(coef)
    nearest, distance = _nearest_stops(answer, coef)
    reaches = jnp.asarray([*default_tolerance(dtype) ** np.array(_REACHES), 0], dtype)

    def attempt(carry: tuple[Restored, Array]) -> tuple[Restored, Array]:
        count = carry[1]
        held = distance <= reaches[count // 2]
        snapped = jnp.where(held, nearest, coef)
        refit = lambda: limits.clip(_refitted(answer, snapped, held))
        return judged(jax.lax.cond(count % 2 == 1, refit, lambda: snapped)), count + 1

    # The last attempt snaps nothing, and is what remains if all fail.
    going = lambda c: (c[0].violation > answer.tol) & (c[1] < 2 * len(reaches) - 1)
    untried = Restored(coef, answer.residual, jnp.array(np.inf, dtype))
    return jax.lax.while_loop(going, attempt, (untried, jnp.int32(0)))[0]


def _nearest_stops(answer: Certificate, coef: Array) -> tuple[Array, Array]:
    """Each coefficient's nearest stop, and how far moving there shifts a typical residual.

    The distance is infinite for a small coefficient that nothing pushes towards the stop.
    """
    task, limits, units = answer.task, answer.task.restrictions, answer.units
    places = jnp.stack([jnp.broadcast_to(t, coef.shape).astype(coef.dtype) for t in limits.stops()])
    which = jnp.argmin(abs(places - coef[None]), axis=0)
    nearest = limits.clip(jnp.take_along_axis(places, which[None], axis=0)[0]) + 0.0
    distance = abs(nearest - coef) / units.coef

    # By complementarity, of the distance and the stop's multiplier one is 0: the smaller.
    forces = task.row_weights() * answer.slope
    rate = (limits.costs(nearest) - limits.costs(coef)) / (nearest - coef)
    size = abs(rate) + jnp.sum(abs(forces)) * units.column
    unpushed = abs(rate - task.transposed(forces)) < 0.1 * distance * size
    return nearest, jnp.where(unpushed & (distance > answer.tol), np.inf, distance)


def _refitted(answer: Certificate, coef: Array, held: Bool[Array, " n"]) -> Array:
    """`coef`, with the entries not `held` moved to restore the solver's fitted values.

    Leaving a kink is what costs, so rows count by their nearness to one.
    """
    task, units, penalty = answer.task, answer.units, answer.penalty
    weight = task.row_weights() / jnp.sum(task.row_weights())
    if kinks := [] if penalty._is_smooth() and not penalty._is_plq() else penalty._places():
        away = jnp.min(jnp.stack([abs(answer.residual - kink) for kink in kinks]), axis=0)
        weight /= away / units.residual + default_tolerance(coef.dtype) ** 0.5
    free = jnp.where(held, 0, units.coef)
    onto_free = lambda change: (
        free * task.transposed(weight * task.predict(change) / units.residual) / units.residual
    )
    target = onto_free(answer.coef - coef)
    size = jnp.sqrt(matmul(target, target)) + jnp.finfo(coef.dtype).tiny
    steps = min(4 * min(task.A.shape), _MOST_REFIT_STEPS)
    move = cg(lambda v: onto_free(free * v), target / size, tol=1e-6, maxiter=steps)[0]
    return coef + jnp.nan_to_num(free * size * move, posinf=0, neginf=0)
