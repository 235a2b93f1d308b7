"""What `fit_robust` learns before its last fit: a start, the rows to set aside, and any misfit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.control import Flag
from ..core.precision import Scalar, default_tolerance, root_epsilon
from ..core.stages import stage
from ..core.status import Remark
from ..model.centring import median
from ..model.problem import Problem, pose
from ..model.standard_form import StandardForm, prepare
from ..model.task import Task, Vector
from ..penalties import SkewT, ops
from .misfit import is_misfit
from .outliers import Case, Tails, Yardstick, fitted_tails
from .s_estimate import SEstimate, descended, s_estimate
from .subsampling import sample_rows, sample_size, subsample
from .ties import Ties
from .trends import Trends, trends

# An entry this many typical deviations from its column's median counts as if it were no further,
# in choosing the basis. It would otherwise leave the other rows too few digits.
_WILD = 20
# Any n rows can be fitted exactly, so in judging the others their weight is capped at this share;
# but no row's at less than so many times the mean.
_HEAVIEST_SHARE, _HEAVY = 0.1, 3
_FURTHEST = 1e12  # residuals are cut off here, so that their squares cannot overflow
_EXACT = 10  # times the least scale

Rows = Bool[Array, " m"]


class Triage(NamedTuple):
    """In the user's units."""

    coef: Vector
    penalty: SkewT
    suspects: Rows
    outliers: Rows
    outliers_if_misfit: Rows
    remarks: Int[Array, ""]  # a `Remark`
    exact: Flag  # whether most rows lie on one plane
    resistant: SEstimate  # in the standard form


class _Tied(NamedTuple):
    coded: Flag
    tied: Flag


def triage(task: Task) -> tuple[Triage, StandardForm]:
    """`task` is dense, and has weights whose mean over the rows that have any is at least 1."""
    ties, capped, tamed = _surveyed(task)
    form = prepare(task.replace(weights=tamed), orthonormal=True)
    task = task.replace(penalty=SkewT(), weights=capped)
    case, resistant, verdict = _opened(task, form, ties)
    tails = fitted_tails(case)
    findings = tails, trends(case, tails), is_misfit(case, tails)
    return _closed(task, form, ties, case, *findings, resistant, verdict), form


@stage
def _surveyed(task: Task) -> tuple[Ties, Float[Array, " m"], Float[Array, " m"]]:
    """The ties, the weights to judge under, and the weights to whiten under."""
    A, weights, extent = task.A, task.row_weights(), task.size()
    assert isinstance(A, jax.Array)
    rows = jnp.sum((weights > 0).astype(weights.dtype))
    cap = jnp.sum(weights) * jnp.maximum(_HEAVIEST_SHARE / extent[1], _HEAVY / rows)
    weights = jnp.minimum(weights, cap)
    centres = jax.vmap(lambda x: median(x, weights, extent[0]), 1)(A)
    spreads = jax.vmap(lambda x, c: median(x, weights, extent[0], lambda x: abs(x - c)), (1, 0))(
        A, centres
    )
    inverse = jnp.where(spreads > 0, 1 / (_WILD * spreads), 0)
    wildness = jnp.max(abs(A - centres[None]) * inverse[None], axis=1, initial=1)
    # A NaN in A is left for the standard form to find.
    tamed = jnp.where(wildness < np.inf, weights / jnp.minimum(wildness, _FURTHEST) ** 2, weights)
    return Ties.of(task.y, weights, extent), weights, tamed


def _posed(task: Task, form: StandardForm) -> tuple[Problem, Scalar]:
    """The task under its own weights, and the least scale that rounding allows."""
    total = jnp.sum(task.row_weights())
    form = form._replace(weight=task.row_weights() / total, total_weight=total)
    y = jnp.clip(form.y, -_FURTHEST, _FURTHEST)
    problem = pose(task.replace(marginal=True, robust=True), form, form.origin, y)
    return problem, jnp.maximum(problem.family.floor, form.rounding)


@stage
def _opened(task: Task, form: StandardForm, ties: Ties) -> tuple[Case, SEstimate, _Tied]:
    problem, least = _posed(task, form)
    sample, on = problem, task.y == ties.value
    if (size := sample_size(problem)) is not None:
        sample = subsample(problem, size)._replace(fitted_share=problem.fitted_share)
        on = on[sample_rows(problem, size)[0]]

    def without(rows: Rows) -> Problem:
        """Those rows still settle a level that has no others."""
        weight = sample.weight * jnp.where(rows, root_epsilon(problem.dtype), 1)
        share = jnp.sum(weight)
        smaller = sample.with_data(sample.design, sample.y, weight / share)
        return smaller._replace(total_weight=share * sample.total_weight)

    # A spike may be a code, and the gap round a code says nothing of the noise.
    discrete = ties.many & (~ties.spike | ties.ordinary)
    floor = jnp.maximum(least, jnp.where(discrete, ties.resolution / form.unit, 0))
    others = without(on & ties.spike)
    resistant = s_estimate(others, floor)
    stick = Yardstick.of(others, resistant)
    standing = stick.standing(sample)
    coded = ties.is_code(sample, on, standing.suspect)
    tied = ties.many & ~coded
    held = tied | (stick.scale < _EXACT * least)
    judged = without(on & ties.spike & (coded | tied))
    case = Case(judged, stick, standing, problem.total_weight, held)
    return case, resistant, _Tied(coded, tied)


@stage
def _closed(
    task: Task,
    form: StandardForm,
    ties: Ties,
    case: Case,
    tails: Tails,
    trend: Trends,
    misfit: Flag,
    resistant: SEstimate,
    verdict: _Tied,
) -> Triage:
    """What was learnt on any sample, applied to all the rows."""
    problem, on = _posed(task, form)[0], task.y == ties.value
    standing = case.standing if sample_size(problem) is None else case.stick.standing(problem)
    kept, codes = on & ties.many & ties.ordinary, on & verdict.coded & ~standing.needed
    settled = lambda rows: ((rows & ~kept) | codes) & (problem.weight > 0)
    outliers = tails.outliers(problem, standing)
    recalled = trend.recalled(problem, case.stick, standing)
    flags = {
        Remark.CODED: verdict.coded,
        Remark.TIED: verdict.tied,
        Remark.MISFIT: ~case.held & (misfit | trend.suffice | tails.collapsed),
    }
    return Triage(
        coef=problem.coef(tails.beta),
        penalty=ops.rescaled(tails.penalty, form.unit),  # type: ignore[arg-type]
        suspects=settled(standing.suspect),
        outliers=settled(outliers),
        outliers_if_misfit=settled(outliers & ~recalled),
        remarks=sum(jnp.where(flag, np.int32(bit), np.int32(0)) for bit, flag in flags.items()),  # type: ignore[arg-type]
        exact=case.held & ~verdict.tied,
        resistant=resistant,
    )


@stage
def exact_s_estimate(task: Task, form: StandardForm, rough: SEstimate) -> SEstimate:
    """That of all the rows, in the user's units."""
    problem, least = _posed(task.replace(penalty=SkewT()), form)
    starts = jax.tree.map(lambda x: x[None], rough)
    beta, scale = descended(problem, starts, least, default_tolerance(problem.dtype))
    return SEstimate(problem.coef(beta[0]), scale[0] * form.unit)
