"""From a task with `priors` to its posterior."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.precision import ByRow, resolution
from ..core.status import RUNNING, Status
from ..linalg.arrangement import arranged, has_independent_rows
from ..linalg.design import Explicit, Sparse
from ..linalg.normal import least_ridge, normal_diagonal, normal_matrix
from ..penalties import Penalty, ops
from ..problem.task import Task, Vector
from ..problem.terms import Term
from ..runtime.control import Flag
from ..runtime.stages import stage
from ..solvers.driver import stopped
from .normalizer import is_known
from .posterior import Posterior


class Matrices(NamedTuple):
    """A task's, `arranged` alike."""

    A: Explicit
    priors: list[Explicit]
    identity: Explicit | None  # for the regularizer and the bounds
    constraints: Explicit | None
    place: Int[Array, " n"] | None  # of each coefficient among their columns
    independent: bool  # as in `Posterior`

    @classmethod
    def of(cls, task: Task) -> "Matrices":
        limits, n, priors = task.restrictions, task.A.shape[1], [prior.D for prior in task.priors]
        index = np.arange(n, dtype="int32")
        identity: Any = Sparse(np.ones(n), index, index, (n, n))  # type: ignore[arg-type]
        identity = None if limits.regularizer is None and limits.bounds is None else identity
        given = [task.A, *priors, identity, limits.constraints and limits.constraints[0]]
        designs, place = arranged([x for x in given if x is not None])
        A, *rest, identity, R = (None if x is None else designs.pop(0) for x in given)
        single = all(len(ops.summands(prior.penalty)) == 1 for prior in task.priors)
        independent = single and limits.regularizer is None and has_independent_rows(priors)
        return cls(A, rest, identity, R, place, independent)  # type: ignore[arg-type]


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
def posterior_of(task: Task, matrices: Matrices) -> Posterior:
    """The task's `A` is the arranged one, with its rows under any precision weights."""
    weights, limits, A = task.row_weights(), task.restrictions, task.A
    assert isinstance(A, Explicit)
    ones = lambda where: where.astype(weights.dtype)
    # Multiplying drops a row however large it is, yet keeps a NaN visible.
    live = ones(weights != 0)
    terms = [Term(A.scale_rows(live), task.y * live, weights, penalty=task.penalty)]
    penalties = [*(prior.penalty for prior in task.priors), limits.regularizer]
    for D, penalty in zip([*matrices.priors, matrices.identity], penalties, strict=True):
        if D is not None and penalty is not None:
            terms += summand_terms(D, penalty, ones(D.row_norms() != 0))

    def at_most(rows: Any, sign: int, most: Array) -> Term:
        """sign · rows @ β ≤ most."""
        live = ones(most != np.inf)
        return Term(rows.scale_rows(-sign * live), jnp.where(live > 0, -most, 0), live, hard=True)

    if limits.bounds is not None:
        lower, upper = limits.bounds
        terms += [at_most(matrices.identity, -1, -lower), at_most(matrices.identity, 1, upper)]
    if limits.constraints is not None:
        terms.append(at_most(matrices.constraints, 1, limits.constraints[1]))
    padding = ones(jnp.arange(A.shape[1], dtype=weights.dtype) >= task.size()[1])
    return Posterior(tuple(terms), padding, jnp.int32(RUNNING), matrices.independent, task.robust)


@stage
def with_input_status(
    posterior: Posterior, start: Vector | None, place: Any
) -> tuple[Posterior, ByRow]:
    """With a status for input that is unsound; and the data's residuals at the start."""
    soft = posterior.without_limits()
    status = stopped(_is_singular(soft), posterior.status, Status.SINGULAR)
    valid = [is_known(soft), jnp.sum(soft.data.weight) > 0, *map(ops.in_domain, soft.penalties)]
    valid += [jnp.all(term.weight >= 0) for term in soft.terms]
    status = stopped(~jnp.array(valid).all(), status, Status.INVALID_INPUT)
    pairs = zip(posterior.terms, posterior.designs, strict=True)
    finite = [jnp.isfinite(term.offset + term.weight + D.row_norms()).all() for term, D in pairs]
    status = stopped(~jnp.array(finite).all(), status, Status.NONFINITE_INPUT)
    beta = jnp.zeros_like(posterior.padding)
    if start is not None:
        beta = beta.at[slice(None) if place is None else place].set(jnp.nan_to_num(start))
    return posterior._replace(status=status), posterior.residuals(beta)[0]


def _is_singular(posterior: Posterior) -> Flag:
    """Whatever the strengths, so each row of a prior is given the length of a usual datum's."""
    (A, *priors), live = posterior.designs, [term.weight > 0 for term in posterior.terms]
    squares = A.row_norms() ** 2
    usual = jnp.mean(squares, where=squares > 0)
    even = [jnp.ones_like(squares), *(usual / D.row_norms() ** 2 for D in priors)]
    weights = [jnp.where(on, x, 0) for on, x in zip(live, even, strict=True)]
    least = least_ridge(A, resolution(usual.dtype)) * normal_diagonal(posterior.designs, weights)
    return ~jnp.all(normal_matrix(posterior.designs, weights, posterior.padding).pivots > least)
