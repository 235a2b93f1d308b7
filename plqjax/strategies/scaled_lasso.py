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

from ..core.control import Flag, repeat
from ..core.precision import Scalar, epsilon, root_epsilon, sliver
from ..core.stages import stage
from ..core.status import RUNNING
from ..model.centring import quantiles
from ..model.columns import Prepared
from ..model.lasso import Lasso, Rows
from ..model.task import Vector
from ..penalties import Huber, ops
from ..penalties.prox import bisect
from ..solvers.driver import Options
from ..solvers.lasso.conditions import Pair
from .continuation import solve_lasso, start_at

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


class _Pass(NamedTuple):
    lasso: Lasso  # at σ
    pair: Pair
    sigma: Scalar
    number: Array
    going: Flag


class Pilot(NamedTuple):
    pair: Pair
    rows: Scalar  # how many independent ones the data are worth


def scaled_lasso(data: Prepared) -> Pilot:
    """Alternate between the lasso at a given σ, and Huber's σ of its residuals."""
    first, level, rows = _first_pass(data)

    def step(last: _Pass) -> _Pass:
        found = solve_lasso(last.lasso, last.sigma, last.pair, data.status, True, Options()).search
        return _next_pass(data, level, found.pair.x, found.pair.r, last.sigma, last.number)

    return Pilot(repeat(step, first).pair, rows)


@stage
def _first_pass(data: Prepared) -> tuple[_Pass, Vector, Scalar]:
    rows, dtype = _independent_rows(data), data.form.y.dtype
    columns = jnp.maximum(jnp.sum(data.penalised.astype(dtype)), 1)
    admitted = jnp.minimum(_ADMITTED_PER_ROW * rows / columns, _MOST_ADMITTED)
    variance = jnp.where(data.has_intercept, 1 - data.form.design.rmv(data.form.weight) ** 2, 1)
    spread = jnp.sqrt(jnp.maximum(variance, root_epsilon(dtype)))
    level = -ndtri(admitted / 2) * jnp.sqrt(_CLIPPED_SQUARE / rows) * spread
    level = jnp.where(data.free, 0, level)
    # Unlike the form's centre, this one is the same whether rows are weighted or repeated.
    y, weight = data.form.y, data.form.weight
    r = jnp.sqrt(weight) * (y - jnp.where(data.has_intercept, quantiles(y, weight, 0.5), 0))
    zero = jnp.zeros((), dtype)
    return _next_pass(data, level, 0 * level, r, zero, jnp.int32(0)), level, rows


@stage
def _next_pass(
    data: Prepared, level: Vector, x: Vector, r: Rows, before: Scalar, number: Array
) -> _Pass:
    sigma = _huber_scale(data.residual(r), data.form.weight)
    loss = ops.replaced(Huber(), kappa=_KAPPA * sigma, scale=jnp.ones_like(sigma))
    lasso = data.lasso(loss, level, 0 * level)
    going = (abs(sigma - before) > _SETTLED * sigma) & (number < _MOST_PASSES)
    return _Pass(lasso, start_at(lasso, x), sigma, number + 1, going & (data.status == RUNNING))


def _huber_scale(r: Rows, weight: Rows) -> Scalar:
    """The σ at which r/σ, clipped at ±κ, has the mean square c.

    If most residuals are 0 there is none, so it has a floor beside their mean.
    """
    shortfall = lambda t: _CLIPPED_SQUARE - weight @ jnp.minimum(abs(r) / jnp.exp(t), _KAPPA) ** 2
    least = sliver(r.dtype) * (weight @ jnp.minimum(abs(r), 1)) + epsilon(r.dtype) ** 0.75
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
