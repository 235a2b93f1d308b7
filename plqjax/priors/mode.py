"""The coefficients of greatest posterior density, once every parameter has a value.

Each round puts a quadratic in the place of any penalty that is not convex, as reweighted least
squares does. What is left is solved exactly: at once if it is all quadratic, and otherwise by the
interior point method. The point is optimal if the rows' slopes balance there. That is measured by
the step that would balance them, since a gradient says little beside a stiff prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.precision import TINY, Scalar, epsilon
from ..core.status import RUNNING, Status
from ..linalg.normal import Normal
from ..penalties import Quadratic, ops
from ..problem.task import Vector
from ..problem.terms import Term
from ..runtime.control import select
from ..solvers.driver import Options, Run, iterate, stopped
from ..solvers.line_search import backtrack
from ..solvers.primal import row_derivatives
from .exact import exact_move
from .posterior import ByTerm, Posterior
from .sites import site_of

_ROUNDINGS = 4


class Mode(NamedTuple):
    beta: Vector
    slopes: ByTerm  # ρ′(r); at a kink, the subgradient that balances the fit
    move: Vector  # that would balance them exactly
    inner_steps: Array
    objective: Scalar  # the size of the data's loss
    optimality: Scalar  # what the move would gain, over that
    status: Int[Array, ""]


def needs_interior_point(posterior: Posterior) -> bool:
    curved = (ops.is_plq(p) and not ops.is_quadratic(p) for p in posterior.penalties)
    return any(curved) or any(term.hard for term in posterior.terms)


def is_convex(term: Term) -> bool:
    return term.penalty is None or ops.is_plq(term.penalty)


def usual_curvatures(posterior: Posterior, r: Array) -> tuple[list[Scalar], Scalar]:
    """For each term, that of a parabola through its penalty where a row costs what a datum does.

    Also that cost. `r` holds the data's residuals.
    """
    loss, *priors = posterior.penalties
    size = jnp.maximum(posterior.size_of(r), posterior.least_size())
    # Inside a flat bottom there is no slope to go by.
    size = (
        size if ops.is_peaked(loss) else size + jnp.max(abs(jnp.array([0, *ops.breakpoints(loss)])))
    )
    curvatures = [site_of(loss, 0 * size, size**2).precision]
    level = curvatures[0] * size**2
    for term, penalty in zip(posterior.terms[1:], priors, strict=False):
        strength = jnp.max(term.weight) + TINY
        stretch = 1 if ops.is_smooth(penalty) else level / strength
        curvatures.append(1 / (penalty.scale**2 * stretch))
    data = jnp.mean(posterior.data.design.gram_diagonal(posterior.data.weight)) * curvatures[0]
    limits = posterior.designs[len(curvatures) :]
    return curvatures + [data / (jnp.max(x.row_norms()) ** 2 + TINY) for x in limits], level


def mode(posterior: Posterior, start: Vector, options: Options, polish: bool) -> tuple[Mode, Run]:
    """To `polish` is to go on past the tolerance, for the coefficients' digits, while that gains."""
    terms, dtype = posterior.terms, start.dtype
    tol, interior = options.attainable_tolerance(dtype), needs_interior_point(posterior)
    convex, normal = all(map(is_convex, terms)), None
    if convex and not interior:
        normal = posterior.normal([p.scale**-2 for p in posterior.penalties])

    def step(last: Mode) -> Mode:
        first = last.optimality == np.inf
        exact = (
            exact_move(_majorised(posterior, last.beta), last.beta, options) if interior else None
        )
        move, slack = last.move if exact is None else exact.move, tol * interior
        length = 1.0 if convex else _length(posterior, last, move, jnp.where(first, np.inf, slack))
        new = _measured(posterior, last.beta + length * move, exact and exact.slopes, normal)
        if exact is not None:
            status, steps, _ = exact.run
            hopeless = (status == Status.INFEASIBLE) | (status == Status.MAX_STEPS)
            unmet = jnp.where(status == Status.CONVERGED, 0, exact.optimality)
            new = new._replace(
                inner_steps=last.inner_steps + steps,
                optimality=jnp.maximum(new.optimality, unmet),
                status=jnp.where(hopeless, status, new.status),
            )
        # Rounding has the last word once a round that should converge fast fails to halve the gap.
        spent = ~(new.optimality < last.optimality / (2 if convex else 1)) & (
            convex | (last.optimality <= tol)
        )
        stuck = spent | (length == 0)
        return select(stuck & ~first, last._replace(status=jnp.int32(Status.STALLED)), new)

    unknown, slopes = jnp.array(np.inf, dtype), [jnp.zeros_like(term.weight) for term in terms]
    state = Mode(
        start, slopes, jnp.zeros_like(start), jnp.int32(0), unknown, unknown, posterior.status
    )
    goal = tol**2 if polish and not (convex and interior) else tol
    found, run = iterate(step, state, options, tol=goal, measured=False)
    status = stopped(found.optimality <= tol, run.status, Status.CONVERGED)
    return found, Run(status, found.inner_steps if interior else run.steps, None)


