"""Choosing what the spread of the noise follows, if anything.

The candidates are each `Transform` of the fitted value or of a column, and each factor. The best by
the Bayesian information criterion is taken if it beats an even spread by the log of their number.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.precision import TINY, Scalar, root_epsilon
from ..problem.centring import quantiles
from ..problem.problem import Problem
from ..problem.spread import Follows, Spread, Transform, transforms
from ..problem.task import Vector
from ..runtime.control import Flag, select, when
from ..runtime.stages import stage
from ..solvers.s_estimate import SEstimate
from .dispersion import fitted_dispersion, overdispersion, rough_cost

_PIECES = 16  # of the broken line that gives a rank

FactorNumbers = Int[Array, " n"]  # for each column: 0, or the number of its factor, counting from 1


class Candidates(NamedTuple):
    X: Float[Array, "m n"]  # as they were given, and not divided by any known scale
    factors: FactorNumbers | None  # None if the log scale is known to be linear in all of X
    followed: bool  # whether the last fit is to follow the spread, which then takes every row
    apart: bool = False  # whether X is not the design, so that the fitted value is no candidate


class Pilot(NamedTuple):
    """The rows that the spread is fitted to."""

    problem: Problem  # which may be a sample
    X: Float[Array, "m n"]  # of the candidates, in its rows
    floor: Scalar
    unit: Scalar
    rows: Array | None  # of a sample
    tol: Scalar | None = None  # of those fits
    # For a curve, X is not the design: X times this is the fitted value, and the only variable.
    direction: Vector | None = None


class FittedSpread(NamedTuple):
    """`typical` and `coef` are in the user's units."""

    spread: Spread
    typical: Scalar  # scale
    coef: Vector
    squares: Float[Array, " m"]  # see `Dispersion`
    cost: Scalar  # minus the log-likelihood, with BIC's charge left out
    inflation: Scalar  # see `overdispersion`
    deviation: Scalar  # of the log scale, over the rows
    uneven: Flag  # that of `spread`, for code between stages


class _Offer(NamedTuple):
    """The best of some candidates."""

    spread: Spread  # with no coefficients yet
    cost: Scalar  # with BIC's charge
    charge: Scalar
    among: Scalar  # how many


def chosen_spread(
    pilot: Pilot, candidates: Candidates, last: FittedSpread, even: FittedSpread, strict: Flag
) -> FittedSpread:
    """The candidate that wins, or else `even`. They are screened at the residuals of the `last`.

    Unless `strict`, their number is not held against the best.
    """
    if candidates.factors is None:
        return refitted(pilot, _linear(last.spread), last)
    constant = refitted(pilot, even.spread, even)
    best, promising = _best(pilot, last, constant, candidates.factors, candidates.apart)
    tested = lambda: _winner(refitted(pilot, best.spread, last), constant, even, best, strict)
    return when(promising, tested, even)


def even_spread(pilot: Pilot, resistant: SEstimate) -> FittedSpread:
    problem, (beta, scale) = pilot.problem, resistant
    zeros, n = lambda *shape: jnp.zeros(shape, problem.dtype), pilot.X.shape[1]
    codes = jnp.int32(Follows.NOTHING), jnp.int32(Transform.RANK)
    knots = jnp.stack([zeros(_PIECES), zeros(_PIECES) + 1])
    spread = Spread(*codes, zeros(n), knots, zeros(n), zeros(2 + n), zeros(2 + n, 2 + n))
    nothing = 0 * problem.y, zeros(), zeros(), zeros(), spread.uneven
    return FittedSpread(spread, scale * pilot.unit, problem.coef(beta), *nothing)


@stage
def refitted(pilot: Pilot, spread: Spread, start: FittedSpread) -> FittedSpread:
    """That kind of `spread`, fitted to the pilot's rows along with the coefficients."""
    problem, X, floor, unit, *_ = pilot
    first = SEstimate(problem.coordinates(start.coef), start.typical / unit)
    found, covariates = fitted_dispersion(problem, spread.design(X)[1:], first, floor, pilot.tol)
    eta = found.log_scale.at(covariates)
    inflation, slope = overdispersion(problem, found, eta)
    to_design = jnp.column_stack([-covariates.whitening @ covariates.means, covariates.whitening])
    # A direction that the rows leave open has only a ridge behind it, and no error to count.
    root = covariates.design.gram(problem.weight, signed=True) @ to_design
    cov = root.T @ root * inflation / (slope * problem.total_weight)
    return FittedSpread(
        dataclasses.replace(spread, coef=found.log_scale.slopes @ to_design, cov=cov),
        unit * jnp.exp(found.log_scale.level),
        problem.coef(found.beta),
        found.squares,
        found.log_scale.cost(problem, covariates, found.squares) + found.log_root,
        inflation,
        jnp.linalg.norm(found.log_scale.slopes),
        spread.uneven,
    )


