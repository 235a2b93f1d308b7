"""A regression with `priors`: from its task to a posterior, and from the estimate to a solution."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..core.precision import cast, resolution
from ..core.status import RUNNING, Status
from ..linalg.arrangement import arranged, has_independent_rows
from ..linalg.design import Explicit, Sparse
from ..linalg.normal import least_ridge, normal_diagonal
from ..penalties import Penalty, density, ops
from ..problem.calls import run_fit
from ..problem.diagnosis import Names
from ..problem.record import Record
from ..problem.scaling import under_weighting
from ..problem.solution import Solution, estimated_bits, unless_refused
from ..problem.task import Prior, Start, Task, Vector
from ..problem.terms import Term
from ..runtime.calls import execute, per_problem
from ..runtime.stages import stage
from ..solvers.derivatives.attach import refusing_derivatives
from ..solvers.driver import Options, stopped
from .derivatives import following
from .inputs import require_solvable
from .method import Estimate, estimated
from .normalizer import is_known
from .posterior import Posterior

NO_DERIVATIVES = (
    "Parameters that are estimated by marginal likelihood have no derivatives. Give those of the "
    "loss and of each prior, perhaps from an earlier fit, or wrap the arguments in "
    "jax.lax.stop_gradient."
)


class Inferred(NamedTuple):
    estimate: Estimate
    set_aside: Bool[Array, " m"] | None = None
    record: Record = Record()


# From a posterior and a guess at the data's residuals.
Estimator = Callable[[Posterior, Array, Options], Inferred]


class _Columns(NamedTuple):
    """What the task's matrices do not hold, once they have been `arranged`."""

    identity: Explicit | None  # for the regularizer and the bounds
    constraints: Explicit | None
    place: Int[Array, " n"] | None
    independent: bool


def by_likelihood(posterior: Posterior, guess: Array, options: Options) -> Inferred:
    return Inferred(estimated(posterior, guess, options))


def fit_with_priors(
    task: Task, names: Names, start: Start, options: Options, estimator: Estimator = by_likelihood
) -> Solution:
    """As a user's call."""
    if task.varying is not None:
        raise ValueError("`priors` cannot be combined with `varying`. Give one spread, or weights.")
    others = {f"priors[{k}]": prior.penalty for k, prior in enumerate(task.priors)}
    if task.restrictions.regularizer is not None:
        others["regularizer"] = task.restrictions.regularizer
    require_solvable(task.penalty, others)
    A, priors, columns = _arranged(task)

    def solve(task: Task, start: Start) -> Solution:
        own, held, rest = cast((A, priors, columns), task.y.dtype)
        held = tuple(Prior(D, prior.penalty) for D, prior in zip(held, task.priors, strict=True))
        bar, first = ("fit", None) if options.progress else None, start and start[0]
        run = lambda task: execute(_solved, task, rest, first, options, estimator, bar=bar)
        return under_weighting(task.replace(A=own, priors=held), run)

    return run_fit(solve, task, names, start, least_columns=None)


def _arranged(task: Task) -> tuple[Explicit, list[Explicit], _Columns]:
    limits, n = task.restrictions, task.A.shape[1]
    index = np.arange(n, dtype="int32")
    identity = [Sparse(np.ones(n), index, index, (n, n))]  # type: ignore[arg-type]
    extra = identity * (limits.regularizer is not None or limits.bounds is not None)
    R = [] if limits.constraints is None else [limits.constraints[0]]
    matrices = [prior.D for prior in task.priors]
    (A, *rest), place = arranged([task.A, *matrices, *extra, *R])
    single = all(len(ops.summands(prior.penalty)) == 1 for prior in task.priors)
    independent = single and limits.regularizer is None and has_independent_rows(matrices)
    columns = _Columns(
        rest[len(matrices)] if extra else None, rest[-1] if R else None, place, independent
    )
    return A, rest[: len(matrices)], columns


def _solved(
    task: Task, columns: _Columns, start: Vector | None, options: Options, estimator: Estimator
) -> Solution:
    if (
        any(ops.missing(p) for p in (task.penalty, *(prior.penalty for prior in task.priors)))
        or task.robust
    ):
        task, columns = refusing_derivatives((task, columns), NO_DERIVATIVES)
    posterior = _posed(task, columns)

    def solve(posterior: Posterior, start: Vector | None, place: Any) -> Inferred:
        return estimator(*_screened(posterior, start, place), options)

    found = per_problem(solve, posterior, start, columns.place)
    beta, _, slopes, *_ = found.estimate
    if posterior.is_given and not task.robust:
        found = found._replace(
            estimate=found.estimate._replace(beta=following(posterior, beta, slopes))
        )
    return _concluded(task, posterior, columns.place, found)


def summand_terms(D: Explicit, penalty: Penalty, live: Array) -> list[Term]:
    """A term for each summand of a penalty on D @ coef. `live` is 1 on the rows that count."""
    return [
        Term(D.scale_rows(-gain * live), shift * live, strength * live, penalty=part)
        for strength, gain, shift, part in ops.summands(penalty)
    ]


