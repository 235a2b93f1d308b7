"""The density exp(−ρ)/n_c of a complete penalty: normalizer, information, cdf and quantiles.

All of those broadcast over parameters that are arrays.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..core.precision import Scalar
from ..runtime.control import Flag
from ..runtime.stages import stage
from . import ops
from .broadcasting import for_each_shape, in_batches, without_scale
from .quadrature import PANELS, Layout, Panels, Rule, lay_out, unit_rule

if TYPE_CHECKING:
    from .base import Penalty

_CELLS = 24  # cells per panel in the cdf's table
_CELL_NODES = 10
_INVERSION_STEPS = 6  # of Newton's method, within one cell


class Integrator(NamedTuple):
    """A quadrature laid out for one penalty, which can be differentiated there."""

    layout: Layout
    least: Scalar  # the least value of ρ, which is taken out before exponentiating

    @classmethod
    def of(cls, penalty: Penalty) -> Integrator:
        fixed = stop_gradient(penalty)
        knots = ops.knots(fixed)
        return cls(lay_out(fixed.rho, knots), jnp.min(fixed.rho(knots)))

    def moving_rule(self, penalty: Penalty) -> Rule:
        return self.layout.moving_rule(ops.knots(penalty))

    def masses(self, penalty: Penalty, rule: Rule) -> Array:
        """Each node's probability, but for a common factor."""
        return rule[1] * jnp.exp(self.least - penalty.rho(rule[0]))

    def integrands(self, penalty: Penalty, rule: Rule) -> list[Array]:
        """The `masses`, and those times the squared slopes."""
        mass = self.masses(penalty, rule)
        return [mass, mass * ops.derivative(penalty.rho)(rule[0]) ** 2]

    def log_normalizer(self, penalty: Penalty, mass: Scalar) -> Scalar:
        """log n_c, from the sum of the `masses`; or infinity for a penalty that has no density.

        The layout's own rule gives the value, and two derivatives if the penalty is smooth. More
        than that takes a `moving_rule`.
        """
        value = jnp.log(mass) - self.least + jnp.log(penalty.scale)
        return (
            value if ops.is_coercive(penalty) else jnp.where(self.layout.integrable, value, np.inf)
        )

    def log_information(self, penalty: Penalty, mass: Scalar, squares: Scalar) -> Scalar:
        """log E[ρ′(r)²], the Fisher information for location, from the sums of the `integrands`."""
        return jnp.log(squares / mass) - 2 * jnp.log(penalty.scale)


@stage
def has_density(penalty: Penalty) -> Flag:
    if (known := ops.is_coercive(penalty)) is not None:
        return jnp.array(known)
    if split := without_scale(penalty):
        return has_density(split[0])
    if ops.array_parameters(penalty):
        return _for_each(has_density, penalty).all()
    return Integrator.of(penalty).layout.integrable


def _for_each(function: Callable[[Penalty], Array], penalty: Penalty) -> Array:
    return for_each_shape(lambda one, _: function(one)[None], penalty, jnp.zeros(()))


@stage
def log_normalizer(penalty: Penalty) -> Array:
    if split := without_scale(penalty):
        return jnp.add(*jnp.broadcast_arrays(log_normalizer(split[0]), jnp.log(split[1])))
    if ops.array_parameters(penalty):
        return _for_each(log_normalizer, penalty)
    integrator = Integrator.of(penalty)
    masses = integrator.masses(penalty, integrator.moving_rule(penalty))
    return integrator.log_normalizer(penalty, jnp.sum(masses))


@stage
def log_information(penalty: Penalty) -> Array:
    if split := without_scale(penalty):
        return jnp.add(*jnp.broadcast_arrays(log_information(split[0]), -2 * jnp.log(split[1])))
    if ops.array_parameters(penalty):
        return _for_each(log_information, penalty)
    integrator = Integrator.of(penalty)
    integrands = integrator.integrands(penalty, integrator.moving_rule(penalty))
    return integrator.log_information(penalty, *map(jnp.sum, integrands))


@stage
def log_prob(penalty: Penalty, r: Array) -> Array:
    return -ops.value(penalty, r) - log_normalizer(penalty)


