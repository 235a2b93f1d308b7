"""All that `fit_robust` learns before its last fit: a start, the spread, and the outliers.

From an S-estimate, it takes turns. The spread is fitted without the bad leverage points, which
would pass for a noisy part of the data; and then each row is judged against its own scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.precision import ByRow, Scalar, default_tolerance
from ..linalg.whitening import whiten
from ..penalties import SkewT, ops
from ..problem.record import Record
from ..problem.scaling import divided
from ..problem.spread import Spread
from ..problem.standard_form import StandardForm, prepare
from ..problem.task import ShapeDesigns, Task, Vector
from ..runtime.control import Flag, do_while, when
from ..runtime.stages import stage
from ..solvers.s_estimate import SEstimate, m_scale, refined_estimates, s_estimate
from ..solvers.subsampling import sample_size
from .outliers import InitialFit, RowMask, Tails, TailSample, dispensable, fitted_tails
from .searched_rows import as_skew_t, in_sample, sampled, searched_weights, tamed_weights, without
from .spread_choice import Candidates, FittedSpread, Pilot, chosen_spread, even_spread, refitted
from .ties import Ties

_REACH = 10  # no row is judged by more than this times the widest scale of the trusted rows
# A standard deviation of the log scale, at which least squares has e times the best variance.
_MARKED = 0.5
_MOST_TURNS = 3
_MOST_TYPOS = 0.25  # of the rows: half of what the S-estimate resists. More are a second group
EXACT = 10  # times the least scale


class Detection(NamedTuple):
    """In the user's units."""

    coef: Vector
    penalty: SkewT  # of a typical row
    spread: Spread
    suspects: RowMask
    outliers: RowMask
    doubted: RowMask  # those of them that the spread is not fitted to
    record: Record
    marked: Flag  # whether the spread is too uneven for one scale to serve
    exact: Flag  # whether most rows lie on one plane


class _TiedRows(NamedTuple):
    """What is made of the commonest value of y."""

    coded: Flag
    tied: Flag
    exact: Flag
    loose: Flag  # neither of those two, so that a scale can be estimated
    omitted: RowMask  # from the search
    codes: RowMask
    kept: RowMask  # ties, which are no errors in y
    resolution: Scalar


class _Turn(NamedTuple):
    spread: FittedSpread
    doubted: RowMask  # of those that are searched
    strict: Flag  # not at first, when the noisiest rows may be among the doubted
    number: Array


def detect(task: Task, candidates: Candidates | None) -> tuple[Detection, StandardForm, SEstimate]:
    """`task` is dense, and has weights whose mean over the rows that have any is at least 1.

    With no `candidates`, the spread is taken to be even. The S-estimate is in the standard form.
    """
    designs, task = task.varying, task.replace(penalty=SkewT(), varying=None)
    commonest, weights, tamed = _surveyed(task)
    task = task.replace(weights=weights)
    form = prepare(task.replace(weights=tamed), orthonormal=True)
    X: Any = task.A if candidates is None else candidates.X
    pilot, resistant, ties, first = _resistantly(task, form, commonest, X, tamed)

    def turn(last: _Turn) -> tuple[_Turn, tuple[Detection, FittedSpread], Flag]:
        trusted, spread = _trusting(pilot, last.doubted), first.spread
        if candidates is not None:
            choose = lambda: chosen_spread(trusted, candidates, last.spread, spread, last.strict)
            spread = when(ties.loose, choose, spread)

        def standardised() -> tuple[Task, StandardForm]:
            alike = divided(task, _scales(spread, X, trusted))
            return alike, prepare(alike.replace(weights=tamed), orthonormal=True)

        alike = when(spread.uneven, standardised, (task, form))
        judged = _tail_sample(*alike, ties, spread)
        found = _on_all_rows(*alike, designs, judged, fitted_tails(judged), ties, spread)
        following, going = _next_turn(last, found, spread, pilot.rows)
        return following, (found, spread), going

    found, spread = do_while(turn, first)
    if candidates is not None and candidates.followed and pilot.rows is not None:
        every = lambda: _every_row(pilot, task, form, X, found.doubted)
        again = lambda: refitted(every(), found.spread, spread).spread
        found = found._replace(spread=when(found.record.uneven, again, found.spread))
    return found, form, resistant


@stage
def _surveyed(task: Task) -> tuple[Ties, ByRow, ByRow]:
    weights = searched_weights(task.row_weights())
    tamed = tamed_weights(task.replace(weights=weights))
    return Ties.of(task.y, weights, task.size()[1]), weights, tamed


