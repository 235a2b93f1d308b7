"""Choosing what the spread of the noise follows, if anything.

The candidates are the fitted value and each column, in each `Form`, and each factor. The best by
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

from ..core.control import Flag, select, when
from ..core.precision import TINY, Scalar, root_epsilon
from ..core.stages import stage
from ..model.centring import quantiles
from ..model.problem import Problem
from ..model.spread import Follows, Form, Spread, transforms
from ..model.task import Vector
from .dispersion import Covariates, Dispersion, fitted_dispersion, overdispersion, screened
from .s_estimate import SEstimate

_PIECES = 16  # of the broken line that gives a rank

Predictors = Float[Array, "m n"]
Factors = Int[Array, " n"]  # for each column: 0, or the number of its factor, counting from 1


class Candidates(NamedTuple):
    X: Predictors  # as they were given, and not divided by any known scale
    factors: Factors | None  # None if the log scale is known to be linear in all of X
    followed: bool  # whether the last fit is to follow the spread, which then takes every row


class Pilot(NamedTuple):
    """The rows that the spread is fitted to."""

    problem: Problem  # which may be a sample
    X: Predictors  # of the candidates, in its rows
    floor: Scalar
    unit: Scalar


class FittedSpread(NamedTuple):
    """In the user's units."""

    uneven: Flag
    spread: Spread
    scale: Float[Array, " m"]  # of each row, over a typical one's
    typical: Scalar
    coef: Vector


def chosen_spread(
    pilot: Pilot, candidates: Candidates, last: FittedSpread, even: FittedSpread, strict: Flag
) -> FittedSpread:
    """The candidate that wins at the residuals under the `last` spread, or else `even`.

    Unless `strict`, the number of candidates is not held against the best.
    """
    if candidates.factors is None:
        return refitted(pilot, candidates.X, _linear(last))
    best, wins = _best(pilot, _dispersion(pilot, last)[0], last, candidates.factors, strict)
    return when(wins, lambda: refitted(pilot, candidates.X, best), even)


def refitted(pilot: Pilot, X: Predictors, start: FittedSpread) -> FittedSpread:
    """The same kind of spread, fitted to the pilot's rows. `X` has all the rows."""
    return _estimated(start.spread, X, pilot, *_dispersion(pilot, start))


@stage
def even_spread(pilot: Pilot, X: Predictors, resistant: SEstimate) -> FittedSpread:
    coef, ones = pilot.problem.coef(resistant.beta), jnp.ones(len(X), X.dtype)
    return FittedSpread(jnp.array(False), _even(X), ones, resistant.scale * pilot.unit, coef)


@stage
def _dispersion(pilot: Pilot, start: FittedSpread) -> tuple[Dispersion, Covariates]:
    first = SEstimate(pilot.problem.coordinates(start.coef), start.typical / pilot.unit)
    return fitted_dispersion(pilot.problem, start.spread.design(pilot.X)[1:], first, pilot.floor)


@stage
def _linear(found: FittedSpread) -> FittedSpread:
    levels = jnp.ones_like(found.spread.levels)
    return found._replace(spread=dataclasses.replace(found.spread, levels=levels))


class _Candidate(NamedTuple):
    merit: Scalar  # its gain, less BIC's charge
    evidence: Scalar  # the same, with the gain discounted for heavy tails
    spread: Spread  # with no coefficients yet


_Offer = tuple[_Candidate, Scalar]  # the best of some candidates, and their number


def _even(X: Predictors) -> Spread:
    zeros, n = lambda *shape: jnp.zeros(shape, X.dtype), X.shape[1]
    knots = jnp.stack([zeros(_PIECES), zeros(_PIECES) + 1])
    codes = jnp.int32(Follows.NOTHING), jnp.int32(Form.RANK)
    return Spread(*codes, zeros(n), knots, zeros(n), zeros(2 + n), zeros(2 + n, 2 + n))


