"""Huber and quantile Huber with κ and the scale estimated.

The Laplace limit of these families is nearly always a local minimum, and often the global one.
Newton's method finds the minima short of it, linear programs find the best at it, and the lower
wins.

A tall problem is first explored on a sample, by one rule: whatever the sample cannot tell from the
best is solved on all the rows, unless they have already settled that τ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.precision import Scalar
from ...core.status import Limit
from ...penalties import check_loss
from ...problem.problem import Problem
from ...problem.task import Vector
from ...runtime.control import Flag, select, when
from ...runtime.stages import stage
from ..driver import Options
from ..primal import primal_newton
from ..protocol import Outcome, better, unsolved
from ..starts import Point, objective_at
from ..subsampling import ROUGH, sample_size, subsample
from .laplace import check_loss_objective
from .multistart import Trail, multistart
from .tau_search import check_loss_fit

# n residuals can be put in the quadratic piece at will. Where it expects under this share of n, the
# objective only falls on the way to the limit. On a sample, a piece this thin tells nothing either.
_BOUND_FOR_LIMIT, _THIN_IN_SAMPLE = 0.25, 0.03
# With many columns, it also takes n²/32 rows for the piece to repay that, unless it is this wide.
_CROWDED, _THIN_IF_CROWDED = 32, 0.05
# On a sample, log-likelihoods that differ by less than n plus this tell nothing.
_DOUBT = 10
# A quadratic piece that holds a share p of m rows gains about m·p³ nats on its own Laplace limit,
# and costs about n·p. If it gains this many, and this many times its cost, it settles that τ.
_CLEAR = 10
_SAME_TAU, SEARCHED = 1, 0.7  # in log-odds: one basin; the range around a sample's τ to search


class _LimitToSolve(NamedTuple):
    wanted: Flag
    beta: Vector
    tau: Scalar


def huber_fit(problem: Problem, init: Point | None, options: Options) -> Outcome:
    init = init and _off_the_limit(problem, init)
    if (size := sample_size(problem)) is None:
        inside = _descents(problem, init, options, 0.0)
        return better(inside, check_loss_fit(problem, None, options, inside))

    sample, nats = subsample(problem, size), problem.design.shape[1] + _DOUBT
    inside = _descents(sample, init, ROUGH, _THIN_IN_SAMPLE)
    edge = check_loss_fit(sample, None, ROUGH, inside, handicap=nats / size, nats=nats / 2)
    found, limit = _on_all_rows(problem, sample, inside, edge, nats / size, options)
    at_limit = lambda: check_loss_fit(
        problem, limit.beta, options, found, first=limit.tau, reach=SEARCHED
    )
    return when(limit.wanted, lambda: better(found, at_limit()), found)


@stage
def _off_the_limit(problem: Problem, init: Point) -> Point:
    """A start on a limit could never leave it."""
    family, extremes = problem.family, problem.extremes(problem.residual(init.beta))
    at_limit = family.concluded(init.theta, *extremes, problem.rows)[1] != Limit.NONE
    return Point(init.beta, jnp.where(at_limit, family.moderated(init.theta), init.theta))


def limit_trail(problem: Problem, thinnest: float = 0.0) -> Trail:
    """One that abandons a descent once it is bound for the Laplace limit."""
    n, m = problem.extent[1], problem.rows
    crowded = jnp.minimum(n * n / (_CROWDED * m), _THIN_IF_CROWDED)
    return Trail.empty(
        problem.family, jnp.maximum(jnp.maximum(_BOUND_FOR_LIMIT * n / m, crowded), thinnest)
    )


@stage
def _descents(problem: Problem, init: Point | None, options: Options, thinnest: float) -> Outcome:
    descend = lambda start, trail: primal_newton(problem, start, options, trail)
    return multistart(descend, problem, init, limit_trail(problem, thinnest))


@stage
def _on_all_rows(
    problem: Problem,
    sample: Problem,
    inside: Outcome,
    edge: Outcome,
    doubt: float,
    options: Options,
) -> tuple[Outcome, _LimitToSolve]:
    """The best minimum short of the limit, given the sample's two, and what is left to solve."""
    family, n = problem.family, problem.design.shape[1]
    log_odds = lambda found: check_loss.log_odds(family.penalty(found.theta))
    apart = lambda a, b: abs(log_odds(a) - log_odds(b)) > _SAME_TAU
    leads = edge.objective < inside.to_beat
    first, second = select(leads, (edge.point, inside.point), (inside.point, edge.point))
    contested = (abs(edge.objective - inside.to_beat) < doubt) & apart(first, second)

    # Least squares is known on all the rows already, so it is tried only if it wins.
    share = 0.0 if problem.fitted_share is None else problem.fitted_share
    gaussian = (
        family.starts()[0] + family.scales * jnp.log(problem.mean(problem.y**2) / (1 - share)) / 2
    )
    starts = [Point(p.beta, family.moderated(p.theta)) for p in (first, second)]
    starts.append(Point(jnp.zeros_like(first.beta), gaussian))
    hopes = [
        -np.inf,
        jnp.where(contested, -np.inf, np.inf),
        objective_at(problem, problem.y, gaussian),
    ]

    def follow(
        carry: tuple[Outcome, Trail], candidate: tuple[Point, Scalar]
    ) -> tuple[tuple[Outcome, Trail], None]:
        (best, trail), (start, hope) = carry, candidate

        def descend() -> tuple[Outcome, Trail]:
            found, longer = primal_newton(
                problem, start, options, trail.next_descent(), lagged=True
            )
            return better(best, found), longer

        return when(hope < best.to_beat, descend, carry), None

    candidates = jax.tree.map(lambda *x: jnp.stack(x), *starts), jnp.array(hopes, problem.dtype)
    nothing = unsolved(problem, family.size), limit_trail(problem)
    (found, _), _ = jax.lax.scan(follow, nothing, candidates)

    core = check_loss.core_probability(family.penalty(found.theta))
    gain = problem.rows * core**3
    settled = (gain >= _CLEAR * jnp.maximum(1, n * core)) & ~apart(edge, found)
    behind = edge.objective - objective_at(sample, sample.residual(found.beta), found.theta)
    wanted = behind < jnp.where(settled, -doubt, doubt)
    wanted |= check_loss_objective(problem, found.beta) < found.to_beat
    start = select(leads | (found.converged & apart(edge, found)), edge.point, found.point)
    return found, _LimitToSolve(wanted, start.beta, jax.nn.sigmoid(log_odds(start)))
