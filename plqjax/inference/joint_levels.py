"""The joint covariance of quantile regressions at several levels.

Each level has the errors that it would have by itself. Keeping the levels in order does not change
those in the limit, and in a small sample tends to lower them. The scores at levels s ≤ t have the
covariance s(1 − t), which gives the correlations between levels.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.precision import epsilon
from ..core.status import Status
from ..core.tracing import is_traced, namespace
from ..likelihood.interface import fit
from ..penalties import Quantile
from ..problem.solution import Solution
from . import meat
from .assembly import summarised, written
from .observed import Data, Observed, checked, misses_objective, observed, placed
from .report import Summary
from .sample import Sample, Values

_ROUNDINGS = 64  # in a residual, relative to its terms


class LevelSummaries(NamedTuple):
    joint: Summary  # of the coefficients, level after level
    aic: Values  # of the separate fits
    bic: Values
    freedom: Values  # for the denominator of a test across the levels, before its own are taken


class Level(NamedTuple):
    """The fit at one level by itself."""

    summary: Summary
    influence: Values  # see `Covariance`
    side: Values  # of the fit that each row is on, or 0

    @classmethod
    def of(cls, summary: Summary, influence: Values, sample: Sample) -> "Level":
        xp, r = sample.xp, sample.residual
        side = xp.where(abs(r) > sample.resolution, xp.sign(r), 0)
        return cls(summary, influence, side.astype("int8"))


def require_counts(weighting: str) -> None:
    if weighting == "precision":
        raise ValueError(
            'weighting="precision" is not for several quantiles. Multiply each row of `A` and `y` '
            "by the root of its weight, or fit one level at a time."
        )


def summarise_levels(data: Data, sol: Solution, kind: str) -> LevelSummaries:
    require_counts(data.weighting)
    task = checked(data, sol, Quantile(0.5))
    xp = namespace(task.y)
    weights = xp.asarray(task.weights)
    taus, coef = placed((sol.taus, sol.coef), xp is np)
    A, y = xp.where(weights[:, None] > 0, task.A, 0), xp.where(weights > 0, task.y, 0)
    loss = sum(
        weights @ xp.maximum(tau * r, (tau - 1) * r)
        for tau, r in zip(taus, (y - A @ c for c in coef), strict=True)
    )
    terms = weights @ (abs(A) @ abs(coef).sum(axis=0) + len(coef) * abs(y))
    eps = max(epsilon(sol.coef.dtype), epsilon(y.dtype))
    foreign = misses_objective(sol, loss, _ROUNDINGS * eps * terms)

    def separate(tau: Values) -> Level:
        alone = fit(data.A, data.y, Quantile(tau), weights=data.weights)
        given = observed(data, alone)
        return Level.of(*summarised(data, given, alone, kind), given.sample)

    # The rows are the same at every level, so any one line will do to read them.
    line: Any = {
        "coef": sol.coef[0],
        "penalty": Quantile(0.5, scale=1.0),
        "_estimated": np.int32(0),
    }
    given = observed(data, dataclasses.replace(sol, **line))
    each = list(map(separate, taus)) if xp is np else jax.lax.map(separate, taus)
    return joined(given, sol, each, kind, foreign)


def joined(
    given: Observed, sol: Solution, each: list[Level] | Level, kind: str, foreign: Values = False
) -> LevelSummaries:
    """From a list of the levels, or under a trace a batch of them."""
    xp = given.sample.xp
    taus, coef = placed((sol.taus, sol.coef), xp is np)
    picked = lambda s, *rest: (s.stderr, s._degrees, s.aic, s.bic, *rest, s._account.flags)
    if isinstance(each, list):
        one, (*columns, found) = each[0].summary, zip(*(picked(*x) for x in each), strict=True)
        stderr, degrees, aic, bic, maps, sides = map(np.stack, columns)
        names = {name for own in found for name in own}
        flags = {k: np.array([own.get(k, False) for own in found]) for k in names}
    else:
        one = jax.tree.map(lambda x: x[0], each.summary)
        stderr, degrees, aic, bic, maps, sides, flags = picked(*each)
    faults = {"foreign": foreign, "unsolved": sol.status != int(Status.CONVERGED)}
    stderr = xp.where(faults["foreign"] | faults["unsolved"], np.nan, stderr.ravel())
    assert one._account is not None
    flags |= {name: flags[name] | flag for name, flag in faults.items()}
    # Traced levels cannot be written, so those are numbered.
    levels = range(len(taus)) if is_traced(sol.taus) else np.asarray(sol.taus)
    refusal, nan = "the fitted quantiles are such limits", np.nan * aic[0]
    joint = dataclasses.replace(
        one,
        names=tuple(f"{name} ({tau:g})" for tau in levels for name in one.names),
        coef=xp.array(coef)[:, : given.ordinary].ravel(),
        cov=_correlation(given.sample, taus, maps, sides.T) * xp.outer(stderr, stderr),
        aic=nan,
        bic=nan,
        _degrees=degrees.ravel(),
        _parameters=(),
        _domains=(),
        _forecast=dataclasses.replace(one._forecast, refusal=refusal),
        _account=dataclasses.replace(one._account, sol=sol, flags=flags),
        **{
            k: getattr(one, k)[:0]
            for k in ("_estimated", "_values", "_stderr", "_freedom", "_cubed")
        },
    )
    freedom = len(taus) * given.sample.observations if kind == "nid" else np.nan
    return LevelSummaries(written(joint, given, sol), aic, bic, freedom)


def _correlation(sample: Sample, taus: Values, maps: Values, sides: Values) -> Values:
    """`maps` take each level's summed scores to the errors of its coefficients.

    The terms of two ways of clustering are added, and those of priors are left out.
    """
    xp, (count, shown, n) = sample.xp, maps.shape
    maps = xp.where(xp.isfinite(maps), maps, 0)
    if sample.dependence is not None:
        scores, cov = taus - (1 - sides) / 2, 0.0
        for way in sample.ways()[:2]:
            sums = (meat.independent(way, sample.Q * s[:, None]) for s in scores.T)
            terms = xp.hstack([total @ own.T for total, own in zip(sums, maps, strict=True)])
            cov = cov + terms.T @ terms
    else:
        stacked, alike = maps.reshape(count * shown, n), xp.ones((shown, shown))
        between = xp.minimum(taus[:, None], taus) - xp.outer(taus, taus)
        cov = xp.kron(between, alike) * (stacked @ sample.gram(sample.factor) @ stacked.T)
    size = xp.sqrt(xp.diag(cov))
    size = xp.where(size > 0, size, 1)
    return cov / xp.outer(size, size)
