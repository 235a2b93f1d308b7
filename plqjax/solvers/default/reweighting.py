"""A multiple of the check loss whose scale varies, by reweighted linear programs.

At given scales this is a weighted quantile regression, and at given residuals the likelihood is
convex in the scale's coefficients. The two are orthogonal in information, so taking them in turn
soon reaches a vertex that the next weights leave optimal.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.precision import Scalar
from ...core.status import RUNNING, Status
from ...penalties import Quantile, check_loss
from ...penalties.coordinates import Coordinates
from ...penalties.taylor import Jet
from ...penalties.varying import as_varying
from ...problem.problem import Problem
from ...runtime.control import Flag, repeat
from ...runtime.stages import stage
from ..driver import Options
from ..protocol import Outcome, unsolved
from ..shape_step import Spectrum, shape_step
from ..starts import Point
from .huber_families import SEARCHED
from .laplace import check_loss_objective
from .tau_search import check_loss_fit

_MOST_ROUNDS = 20
# After a step in the scale that gains so little, in nats, the search over τ is not repeated.
_NEAR = 1.0


class _Round(NamedTuple):
    found: Outcome  # of the whole problem
    theta: Coordinates  # with the scales to weight by next
    weight: Float[Array, " m"]
    tau: Scalar
    far: Flag  # whether the next fit needs a search
    number: Array
    going: Flag


def reweighted_fit(problem: Problem, start: Point, options: Options) -> Outcome:
    tol = options.tolerance(problem.dtype)
    constant, unfitted = _unfitted(problem, start)

    def step(last: _Round) -> _Round:
        weighted = constant.with_data(problem.design, problem.y, last.weight)
        search = {"first": last.tau, "reach": SEARCHED, "far": last.far}
        fit = check_loss_fit(weighted, last.found.beta, options, **search)  # type: ignore[arg-type]
        return _next_round(problem, last.theta, fit, last.number, tol)

    return repeat(step, _next_round(problem, start.theta, unfitted, np.int32(0), tol)).found


def laplace_objective(problem: Problem, point: Point) -> Scalar:
    """That of the best multiple of the check loss, at these coefficients and relative scales."""
    weighted, scale = _weighted(problem, point.theta)
    share = 0.0 if problem.fitted_share is None else problem.fitted_share
    priors = as_varying(problem.family).prior_cost(point.theta)[0]
    stretch = (1 - share) * problem.mean(jnp.log(scale))
    return check_loss_objective(weighted, point.beta) + stretch + priors


def _weighted(problem: Problem, theta: Coordinates) -> tuple[Problem, Float[Array, " m"]]:
    """The problem with one shape, and the relative scales that its weights are divided by."""
    family = as_varying(problem.family)
    scale = family.relative_scale(theta)
    scale *= problem.mean(1 / scale)
    weighted = problem.with_data(problem.design, problem.y, problem.weight / scale)
    return weighted._replace(family=family.constant), scale


@stage
def _unfitted(problem: Problem, start: Point) -> tuple[Problem, Outcome]:
    """The problem with one shape, and the start as a fit of it that has not converged."""
    family, (weighted, scale) = as_varying(problem.family), _weighted(problem, start.theta)
    eta = family.typical(start.theta) - problem.mean(jnp.log(scale)) * family.row.scales
    return weighted, unsolved(problem, 0)._replace(beta=start.beta, theta=eta)


@stage
def _next_round(
    problem: Problem, theta: Coordinates, fit: Outcome, number: Array | np.int32, tol: float
) -> _Round:
    """Test a fit that was weighted by the scales of θ, and take Newton's step in those."""
    family, scale = as_varying(problem.family), _weighted(problem, theta)[1]
    level = problem.mean(jnp.log(scale))
    theta = family.recentred(theta, fit.theta + level * family.row.scales)
    r, shape = problem.residual(fit.beta), family.row.penalty(fit.theta)
    tau = jnp.asarray(check_loss.level(shape), problem.dtype)

    # The scale's coefficients are found for the check loss itself, whose scale is σ.
    laplace = problem._replace(family=family.like(Quantile(tau)))
    link, place = family.of_factor
    to_sigma = jnp.log(check_loss.sigma(shape) / shape.scale) * link.constant
    sigma = theta[place] + to_sigma
    jet = Jet.at(laplace.family, sigma)
    objective, gradient, hessian = laplace.loss_expansion(jet, r).plus(laplace.shape_cost(jet))
    step = shape_step(laplace.family, sigma, gradient, Spectrum.of(laplace.family, sigma, hessian))

    # A design that does not span the constant cannot take on the fit's σ.
    mismatch = jnp.where(problem.weight > 0, link(theta[place]) - jnp.log(scale * shape.scale), 0)
    optimality = jnp.max(
        jnp.stack([fit.optimality, jnp.max(abs(gradient)), jnp.max(abs(mismatch))])
    )
    found = Outcome(fit.beta, theta, fit.slope / scale, objective, optimality, fit.run)
    found = found.unless(~(optimality <= tol), Status.MAX_STEPS)
    going = ~found.converged & (fit.converged | (number == 0)) & (problem.status == RUNNING)
    theta = theta.at[place].add(step.change)
    far = (step.gain * problem.total_weight > _NEAR) | (number == 0)
    weight = _weighted(problem, theta)[0].weight
    return _Round(
        found, theta, weight, tau, far, jnp.int32(number + 1), going & (number < _MOST_ROUNDS)
    )