@stage
def _best(
    pilot: Pilot, fit: Dispersion, last: FittedSpread, factors: Factors, strict: Flag
) -> tuple[FittedSpread, Flag]:
    """The best candidate, and whether it wins."""
    problem, X = pilot.problem, pilot.X
    n, blank, dtype = X.shape[1], _even(X), X.dtype
    charge, coef = jnp.log(problem.total_weight) / 2, problem.coef(fit.beta)
    coef = jnp.where(problem.mean(X @ coef) < 0, -coef, coef)  # so that it may have a logarithm

    flat = screened(problem, fit, jnp.zeros_like(X.T[:1]))[0]

    def judged(columns: Array, size: Scalar | float) -> tuple[Scalar, Scalar]:
        cost, inflation = screened(problem, fit, columns)
        return flat - cost - size * charge, (flat - cost) / inflation - size * charge

    def variable(k: Array) -> _Offer:
        direction = jnp.where(k == 0, coef, (jnp.arange(n, dtype="int32") == k - 1).astype(dtype))
        v = X @ direction
        knots = _knots(v, problem.weight)
        forms, live = transforms(v, knots), problem.weight > 0
        merit, evidence = jax.vmap(lambda u: judged(u[None], 1))(forms)
        # Every form of a dummy is the same candidate, and a constant is none.
        ends = jnp.min(v, where=live, initial=np.inf), jnp.max(v, where=live, initial=-np.inf)
        graded = jnp.any(live & (ends[0] < v) & (v < ends[1]))
        offered = jnp.stack([ends[0] < ends[1], graded & (knots[0, 0] > 0), graded])
        form = jnp.argmax(jnp.where(offered, merit, -np.inf)).astype("int32")
        follows = jnp.where(k == 0, np.int32(Follows.FITTED_VALUE), np.int32(Follows.COLUMN))
        spread = dataclasses.replace(
            blank, follows=follows, form=form, direction=direction, knots=knots
        )
        merit = jnp.where(offered[form], merit[form], -np.inf)
        return _Candidate(merit, evidence[form], spread), jnp.sum(offered.astype(dtype))

    def factor(k: Array) -> _Offer:
        levels = (factors == k).astype(dtype)
        spread = dataclasses.replace(blank, follows=jnp.int32(Follows.FACTOR), levels=levels)
        return _Candidate(*judged(X.T * levels[:, None], jnp.sum(levels)), spread), jnp.ones(
            (), dtype
        )

    none = jnp.array(-np.inf, dtype)
    found = _Candidate(none, none, blank), jnp.zeros((), dtype)
    # With one predictor the fitted value repeats it, and the later of the two is to win the tie.
    found = jax.lax.fori_loop(0, np.int32(n + 1), functools.partial(_better, variable), found)
    best, count = jax.lax.fori_loop(
        1, jnp.max(factors) + 1, functools.partial(_better, factor), found
    )
    return last._replace(spread=best.spread), best.evidence > jnp.where(
        strict, jnp.log(count + TINY), 0
    )


def _better(offer: Callable[[Array], _Offer], k: Array, so_far: _Offer) -> _Offer:
    (best, count), (new, more) = so_far, offer(k)
    better = new.merit > best.merit - root_epsilon(count.dtype) * abs(new.merit)
    return select(better, new, best), count + more


def _knots(v: Float[Array, " m"], weight: Float[Array, " m"]) -> Float[Array, "2 pieces"]:
    """Each piece is widened a little, so that rounding cannot part values that are tied."""
    least = jnp.min(v, where=weight > 0, initial=np.inf)
    inner = quantiles(v, weight, np.arange(1, _PIECES + 1, dtype=v.dtype) / _PIECES)
    ends = jnp.concatenate([least[None], inner])
    blur = root_epsilon(v.dtype) * (abs(ends) + abs(ends[_PIECES // 2])) + TINY
    return jnp.stack([(ends - blur)[:-1], (ends + blur)[1:]])


@stage
def _estimated(
    spread: Spread,
    X: Predictors,
    pilot: Pilot,
    found: Dispersion,
    covariates: Covariates,
) -> FittedSpread:
    """`spread` with the coefficients that were `found` for its design."""
    problem, unit = pilot.problem, pilot.unit
    square = found.squares * jnp.exp(-2 * found.log_scale.at(covariates))
    inflation, slope = overdispersion(problem, square)
    to_design = jnp.column_stack([-covariates.whitening @ covariates.means, covariates.whitening])
    # A direction that the rows leave open has only a ridge behind it, and no error to count.
    root = covariates.design.gram(problem.weight, signed=True) @ to_design
    cov = root.T @ root * inflation / (slope * problem.total_weight)
    spread = dataclasses.replace(spread, coef=found.log_scale.slopes @ to_design, cov=cov)
    typical, coef = unit * jnp.exp(found.log_scale.level), problem.coef(found.beta)
    return FittedSpread(jnp.array(True), spread, spread.relative_scale(X), typical, coef)
