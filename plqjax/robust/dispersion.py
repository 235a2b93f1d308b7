"""A linear model for the log of the noise's scale, which outliers cannot sway.

A residual is taken to be Student's t times its row's scale, or by a small chance an outlier whose
logarithm is uniform. The second has no scale, so a gross error says nothing of the spread. Each
squared residual has its fitted value's variance added, as in restricted maximum likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import TINY, ByRow, Scalar, default_tolerance, root_epsilon
from ..linalg.cholesky import Square
from ..linalg.design import Dense
from ..linalg.least_squares import leverages, whitener
from ..problem.link_priors import PRIOR_DEVIATION
from ..problem.problem import Problem
from ..problem.task import Vector
from ..runtime.control import Flag, repeat
from ..solvers.s_estimate import SEstimate

_NU, _PEAK = 4, 3 / 8  # of the t, and its density at 0
_OUTLYING = 0.003  # the other's density at 0. They are equally likely at 8 scales.
_CURVATURE = 1.5  # in the log scale: above the information, 2ν/(ν + 3), so that steps are short
_FURTHEST = 1e6  # residuals are cut off at so many scales, so that their squares cannot overflow
_SCREENING_STEPS, _MOST_STEPS = 12, 200
_LOOSER = 100  # than a solver's tolerance: these scales only weigh the rows


class Mixture(NamedTuple):
    """Of each row, at a squared residual of `square` squared scales."""

    cost: ByRow  # minus the log density of that ratio
    weight: ByRow  # in a step for the coefficients
    score: ByRow  # for the log scale

    @classmethod
    def at(cls, square: ByRow) -> "Mixture":
        root, other = jax.lax.rsqrt(1 + square / _NU), jax.lax.rsqrt(1 + square)
        sound = _PEAK * root ** (_NU + 1)
        density = sound + _OUTLYING * other
        weight = sound / density * root**2 * (_NU + 1) / _NU
        score = (weight + (1 - sound / density) * other**2) * square - 1
        return cls(-jnp.log(density), weight, score)


class Covariates(NamedTuple):
    """Those of the log scale, centred and made orthonormal."""

    design: Dense
    means: Float[Array, " k"]
    whitening: Square  # which takes the centred columns to those of `design`
    precision: ByRow  # of the prior that `link_priors.link_prior` describes

    @classmethod
    def of(cls, columns: Float[Array, "k m"], problem: Problem) -> "Covariates":
        means = problem.mean(columns)
        centred = jnp.where(problem.weight[None] > 0, columns - means[:, None], 0)
        size = jnp.sqrt(problem.mean(centred**2))
        # What is left of a constant column is rounding.
        unit = jnp.where(size > default_tolerance(size.dtype) * abs(means), 1 / (size + TINY), 0)
        whitening = whitener(Dense(centred * unit[:, None]), problem.weight) * unit[None]
        design = Dense(whitening @ centred)
        leverage = problem.weight * design.squared_row_norms()
        return cls(design, means, whitening, leverage / (problem.total_weight * PRIOR_DEVIATION**2))


class LogScale(NamedTuple):
    level: Scalar  # the mean over the rows
    slopes: Float[Array, " k"]

    def at(self, covariates: Covariates) -> ByRow:
        return self.level + covariates.design.mv(self.slopes)

    def cost(self, problem: Problem, covariates: Covariates, squares: ByRow) -> Scalar:
        """Minus the log of the likelihood and the prior."""
        eta = self.at(covariates)
        rows = problem.mean(Mixture.at(squares * jnp.exp(-2 * eta)).cost + eta)
        return problem.total_weight * (rows + covariates.precision @ (eta - self.level) ** 2 / 2)

    def step(self, problem: Problem, covariates: Covariates, squares: ByRow) -> "LogScale":
        """One of Fisher's scoring."""
        eta = self.at(covariates)
        score = problem.weight * Mixture.at(squares * jnp.exp(-2 * eta)).score
        along = covariates.design.rmv(score - covariates.precision * (eta - self.level))
        return LogScale(self.level + jnp.sum(score) / _CURVATURE, self.slopes + along / _CURVATURE)


class Dispersion(NamedTuple):
    """A joint fit of the coefficients and the log scale."""

    beta: Vector
    log_scale: LogScale
    squares: ByRow  # of the residuals, with the variances of the fitted values
    log_root: Scalar  # of the determinant of the information in the coefficients
    steps: Array
    going: Flag