@stage
def _linear(spread: Spread) -> Spread:
    levels = jnp.ones_like(spread.levels)
    return dataclasses.replace(spread, follows=jnp.int32(Follows.FACTOR), levels=levels)


@stage
def _winner(
    found: FittedSpread, constant: FittedSpread, even: FittedSpread, best: _Offer, strict: Flag
) -> FittedSpread:
    evidence = (constant.cost - found.cost) / found.inflation - best.charge
    return select(evidence > jnp.where(strict, jnp.log(best.among), 0), found, even)


@stage
def _best(
    pilot: Pilot, last: FittedSpread, constant: FittedSpread, factors: FactorNumbers, apart: bool
) -> tuple[_Offer, Flag]:
    """The best candidate with the residuals held, and whether it beats an even spread there."""
    (problem, X, _, unit, *_), fit = pilot, select(last.uneven, last, constant)
    n, dtype, live = X.shape[1], X.dtype, problem.weight > 0
    cost = functools.partial(rough_cost, problem, fit.squares, jnp.log(fit.typical / unit))
    like = functools.partial(dataclasses.replace, constant.spread)
    charge, one = jnp.log(problem.total_weight) / 2, jnp.ones((), dtype)
    coef = fit.coef if pilot.direction is None else pilot.direction
    coef = jnp.zeros(n, dtype) if apart else coef
    coef = jnp.where(problem.mean(X @ coef) < 0, -coef, coef)  # it may then have a logarithm

    def variable(k: Array) -> _Offer:
        direction = jnp.where(k == 0, coef, (jnp.arange(n, dtype="int32") == k - 1).astype(dtype))
        knots = _knots(v := X @ direction, problem.weight)
        # Every form of a dummy is the same candidate, and a constant is none.
        low, high = jnp.min(v, where=live, initial=np.inf), jnp.max(v, where=live, initial=-np.inf)
        graded = jnp.any(live & (low < v) & (v < high))
        offered = jnp.stack([low < high, graded & (knots[0, 0] > 0), graded])
        costs = jnp.where(offered, jax.vmap(cost)(transforms(v, knots)[:, None]), np.inf)
        follows = jnp.where(k == 0, np.int32(Follows.FITTED_VALUE), np.int32(Follows.COLUMN))
        form = jnp.argmin(costs).astype("int32")
        spread = like(follows=follows, form=form, direction=direction, knots=knots)
        return _Offer(spread, costs[form] + charge, charge, jnp.sum(offered.astype(dtype)))

    def factor(k: Array) -> _Offer:
        levels = (factors == k).astype(dtype)
        spread, own = like(follows=jnp.int32(Follows.FACTOR), levels=levels), charge * levels.sum()
        return _Offer(spread, cost(X.T * levels[:, None]) + own, own, one)

    best = _Offer(constant.spread, one * np.inf, charge, one * TINY)
    variables = problem.extent[1].astype("int32") + 1 if pilot.direction is None else 1
    variables = n + 1 if apart else variables
    best = jax.lax.fori_loop(0, variables, functools.partial(_better, variable), best)
    best = jax.lax.fori_loop(1, jnp.max(factors) + 1, functools.partial(_better, factor), best)
    return best, best.cost < cost(jnp.zeros_like(X.T[:1]))


def _better(offer: Callable[[Array], _Offer], k: Array, best: _Offer) -> _Offer:
    """The later wins a tie: with one predictor, the fitted value only repeats its column."""
    new = offer(k)
    wins = new.cost < best.cost + root_epsilon(new.cost.dtype) * abs(best.cost)
    return select(wins, new, best)._replace(among=best.among + new.among)


def _knots(v: Float[Array, " m"], weight: Float[Array, " m"]) -> Float[Array, "2 pieces"]:
    """Each piece is widened a little, so that rounding cannot part values that are tied."""
    least = jnp.min(v, where=weight > 0, initial=np.inf)
    inner = quantiles(v, weight, np.arange(1, _PIECES + 1, dtype=v.dtype) / _PIECES)
    ends = jnp.concatenate([least[None], inner])
    blur = root_epsilon(v.dtype) * (abs(ends) + abs(ends[_PIECES // 2])) + TINY
    return jnp.stack([(ends - blur)[:-1], (ends + blur)[1:]])
