"""Huber and quantile Huber, and the limits that their estimates run to."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..precision import edge
from ..status import Limit
from .base import Evidence, Penalty
from .conjugate import ConjugateForm, box_form
from .domains import Interval
from .named import TAU, CheckLoss, first_limit, huber_loss, negligible

_GAUSSIAN = 1e4  # a slope that no standardised residual reaches


def _huber_limit(left: Array, right: Array, core: Array, evidence: Evidence) -> Int[Array, ""]:
    """The limit of a Huber loss with these two slopes."""
    free, gentle = evidence.free, jnp.minimum(left, right)
    no_core = negligible(core, evidence) & ("scale" in free)
    clear_left = (evidence.lowest >= -left) & ("kappa" in free)
    clear_right = (evidence.highest <= right) & ("kappa" in free)
    skew = "tau" in free
    return first_limit(
        (no_core & skew & negligible(gentle / (left + right), evidence), Limit.ONE_SIDED),
        (no_core & ("kappa" in free), Limit.LAPLACE),
        (clear_left & clear_right, Limit.GAUSSIAN),
        (clear_left & skew, Limit.GAUSSIAN_LEFT),
        (clear_right & skew, Limit.GAUSSIAN_RIGHT),
    )


class HuberLike(CheckLoss):
    """Quadratic between the two breakpoints, and linear beyond."""

    def rho(self, z: Array) -> Array:
        return huber_loss(z, *self.breakpoints())

    def _form(self) -> ConjugateForm:
        low, high = self.breakpoints()
        return box_form(self.scale.dtype, (1, 0, 1, low, high))

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        low, high = self.breakpoints()
        return _huber_limit(-low, high, self._core(), evidence)

    def _core(self) -> Array:
        """Roughly, the probability of the quadratic piece."""
        low, high = self.breakpoints()
        return jnp.minimum(-low, high) * (jnp.minimum(-low, 1) + jnp.minimum(high, 1))

    def _settled(self, evidence: Evidence) -> Penalty:
        # A tail that holds no residual starts at 10, or further out, where it has no mass either.
        limit, (low, high) = self._limit(evidence), self.breakpoints()
        both = limit == Limit.GAUSSIAN
        far = jnp.maximum(10, 2 * jnp.maximum(-evidence.lowest, evidence.highest))
        if "tau" not in evidence.free:
            stretch = jnp.where(both, far / jnp.minimum(-low, high), 1)
            return self._with_slopes(-low * stretch, high * stretch)
        left = jnp.where(both | (limit == Limit.GAUSSIAN_LEFT), far, -low)
        return self._with_slopes(left, jnp.where(both | (limit == Limit.GAUSSIAN_RIGHT), far, high))

    def _with_slopes(self, left: Array, right: Array) -> Penalty:
        kappa = self.kappa  # type: ignore[attr-defined]
        low, high = self.breakpoints()
        return self._replace(
            tau=right / (left + right), kappa=kappa * (left + right) / (high - low)
        )

    def _moderated(self) -> Penalty:
        low, high = self.breakpoints()
        # Widening the quadratic piece at a fixed κ/scale leaves the tails' slopes as they are.
        widen = jnp.maximum(jnp.sqrt(0.12 / (-low * high)), 1)
        slopes = (jnp.minimum(slope * widen, 2) for slope in (-low, high))
        return self._with_slopes(*slopes)._replace(scale=self.scale * widen)

    def _reaches_check_loss(self) -> bool:
        return {"kappa", "scale"} <= set(self._missing())

    def _as_check_loss(self, tau: Array, sigma: Array) -> Penalty:
        thin = self._replace(tau=tau, kappa=jnp.full_like(sigma, edge(sigma.dtype)))
        low, high = thin.breakpoints()
        return thin._replace(scale=sigma * (high - low))


class Huber(HuberLike):
    """z²/2 for |z| ≤ κ, continued by straight lines."""

    kappa: Any = None

    domain: ClassVar = {"kappa": Interval(0.0, math.inf, guesses=(1.2, 0.6))}
    _tour: ClassVar = tuple({"kappa": kappa} for kappa in (_GAUSSIAN, 1.2, 2.0, 0.6))

    def breakpoints(self) -> tuple[Any, ...]:
        return -self.kappa, self.kappa


class QuantileHuber(HuberLike):
    """z²/2 from −(1 − τ)κ to τκ, continued by straight lines."""

    tau: Any = None
    kappa: Any = None

    domain: ClassVar = {"tau": TAU, "kappa": Interval(0.0, math.inf, guesses=(1.2, 0.6))}
    _tour: ClassVar = (
        {"tau": 0.5, "kappa": _GAUSSIAN},
        {"tau": 0.5, "kappa": 1.2},
        {"tau": 0.5, "kappa": 2.0},
        {"tau": 0.25, "kappa": 0.6},
        {"tau": 0.75, "kappa": 0.6},
    )

    def _charted(self, free: frozenset[str], power: int) -> Penalty:
        # With the slopes' geometric mean in place of κ, one slope runs off along a straight line.
        if "kappa" not in free:
            return self
        return self._replace(kappa=self.kappa * (self.tau * (1 - self.tau)) ** (power / 2))

    def breakpoints(self) -> tuple[Any, ...]:
        return (self.tau - 1) * self.kappa, self.tau * self.kappa
