"""The default for parameters that vary.

The rows are divided by a pilot estimate of their scales. That leaves a problem with one shape, and
the usual default finds its best basin. One descent in all the unknowns follows from there:

- Newton's method, for a smooth penalty alone.
- Reweighted linear programs, for a check loss or a Laplace limit whose scale alone varies.
- The general solver for the rest, and wherever those fail.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ...core.precision import convert
from ...core.status import RUNNING, Limit
from ...linalg.least_squares import least_squares
from ...linalg.scaled import scale_rows
from ...penalties import check_loss, ops
from ...penalties.coordinates import SHRINKING
from ...penalties.varying import as_varying
from ...problem.problem import Problem
from ...problem.task import Task, Vector
from ...runtime.control import Flag, when
from ...runtime.stages import stage
from ..driver import Options
from ..primal import primal_newton
from ..protocol import Outcome, Solver, better
from ..starts import Point, with_matched_scale
from ..subsampling import ROUGH, sample_size, subsample
from .choice import default_solver
from .huber_families import limit_trail
from .pilot import pilot_scale
from .reweighting import laplace_objective, reweighted_fit

# Newton's method is slow where some rows' penalty nears a kink, and the interior point is not.
_BEFORE_HANDING_OVER = 30


def varying_solver(task: Task, tol: float | None, max_steps: int | None, progress: bool) -> Solver:
    plain = task.replace(varying=None)
    constant = default_solver(plain, tol, max_steps, False)
    rough = default_solver(plain, ROUGH.tol, None, False)
    return Varying(constant, rough, tol=tol, max_steps=constant.max_steps, progress=progress)


class Varying(Solver):
    constant: Solver  # the default for one shape. Its `descend` is the general solver's.
    rough: Solver  # the same, for a sample

    def check(self, task: Task) -> None:
        self.constant.check(task)

    def whitens(self, task: Task) -> bool:
        return self.constant.whitens(task)

    def caption(self) -> tuple[str, int | None]:
        return self.constant.caption()

    def descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        return self.constant.descend(problem, start, warm)

    def solve(self, problem: Problem, init: Point | None) -> Outcome:
        family = as_varying(problem.family)
        options = Options(tol=self.tol, max_steps=self.max_steps)
        penalty, start = family.template, init or self._start(problem)
        free = not problem.restrictions
        by_programs = lambda: reweighted_fit(problem, start, options)
        if free and check_loss.is_check_loss(penalty) and not family.shapes:
            found = by_programs()
        elif free and ops.is_smooth(penalty) and problem.orthonormal:
            found, wanted = _by_newton(problem, start, options)
            if not ops.is_plq(penalty) or ops.is_quadratic(penalty):
                return found
            if check_loss.has_laplace_limit(penalty) and not family.shapes:
                found = when(wanted, lambda: better(found, by_programs()), found)
        else:
            return _generally(self.constant, problem, start, None)
        retry = lambda: _generally(self.constant, problem, start, found)
        return when(_failed(problem, found), retry, found)

    def _start(self, problem: Problem) -> Point:
        family, size = as_varying(problem.family), sample_size(problem)
        sample = problem if size is None else subsample(problem, size)
        solver = self.constant if size is None else self.rough
        beta = convert(np.zeros(len(problem.origin)), problem.dtype)
        refit = problem.orthonormal and not problem.restrictions
        if family.factor is not None and not refit:
            beta = solver.solve(_standardised(sample, None, False)[0], None).beta
        constant, centre = _standardised(sample, beta if family.factor is not None else None, refit)
        return _everywhere(problem, centre, solver.solve(constant, None))


@stage
def _standardised(problem: Problem, beta: Vector | None, refit: bool) -> tuple[Problem, Point]:
    """The problem with one shape, and the point that it is relative to.

    Given coefficients, the rows are divided by the scales of a pilot that starts from those.
    """
    family = as_varying(problem.family)
    constant, centre = problem._replace(family=family.constant), jnp.zeros_like(problem.origin)
    if beta is None:
        return constant, Point(centre, family.usual()[0])
    theta = pilot_scale(problem, beta, refit)[1]
    inverse = 1 / family.relative_scale(theta)
    design, y = scale_rows(problem.design, inverse), problem.y * inverse
    if refit:
        # Descents start from 0, which is to be least squares.
        centre = least_squares(design, problem.weight, y)
        y -= design.mv(centre)
    return constant.with_data(design, y, problem.weight), Point(centre, theta)


@stage
def _everywhere(problem: Problem, centre: Point, found: Outcome) -> Point:
    family = as_varying(problem.family)
    eta = family.row.coordinates(family.constant.penalty(found.theta))
    return Point(centre.beta + found.beta, family.recentred(centre.theta, eta))


def _movable(problem: Problem, start: Point) -> tuple[Point, Flag]:
    """A start that is not stuck on a limit, and whether it was on one where the scale vanishes.

    Another limit is kept, if it was chosen on all the rows under the model that is to be fitted.
    """
    family = as_varying(problem.family)
    r = problem.residual(start.beta)
    limit = family.settled(start.theta, r, problem.rows)[1]
    shrunk = jnp.isin(limit, np.array(SHRINKING, "int32"))
    trusted = not family.shapes and sample_size(problem) is None
    stuck = shrunk if trusted else limit != Limit.NONE
    theta = jnp.where(stuck, family.moderated(start.theta), start.theta)
    if ops.is_coercive(family.template) is None:
        # A user's family names no limits, and knows no shape that is clear of them but its usual.
        usual = with_matched_scale(problem, r, family.recentred(theta, family.row.usual()[0]))
        theta = jnp.where(limit == Limit.NONE, theta, usual)
    return Point(start.beta, theta), shrunk


@stage
def _by_newton(problem: Problem, start: Point, options: Options) -> tuple[Outcome, Flag]:
    """The descent, and whether the Laplace limit is worth solving too."""
    family, tall = as_varying(problem.family), sample_size(problem) is not None
    near, shrunk = _movable(problem, start)
    has_limit = check_loss.has_laplace_limit(family.template)
    trail = limit_trail(problem) if has_limit else None
    if family.shapes and ops.is_plq(family.template):
        options = dataclasses.replace(
            options, max_steps=min(options.max_steps, _BEFORE_HANDING_OVER)
        )
    found = primal_newton(problem, near, options, trail, lagged=tall)[0]
    if not has_limit or family.shapes:
        return found, shrunk
    # A sample cannot tell a thin quadratic piece from none, so there all the rows decide.
    wanted = laplace_objective(problem, found.point) < found.to_beat if tall else shrunk
    return found, (wanted | ~found.converged) & (problem.status == RUNNING)


@stage
def _failed(problem: Problem, found: Outcome) -> Flag:
    return ~found.converged & (problem.status == RUNNING)


@stage
def _generally(solver: Solver, problem: Problem, start: Point, before: Outcome | None) -> Outcome:
    found = solver.descend(problem, _movable(problem, start)[0], False)
    return found if before is None else better(before, found)
