"""Which rows to set aside.

A row is a *suspect* if it is far from a resistant fit, allowing for the error of its fitted value.
One of high leverage is a bad leverage point, and is set aside. The others come back in rounds: a
skewed t is fitted to the rows that are kept, and takes back those that its tails can account for.
So heavy tails stay whole, while a separate cluster stays out.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.precision import Scalar
from ..linalg.cholesky import Square, gram_rounding
from ..linalg.design import Dense, Design
from ..linalg.least_squares import leverages, whitener
from ..penalties import SkewT, ops
from ..problem.problem import Problem
from ..problem.task import Vector
from ..runtime.control import Flag, repeat
from ..runtime.stages import stage
from ..solvers.default.choice import newton_solver
from ..solvers.driver import stopped
from ..solvers.s_estimate import SEstimate
from ..solvers.starts import Point

SUSPECT = 3  # robust standard deviations
_HIGH_LEVERAGE = 3  # times the mean
_NEAR_RIDGE = 30  # a direction with less than this many times the ridge is left open
_FALSE_DISCOVERIES = 0.05  # the share of the rows set aside that may be the fitted tails' own
_LADDER = 2 * np.exp(18 * np.linspace(0, 1, 64) ** 2)  # the cut-offs to choose among
_FIRST_NU, _HELD_NU = 4.0, 2.0  # the second leaves room for the long tail of counts
_MOST_ROUNDS = 8

RowMask = Bool[Array, " m"]


class Diagnostics(NamedTuple):
    """Of each row, against the resistant fit."""

    suspect: RowMask
    high: RowMask  # in leverage
    inflation: Float[Array, " m"]  # the deviation of a predicted residual, over the noise's

    @property
    def bad_leverage(self) -> RowMask:
        return self.suspect & self.high


class InitialFit(NamedTuple):
    """The resistant fit, by which any rows can be judged."""

    beta: Vector
    scale: Scalar
    whitening: Square  # of the rows near to it
    observations: Scalar  # in those rows

    @classmethod
    def of(cls, problem: Problem, start: SEstimate) -> "InitialFit":
        near = abs(problem.residual(start.beta)) <= SUSPECT * start.scale
        share = problem.mean(near.astype(problem.dtype))
        whitening = whitener(problem.design, jnp.where(near, problem.weight / share, 0))
        return cls(*start, whitening, share * problem.total_weight)

    def diagnose(self, problem: Problem) -> Diagnostics:
        assert isinstance(problem.design, Dense)
        distance = leverages(problem.design, self.whitening)
        inflation = jnp.sqrt(1 + distance / self.observations)
        far = abs(problem.residual(self.beta)) > SUSPECT * self.scale * inflation
        high = distance > _HIGH_LEVERAGE * problem.extent[1]
        needed = _is_needed(problem.design, self.whitening, distance)
        return Diagnostics(far & ~needed, high, inflation)


def dispensable(design: Design, weight: Float[Array, " m"], rows: RowMask) -> RowMask:
    """Those of `rows` that a whitened design can lose, and still determine every coefficient."""
    assert isinstance(design, Dense)
    whitening = whitener(design, jnp.where(rows, 0, weight))
    return rows & ~_is_needed(design, whitening, leverages(design, whitening))


def _is_needed(design: Dense, whitening: Square, distance: Float[Array, " m"]) -> RowMask:
    """Whether a row, whose `leverages` are `distance`, points where the whitened rows do not.

    In a direction that those leave open, only the ridge bounds the leverage.
    """
    return distance * _NEAR_RIDGE > design.squared_row_norms() / gram_rounding(whitening)


class Tails(NamedTuple):
    """A skewed t that has been fitted to the rows that it accounts for."""

    beta: Vector
    penalty: SkewT
    cut: Scalar  # in standard units of its t

    def distance(self, problem: Problem, diagnostics: Diagnostics) -> Float[Array, " m"]:
        r, tau = problem.residual(self.beta), self.penalty.tau
        return abs(r) / (
            2 * jnp.where(r < 0, tau, 1 - tau) * self.penalty.scale * diagnostics.inflation
        )

    def outliers(self, problem: Problem, diagnostics: Diagnostics) -> RowMask:
        return diagnostics.bad_leverage | (
            diagnostics.suspect & (self.distance(problem, diagnostics) > self.cut)
        )


class TailSample(NamedTuple):
    """All that the rounds start from. The problem is posed for a `SkewT`, and may be a sample."""

    problem: Problem
    initial: InitialFit
    diagnostics: Diagnostics
    observations: Scalar  # that it stands for
    held: Flag  # whether a fit would collapse, so that the first shape has to do


class _Round(NamedTuple):
    tails: Tails
    out: RowMask
    kept: Problem
    start: Point
    number: Array
    going: Flag


def fitted_tails(judged: TailSample) -> Tails:
    solver = newton_solver()
    return repeat(
        lambda last: _next_round(judged, last, solver.solve(last.kept, last.start).point),
        _first_round(judged),
    ).tails


def _round(judged: TailSample, tails: Tails, out: RowMask, number: Array, going: Flag) -> _Round:
    problem = judged.problem
    weight = jnp.where(out, 0, problem.weight)
    kept = problem.with_data(problem.design, problem.y, weight / jnp.sum(weight))
    kept = kept._replace(status=stopped(judged.held, problem.status))
    start = Point(tails.beta, problem.family.coordinates(tails.penalty))
    return _Round(tails, out, kept, start, number, going)


def first_tails(judged: TailSample) -> Tails:
    (beta, scale, *_), template = judged.initial, judged.problem.family.template
    nu, tau = (jnp.full_like(scale, x) for x in (jnp.where(judged.held, _HELD_NU, _FIRST_NU), 0.5))
    return Tails(beta, ops.replaced(cast(SkewT, template), nu=nu, tau=tau, scale=scale), scale)


@stage
def _first_round(judged: TailSample) -> _Round:
    suspects = judged.diagnostics.suspect
    return _round(judged, first_tails(judged), suspects, jnp.int32(1), jnp.array(True))


@stage
def _next_round(judged: TailSample, last: _Round, found: Point) -> _Round:
    penalty = cast(SkewT, judged.problem.family.penalty(found.theta))
    tails = last.tails._replace(beta=found.beta, penalty=penalty)
    tails, out, going = readmitted(judged, tails, last.out, last.number)
    return _round(judged, tails, out, last.number + 1, going)


def readmitted(
    judged: TailSample, tails: Tails, out: RowMask, rounds: Array
) -> tuple[Tails, RowMask, Flag]:
    """`tails` with their cut, the rows that stay `out`, and whether another round is due."""
    problem, diagnostics = judged.problem, judged.diagnostics
    doubted = jnp.where(out & ~diagnostics.bad_leverage, problem.weight, 0)
    cut = _cut(tails.penalty.nu, tails.distance(problem, diagnostics), doubted, judged.observations)
    tails = tails._replace(cut=cut)
    still = out & tails.outliers(problem, diagnostics)
    return tails, still, jnp.any((still != out) & (problem.weight > 0)) & (rounds < _MOST_ROUNDS)


def _cut(nu: Scalar, z: Float[Array, " m"], weight: Float[Array, " m"], count: Scalar) -> Scalar:
    """Benjamini and Hochberg's: the least beyond which Student's t expects few of the rows seen."""
    ladder = _LADDER.astype(z.dtype)
    beyond = jnp.sum(jnp.where(z[None] > ladder[:, None], weight[None], 0), axis=1)
    seen = jnp.maximum(beyond, 1 / count)
    # Mills's ratio bounds the two tails, closely from 2 on.
    lgamma = jax.lax.lgamma(jnp.stack([nu + 1, nu]) / 2)
    log_density = lgamma[0] - lgamma[1] - (nu + 1) / 2 * jnp.log1p(ladder**2 / nu)
    expected = 2 * jnp.exp(log_density) * (ladder / nu + 1 / ladder) / jnp.sqrt(np.pi * nu)
    return jnp.min(jnp.where(expected <= _FALSE_DISCOVERIES * seen, ladder, ladder[-1]))
