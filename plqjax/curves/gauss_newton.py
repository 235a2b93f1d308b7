"""The generalised Gauss–Newton method, which takes any penalty and certifies every curve.

Each round solves the regression on the curve's tangent, by the solver that `fit` would use. The
point is optimal if that gains nothing on it. Otherwise a step to the regression's answer is taken
if it lowers the loss; or if the steps are halving, since they then converge, even while the least
bend takes them into a steep wall. A step that fails is damped. At a kink that takes a ridge,
since a shorter step in the same direction would not return to the kink.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import TINY, ByRow, Scalar, epsilon
from ..core.status import RUNNING, Limit, Status
from ..penalties import Penalty, Quadratic, ops
from ..problem.certificate import Certificate
from ..problem.solution import Solution, is_refused, unless_refused
from ..problem.standard_form import StandardForm, prepare
from ..problem.task import Task, Vector
from ..runtime.control import Flag, do_while, select, when
from ..runtime.stages import stage
from ..solvers.derivatives.attach import Solved
from ..solvers.driver import stopped
from ..solvers.line_search import ARMIJO
from ..solvers.protocol import Solver
from ..solvers.solve import solved
from .points import CurvePoints, regression
from .predictor import CurvePredictor, Linearisation, linearised

_CONTRACTION = 0.5
_RAISE, _FADE = 4, 2  # the damping, after a step that fails and one that is taken
_FIRST_RIDGE = 1e-3


class Rounds(NamedTuple):
    """How to take them."""

    solver: Solver
    with_ridge: Solver | None  # for a penalty that has kinks, or may come to
    damps: bool  # if not, the first step to fail is the last


class Certified(NamedTuple):
    solution: Solution  # of the regression at that point, which is its `coef`
    slope: ByRow
    at: Linearisation


class _Round(NamedTuple):
    at: Linearisation
    penalty: Penalty
    damping: Scalar
    reach: Scalar  # a step that is no longer need not lower the loss
    steps: Array


class _Verdict(NamedTuple):
    found: Certified
    target: Vector
    gain: Scalar  # that the tangent predicts for the step there
    length: Scalar  # of that step, in typical residuals
    going: Flag
    damps: Flag  # whether to solve again, with a ridge


def certified(
    predictor: CurvePredictor,
    task: Task,
    points: CurvePoints,
    at: Linearisation,
    penalty: Penalty | None,
    rounds: Rounds,
    steps: tuple[Array, Array],
) -> Certified:
    """From `at`, and the `penalty` if one is known. `steps` are those so far, and the most."""
    solver, tol = rounds.solver, rounds.solver.attainable_tolerance(task.y.dtype)
    if penalty is None:
        # A cold start searches the shape as `fit` does, but must not leave a tangent's reach.
        start = None if ops.is_plq(task.penalty) or task.varying else (at.coef, None)
        penalty = solved(regression(task, points, at), solver, start, None)[0].penalty

    def judged(last: _Round, linear: Task, solver: Solver) -> _Verdict:
        form = prepare(linear, solver.whitens(linear))
        answer = solved(linear, solver, (last.at.coef, last.penalty), form)
        return _verdict(points, last, linear, form, answer, rounds, tol, steps[1])

    def attempt(last: _Round) -> tuple[_Round, Certified, Flag]:
        verdict = plain = judged(last, linear := regression(task, points, last.at), solver)
        if (with_ridge := rounds.with_ridge) is not None:
            damped = lambda: judged(last, _with_ridge(linear, last, plain.found), with_ridge)
            verdict = when(plain.damps, damped, plain)
        trial = when(
            verdict.going, lambda: linearised(predictor, verdict.target, points.live), last.at
        )
        following, going = _next_round(points, last, verdict, trial, rounds)
        return following, verdict.found, going

    zero, one = (np.array(x, task.y.dtype) for x in (0, 1))
    return do_while(attempt, _Round(at, penalty, zero, one, steps[0]))  # type: ignore[arg-type]


@stage
def _with_ridge(linear: Task, last: _Round, found: Certified) -> Task:
    """It is `damping` times the diagonal of reweighted least squares."""
    weights, slope, r = linear.row_weights(), found.slope, linear.residual(last.at.coef)
    curvature = jnp.sqrt((weights @ slope**2) / (weights @ r**2 + TINY))
    strength = _FIRST_RIDGE * last.damping * curvature * (weights @ linear.A**2)  # type: ignore[operator]
    ridge = strength * Quadratic(scale=jnp.ones_like(curvature)).affine(shift=-last.at.coef)
    return linear.replace(restrictions=dataclasses.replace(linear.restrictions, regularizer=ridge))


@stage
def _verdict(
    points: CurvePoints,
    last: _Round,
    linear: Task,
    form: StandardForm,
    answer: Solved,
    rounds: Rounds,
    tol: float,
    most_steps: Array,
) -> _Verdict:
    (solution, slope), coef, weights = answer, last.at.coef, linear.row_weights()
    limits, move = linear.restrictions, solution.coef - last.at.coef
    r = jnp.where(weights > 0, points.residual(last.at), 0)
    change = jnp.where(weights > 0, linear.predict(move), 0)
    loss = lambda r: weights @ ops.value(solution.penalty, r)

    own_y = linear.replace(y=points.y / points.scale)  # whose rounding is forgiven
    proof = Certificate(own_y, form, solution.penalty, solution.coef, r - change, slope, tol)
    violation = proof.violation(coef, r)
    if limits.regularizer is not None:
        # A ridge hides some of the gain, but no more than the square of its own pull.
        pull = form.basis.rmv(ops.slope(limits.regularizer, solution.coef)) / form.total_weight
        violation = jnp.maximum(violation, pull @ pull / (form.unit**2 * form.weight @ slope**2))
    optimal = solution.converged & (violation <= tol)
    length = jnp.sqrt(form.weight @ change**2) / form.unit
    # Past the tolerance on the gain, steps that still shrink give the coefficients their digits.
    shrinking = (solution.steps > 0) & (tol < length) & (length <= last.reach)
    hopeless = is_refused(solution.status) | (solution.status == Status.COLLAPSED)
    spent, overdamped = last.steps >= most_steps, last.damping * epsilon(r.dtype) > 1
    going = ~(hopeless | spent | overdamped) & (shrinking | ~optimal)

    status = stopped(spent, jnp.int32(Status.STALLED), Status.MAX_STEPS)
    status = jnp.where(optimal | hopeless, solution.status, status)
    status = jnp.where(points.status == RUNNING, status, points.status)
    objective = solution.objective - limits.cost(solution.coef) + loss(r)
    objective -= loss(linear.residual(solution.coef))
    # A curve can be worth having though a parameter has run off to where it no longer matters.
    lost = status == Status.SINGULAR
    found = dataclasses.replace(
        solution._noting(regularized=False, constrained=False),
        coef=jnp.where(lost, coef, unless_refused(status, coef)),
        penalty=select(lost, last.penalty, solution.penalty),
        objective=objective,
        status=status,
        limit=stopped(~optimal, solution.limit, Limit.NONE),
        steps=last.steps,
        optimality=jnp.maximum(solution.optimality, violation),
    )
    share = 1 if rounds.with_ridge is not None else 1 / (1 + last.damping)
    target, gain = limits.clip(coef + share * move), loss(r) - loss(r - share * change)
    damps = going & ~optimal & (last.damping > 0)
    return _Verdict(Certified(found, slope, last.at), target, gain, share * length, going, damps)


@stage
def _next_round(
    points: CurvePoints, last: _Round, verdict: _Verdict, trial: Linearisation, rounds: Rounds
) -> tuple[_Round, Flag]:
    penalty = verdict.found.solution.penalty
    loss = lambda at: ops.value(penalty, jnp.where(points.weights > 0, points.residual(at), 0))
    fell = points.weights @ (loss(last.at) - loss(trial)) > ARMIJO * abs(verdict.gain)
    finite = jnp.isfinite(trial.fitted).all() & jnp.isfinite(trial.columns).all()
    taken = finite & (fell | (verdict.length <= last.reach))
    reach = _CONTRACTION * jnp.minimum(last.reach, verdict.length)
    moved = _Round(trial, penalty, last.damping / _FADE, reach, last.steps + 1)
    stayed = moved._replace(at=last.at, damping=jnp.maximum(_RAISE * last.damping, 1))
    goes_on = taken | (rounds.damps & ~verdict.found.solution.converged)
    return select(taken, moved, stayed), verdict.going & goes_on