def normalizing_term(penalty: Penalty) -> Scalar:
    """What a row adds to a reported objective: log n_c, or 0 if there is no density.

    It is not for differentiating.
    """
    integrator = Integrator.of(penalty)
    masses = integrator.masses(penalty, integrator.layout.rule())
    value = integrator.log_normalizer(penalty, jnp.sum(masses))
    return jnp.where(value == np.inf, 0, value)


class _Table(NamedTuple):
    """The panels cut into cells short enough for a small rule, with the probability of each."""

    penalty: Penalty
    cells: Panels
    offset: Float[Array, ""]  # exp(offset − ρ) integrates to 1
    mass: Float[Array, " cells"]

    def take(self, index: Array) -> Panels:
        return Panels(*(a[index] for a in self.cells))

    def height(self, cell: Panels, s: Array) -> Array:
        """The density of s."""
        return jnp.exp(self.offset - self.penalty.rho(cell.point(s))) * cell.stretch(s)

    def between(self, cell: Panels, start: Array, stop: Array) -> Array:
        def add(total: Array, node: Array) -> tuple[Array, None]:
            return total + node[1] * self.height(cell, start + (stop - start) * node[0]), None

        nodes = jnp.asarray(np.stack(unit_rule(_CELL_NODES), axis=1), stop.dtype)
        return jax.lax.scan(add, jnp.zeros_like(stop), nodes)[0] * (stop - start)


def _tabulate(penalty: Penalty) -> _Table:
    layout, least = Integrator.of(penalty)
    panels = layout.moving_panels(ops.knots(penalty))
    fraction = np.linspace(0, 1, _CELLS + 1, dtype=least.dtype)[None]
    ends = panels.lower[:, None] + (panels.upper - panels.lower)[:, None] * fraction
    centre, width = (jnp.repeat(a, _CELLS) for a in panels[:2])
    cells = Panels(centre, width, ends[:, :-1].ravel(), ends[:, 1:].ravel())
    mass = _Table(penalty, cells, least, least).between(cells, cells.lower, cells.upper)
    total = jnp.where(layout.integrable, jnp.sum(mass), np.nan)
    return _Table(penalty, cells, least - jnp.log(total), mass / total)


@stage
def cdf(penalty: Penalty, r: Array) -> Array:
    if split := without_scale(penalty):
        return cdf(split[0], jnp.divide(*jnp.broadcast_arrays(r, split[1])))
    if ops.array_parameters(penalty):
        return for_each_shape(cdf, penalty, r)
    table = _tabulate(penalty)
    starts = jax.lax.cummax(stop_gradient(table.cells.point(table.cells.lower)))
    last = stop_gradient(table.cells.point(table.cells.upper))[-1]
    z = jnp.clip(r, starts[0] * penalty.scale, last * penalty.scale) / penalty.scale
    index = jnp.maximum(jnp.searchsorted(starts, stop_gradient(z), side="right") - 1, 0)
    cell = table.take(index)
    s = jnp.arcsinh((z - cell.centre) / cell.width)
    s = jnp.where(s > cell.upper, cell.upper, s)
    below = jnp.pad(jnp.cumsum(table.mass), (1, 0))[index]
    inside = jnp.clip(below + table.between(cell, cell.lower, s), 0, 1)
    return jnp.where(z <= starts[0], 0, jnp.where(r == np.inf, 1, inside))


