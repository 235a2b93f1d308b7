"""The best asymmetric Laplace fit, by branch and bound over τ.

Any coefficients give an upper bound on the least check loss L(τ), and any multipliers of its linear
program a lower one. L is concave, so it lies above every chord between lower bounds. The τ at which
the chords leave most to gain is probed next, and its program is solved only until the duality gap
is a small part of that gain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.precision import TINY, Scalar, convert
from ...core.status import RUNNING, Status
from ...core.tracing import at_top_level
from ...linalg.design import Dense
from ...linalg.rows import fused
from ...penalties import check_loss
from ...problem.problem import Problem
from ...problem.task import Vector
from ...runtime.control import Flag, repeat, select, together
from ...runtime.stages import stage
from ..driver import Options
from ..linear_program import quantile_fit
from ..protocol import Outcome, unsolved
from ..subsampling import sample_size
from .laplace import Likelihood, signed_parts

NATS = 0.002  # a gain in log-likelihood that is not worth a search
_MOST_PROBES, _MOST_POLISHES = 40, 12
# A program's tolerance is a share of what is left to gain. It starts no looser than a figure, and
# shrinks by a factor at least, so that the search ends however loose the bounds are.
_GAP_SHARE, _FIRST_TOLERANCE, _TIGHTENING = 0.3, 0.1, 0.7
# The chord to τ = 0 or 1 is least at that end, where a probe would tell little. So the probe goes
# this share of the way from there.
_FROM_THE_END = 0.25
_NOWHERE = 2  # stands for a τ, or a distance between two, where there is none
_INSIDE = 0.3  # times the tolerance: how far a start's multipliers are drawn inside their box


class _Goal(NamedTuple):
    likelihood: Likelihood
    to_beat: Scalar
    margin: Scalar  # a gain that is not worth a probe
    ends: Float[Array, "2"]  # of the range of τ
    far: Flag


class _Search(NamedTuple):
    taus: Float[Array, " probes"]  # probed so far; unused places repeat the end τ = 1
    bounds: Float[Array, " probes"]  # on L, from below
    # Each probe's coefficients and multipliers, if the rows are few enough for those to be kept.
    solutions: Float[Array, "probes n+m"] | None
    probes: Array
    best: Outcome  # its objective is at `wanted`
    wanted: Scalar  # the best τ for its coefficients
    loss: Scalar
    tau: Scalar  # to probe next
    tol: Scalar
    going: Flag


def check_loss_fit(
    problem: Problem,
    start: Vector | None,
    options: Options,
    incumbent: Outcome | None = None,
    *,
    handicap: float = 0.0,
    first: Scalar | None = None,
    reach: float = np.inf,
    nats: float = NATS,
    far: Flag | np.bool_ = np.True_,
) -> Outcome:
    """The best fit with a multiple of the check loss, to within `nats` of log-likelihood.

    The search starts at τ = `first`, and covers `reach` either way in log-odds. It is cut short
    wherever it cannot come within `handicap` of the `incumbent`, and then it need not converge. Nor
    does one that is given more `nats` than usual. A start that is not `far` has solved all but the
    same problem, and is only polished.
    """
    tol, short = options.tolerance(problem.dtype), sample_size(problem) is None
    beta = convert(np.zeros(len(problem.origin)), problem.dtype) if start is None else start
    level = check_loss.level(problem.family.template)
    # Between stages, a given level is searched like a range, since that program may be at hand.
    if level is not None and not (short and at_top_level()):
        tau, exact = convert(level, problem.dtype), convert(tol, problem.dtype)
        found = quantile_fit(problem, tau, beta, exact, options, None, far)
        return _at_given_level(problem, found, tau)
    goal, search = _begin(problem, beta, tol, incumbent, handicap, first, reach, nats, far)
    # A tall problem's probes stay apart, so that their rare fall-backs are compiled only at need.
    run = _probe_in_one_stage if short else _probe
    search = run(problem.without_penalty(), goal, search, options, nats <= NATS)
    return _in_family(problem, search.best, search.wanted, search.loss, tol)


def _probe(
    problem: Problem, goal: _Goal, search: _Search, options: Options, polish: bool
) -> _Search:
    def probe(search: _Search) -> _Search:
        beta, slope = _start(search)
        found = quantile_fit(problem, search.tau, beta, search.tol, options, slope, goal.far)
        return _record(problem, goal, search, found, options.tolerance(problem.dtype), polish)

    return repeat(probe, search)


_probe_in_one_stage = stage(_probe)


def _start(search: _Search) -> tuple[Vector, Array | None]:
    """Between the solutions at the neighbouring probes, where the multipliers attain the chord."""
    if search.solutions is None:
        return search.best.beta, None
    taus, tau, n = search.taus[::-1], search.tau, len(search.best.beta)  # so ties go to the latest
    known = jnp.arange(len(taus), dtype="int32")[::-1] <= search.probes
    away = jnp.stack(
        [
            jnp.where(taus <= tau, tau - taus, _NOWHERE),
            jnp.where(known & (taus > tau), taus - tau, _NOWHERE),
        ]
    )
    index, gaps = len(taus) - 1 - jnp.argmin(away, axis=1), jnp.min(away, axis=1)
    # At τ = 0 and 1 the multipliers are 0, and any coefficients will do.
    probed, gaps = (index > 0) & (gaps < _NOWHERE), jnp.minimum(gaps, 1 - jnp.stack([0, tau]))
    shares = jnp.where(probed, gaps[::-1] / jnp.sum(gaps), 0)
    mixed = jnp.sum(shares[:, None] * search.solutions[index], axis=0)
    beta = jnp.where(probed.any(), mixed[:n] / jnp.sum(shares), search.best.beta)
    return beta, mixed[n:] * (1 - _INSIDE * search.tol)


@stage
def _begin(
    problem: Problem,
    beta: Vector,
    tol: float,
    incumbent: Outcome | None,
    handicap: float,
    first: Scalar | None,
    reach: float,
    nats: float,
    far: Flag | np.bool_,
) -> tuple[_Goal, _Search]:
    likelihood, number = Likelihood.of(problem), lambda x: jnp.asarray(x, problem.dtype)
    level, ends = check_loss.level(problem.family.template), jnp.stack(likelihood.range)
    first = number(0.5 if first is None else first) if level is None else ends[0]
    if reach < np.inf:
        ends = jnp.clip(
            jax.nn.sigmoid(jax.scipy.special.logit(first) + number([-reach, reach])),
            *likelihood.range,
        )
    goal = _Goal(
        likelihood,
        number(np.inf if incumbent is None else incumbent.to_beat + handicap),
        jnp.maximum(nats / problem.total_weight, tol),
        jnp.where(far, ends, first),
        jnp.asarray(far),
    )
    taus = number(np.arange(_MOST_PROBES + _MOST_POLISHES + 2) > 0)
    best = unsolved(problem, 0)._replace(beta=jnp.where(jnp.isfinite(beta), beta, 0))
    kept = isinstance(problem.design, Dense) and sample_size(problem) is None
    solutions = jnp.zeros((len(taus), sum(problem.design.shape)), problem.dtype) if kept else None
    loose = jnp.where(far & (level is None), number(max(_FIRST_TOLERANCE, tol)), tol)
    going = problem.status == RUNNING
    nothing = taus, jnp.zeros_like(taus), solutions, jnp.int32(0), best
    return goal, _Search(*nothing, wanted=-first, loss=first, tau=first, tol=loose, going=going)


@stage
def _record(
    problem: Problem, goal: _Goal, search: _Search, found: Outcome, tol: float, polish: bool
) -> _Search:
    """Take in the fit at `search.tau`, and choose the next probe."""
    likelihood, tau, count = goal.likelihood, search.tau, search.probes + 1
    r, multipliers = problem.residual(found.beta), jnp.clip(found.slope, tau - 1, tau)
    above, below, dual = problem.mean(
        jnp.stack([jnp.maximum(r, 0), jnp.maximum(-r, 0), multipliers * r])
    )
    # A program that can be solved no further has to be taken at its word.
    final = (search.tol <= tol) | ~found.converged
    bound = jnp.where(final, tau * above + (1 - tau) * below, jnp.maximum(dual, 0))
    taus, bounds = _with_point(search.taus, search.bounds, count, tau, bound)

    # τ is stationary once it is the best for the coefficients that were solved at it.
    wanted = likelihood.best_tau(above, below)
    value, here = likelihood.value(jnp.stack([wanted, tau]), above, below)
    wanted, value, drift, loss = together(
        wanted, value, here - value, wanted * above + (1 - wanted) * below
    )
    found = found._replace(objective=value, optimality=jnp.maximum(found.optimality, drift))
    polished = (tau == search.wanted) & (search.tol <= tol)
    keep = (polished | (value < search.best.objective)) & (found.converged | (search.probes == 0))
    best, wanted, loss = select(
        keep, (found, wanted, loss), (search.best, search.wanted, search.loss)
    )

    least, split = _most_promising(goal, taus, bounds)
    gain = jnp.minimum(best.objective, goal.to_beat) - least
    open_ = (gain > goal.margin) & (count < _MOST_PROBES)
    adrift = (best.optimality > tol) & (best.objective < goal.to_beat + goal.margin) & polish
    adrift &= (keep | ~polished) & (count < _MOST_PROBES + _MOST_POLISHES)
    # The programs' tolerance is relative to the loss, which is σ times the objective's unit.
    share = _GAP_SHARE * gain * likelihood.sigma(loss) / (loss + TINY)
    loose = jnp.maximum(jnp.minimum(share, _TIGHTENING * search.tol), tol)
    following = select(open_, (split, loose), (wanted, jnp.full_like(loose, tol)))
    solutions = search.solutions
    if solutions is not None:
        solutions = solutions.at[count].set(jnp.concatenate([found.beta, multipliers]))
    return _Search(taus, bounds, solutions, count, best, wanted, loss, *following, open_ | adrift)


def _with_point(
    taus: Array, bounds: Array, place: Array, tau: Scalar, bound: Scalar
) -> list[Array]:
    """The bounds with one more, and raised wherever a chord from that passes above them."""
    new = jnp.arange(len(taus), dtype="int32") == place
    taus, bounds = together(jnp.where(new, tau, taus), jnp.where(new, bound, bounds))
    at, end = taus[None] - tau, taus[:, None] - tau
    chords = bound + (bounds[:, None] - bound) * (at / jnp.where(end == 0, 1, end))
    between = (at * end >= 0) & (abs(at) <= abs(end))
    return [taus, jnp.maximum(bounds, jnp.max(jnp.where(between, chords, 0), axis=0))]


def _most_promising(goal: _Goal, taus: Array, bounds: Array) -> tuple[Scalar, Scalar]:
    """The least objective that the chords allow, and where to probe for it."""
    # Each probe's right-hand neighbour. Of several at one τ, the highest bound counts.
    at = lambda places: jnp.where(taus[:, None] == places[None], bounds[:, None], 0)
    right = jnp.min(jnp.where(taus[:, None] > taus[None], taus[:, None], _NOWHERE), axis=0)
    own, high = fused(maxima=[at(taus), at(right)])
    rise = (high - own) / (right - taus)
    above, below = jnp.maximum(high + rise * (1 - right), 0), jnp.maximum(own - rise * taus, 0)
    start, stop = jnp.maximum(taus, goal.ends[0]), jnp.minimum(right, goal.ends[1])
    tau = jnp.clip(goal.likelihood.best_tau(above, below), start, stop)
    values = jnp.where(
        (right <= 1) & (start < stop), goal.likelihood.value(tau, above, below), np.inf
    )
    split = jnp.where(taus == 0, jnp.maximum(tau, _FROM_THE_END * right), tau)
    split = jnp.where(right == 1, jnp.minimum(split, 1 - _FROM_THE_END * (1 - taus)), split)
    values, split = together(values, split)
    return values.min(), split[jnp.argmin(values)]


@stage
def _at_given_level(problem: Problem, found: Outcome, tau: Scalar) -> Outcome:
    above, below = signed_parts(problem, found.beta)
    found = found._replace(objective=Likelihood.of(problem).value(tau, above, below))
    return _in_family(problem, found, tau, tau * above + (1 - tau) * below, np.inf)


@stage
def _in_family(problem: Problem, found: Outcome, tau: Scalar, loss: Scalar, tol: float) -> Outcome:
    """A fit of the plain check loss as one of the family. It has converged only if within `tol`."""
    sigma, family = Likelihood.of(problem).sigma(loss), problem.family
    theta = family.coordinates(check_loss.member(family.template, tau, sigma))
    found = found._replace(theta=theta, slope=found.slope / sigma)
    return found.unless(~(found.optimality <= tol), Status.MAX_STEPS)
