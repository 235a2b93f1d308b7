"""All that `fit_robust` learns before its last fit: a start, the spread, and the outliers.

From an S-estimate, it takes turns. The spread is fitted without the bad leverage points, which
would pass for a noisy part of the data; and then each row is judged against its own scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.control import Flag, do_while, when
from ..core.precision import Scalar, default_tolerance
from ..core.stages import stage
from ..linalg.design import Dense
from ..linalg.least_squares import leverages, whitener
from ..linalg.whitening import whiten
from ..model.record import Record
from ..model.scaling import divided
from ..model.spread import Spread
from ..model.standard_form import StandardForm, prepare
from ..model.task import ShapeDesigns, Task, Vector
from ..penalties import SkewT, ops
from .outliers import SUSPECT, Case, InitialFit, Rows, Tails, fitted_tails, is_needed
from .s_estimate import SEstimate, descended, m_scale, s_estimate
from .searched_rows import posed, sampled, searched_weights, tamed_weights, without
from .spread_choice import Candidates, FittedSpread, Pilot, chosen_spread, even_spread, refitted
from .subsampling import sample_size
from .ties import Ties

_REACH = 10  # no row is judged by more than this times the widest scale of the trusted rows
# A standard deviation of the log scale, at which least squares has e times the best variance.
_MARKED = 0.5
_MOST_TURNS = 3
_MOST_TYPOS = 0.25  # of the rows: half of what the S-estimate resists. More are a second group
_EXACT = 10  # times the least scale

ByRow = Float[Array, " m"]


class Detection(NamedTuple):
    """In the user's units."""

    coef: Vector
    penalty: SkewT  # of a typical row
    spread: Spread
    suspects: Rows
    outliers: Rows
    doubted: Rows  # those of them that the spread is not fitted to
    record: Record
    marked: Flag  # whether the spread is too uneven for one scale to serve
    exact: Flag  # whether most rows lie on one plane


class _TiedRows(NamedTuple):
    """What is made of the commonest value of y."""

    coded: Flag
    tied: Flag
    exact: Flag
    loose: Flag  # neither of those two, so that a scale can be estimated
    omitted: Rows  # from the search
    codes: Rows
    kept: Rows  # too many to be errors in y
    resolution: Scalar


class _Turn(NamedTuple):
    spread: FittedSpread
    doubted: Rows  # of those that are searched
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
        scale, uneven = _scales(spread, X, trusted)

        def standardised() -> tuple[Task, StandardForm]:
            alike = divided(task, scale)
            return alike, prepare(alike.replace(weights=tamed), orthonormal=True)

        alike = when(uneven, standardised, (task, form))
        case = _case(*alike, ties, spread)
        found = _on_all_rows(*alike, designs, case, fitted_tails(case), ties, spread)
        following, going = _next_turn(last, found, spread, task, form)
        return following, (found, spread), going

    found, spread = do_while(turn, first)
    if candidates is not None and candidates.followed and len(pilot.X) < len(X):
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
    problem, least = posed(task, form)
    (sample, rows), on = sampled(problem), task.y == ties.value
    floor = jnp.maximum(least, ties.resolution / form.unit)
    # A line that ignores a column fits every typo in it, so rows with wild entries have no say.
    wild = tamed < task.row_weights()
    typos = wild & (problem.mean(wild.astype(problem.dtype)) < _MOST_TYPOS)
    unheard = (on & ties.spike) | typos
    resistant = s_estimate(without(sample, unheard[rows], faint=True), floor)
    far = abs(sample.residual(resistant.beta)) > SUSPECT * resistant.scale
    coded = ties.is_code(sample, on[rows], far)
    tied = jnp.where(coded, ties.many_more, ties.many)
    omitted, kept = on & (coded | (ties.spike & tied)), on & ties.many & ties.ordinary
    exact = ~tied & (resistant.scale < _EXACT * least)
    verdict = _TiedRows(
        coded, tied, exact, ~(tied | exact), omitted, on & coded, kept, ties.resolution
    )

    searched = without(sample, omitted[rows], faint=True)
    bad = InitialFit.of(searched, resistant).diagnose(searched).bad_leverage
    pilot = Pilot(sample, X[rows], floor, form.unit)
    first = _Turn(
        even_spread(pilot, resistant), bad | omitted[rows], jnp.array(False), jnp.int32(1)
    )
    return pilot, resistant, verdict, first


