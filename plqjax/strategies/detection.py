"""All that `fit_robust` learns before its last fit: a start, the outliers, and any misfit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.control import Flag
from ..core.precision import Scalar, default_tolerance, root_epsilon
from ..core.stages import stage
from ..model.centring import median
from ..model.problem import Problem, pose
from ..model.record import Record
from ..model.standard_form import StandardForm, prepare
from ..model.task import Task, Vector
from ..penalties import SkewT, ops
from .misfit import is_misfit
from .outliers import Case, InitialFit, Rows, Tails, fitted_tails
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


class Detection(NamedTuple):
    """In the user's units."""

    coef: Vector
    penalty: SkewT
    suspects: Rows
    outliers: Rows
    outliers_if_misfit: Rows
    bad_leverage: Rows  # among those
    codes: Rows
    record: Record
    exact: Flag  # whether most rows lie on one plane
    resistant: SEstimate  # in the standard form


class _Verdict(NamedTuple):
    coded: Flag
    tied: Flag


def detect(task: Task) -> tuple[Detection, StandardForm]:
    """`task` is dense, and has weights whose mean over the rows that have any is at least 1."""
    ties, capped, tamed = _surveyed(task)
    form = prepare(task.replace(weights=tamed), orthonormal=True)
    task = task.replace(penalty=SkewT(), weights=capped)
    case, resistant, verdict = _resistantly(task, form, ties)
    tails = fitted_tails(case)
    findings = tails, trends(case, tails), is_misfit(case, tails)
    return _on_all_rows(task, form, ties, case, *findings, resistant, verdict), form


@stage
def _surveyed(task: Task) -> tuple[Ties, Float[Array, " m"], Float[Array, " m"]]:
    """The ties, the weights to judge under, and the weights to whiten under."""
    A, weights, extent = task.A, task.row_weights(), task.size()
    assert isinstance(A, jax.Array)
    rows = jnp.sum((weights > 0).astype(weights.dtype))
    cap = jnp.sum(weights) * jnp.maximum(_HEAVIEST_SHARE / extent[1], _HEAVY / rows)
    weights = jnp.minimum(weights, cap)

    def centre_and_spread(column: Array) -> tuple[Scalar, Scalar]:
        centre = median(column, weights, extent[0])
        return centre, median(column, weights, extent[0], lambda x: abs(x - centre))

    centres, spreads = jax.vmap(centre_and_spread, 1)(A)
    inverse = jnp.where(spreads > 0, 1 / (_WILD * spreads), 0)
    wildness = jnp.max(abs(A - centres[None]) * inverse[None], axis=1, initial=1)
    # A NaN in A is left for the standard form to find.
    tamed = jnp.where(wildness < np.inf, weights / jnp.minimum(wildness, _FURTHEST) ** 2, weights)
    return Ties.of(task.y, weights, extent), weights, tamed


def posed(task: Task, form: StandardForm) -> tuple[Problem, Scalar]:
    """The task under its own weights, and the least scale that rounding allows."""
    total = jnp.sum(task.row_weights())
    form = form._replace(weight=task.row_weights() / total, total_weight=total)
    y = jnp.clip(form.y, -_FURTHEST, _FURTHEST)
    problem = pose(task.replace(marginal=True, robust=True), form, form.origin, y)
    return problem, jnp.maximum(problem.family.floor, form.rounding)


@stage
def _resistantly(task: Task, form: StandardForm, ties: Ties) -> tuple[Case, SEstimate, _Verdict]:
    problem, least = posed(task, form)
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

    floor = jnp.maximum(least, ties.resolution / form.unit)
    others = without(on & ties.spike)
    resistant = s_estimate(others, floor)
    initial = InitialFit.of(others, resistant)
    diagnostics = initial.diagnose(sample)
    coded = ties.is_code(sample, on, diagnostics.suspect)
    tied = jnp.where(coded, ties.many_more, ties.many)
    held = tied | (initial.scale < _EXACT * least)
    judged = without(on & (coded | (ties.spike & tied)))
    case = Case(judged, initial, diagnostics, problem.total_weight, held)
    return case, resistant, _Verdict(coded, tied)


@stage
def _on_all_rows(
    task: Task,
    form: StandardForm,
    ties: Ties,
    case: Case,
    tails: Tails,
    trend: Trends,
    misfit: Flag,
    resistant: SEstimate,
    verdict: _Verdict,
) -> Detection:
    """What was learnt on any sample, applied to all the rows."""
    problem, on = posed(task, form)[0], task.y == ties.value
    diagnostics = (
        case.diagnostics if sample_size(problem) is None else case.initial.diagnose(problem)
    )
    kept, codes = on & ties.many & ties.ordinary, on & verdict.coded & ~diagnostics.needed
    settled = lambda rows: ((rows & ~kept) | codes) & (problem.weight > 0)
    outliers = tails.outliers(problem, diagnostics)
    recalled = trend.recalled(problem, case.initial, diagnostics)
    misfit = ~case.held & (misfit | trend.suffice | tails.collapsed)
    return Detection(
        coef=problem.coef(tails.beta),
        penalty=ops.rescaled(tails.penalty, form.unit),  # type: ignore[arg-type]
        suspects=settled(diagnostics.suspect),
        outliers=settled(outliers),
        outliers_if_misfit=settled(outliers & ~recalled),
        bad_leverage=settled(diagnostics.bad_leverage & ~recalled) & ~codes,
        codes=codes,
        record=Record(coded=verdict.coded, tied=verdict.tied, misfit=misfit),
        exact=case.held & ~verdict.tied,
        resistant=resistant,
    )


@stage
def exact_s_estimate(task: Task, form: StandardForm, rough: SEstimate) -> SEstimate:
    """That of all the rows, in the user's units."""
    problem, least = posed(task.replace(penalty=SkewT()), form)
    starts = jax.tree.map(lambda x: x[None], rough)
    beta, scale = descended(problem, starts, least, default_tolerance(problem.dtype))
    return SEstimate(problem.coef(beta[0]), scale[0] * form.unit)
