"""All that `fit_robust` learns before its last fit: a start, the spread, and the outliers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.control import Flag, do_while, when
from ..core.precision import Scalar, default_tolerance, root_epsilon
from ..core.stages import stage
from ..linalg.design import Dense
from ..linalg.least_squares import leverages, whitener
from ..linalg.whitening import whiten
from ..model.centring import median
from ..model.problem import Problem, pose
from ..model.record import Record
from ..model.scaling import divided
from ..model.standard_form import StandardForm, prepare
from ..model.task import ShapeDesigns, Task, Vector
from ..penalties import SkewT, ops
from .outliers import SUSPECT, Case, InitialFit, Rows, Tails, fitted_tails, is_needed
from .s_estimate import SEstimate, descended, m_scale, s_estimate
from .spread_choice import Candidates, FittedSpread, Pilot, chosen_spread, even_spread, refitted
from .subsampling import sample_rows, sample_size, subsample
from .ties import Ties

# An entry this many typical deviations from its column's median counts as if it were no further,
# in choosing the basis. It would otherwise leave the other rows too few digits.
_WILD = 20
_FURTHEST = 1e12  # residuals are cut off here, so that their squares cannot overflow
_REACH = 10  # times the widest scale among the rows that the spread was fitted to
_MOST_PASSES = 3
_EXACT = 10  # times the least scale

ByRow = Float[Array, " m"]


class Detection(NamedTuple):
    """In the user's units."""

    coef: Vector
    penalty: SkewT  # of a typical row
    spread: FittedSpread
    suspects: Rows
    outliers: Rows
    doubted: Rows  # those of them that the spread is not to be fitted to
    record: Record
    exact: Flag  # whether most rows lie on one plane


class _Ties(NamedTuple):
    """What is made of the commonest value of y."""

    coded: Flag
    tied: Flag
    exact: Flag
    loose: Flag  # neither of those, so that the residuals can show a spread
    omitted: Rows  # from the search
    codes: Rows
    kept: Rows
    resolution: Scalar


class _Pass(NamedTuple):
    """The spread and the outliers are found in turn."""

    spread: FittedSpread
    doubted: Rows  # of those that are searched
    strict: Flag
    number: Array


def detect(task: Task, candidates: Candidates | None) -> tuple[Detection, StandardForm, SEstimate]:
    """`task` is dense, and has weights whose mean over the rows that have any is at least 1.

    With no `candidates`, the spread is taken to be even. The S-estimate is in the standard form.
    """
    designs, task = task.varying, task.replace(penalty=SkewT(), varying=None)
    found, tamed = _surveyed(task)
    form = prepare(task.replace(weights=tamed), orthonormal=True)
    X: Any = task.A if candidates is None else candidates.X
    pilot, resistant, ties, doubted = _resistantly(task, form, found, X)
    even = even_spread(pilot, X, resistant)

    def search(last: _Pass) -> tuple[_Pass, Detection, Flag]:
        trusted, spread = _trusting(pilot, last.doubted), even
        if candidates is not None:
            choose = lambda: chosen_spread(trusted, candidates, last.spread, even, last.strict)
            spread = when(ties.loose, choose, even)
        scale = _within_reach(trusted, spread)

        def standardised() -> tuple[Task, StandardForm]:
            alike = divided(task, scale)
            return alike, prepare(alike.replace(weights=tamed), orthonormal=True)

        alike = when(spread.uneven, standardised, (task, form))
        case = _case(*alike, ties, spread)
        found = _on_all_rows(*alike, designs, case, fitted_tails(case), ties, spread)
        return _next_pass(last, found, task, form)

    verdict = do_while(search, _Pass(even, doubted, np.array(False), np.int32(1)))  # type: ignore[arg-type]
    if candidates is not None and candidates.followed and len(pilot.X) < len(X):
        spread = verdict.spread
        again = lambda: refitted(_every_row(pilot, task, form, X, verdict.doubted), X, spread)
        verdict = verdict._replace(spread=when(spread.uneven, again, spread))
    return verdict, form, resistant


