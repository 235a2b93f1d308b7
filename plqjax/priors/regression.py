"""A regression with `priors`, from its task to its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.precision import ByRow, cast
from ..penalties import Penalty, density, ops
from ..problem.calls import run_fit
from ..problem.diagnosis import Names
from ..problem.record import Record
from ..problem.scaling import under_weighting
from ..problem.solution import Solution, estimated_bits, unless_refused
from ..problem.task import Start, Task, Vector
from ..runtime.calls import execute, per_problem
from ..runtime.stages import stage
from ..solvers.derivatives.attach import refusing_derivatives
from ..solvers.driver import Options
from .derivatives import NO_DERIVATIVES, differentiable_mode
from .inputs import require_solvable
from .method import Estimate, estimated
from .posing import Matrices, filled, posterior_of, with_input_status
from .posterior import Posterior


class Inferred(NamedTuple):
    estimate: Estimate
    penalty: Penalty  # the loss to report, in the class that was given
    set_aside: Bool[Array, " m"] | None = None
    record: Record = Record()


# From a posterior and a guess at the data's residuals.
PosteriorEstimator = Callable[[Posterior, ByRow, Options], Inferred]


def _by_likelihood(posterior: Posterior, guess: ByRow, options: Options) -> Inferred:
    estimate = estimated(posterior, guess, options)
    return Inferred(estimate, estimate.penalties[0])


def fit_with_priors(
    task: Task,
    names: Names,
    start: Start,
    options: Options,
    estimator: PosteriorEstimator = _by_likelihood,
) -> Solution:
    """As a user's call."""
    if task.varying is not None:
        raise ValueError("`priors` cannot be combined with `varying`. Give one spread, or weights.")
    others = {f"priors[{k}]": prior.penalty for k, prior in enumerate(task.priors)}
    if task.restrictions.regularizer is not None:
        others["regularizer"] = task.restrictions.regularizer
    require_solvable(task.penalty, others)
    given, bar = Matrices.of(task), ("fit", None) if options.progress else None

    def solve(task: Task, start: Start) -> Solution:
        matrices, first = cast(given, task.y.dtype), start and start[0]
        priors = tuple(x._replace(D=D) for x, D in zip(task.priors, matrices.priors, strict=True))
        run = lambda task: execute(_solved, task, matrices, first, options, estimator, bar=bar)
        return under_weighting(task.replace(A=matrices.A, priors=priors), run)

    return run_fit(solve, task, names, start, least_columns=None)


def _solved(
    task: Task,
    matrices: Matrices,
    start: Vector | None,
    options: Options,
    estimator: PosteriorEstimator,
) -> Solution:
    penalties = task.penalty, *(prior.penalty for prior in task.priors)
    differentiable = not (task.robust or any(map(ops.missing, penalties)))
    if not differentiable:
        task, matrices = refusing_derivatives((task, matrices), NO_DERIVATIVES)
    posterior = posterior_of(task, matrices)
    solve = lambda *problem: estimator(*with_input_status(*problem), options)
    found = per_problem(solve, posterior, start, matrices.place)
    if differentiable:
        beta = differentiable_mode(posterior, found.estimate.beta, found.estimate.slopes)
        estimate = found.estimate._replace(beta=beta, penalties=posterior.penalties)
        found = found._replace(estimate=estimate)
    return posterior_solution(task, posterior, matrices.place, found)


@stage
def posterior_solution(task: Task, posterior: Posterior, place: Any, found: Inferred) -> Solution:
    beta, penalties, _, status, limit, steps, optimality = found.estimate
    coef, limits = beta if place is None else beta[place], task.restrictions
    weights = posterior.data.weight
    weights = weights if found.set_aside is None else jnp.where(found.set_aside, 0, weights)
    kept, normalizer = posterior.with_data(weight=weights), density.log_normalizer(penalties[0])
    objective = kept.with_penalties(penalties).loss(kept.residuals(beta))
    parts = iter(unless_refused(status, penalties[1:]))
    constrained = limits.bounds is not None or limits.constraints is not None
    record = found.record._replace(regularized=True, constrained=constrained, robust=task.robust)
    return Solution(
        coef=coef + jax.lax.stop_gradient(limits.clip(coef) - coef),
        penalty=eqx.combine(task.penalty, unless_refused(status, found.penalty)),
        objective=objective + jnp.sum(weights) * jnp.where(normalizer == np.inf, 0, normalizer),
        status=status,
        limit=limit,
        steps=steps,
        optimality=optimality,
        history=None,
        _estimated=jnp.int32(estimated_bits(task.penalty)),
        _posed=record.bits(),
        set_aside=found.set_aside,
        priors=tuple(filled(prior.penalty, parts) for prior in task.priors),
    )