def reweighting(term: Term, r: Array) -> Array:
    assert term.penalty is not None
    return jnp.add(*row_derivatives(term.penalty, r)[1:])


def _majorised(posterior: Posterior, beta: Vector) -> Posterior:
    def convex(term: Term, r: Array) -> Term:
        if is_convex(term):
            return term
        root, one = jnp.sqrt(reweighting(term, r)), jnp.ones((), beta.dtype)
        design, penalty = term.design.scale_rows(root), ops.replaced(Quadratic(), scale=one)  # type: ignore[attr-defined]
        return term._replace(design=design, offset=term.offset * root, penalty=penalty)

    return posterior._replace(terms=tuple(map(convex, posterior.terms, posterior.residuals(beta))))


def _length(posterior: Posterior, last: Mode, move: Vector, slack: Scalar) -> Scalar:
    """Of a step that raises the objective by no more than a share `slack`, and its rounding."""
    residuals, changes = posterior.residuals(last.beta), posterior.changes(move)
    before = posterior.loss(residuals)

    def trial(length: Scalar) -> tuple[None, Scalar, Scalar]:
        moved = jax.tree.map(lambda r, change: r - length * change, residuals, changes)
        return None, posterior.loss(moved) - before, 0 * before

    rounding = _ROUNDINGS * epsilon(move.dtype) * len(residuals[0]) ** 0.5
    allowance = (slack + rounding) * (abs(before) + TINY)
    return backtrack(trial, move.dtype, allowance, shortest_retry=0.5)[1]


def _measured(
    posterior: Posterior, beta: Vector, known: ByTerm | None, normal: Normal | None
) -> Mode:
    """`known` has the slopes of the convex terms, if an interior point found them."""
    terms, residuals = posterior.terms, posterior.residuals(beta)
    usual, level = usual_curvatures(posterior, residuals[0])
    slopes, curvatures = [], []
    for k, (term, r) in enumerate(zip(terms, residuals, strict=True)):
        own = known is None or not is_convex(term)
        slopes.append(ops.slope(term.penalty, r) if own else known[k])  # type: ignore[arg-type, index]
        curvatures.append(usual[k] if is_convex(term) else reweighting(term, r))
    move = (normal or posterior.normal(curvatures)).solve(posterior.descent(slopes))
    each = zip(terms, curvatures, posterior.changes(move), posterior.roundings(beta), strict=True)
    gain = sum(t.weight @ (c * jnp.maximum(abs(x) - _ROUNDINGS * e, 0) ** 2) for t, c, x, e in each)
    size = level * jnp.sum(posterior.data.weight)
    return Mode(beta, slopes, move, jnp.int32(0), size, gain / size, jnp.int32(RUNNING))