@stage
def _trusting(pilot: Pilot, doubted: Rows) -> Pilot:
    return pilot._replace(problem=without(pilot.problem, doubted))


@stage
def _every_row(pilot: Pilot, task: Task, form: StandardForm, X: Array, doubted: Rows) -> Pilot:
    return pilot._replace(problem=without(posed(task, form)[0], doubted), X=X)


@stage
def _scales(found: FittedSpread, X: Array, trusted: Pilot) -> tuple[ByRow, Flag]:
    """Those to judge rows by, and whether they differ. A typo in X must not earn a wide one."""
    spread, live = found.spread, trusted.problem.weight > 0
    widest = jnp.max(spread.relative_scale(trusted.X), where=live, initial=0)
    return jnp.minimum(spread.relative_scale(X), _REACH * widest), spread.uneven


@stage
def _case(task: Task, form: StandardForm, ties: _TiedRows, found: FittedSpread) -> Case:
    problem, least = posed(task, form)
    sample, rows = sampled(problem)
    judged, beta = without(sample, ties.omitted[rows], faint=True), problem.coordinates(found.coef)
    floor, scale = jnp.maximum(least, ties.resolution / form.unit), found.typical / form.unit
    scale = jnp.where(
        found.spread.uneven, m_scale(judged, judged.residual(beta), scale, floor), scale
    )
    initial = InitialFit.of(judged, SEstimate(beta, scale))
    return Case(judged, initial, initial.diagnose(sample), problem.total_weight, ~ties.loose)


@stage
def _on_all_rows(
    task: Task,
    form: StandardForm,
    designs: ShapeDesigns | None,
    case: Case,
    tails: Tails,
    ties: _TiedRows,
    found: FittedSpread,
) -> Detection:
    """What was learnt on any sample, applied to all the rows."""
    problem = posed(task, form)[0]
    diagnostics = (
        case.diagnostics if sample_size(problem) is None else case.initial.diagnose(problem)
    )

    def settled(rows: Rows) -> Rows:
        kept = ties.kept & ~diagnostics.bad_leverage
        rows = ((rows & ~kept) | (ties.codes & ~diagnostics.needed)) & (problem.weight > 0)
        for Z in (designs or {}).values():
            rows &= ~_needed_by(Z, problem.weight, rows)
        return rows

    return Detection(
        coef=problem.coef(tails.beta),
        penalty=ops.rescaled(tails.penalty, form.unit),  # type: ignore[arg-type]
        spread=found.spread,
        suspects=settled(diagnostics.suspect),
        outliers=settled(tails.outliers(problem, diagnostics)),
        doubted=settled(diagnostics.bad_leverage),
        record=Record(coded=ties.coded, tied=ties.tied, uneven=found.spread.uneven),
        marked=found.deviation > _MARKED,
        exact=ties.exact,
    )


def _needed_by(Z: Float[Array, "m k"], weight: ByRow, aside: Rows) -> Rows:
    """The rows without which the design of a parameter that varies would lose a level."""
    design = whiten(jnp.where(weight[:, None] > 0, Z, 0), weight, None).design
    assert isinstance(design, Dense)
    whitening = whitener(design, jnp.where(aside, 0, weight))
    return is_needed(design, whitening, leverages(design, whitening))


@stage
def _next_turn(
    last: _Turn, found: Detection, spread: FittedSpread, task: Task, form: StandardForm
) -> tuple[_Turn, Flag]:
    doubted = last.doubted & found.doubted[sampled(posed(task, form)[0])[1]]
    same = jnp.all(doubted == last.doubted) & last.strict
    going = found.record.uneven & ~same & (last.number < _MOST_TURNS)
    return _Turn(spread, doubted, jnp.array(True), last.number + 1), going


@stage
def exact_s_estimate(task: Task, form: StandardForm, rough: SEstimate) -> SEstimate:
    """That of all the rows, in the user's units."""
    problem, least = posed(task, form)
    starts = jax.tree.map(lambda x: x[None], rough)
    beta, scale = descended(problem, starts, least, default_tolerance(problem.dtype))
    return SEstimate(problem.coef(beta[0]), scale[0] * form.unit)