@stage
def _resistantly(
    task: Task, form: StandardForm, ties: Ties, X: Array, tamed: ByRow
) -> tuple[Pilot, SEstimate, _TiedRows, _Turn]:
    problem, least = as_skew_t(task, form)
    (sample, rows), on = sampled(problem), task.y == ties.value
    floor = jnp.maximum(least, ties.resolution / form.unit)
    # A line that ignores a column fits every typo in it, so rows with wild entries have no say.
    wild = tamed < task.row_weights()
    typos = wild & (problem.mean(wild.astype(problem.dtype)) < _MOST_TYPOS)
    unheard = (on & ties.spike) | typos
    resistant = s_estimate(without(sample, in_sample(rows, unheard), faint=True), floor)
    coded = ties.is_code(
        sample, in_sample(rows, on), sample.residual(resistant.beta) / resistant.scale
    )
    tied = jnp.where(coded, ties.many_more, ties.many)
    omitted, kept = on & (coded | (ties.spike & tied)), on & ties.many & ~coded
    exact = ~tied & (resistant.scale < EXACT * least)
    verdict = _TiedRows(
        coded, tied, exact, ~(tied | exact), omitted, on & coded, kept, ties.resolution
    )

    searched = without(sample, in_sample(rows, omitted), faint=True)
    bad = InitialFit.of(searched, resistant).diagnose(searched).bad_leverage
    pilot = Pilot(sample, in_sample(rows, X), floor, form.unit, rows)
    first = _Turn(
        even_spread(pilot, resistant),
        bad | in_sample(rows, omitted),
        jnp.array(False),
        jnp.int32(1),
    )
    return pilot, resistant, verdict, first


@stage
def _trusting(pilot: Pilot, doubted: RowMask) -> Pilot:
    return pilot._replace(problem=without(pilot.problem, doubted))


@stage
def _every_row(pilot: Pilot, task: Task, form: StandardForm, X: Array, doubted: RowMask) -> Pilot:
    return pilot._replace(problem=without(as_skew_t(task, form)[0], doubted), X=X, rows=None)


@stage
def _scales(found: FittedSpread, X: Array, trusted: Pilot) -> ByRow:
    """Those to judge rows by. A typo in X must not earn a wide one."""
    spread, live = found.spread, trusted.problem.weight > 0
    widest = jnp.max(spread.relative_scale(trusted.X), where=live, initial=0)
    return jnp.minimum(spread.relative_scale(X), _REACH * widest)


@stage
def _tail_sample(
    task: Task, form: StandardForm, ties: _TiedRows, found: FittedSpread
) -> TailSample:
    problem, least = as_skew_t(task, form)
    sample, rows = sampled(problem)
    searched = without(sample, in_sample(rows, ties.omitted), faint=True)
    beta = problem.coordinates(found.coef)
    floor, scale = jnp.maximum(least, ties.resolution / form.unit), found.typical / form.unit
    scale = jnp.where(found.uneven, m_scale(searched, searched.residual(beta), scale, floor), scale)
    initial = InitialFit.of(searched, SEstimate(beta, scale))
    diagnostics = initial.diagnose(sample)
    return TailSample(searched, initial, diagnostics, problem.total_weight, ~ties.loose)


@stage
def _on_all_rows(
    task: Task,
    form: StandardForm,
    designs: ShapeDesigns | None,
    judged: TailSample,
    tails: Tails,
    ties: _TiedRows,
    found: FittedSpread,
) -> Detection:
    """What was learnt on any sample, applied to all the rows."""
    problem = as_skew_t(task, form)[0]
    diagnostics = (
        judged.diagnostics if sample_size(problem) is None else judged.initial.diagnose(problem)
    )
    kept, weight = ties.kept & ~diagnostics.bad_leverage, problem.weight
    codes = when(ties.coded, lambda: dispensable(problem.design, weight, ties.codes), ties.codes)
    whitened = lambda Z: whiten(jnp.where(weight[:, None] > 0, Z, 0), weight, None).design
    of_shape = [whitened(Z) for Z in (designs or {}).values()]

    def settled(rows: RowMask) -> RowMask:
        rows = ((rows & ~kept) | codes) & (weight > 0)
        for design in of_shape:
            rows = dispensable(design, weight, rows)
        return rows

    return Detection(
        coef=problem.coef(tails.beta),
        penalty=ops.rescaled(tails.penalty, form.unit),  # type: ignore[arg-type]
        spread=found.spread,
        suspects=settled(diagnostics.suspect),
        outliers=settled(tails.outliers(problem, diagnostics)),
        doubted=settled(diagnostics.bad_leverage),
        record=Record(coded=ties.coded, tied=ties.tied, uneven=found.uneven),
        marked=found.deviation > _MARKED,
        exact=ties.exact,
    )


@stage
def _next_turn(
    last: _Turn, found: Detection, spread: FittedSpread, rows: Array | None
) -> tuple[_Turn, Flag]:
    doubted = last.doubted & in_sample(rows, found.doubted)
    same = jnp.all(doubted == last.doubted) & last.strict
    going = found.record.uneven & ~same & (last.number < _MOST_TURNS)
    return _Turn(spread, doubted, jnp.array(True), last.number + 1), going


@stage
def exact_s_estimate(task: Task, form: StandardForm, rough: SEstimate) -> SEstimate:
    """That of all the rows, in the user's units."""
    problem, least = as_skew_t(task, form)
    starts = jax.tree.map(lambda x: x[None], rough)
    beta, scale = refined_estimates(problem, starts, least, default_tolerance(problem.dtype))
    return SEstimate(problem.coef(beta[0]), scale[0] * form.unit)
