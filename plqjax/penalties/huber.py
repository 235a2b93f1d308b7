"""Huber and quantile Huber, and the limits that their estimates run to."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..core.status import Limit
from . import ops
from .base import Penalty
from .check_loss import CheckLoss, core_probability
from .conjugate import ConjugateForm, box_form
from .domains import Interval
from .limits import Evidence, first_limit, is_vacant
from .named import TAU, huber_loss

_KAPPA = Interval(0.0, math.inf, guesses=(1.2, 0.6))
_GAUSSIAN = 1e4  # a slope that no standardised residual reaches
_EMPTY_TAIL = 10  # the z from which a tail that holds no residual has no mass either
# Between these, a shape is moderate: both its quadratic piece and its tails hold some residuals.
_LEAST_SLOPE_PRODUCT, _STEEPEST = 0.12, 2


class HuberLike(CheckLoss):
    """Quadratic between the two breakpoints, and linear beyond."""

    def rho(self, z: Array) -> Array:
        return huber_loss(z, *self.breakpoints())

    def rho_conjugate(self) -> ConjugateForm:
        low, high = self.breakpoints()
        return box_form(self.scale.dtype, (1, 0, 1, low, high))

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        (low, high), free = self.breakpoints(), evidence.free
        no_core = is_vacant(core_probability(self), evidence) & ("scale" in free)
        one_tail = is_vacant(jnp.minimum(-low, high) / (high - low), evidence)
        clear_left = (evidence.lowest >= low) & ("kappa" in free)
        clear_right = (evidence.highest <= high) & ("kappa" in free)
        return first_limit(
            (no_core & one_tail & ("tau" in free), Limit.ONE_SIDED),
            (no_core & ("kappa" in free), Limit.LAPLACE),
            (clear_left & clear_right, Limit.GAUSSIAN),
            (clear_left & ("tau" in free), Limit.GAUSSIAN_LEFT),
            (clear_right & ("tau" in free), Limit.GAUSSIAN_RIGHT),
        )

    def _settled(self, evidence: Evidence) -> Penalty:
        limit, (low, high) = self._limit(evidence), self.breakpoints()
        both = limit == Limit.GAUSSIAN
        far = jnp.maximum(_EMPTY_TAIL, 2 * jnp.maximum(-evidence.lowest, evidence.highest))
        if "tau" not in evidence.free:
            stretch = jnp.where(both, far / jnp.minimum(-low, high), 1)
            return self._with_slopes(-low * stretch, high * stretch)
        left = jnp.where(both | (limit == Limit.GAUSSIAN_LEFT), far, -low)
        return self._with_slopes(left, jnp.where(both | (limit == Limit.GAUSSIAN_RIGHT), far, high))

    def _moderated(self) -> Penalty:
        low, high = self.breakpoints()
        # Widening the quadratic piece at a fixed κ/scale leaves the tails' slopes as they are.
        widen = jnp.maximum(jnp.sqrt(_LEAST_SLOPE_PRODUCT / (-low * high)), 1)
        slopes = (jnp.minimum(slope * widen, _STEEPEST) for slope in (-low, high))
        return ops.replaced(self._with_slopes(*slopes), scale=self.scale * widen)

    def _with_slopes(self, left: Array, right: Array) -> Penalty:
        total = left + right
        return ops.replaced(self, tau=right / total, kappa=total if hasattr(self, "tau") else right)


class Huber(HuberLike):
    r"""Huber's loss: quadratic near 0, and linear in the tails.

    $$\rho(z) = \begin{cases} z^2 / 2, & |z| \le \kappa \\
    \kappa |z| - \kappa^2 / 2, & |z| > \kappa \end{cases}$$

    Args:
        kappa: the threshold κ > 0 between the two, which is also the slope of the tails.
        scale: the unit of the residual r, so that z = r / scale.
    """

    kappa: Any = None

    domain: ClassVar = {"kappa": _KAPPA}
    _symmetric: ClassVar[bool] = True
    _starts: ClassVar = tuple({"kappa": kappa} for kappa in (_GAUSSIAN, 1.2, 2.0, 0.6))

    def breakpoints(self) -> Sequence[Array]:
        return -self.kappa, self.kappa


class QuantileHuber(HuberLike):
    r"""Huber's loss with tails of different slopes, or a check loss with its corner rounded.

    $$\rho(z) = \max_{-(1 - \tau) \kappa \le u \le \tau \kappa} \; u z - u^2 / 2$$

    That is $z^2 / 2$ from $-(1 - \tau) \kappa$ to $\tau \kappa$, continued by straight lines.

    Args:
        tau: the right tail's share τ of the two slopes, in (0, 1).
        kappa: the sum κ > 0 of the sizes of the two slopes.
        scale: the unit of the residual r, so that z = r / scale.
    """

    tau: Any = None
    kappa: Any = None

    domain: ClassVar = {"tau": TAU, "kappa": _KAPPA}
    _starts: ClassVar = (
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
        spread = jnp.sqrt(self.tau * (1 - self.tau))
        return ops.replaced(self, kappa=self.kappa * spread if power > 0 else self.kappa / spread)

    def breakpoints(self) -> Sequence[Array]:
        return (self.tau - 1) * self.kappa, self.tau * self.kappa
