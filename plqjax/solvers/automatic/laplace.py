"""The best asymmetric Laplace fit, by a global search over τ.

Coefficients enter this likelihood only through the weighted means P and N of the residuals'
positive and negative parts, as the check loss τP + (1 − τ)N. Its minimum L(τ) over the coefficients
is concave and not negative, so between two solved values of τ it lies above their chord. That
bounds the likelihood on each interval, and intervals are split until none could win.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...penalties.named import CheckLoss
from ...problem.standard import Problem
from ...status import RUNNING, Status
from ..base import Outcome, unsolved
from ..driver import Stopping, select
from .quantile import quantile_fit

_MOST_PROBES = 48


class _Likelihood(NamedTuple):
    """The objective per unit of weight, as a function of τ and the check loss."""

    scale: Any  # σ in check(r)/σ, or None to take the best
    share: Any  # n/m under the marginal criterion, whose Fisher information is τ(1 − τ)/σ²
    floor: Array
    nearest: Array  # to 0 or 1 that τ may come

    def sigma(self, loss: Array) -> Array:
        return (
            jnp.maximum(loss / (1 - self.share), self.floor) if self.scale is None else self.scale
        )

    def value(self, tau: Array, above: Array, below: Array) -> Array:
        loss = tau * above + (1 - tau) * below
        sigma = self.sigma(loss)
        barrier = (1 - self.share / 2) * jnp.log(tau * (1 - tau))
        return loss / sigma + (1 - self.share) * jnp.log(sigma) - barrier

    def best_tau(self, above: Array, below: Array) -> Array:
        """The stationary point in τ, which solves a quadratic equation."""
        a, difference = 1 - self.share / 2, above - below
        if self.scale is not None:
            c = difference / self.scale
            return jnp.clip(2 * a / (2 * a + c + jnp.hypot(2 * a, c)), *self.range)
        # For the odds t = τ/(1 − τ): P t² + (share/2)(N − P) t/a − N = 0.
        above, below = (x + 1e-30 for x in (above, below))
        b = -self.share / 2 * difference / a
        root = jnp.hypot(b, 2 * jnp.sqrt(above) * jnp.sqrt(below))
        top, bottom = jnp.where(b > 0, 2 * below, root - b), jnp.where(b > 0, root + b, 2 * above)
        return jnp.clip(top / (top + bottom), *self.range)

    @property
    def range(self) -> tuple[Array, Array]:
        return self.nearest, 1 - self.nearest


class _Search(NamedTuple):
    taus: Float[Array, " probes"]  # solved so far; unused places repeat the end τ = 1
    losses: Float[Array, " probes"]
    probes: Array
    best: Outcome  # its objective is at `wanted`
    wanted: Array  # the best τ for its coefficients
    loss: Array
    following: Array  # the next τ to solve at, or NaN to stop


def parts(problem: Problem, beta: Array) -> tuple[Array, Array]:
    r = problem.residual(beta)
    return problem.mean(jnp.maximum(r, 0)), problem.mean(jnp.maximum(-r, 0))


def likelihood(problem: Problem) -> _Likelihood:
    family = problem.shape.template
    assert isinstance(family, CheckLoss)
    shape = problem.shape
    floor = shape.floor * shape.nearest
    return _Likelihood(family._check_scale(), problem.fitted_share, floor, shape.nearest)


def laplace_value(problem: Problem, beta: Array) -> Float[Array, ""]:
    """The objective of the best multiple of the check loss, at these coefficients."""
    model, (above, below) = likelihood(problem), parts(problem, beta)
    tau = problem.shape.template._level()  # type: ignore[attr-defined]
    return model.value(model.best_tau(above, below) if tau is None else tau, above, below)


def laplace_fit(
    problem: Problem,
    beta: Array,
    stop: Stopping,
    rival: Any = np.inf,
    first: Any = 0.5,
    reach: float = np.inf,
    nats: float = 0.002,
    polish: bool = True,
) -> Outcome:
    """The best fit with a multiple of the check loss, to within `nats` of log-likelihood.

    The search starts at τ = `first`, covers `reach` either way in log-odds, and is cut short
    wherever it cannot beat the objective `rival`; if it cannot at all, it need not converge.
    """
    family, dtype, model = problem.shape.template, problem.y.dtype, likelihood(problem)
    assert isinstance(family, CheckLoss)
    tol = stop.tolerance(dtype)
    if (tau := family._level()) is not None:
        tau = jnp.asarray(tau, dtype)
        found = quantile_fit(problem, tau, beta, stop)
        above, below = parts(problem, found.beta)
        found = found._replace(objective=model.value(tau, above, below))
        return _in_family(problem, found, tau, model.sigma(tau * above + (1 - tau) * below))

    first = jnp.asarray(first, dtype)
    ends = jnp.clip(
        jax.nn.sigmoid(jax.scipy.special.logit(first) + np.array([-reach, reach], dtype)),
        *model.range,
    )
    margin = jnp.maximum(nats / problem.count, tol)

    def probe(search: _Search) -> _Search:
        tau = search.following
        found = quantile_fit(problem, tau, search.best.beta, stop)
        above, below = parts(problem, found.beta)
        wanted = model.best_tau(above, below)
        # τ is stationary once it is the best for the coefficients that were solved at it.
        value = model.value(wanted, above, below)
        drift = model.value(tau, above, below) - value
        found = found._replace(objective=value, optimality=jnp.maximum(found.optimality, drift))
        keep = (tau == search.wanted) | (found.objective < search.best.objective)
        keep &= found.converged | (search.probes == 0)
        fresh = (found, wanted, wanted * above + (1 - wanted) * below)
        best, wanted, loss = select(keep, fresh, (search.best, search.wanted, search.loss))
        count = search.probes + 1
        search = _Search(
            search.taus.at[count].set(tau),
            search.losses.at[count].set(tau * above + (1 - tau) * below),
            count,
            best,
            wanted,
            loss,
            tau,
        )
        bound, split = _most_promising(model, search, ends)
        open_ = (bound < jnp.minimum(search.best.objective, rival) - margin) & (
            count < _MOST_PROBES - 12
        )
        adrift = (search.best.optimality > tol) & (search.best.objective < rival + margin)
        adrift &= polish & (count < _MOST_PROBES) & (keep | (tau != search.wanted))
        return search._replace(
            following=jnp.where(open_, split, jnp.where(adrift, search.wanted, np.nan))
        )

    taus = jnp.ones(_MOST_PROBES + 2, dtype).at[0].set(0)
    blank = unsolved(problem)._replace(beta=beta, theta=beta[:0])
    search = _Search(taus, 0 * taus, jnp.int32(0), blank, -first, first, first)
    going = lambda search: ~jnp.isnan(search.following) & (problem.status == RUNNING)
    search = jax.lax.while_loop(going, probe, search)
    best = search.best
    status = jnp.where(best.converged & (best.optimality > tol), Status.MAX_STEPS, best.run.status)
    best = best._replace(run=best.run._replace(status=status.astype("int32")))
    return _in_family(problem, best, search.wanted, model.sigma(search.loss))


def _most_promising(model: _Likelihood, search: _Search, ends: Array) -> tuple[Array, Array]:
    """The lowest bound over all intervals, and where to split that interval."""
    left, low = search.taus, search.losses
    later = jnp.where(left[None] > left[:, None], left[None], 2)
    right, high = jnp.min(later, axis=1), low[jnp.argmin(later, axis=1)]
    rise = (high - low) / (right - left)
    below = jnp.maximum(low - rise * left, 0)
    above = jnp.maximum(high + rise * (1 - right), 0)
    start, stop = jnp.maximum(left, ends[0]), jnp.minimum(right, ends[1])
    tau = jnp.clip(model.best_tau(above, below), start, stop)
    bounds = jnp.where((right <= 1) & (start < stop), model.value(tau, above, below), np.inf)
    j = jnp.argmin(bounds)
    inset = 0.3 * (right[j] - left[j])
    split = jnp.clip(tau[j], left[j] + inset, right[j] - inset)
    return bounds[j], jnp.clip(split, ends[0], ends[1])


def _in_family(problem: Problem, found: Outcome, tau: Array, sigma: Array) -> Outcome:
    family = problem.shape.template
    assert isinstance(family, CheckLoss)
    theta = problem.shape.coordinates(family._as_check_loss(tau, sigma))
    return found._replace(theta=theta, slope=found.slope / sigma)
