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
from ..penalties import ops
from ..problem.task import Vector
from ..problem.terms import Term
from ..runtime.control import select
from ..solvers.driver import Options, Run, iterate, stopped
from ..solvers.line_search import backtrack
from .curvatures import is_convex, reweighting, usual_curvatures
from .exact import ExactMove, exact_move
from .posterior import ByTerm, Posterior
from .sites import Site, as_gaussian

_ROUNDINGS = 4


class Mode(NamedTuple):
    beta: Vector
    slopes: ByTerm  # ρ′(r); at a kink, the subgradient that balances the fit
    move: Vector  # that would balance them exactly
    inner_steps: Array
    objective: Scalar  # the size of the data's loss
    optimality: Scalar  # what the move would gain, over that
    status: Int[Array, ""]


def _needs_interior_point(posterior: Posterior) -> bool:
    curved = (ops.is_plq(p) and not ops.is_quadratic(p) for p in posterior.penalties)
    return any(curved) or any(term.hard for term in posterior.terms)


def mode(posterior: Posterior, start: Vector, options: Options, polish: bool) -> tuple[Mode, Run]:
    """To `polish` is to go on past the tolerance, for the coefficients' digits."""
    tol, interior = options.attainable_tolerance(start.dtype), _needs_interior_point(posterior)
    convex, normal = all(map(is_convex, posterior.terms)), None
    if posterior.is_gaussian:
        normal = posterior.normal([penalty.scale**-2 for penalty in posterior.penalties])

    def step(last: Mode) -> Mode:
        first, move, exact = last.optimality == np.inf, last.move, None
        if interior:
            exact = exact_move(_majorised(posterior, last.beta), last.beta, options)
            move = exact.move
        # The start may break the constraints, so the first step is taken whatever it costs.
        slack = jnp.where(first, np.inf, tol * interior)
        length = 1.0 if convex else _length(posterior, last, move, slack)
        new = _measured(posterior, last.beta + length * move, exact and exact.slopes, normal)
        new = new if exact is None else _after(exact, last, new)
        # Rounding has the last word once a round that should be exact fails to halve the gap.
        gains = new.optimality < last.optimality / (2 if convex else 1)
        stuck = (length == 0) | (~gains & (convex | (last.optimality <= tol)))
        return select(stuck & ~first, last._replace(status=jnp.int32(Status.STALLED)), new)

    unknown, still = jnp.array(np.inf, start.dtype), jnp.zeros_like(start)
    slopes = [jnp.zeros_like(term.weight) for term in posterior.terms]
    state = Mode(start, slopes, still, jnp.int32(0), unknown, unknown, posterior.status)
    goal = tol**2 if polish and not (convex and interior) else tol
    found, run = iterate(step, state, options, tol=goal, measured=False)
    status = stopped(found.optimality <= tol, run.status, Status.CONVERGED)
    return found, Run(status, found.inner_steps if interior else run.steps, None)


def _majorised(posterior: Posterior, beta: Vector) -> Posterior:
    def convex(term: Term, r: Array) -> Term:
        return term if is_convex(term) else as_gaussian(term, Site(reweighting(term, r), 0 * r))

    return posterior._replace(terms=tuple(map(convex, posterior.terms, posterior.residuals(beta))))


def _after(exact: ExactMove, last: Mode, new: Mode) -> Mode:
    """The slopes are only as good as the run that found them."""
    status, steps, _ = exact.run
    hopeless = (status == Status.INFEASIBLE) | (status == Status.MAX_STEPS)
    unmet = jnp.where(status == Status.CONVERGED, 0, exact.optimality)
    return new._replace(
        inner_steps=last.inner_steps + steps,
        optimality=jnp.maximum(new.optimality, unmet),
        status=jnp.where(hopeless, status, new.status),
    )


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