def filled(given: Penalty, parts: Iterator[Penalty]) -> Penalty:
    """With what it leaves out, from the penalties of its `summand_terms`."""
    return eqx.combine(given, ops.map_components(lambda _: next(parts), given))


@stage
def _posed(task: Task, columns: _Columns) -> Posterior:
    weights, limits, A = task.row_weights(), task.restrictions, task.A
    assert isinstance(A, Explicit)
    # Multiplying drops a row however large it is, yet keeps a NaN visible.
    live = (weights != 0).astype(weights.dtype)
    terms = [Term(A.scale_rows(live), task.y * live, weights, penalty=task.penalty)]
    pairs: list[Any] = [*task.priors, (columns.identity, limits.regularizer)]
    for D, penalty in pairs[: len(task.priors) + (limits.regularizer is not None)]:
        terms += summand_terms(D, penalty, (D.row_norms() != 0).astype(weights.dtype))

    def at_most(rows: Any, sign: int, most: Array) -> Term:
        """sign · rows @ β ≤ most."""
        live = (most != np.inf).astype(most.dtype)
        return Term(rows.scale_rows(-sign * live), jnp.where(live > 0, -most, 0), live, hard=True)

    if limits.bounds is not None:
        lower, upper = limits.bounds
        terms += [at_most(columns.identity, -1, -lower), at_most(columns.identity, 1, upper)]
    if limits.constraints is not None:
        terms.append(at_most(columns.constraints, 1, limits.constraints[1]))
    padding = jnp.zeros(A.shape[1], weights.dtype)
    return Posterior(tuple(terms), padding, jnp.int32(RUNNING), columns.independent, task.robust)


@stage
def _screened(posterior: Posterior, start: Vector | None, place: Any) -> tuple[Posterior, Array]:
    """With a status for input that is unsound; and the residuals of the start."""
    soft, dtype = posterior.without_limits(), posterior.padding.dtype
    squares = [x.row_norms() ** 2 for x in soft.designs]
    level = jnp.mean(squares[0], where=squares[0] > 0)
    even = [
        jnp.where(t.weight > 0, level / (t.weight * x), 0)
        for t, x in zip(soft.terms, squares, strict=True)
    ]
    even[0] = jnp.where(soft.data.weight > 0, 1 / soft.data.weight, 0)
    diagonal = normal_diagonal(
        soft.designs, [t.weight * x for t, x in zip(soft.terms, even, strict=True)]
    )
    least = least_ridge(soft.designs[0], resolution(dtype)) * diagonal
    status = stopped(~jnp.all(soft.normal(even).pivots > least), posterior.status, Status.SINGULAR)

    valid = [is_known(soft), jnp.sum(soft.data.weight) > 0, *map(ops.in_domain, soft.penalties)]
    valid += [jnp.all(term.weight >= 0) for term in soft.terms]
    status = stopped(~jnp.array(valid).all(), status, Status.INVALID_INPUT)
    numbers = (
        x
        for t, d in zip(posterior.terms, posterior.designs, strict=True)
        for x in (t.offset, t.weight, d.row_norms())
    )
    finite = jnp.array([jnp.isfinite(x).all() for x in numbers]).all()
    posterior = posterior._replace(status=stopped(~finite, status, Status.NONFINITE_INPUT))
    if start is None:
        return posterior, posterior.data.offset
    beta = start if place is None else jnp.zeros_like(start).at[place].set(start)
    return posterior, posterior.residuals(jnp.nan_to_num(beta))[0]


@stage
def _concluded(task: Task, posterior: Posterior, place: Any, found: Inferred) -> Solution:
    beta, penalties, _, status, limit, steps, optimality = found.estimate
    coef, limits = beta if place is None else beta[place], task.restrictions
    parts = iter(unless_refused(status, penalties[1:]))
    priors = tuple(filled(prior.penalty, parts) for prior in task.priors)
    penalty = eqx.combine(task.penalty, unless_refused(status, penalties[0]))

    weights = posterior.data.weight
    weights = weights if found.set_aside is None else jnp.where(found.set_aside, 0, weights)
    kept = posterior.with_data(weight=weights)
    kept = kept.with_penalties(list(map(eqx.combine, posterior.penalties, penalties)))
    normalizer = density.log_normalizer(kept.penalties[0])
    objective = kept.loss(kept.residuals(beta))
    objective += jnp.sum(weights) * jnp.where(normalizer == np.inf, 0, normalizer)
    constrained = limits.bounds is not None or limits.constraints is not None
    record = found.record._replace(regularized=True, constrained=constrained, robust=task.robust)
    return Solution(
        coef=coef + jax.lax.stop_gradient(limits.clip(coef) - coef),
        penalty=penalty,
        objective=objective,
        status=status,
        limit=limit,
        steps=steps,
        optimality=optimality,
        history=None,
        _estimated=jnp.int32(estimated_bits(task.penalty)),
        _posed=record.bits(),
        set_aside=found.set_aside,
        priors=priors,
    )
