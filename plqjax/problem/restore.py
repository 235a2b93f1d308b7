"""From a solver's answer to the coefficients that are returned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from ..core.precision import default_tolerance
from ..penalties import ops
from ..runtime.control import when
from .certificate import Certificate

# How near a coefficient must be to be snapped, as powers of the tolerance: the widest first.
_REACHES = (0.4, 0.5, 0.65, 0.8, 1.0)
# Conjugate gradients refit the other coefficients: a few times the steps of exact arithmetic.
_REFIT_TOLERANCE, _REFIT_SWEEPS, _MOST_REFIT_STEPS = 1e-6, 4, 1000
_UNPUSHED = 0.1  # a stop's multiplier below this share of the distance is the one that is 0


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
        return judged(when(count % 2 == 1, refit, snapped)), count + 1

    # The last attempt snaps nothing, and is what remains if all fail.
    going = lambda c: (c[0].violation > answer.tol) & (c[1] < 2 * len(reaches) - 1)
    untried = Restored(coef, answer.residual, jnp.array(np.inf, dtype))
    return jax.lax.while_loop(going, attempt, (untried, jnp.int32(0)))[0]


def _nearest_stops(answer: Certificate, coef: Array) -> tuple[Array, Array]:
    """Each coefficient's nearest stop, and how far moving there shifts a typical residual.

    The distance is infinite for a small coefficient that nothing pushes towards the stop.
    """
    task, limits, form = answer.task, answer.task.restrictions, answer.form
    places = jnp.stack([jnp.broadcast_to(t, coef.shape).astype(coef.dtype) for t in limits.stops()])
    which = jnp.argmin(abs(places - coef[None]), axis=0)
    nearest = limits.clip(jnp.take_along_axis(places, which[None], axis=0)[0]) + 0.0
    distance = abs(nearest - coef) / form.coef_unit

    # By complementarity, of the distance and the stop's multiplier one is 0: the smaller.
    forces = task.row_weights() * answer.slope
    rate = (limits.costs(nearest) - limits.costs(coef)) / (nearest - coef)
    size = abs(rate) + jnp.sum(abs(forces)) * form.norms
    unpushed = abs(rate - task.transposed(forces)) < _UNPUSHED * distance * size
    return nearest, jnp.where(unpushed & (distance > answer.tol), np.inf, distance)


def _refitted(answer: Certificate, coef: Array, held: Bool[Array, " n"]) -> Array:
    """`coef`, with the entries not `held` moved to restore the solver's fitted values.

    Leaving a kink is what costs, so rows count by their nearness to one.
    """
    task, form, penalty = answer.task, answer.form, answer.penalty
    weight = form.weight
    if (
        kinks := []
        if ops.is_smooth(penalty) and not ops.is_plq(penalty)
        else ops.breakpoints(penalty)
    ):
        away = jnp.min(jnp.stack([abs(answer.residual - kink) for kink in kinks]), axis=0)
        weight /= away / form.unit + default_tolerance(coef.dtype) ** 0.5
    free = jnp.where(held, 0, form.coef_unit)
    onto_free = lambda change: (
        free * task.transposed(weight * task.predict(change) / form.unit) / form.unit
    )
    target = onto_free(answer.coef - coef)
    size = jnp.sqrt(target @ target) + jnp.finfo(coef.dtype).tiny
    steps = min(_REFIT_SWEEPS * min(task.A.shape), _MOST_REFIT_STEPS)
    move = cg(lambda v: onto_free(free * v), target / size, tol=_REFIT_TOLERANCE, maxiter=steps)[0]
    return coef + jnp.nan_to_num(free * size * move, posinf=0, neginf=0)