@stage
def _surveyed(task: Task) -> tuple[Ties, ByRow]:
    """The ties, and the weights to whiten under."""
    A, weights, extent = task.A, task.row_weights(), task.size()
    assert isinstance(A, jax.Array)

    def centre_and_spread(column: Array) -> tuple[Scalar, Scalar]:
        centre = median(column, weights, extent[0])
        return centre, median(column, weights, extent[0], lambda x: abs(x - centre))

    centres, spreads = jax.vmap(centre_and_spread, 1)(A)
    inverse = jnp.where(spreads > 0, 1 / (_WILD * spreads), 0)
    wildness = jnp.max(abs(A - centres[None]) * inverse[None], axis=1, initial=1)
    # A NaN in A is left for the standard form to find.
    tamed = jnp.where(wildness < np.inf, weights / jnp.minimum(wildness, _FURTHEST) ** 2, weights)
    return Ties.of(task.y, weights, extent[1]), tamed


def _posed(task: Task, form: StandardForm) -> tuple[Problem, Scalar]:
    """The task under its own weights, and the least scale that rounding allows."""
    total = jnp.sum(task.row_weights())
    form = form._replace(weight=task.row_weights() / total, total_weight=total)
    y = jnp.clip(form.y, -_FURTHEST, _FURTHEST)
    problem = pose(task.replace(marginal=True, robust=True), form, form.origin, y)
    return problem, jnp.maximum(problem.family.floor, form.rounding)


def _sampled(problem: Problem) -> tuple[Problem, Array | slice]:
    """The rows to search, which are all unless the problem is tall."""
    if (size := sample_size(problem)) is None:
        return problem, slice(None)
    sample = subsample(problem, size)._replace(fitted_share=problem.fitted_share)
    return sample, sample_rows(problem, size)[0]


def _without(problem: Problem, rows: Rows, faint: bool = False) -> Problem:
    """If those rows are left `faint`, they still settle a level that has no others."""
    weight = problem.weight * jnp.where(rows, root_epsilon(problem.dtype) * faint, 1)
    share = jnp.sum(weight)
    smaller = problem.with_data(problem.design, problem.y, weight / share)
    return smaller._replace(total_weight=share * problem.total_weight)


@stage
def _resistantly(
    task: Task, form: StandardForm, ties: Ties, X: Array
) -> tuple[Pilot, SEstimate, _Ties, Rows]:
    """The last result marks the rows that the first estimate of the spread must do without."""
    problem, least = _posed(task, form)
    (sample, rows), on = _sampled(problem), task.y == ties.value
    floor = jnp.maximum(least, ties.resolution / form.unit)
    resistant = s_estimate(_without(sample, on[rows] & ties.spike, True), floor)
    far = abs(sample.residual(resistant.beta)) > SUSPECT * resistant.scale
    coded = ties.is_code(sample, on[rows], far)
    tied = jnp.where(coded, ties.many_more, ties.many)
    omitted, kept = on & (coded | (ties.spike & tied)), on & ties.many & ties.ordinary
    exact = ~tied & (resistant.scale < _EXACT * least)
    verdict = _Ties(coded, tied, exact, ~(tied | exact), omitted, on & coded, kept, ties.resolution)

    # Bad leverage points would pass for a part of the data that is noisy.
    searched = _without(sample, omitted[rows], True)
    bad = InitialFit.of(searched, resistant).diagnose(searched).bad_leverage
    return Pilot(sample, X[rows], floor, form.unit), resistant, verdict, bad | omitted[rows]


@stage
def _trusting(pilot: Pilot, doubted: Rows) -> Pilot:
    return pilot._replace(problem=_without(pilot.problem, doubted))


