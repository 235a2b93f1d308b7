"""Whether what look like bad leverage points are just the far end of a curve or a funnel.

The evidence comes from the rows of ordinary leverage alone, so that bad points cannot supply it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.control import Flag, when
from ..core.precision import TINY, Scalar
from ..core.stages import stage
from ..linalg.least_squares import least_squares
from ..model.centring import median, typical
from ..model.problem import Problem
from .outliers import Case, Diagnostics, InitialFit, Rows, Tails

_CLEAR_BEND, _CLEAR_WIDENING = 4, 3  # standard errors; a chance parabola accounts for more
_CLIP = 2  # standard deviations, beyond which a residual says no more of a trend
_LOG_RANGE = 10  # the same for its logarithm: from 1/10 to 10 of them
_LEAST_CURVE = 0.01  # of a parabola's variance: along a dummy, the columns take up all of it
# A trend accounts for a point that is within so many of the standard deviations that it
# predicts there, plus so many times its bend: a parabola is only a rough guide to a curve.
_SPREADS, _BENDS = 4, 3
_ENOUGH = 0.3  # the share of the points that it has to account for, to bring them all back
# But not a row whose residual is this many times what it accounts for, or that lies past a gap
# this wide in the distances of the rows.
_ABSURD = 10
_DISTANCES = 1.5 ** np.arange(64)  # where to look for that gap, over the mean distance


class Trends(NamedTuple):
    """How the residuals bend and spread, along the fitted values and the bad points' pull."""

    directions: Float[Array, "2 n"]
    centres: Float[Array, "3"]  # of those two, and of the root of the leverage
    bends: Float[Array, "2"]  # of the parabolas; 0 unless significant
    lines: Float[Array, "2 n"]  # the part of each parabola that the columns take up
    widening: Float[Array, "3"]  # 0 unless significant
    reach: Scalar  # the root of the leverage at the gap, or infinity
    suffice: Flag  # to account for the bad leverage points

    def excess(
        self, problem: Problem, initial: InitialFit, diagnostics: Diagnostics
    ) -> Float[Array, " m"]:
        """Each residual, over what the trends account for."""
        z = problem.residual(initial.beta) / initial.scale
        u = _places(problem, self.directions, diagnostics) - self.centres[:, None]
        curves = u[:2] ** 2 - jax.vmap(problem.design.mv)(self.lines)
        bend = jnp.max(self.bends[:, None] * curves * jnp.sign(z)[None], axis=0, initial=0)
        spread = 1 + jnp.max(self.widening[:, None] * u, axis=0, initial=0)
        excess = abs(z) / (_SPREADS * spread * diagnostics.inflation + _BENDS * bend)
        return jnp.where(u[2] + self.centres[2] > self.reach, np.inf, excess)

    def recalled(self, problem: Problem, initial: InitialFit, diagnostics: Diagnostics) -> Rows:
        plausible = lambda: (
            diagnostics.bad_leverage & (self.excess(problem, initial, diagnostics) < _ABSURD)
        )
        return when(self.suffice, plausible, jnp.zeros_like(diagnostics.bad_leverage))


def trends(case: Case, tails: Tails) -> Trends:
    bad, flat = _any_bad_leverage(case)
    return when(bad, lambda: _fitted(case, tails), flat)


@stage
def _any_bad_leverage(case: Case) -> tuple[Flag, Trends]:
    """And what to go on with if there is none."""
    zeros, n = lambda *shape: jnp.zeros(shape, case.problem.dtype), len(case.problem.origin)
    flat = Trends(zeros(2, n), zeros(3), zeros(2), zeros(2, n), zeros(3), zeros(), jnp.array(False))
    return jnp.any(case.diagnostics.bad_leverage & (case.problem.weight > 0)), flat


def _places(problem: Problem, directions: Array, diagnostics: Diagnostics) -> Float[Array, "3 m"]:
    return jnp.concatenate([jax.vmap(problem.design.mv)(directions), diagnostics.root[None]])