@stage
def log_cdf(penalty: Penalty, r: Array) -> Array:
    if split := without_scale(penalty):
        return log_cdf(split[0], _standardised(r, split[1]))
    if ops.array_parameters(penalty):
        return for_each_shape(log_cdf, penalty, r)
    integrator, z = Integrator.of(penalty), _standardised(r, penalty.scale)
    rule = integrator.moving_rule(penalty)
    masses = integrator.masses(penalty, rule)
    log_total = integrator.log_normalizer(penalty, jnp.sum(masses)) - jnp.log(penalty.scale)
    below = jnp.cumsum(stop_gradient(masses).ravel())
    median = stop_gradient(rule[0]).ravel()[jnp.argmax(below >= below[-1] / 2)]

    # The smaller tail is the one that keeps its digits.
    right, within = z > median, jnp.isfinite(penalty.rho(stop_gradient(z)))
    points = jnp.where(within, z, median).ravel(), jnp.where(right, 1, -1).astype(z.dtype).ravel()
    log_mass = in_batches(lambda point: _log_mass_beyond(penalty, *point), points)
    tail = jnp.where(within, log_mass.reshape(z.shape) - log_total, -np.inf)
    found = jnp.where(right, jnp.log1p(-jnp.exp(tail)), tail)
    return jnp.where(jnp.isnan(z) | ~jnp.isfinite(log_total), np.nan, found)


def _standardised(r: Array, scale: Array) -> Array:
    """r / scale, with a derivative of 0 where r is infinite."""
    r, scale = jnp.broadcast_arrays(r, scale)
    return jnp.where(jnp.isinf(r), r, jnp.where(jnp.isinf(r), 0, r) / scale)


def _log_mass_beyond(penalty: Penalty, z: Scalar, side: Scalar) -> Scalar:
    """log ∫exp(−ρ) from z to `side`·∞, by a rule that is laid out from z and moves with it."""
    unit = stop_gradient(jnp.maximum(abs(z), 1))
    ahead = side * (ops.knots(penalty) - z) / unit
    knots = jnp.pad(jnp.where(ahead > 0, ahead, 0), (1, 0)).sort()
    along = lambda penalty, z, u: penalty.rho(z + side * unit * u)
    fixed = functools.partial(along, *stop_gradient((penalty, z)))
    rule = lay_out(fixed, stop_gradient(knots)).moving_rule(knots)
    u, weight = (x[PANELS:] for x in rule)  # the first segment lies behind z
    finite = jnp.isfinite(fixed(stop_gradient(u)))
    rho = jnp.where(finite, along(penalty, z, jnp.where(finite, u, 0)), np.inf)
    least = stop_gradient(jnp.min(rho))
    return jnp.log(jnp.sum(weight * jnp.exp(least - rho))) - least + jnp.log(unit)


@stage
def icdf(penalty: Penalty, q: Array) -> Array:
    if split := without_scale(penalty):
        return jnp.multiply(*jnp.broadcast_arrays(icdf(split[0], q), split[1]))
    if ops.array_parameters(penalty):
        return for_each_shape(icdf, penalty, q)
    table = _tabulate(penalty)
    count = len(table.mass)
    # Each half is accumulated from its own tail, where small probabilities keep their digits.
    right = q > 0.5
    inside = (q > 0) & (q < 1)
    tail = jnp.where(inside, jnp.where(right, 1 - q, q), 0.25)
    from_left, from_right = (jnp.pad(jnp.cumsum(a), (1, 0)) for a in (table.mass, table.mass[::-1]))
    find = lambda sums: jnp.searchsorted(stop_gradient(sums), stop_gradient(tail)) - 1
    rank = jnp.clip(jnp.where(right, find(from_right), find(from_left)), 0, count - 1)
    index = jnp.where(right, count - 1 - rank, rank)
    rest = (tail - jnp.where(right, from_right[rank], from_left[rank])) * jnp.where(right, -1, 1)
    cell = table.take(index)
    start = jnp.where(right, cell.upper, cell.lower)

    def newton(s: Array) -> Array:
        height = jnp.maximum(table.height(cell, s), jnp.finfo(s.dtype).tiny)
        return s - (table.between(cell, start, s) - rest) / stop_gradient(height)

    guess = start + (cell.upper - cell.lower) * rest / table.mass[index]
    step = lambda _, s: stop_gradient(jnp.clip(newton(s), cell.lower, cell.upper))
    # The last step alone is differentiated, which is the implicit function theorem.
    s = newton(jax.lax.fori_loop(0, _INVERSION_STEPS, step, stop_gradient(guess)))
    outside = jnp.where(q == 0, -np.inf, jnp.where(q == 1, np.inf, np.nan))
    return jnp.where(inside, cell.point(s) * penalty.scale, outside)