@stage
def _within_reach(pilot: Pilot, spread: FittedSpread) -> ByRow:
    """The scales to judge rows by. A typo in a predictor must not earn its row a wide one."""
    scales = spread.spread.relative_scale(pilot.X)
    return jnp.minimum(
        spread.scale, _REACH * jnp.max(scales, where=pilot.problem.weight > 0, initial=0)
    )


@stage
def _next_pass(
    last: _Pass, found: Detection, task: Task, form: StandardForm
) -> tuple[_Pass, Detection, Flag]:
    doubted = found.doubted[_sampled(_posed(task, form)[0])[1]]
    settled = (last.strict & jnp.all(doubted == last.doubted)) | (last.number >= _MOST_PASSES)
    following = _Pass(found.spread, doubted, jnp.array(True), last.number + 1)
    return following, found, found.spread.uneven & ~settled


@stage
def _every_row(pilot: Pilot, task: Task, form: StandardForm, X: Array, doubted: Rows) -> Pilot:
    return pilot._replace(problem=_without(_posed(task, form)[0], doubted), X=X)


@stage
def _case(task: Task, form: StandardForm, ties: _Ties, spread: FittedSpread) -> Case:
    problem, least = _posed(task, form)
    sample, rows = _sampled(problem)
    judged, beta = _without(sample, ties.omitted[rows], True), problem.coordinates(spread.coef)
    floor, guess = jnp.maximum(least, ties.resolution / form.unit), spread.typical / form.unit
    scale = jnp.where(spread.uneven, m_scale(judged, judged.residual(beta), guess, floor), guess)
    initial = InitialFit.of(judged, SEstimate(beta, scale))
    held = ~ties.loose
    return Case(judged, initial, initial.diagnose(sample), problem.total_weight, held)


@stage
def _on_all_rows(
    task: Task,
    form: StandardForm,
    designs: ShapeDesigns | None,
    case: Case,
    tails: Tails,
    ties: _Ties,
    spread: FittedSpread,
) -> Detection:
    """What was learnt on any sample, applied to all the rows."""
    problem = _posed(task, form)[0]
    diagnostics = (
        case.diagnostics if sample_size(problem) is None else case.initial.diagnose(problem)
    )

    outliers = tails.outliers(problem, diagnostics)

    def settled(rows: Rows) -> Rows:
        rows = ((rows & ~ties.kept) | (ties.codes & ~diagnostics.needed)) & (problem.weight > 0)
        for Z in (designs or {}).values():
            rows &= ~_needed_by(Z, problem.weight, rows)
        return rows

    return Detection(
        coef=problem.coef(tails.beta),
        penalty=ops.rescaled(tails.penalty, form.unit),  # type: ignore[arg-type]
        spread=spread,
        suspects=settled(diagnostics.suspect),
        outliers=settled(outliers),
        doubted=settled(outliers & diagnostics.bad_leverage),
        record=Record(coded=ties.coded, tied=ties.tied, misfit=~case.held & tails.collapsed),
        exact=ties.exact,
    )


def _needed_by(Z: Float[Array, "m k"], weight: ByRow, aside: Rows) -> Rows:
    """The rows without which the design of a parameter that varies would lose a level."""
    design = whiten(jnp.where(weight[:, None] > 0, Z, 0), weight, None).design
    assert isinstance(design, Dense)
    whitening = whitener(design, jnp.where(aside, 0, weight))
    return is_needed(design, whitening, leverages(design, whitening))


@stage
def exact_s_estimate(task: Task, form: StandardForm, rough: SEstimate) -> SEstimate:
    """That of all the rows, in the user's units."""
    problem, least = _posed(task.replace(penalty=SkewT()), form)
    starts = jax.tree.map(lambda x: x[None], rough)
    beta, scale = descended(problem, starts, least, default_tolerance(problem.dtype))
    return SEstimate(problem.coef(beta[0]), scale[0] * form.unit)
