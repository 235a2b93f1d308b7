"""The asymmetric Laplace likelihood, in closed form.

Coefficients enter it only through the weighted means P and N of the residuals' positive and
negative parts, as the check loss τP + (1 − τ)N.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.precision import TINY, Scalar
from ...penalties import check_loss
from ...problem.problem import Problem
from ...problem.task import Vector


class Likelihood(NamedTuple):
    """The objective per unit of weight, as a function of τ and the check loss."""

    scale: Scalar | None  # σ in check(r)/σ, or None to take the best
    share: Scalar | float  # n/m under the marginal criterion, whose information is τ(1 − τ)/σ²
    floor: Scalar
    range: tuple[Scalar, Scalar]  # of τ

    @classmethod
    def of(cls, problem: Problem) -> "Likelihood":
        family = problem.family
        share = 0.0 if problem.fitted_share is None else problem.fitted_share
        level = check_loss.level(family.template)
        ends = (family.nearest, 1 - family.nearest) if level is None else (level, level)
        low, high = (jnp.asarray(end, problem.dtype) for end in ends)
        return cls(
            check_loss.sigma(family.template), share, family.floor * family.nearest, (low, high)
        )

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
            return self._within(2 * a / (2 * a + c + jnp.hypot(2 * a, c)))
        # For the odds t = τ/(1 − τ): P t² + (share/2)(N − P) t/a − N = 0.
        above, below = ((x + TINY) / (above + below + 2 * TINY) for x in (above, below))
        b = -self.share / 2 * (above - below) / a
        root = jnp.sqrt(b * b + 4 * above * below)
        top, bottom = jnp.where(b > 0, 2 * below, root - b), jnp.where(b > 0, root + b, 2 * above)
        return self._within(top / (top + bottom))

    def _within(self, tau: Array) -> Array:
        return jnp.clip(tau, *self.range)


def signed_parts(problem: Problem, beta: Vector) -> Float[Array, "2"]:
    """P and N."""
    r = problem.residual(beta)
    return problem.mean(jnp.maximum(jnp.stack([r, -r]), 0))


def check_loss_objective(problem: Problem, beta: Vector) -> Scalar:
    """That of the best multiple of the check loss, at these coefficients."""
    likelihood, (above, below) = Likelihood.of(problem), signed_parts(problem, beta)
    return likelihood.value(likelihood.best_tau(above, below), above, below)