def fitted_dispersion(
    problem: Problem,
    columns: Float[Array, "k m"],
    start: SEstimate,
    floor: Scalar,
    tol: Scalar | float | None = None,
) -> tuple[Dispersion, Covariates]:
    """By reweighted least squares and scoring in turn. No residual counts as less than `floor`."""
    design, covariates = problem.design, Covariates.of(columns, problem)
    assert isinstance(design, Dense)
    real = jnp.arange(design.shape[1], dtype=problem.dtype) < problem.extent[1]
    reach = _FURTHEST * start.scale
    tol = _LOOSER * default_tolerance(problem.dtype) if tol is None else tol

    def advance(last: Dispersion) -> Dispersion:
        r = jnp.clip(problem.residual(last.beta), -reach, reach)
        eta = last.log_scale.at(covariates)
        inverse = jnp.exp(-2 * eta)
        weight = problem.weight * Mixture.at(r**2 * inverse).weight * inverse
        whitening = whitener(design, weight)
        move = whitening @ design.rmv(weight * r)
        variance = leverages(design, whitening) / problem.total_weight
        squares = jnp.minimum(r**2 + variance + floor**2, reach**2)
        log_scale = last.log_scale.step(problem, covariates, squares)
        change = jnp.sqrt(move @ move + problem.mean((log_scale.at(covariates) - eta) ** 2))
        going = (change > tol) & (last.steps < _MOST_STEPS)
        log_root = -jnp.sum(jnp.log(jnp.diag(whitening)), where=real)
        return Dispersion(
            last.beta + move @ whitening, log_scale, squares, log_root, last.steps + 1, going
        )

    flat = LogScale(jnp.log(start.scale), jnp.zeros_like(covariates.means))
    first = Dispersion(start.beta, flat, problem.y, 0 * floor, jnp.int32(0), jnp.array(True))
    return repeat(advance, first), covariates


def overdispersion(problem: Problem, fit: Dispersion, eta: ByRow) -> tuple[Scalar, Scalar]:
    """The variance of the score for the log scale, over its mean slope; and that slope.

    Noise that is not the t's inflates a likelihood ratio by the first, as Kent showed. Skewed noise
    also lets the line stand in for the scale, so both are net of what the line can explain.
    """
    square = fit.squares * jnp.exp(-2 * eta)
    z = jnp.clip(problem.residual(fit.beta) * jnp.exp(-eta), -jnp.sqrt(square), jnp.sqrt(square))

    def scores(move: Array) -> Array:
        moved, shrink = z - move[0], jnp.exp(-move[1])
        found = Mixture.at((square - z**2 + moved**2) * shrink**2)
        return jnp.stack([found.weight * moved * shrink, found.score])

    here = jnp.zeros(2, z.dtype)
    (along, stretch), (shift, slope) = -jax.jacfwd(lambda x: problem.mean(scores(x)))(here)
    follows, (of_line, of_scale) = shift / jnp.maximum(along, TINY), scores(here)
    slope = jnp.maximum(slope - follows * stretch, TINY)
    return jnp.maximum(problem.mean((of_scale - follows * of_line) ** 2) / slope, 1), slope


class _Scoring(NamedTuple):
    log_scale: LogScale
    steps: Array
    going: Flag


def rough_cost(
    problem: Problem, squares: ByRow, level: Scalar, columns: Float[Array, "k m"]
) -> Scalar:
    """The least cost under these covariates, with the residuals held.

    Candidates that agree to half of their digits count as tied, so no more than those are sought.
    """
    covariates = Covariates.of(columns, problem)

    def advance(last: _Scoring) -> _Scoring:
        found = last.log_scale.step(problem, covariates, squares)
        shift, tilt = jax.tree.map(jnp.subtract, found, last.log_scale)
        gaining = shift**2 + jnp.sum(tilt**2) > root_epsilon(problem.dtype)
        return _Scoring(found, last.steps + 1, gaining & (last.steps < _SCREENING_STEPS))

    flat = LogScale(level, jnp.zeros_like(covariates.means))
    last = repeat(advance, _Scoring(flat, jnp.int32(1), jnp.array(True)))
    return last.log_scale.cost(problem, covariates, squares)
