"""Residuals of wide data that are as large as the noise: those of the scaled lasso.

It minimises σ·Σ wᵢ·(huber(rᵢ/σ) + c/2) + λ·Σ sⱼ·|xⱼ| over x and σ, where sⱼ is a column's spread.
That is jointly convex, and λ needs no tuning, since it does not depend on the size of the noise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from ..core.precision import ByRow, Scalar, epsilon, root_epsilon
from ..core.status import RUNNING
from ..penalties import Huber, ops
from ..penalties.prox import bisect
from ..problem.centring import quantiles
from ..problem.task import Vector
from ..runtime.control import Flag, repeat
from ..runtime.stages import stage
from ..solvers.driver import Options
from .columns import Prepared
from .conditions import Pair
from .continuation import solve_lasso, start_at
from .objective import Lasso

_KAPPA = 1.345  # 95% efficient at the Gaussian
# c, the mean square of a standard Gaussian that is clipped at ±κ: σ then estimates its deviation.
_TAILS = math.erfc(_KAPPA / math.sqrt(2))
_CLIPPED_SQUARE = (
    1 + (_KAPPA**2 - 1) * _TAILS - _KAPPA * math.sqrt(2 / math.pi) * math.exp(-(_KAPPA**2) / 2)
)
# λ lets in about this many columns of pure noise for each row, and at most this share of them.
_ADMITTED_PER_ROW, _MOST_ADMITTED = 0.1, 0.5
_SETTLED, _MOST_PASSES = 0.01, 60  # σ need be no finer than its sampling error
_HALVINGS = 50
_ROUNDINGS = 64  # rows whose signatures are this near are the same


class _Setting(NamedTuple):
    level: Vector  # λ·sⱼ
    untied: ByRow  # the weights of the rows that tell the noise
    rows: Scalar


class _Pass(NamedTuple):
    lasso: Lasso  # at σ
    pair: Pair
    sigma: Scalar
    number: Array
    going: Flag


class PilotResiduals(NamedTuple):
    """A sample of it, in the user's units."""

    r: ByRow
    weight: ByRow  # these sum to 1
    sigma: Scalar
    rows: Scalar  # how many independent ones it is worth
    shifted: Flag  # whether an intercept has moved it


def scaled_lasso(data: Prepared) -> PilotResiduals:
    """Alternate between the lasso at a given σ, and Huber's σ of its residuals."""
    first, setting = _first_pass(data)

    def step(last: _Pass) -> _Pass:
        segment = solve_lasso(last.lasso, last.sigma, last.pair, data.status, True, Options())
        x, _, r, _ = segment.search.pair
        return _next_pass(data, setting, x, r, last.sigma, last.number)

    return _noise(data, repeat(step, first), setting)


@stage
def _first_pass(data: Prepared) -> tuple[_Pass, _Setting]:
    (design, y, weight, *_), rows = data.form, _independent_rows(data)
    columns = jnp.maximum(jnp.sum(data.penalised.astype(y.dtype)), 1)
    admitted = jnp.minimum(_ADMITTED_PER_ROW * rows / columns, _MOST_ADMITTED)
    variance = jnp.where(data.has_intercept, 1 - design.rmv(weight) ** 2, 1)
    spread = jnp.sqrt(jnp.maximum(variance, root_epsilon(y.dtype)))
    level = -ndtri(admitted / 2) * jnp.sqrt(_CLIPPED_SQUARE / rows) * spread

    # Unlike the form's centre, this one is the same whether rows are weighted or repeated.
    y -= jnp.where(data.has_intercept, quantiles(y, weight, 0.5), 0)
    # σ would collapse onto a value that most of y has, so rows that have it do not count.
    untied = jnp.where((y == 0) & jnp.any(weight * y != 0), 0, weight)
    setting = _Setting(jnp.where(data.free, 0, level), untied / jnp.sum(untied), rows)
    zero = jnp.zeros_like(rows)
    return _next_pass(data, setting, 0 * level, jnp.sqrt(weight) * y, zero, jnp.int32(0)), setting


@stage
def _next_pass(
    data: Prepared, setting: _Setting, x: Vector, r: ByRow, before: Scalar, number: Array
) -> _Pass:
    sigma = _huber_scale(data.residual(r), setting.untied)
    loss = ops.replaced(Huber(), kappa=_KAPPA * sigma, scale=jnp.ones_like(sigma))
    lasso = data.lasso(loss, setting.level, 0 * setting.level)
    going = (abs(sigma - before) > _SETTLED * sigma) & (number < _MOST_PASSES)
    return _Pass(lasso, start_at(lasso, x), sigma, number + 1, going & (data.status == RUNNING))


@stage
def _noise(data: Prepared, last: _Pass, setting: _Setting) -> PilotResiduals:
    r, unit = data.residual(last.pair.r), data.form.unit
    return PilotResiduals(
        r * unit, setting.untied, last.sigma * unit, setting.rows, data.has_intercept
    )


def _huber_scale(r: ByRow, weight: ByRow) -> Scalar:
    """The σ at which r/σ, clipped at ±κ, has the mean square c.

    On exact data it stops at half of the digits, so that rounding stays small beside it.
    """
    shortfall = lambda t: _CLIPPED_SQUARE - weight @ jnp.minimum(abs(r) / jnp.exp(t), _KAPPA) ** 2
    least = root_epsilon(r.dtype)
    most = 2 * jnp.max(abs(r)) + least
    return jnp.exp(bisect(shortfall, jnp.log(least), jnp.log(most), _HALVINGS)[1])


def _independent_rows(data: Prepared) -> Scalar:
    """Kish's 1/Σwᵢ², with equal rows merged: to repeat a row says nothing new about the noise."""
    form, (m, n) = data.form, data.form.design.shape
    probe = jnp.cos(jnp.arange(n, dtype=form.y.dtype) ** 2)  # no pattern of columns cancels it
    signature = form.design.mv(probe / math.sqrt(n)) + jnp.arcsinh(form.y)
    signature, weight = jax.lax.sort((signature, form.weight), num_keys=1)
    gap = _ROUNDINGS * epsilon(weight.dtype) * (1 + abs(signature))
    new = jnp.diff(signature, prepend=signature[:1]) > gap
    merged = jax.ops.segment_sum(weight, jnp.cumsum(new.astype("int32")), m)
    return 1 / (merged @ merged)