@stage
def _fitted(case: Case, tails: Tails) -> Trends:
    problem, initial, diagnostics, *_ = case
    design, extent = problem.design, problem.extent
    z = problem.residual(initial.beta) / initial.scale
    out = tails.outliers(problem, diagnostics)
    ordinary = jnp.where(diagnostics.high, 0, problem.weight)
    kept = jnp.where(out, 0, ordinary)
    spare = jnp.maximum(jnp.sum(kept) * problem.total_weight - extent[1], 1)
    ordinary, kept = ordinary / (jnp.sum(ordinary) + TINY), kept / (jnp.sum(kept) + TINY)
    centred = lambda x, weight: x - (x @ weight)[..., None]

    def regressed(x: Array, e: Array, weight: Array) -> tuple[Array, Array]:
        """The slope of `e` on each row of `x`, and its t statistic."""
        x = jnp.where(weight[None] > 0, x, 0)
        across, square = (x * e[None]) @ weight, x**2 @ weight + TINY
        return across / square, across * jax.lax.rsqrt(square * (e**2 @ weight) / spare + TINY)

    ladder = (diagnostics.root @ kept * _DISTANCES.astype(z.dtype))[:, None]
    between = (diagnostics.root[None] > ladder) & (diagnostics.root[None] < _ABSURD * ladder)
    empty = ~jnp.any(between & (problem.weight[None] > 0), axis=1)
    reach = jnp.min(jnp.where(empty, ladder[:, 0], np.inf))
    bad = jnp.where(diagnostics.bad_leverage & (diagnostics.root <= reach), problem.weight, 0)

    pulling = jnp.where(out, bad, problem.weight)
    pull = least_squares(design, pulling, jnp.where(bad > 0, z, 0))
    directions = jnp.stack([initial.beta - problem.coordinates(0 * problem.origin), pull])
    size = jnp.sqrt(centred(jax.vmap(design.mv)(directions), kept) ** 2 @ kept)[:, None]
    directions *= jnp.where(size > 0, 1 / size, 0)
    u = _places(problem, directions, diagnostics)
    centres, e = u @ kept, jnp.clip(z, -_CLIP, _CLIP)
    u -= centres[:, None]

    curves = jnp.concatenate([jnp.where(kept[None] > 0, u[:2], 0) ** 2, e[None]])
    lines = jax.vmap(lambda x: least_squares(design, kept, x))(curves)
    left = jnp.where(kept[None] > 0, curves - jax.vmap(design.mv)(lines), 0)
    bends, t = regressed(left[:2], left[2], kept)
    bends = jnp.where((abs(t) > _CLEAR_BEND) & (left[:2] ** 2 @ kept > _LEAST_CURVE), bends, 0)

    # Leaving out the outliers would hide a funnel, and a few far rows would hide a trend in the
    # many. So this test takes the outliers too, and a bounded scale.
    def bounded(u: Array) -> Array:
        u -= median(u, ordinary, extent[0])
        return u / (abs(u) + typical(u, ordinary, extent[0]) + TINY)

    log_size = jnp.log(jnp.clip(abs(z), 1 / _LOG_RANGE, _LOG_RANGE))
    places, log_size = (centred(x, ordinary) for x in (jax.vmap(bounded)(u), log_size))
    widening = regressed(u, abs(e), kept)[0] / (abs(e) @ kept + TINY)
    clear = regressed(places, log_size, ordinary)[1] * jnp.sign(widening) > _CLEAR_WIDENING

    widening = jnp.where(clear, widening, 0)
    found = Trends(
        directions, centres, bends, lines[:2], widening, reach, clear.any() | bends.any()
    )
    accounted: Scalar = jnp.sum(jnp.where(found.excess(problem, initial, diagnostics) < 1, bad, 0))
    enough = accounted > _ENOUGH * jnp.sum(bad)
    return found._replace(suffice=found.suffice & enough)
