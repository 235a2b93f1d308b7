"""The named penalties."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..precision import edge
from ..status import Limit
from .base import Evidence, Penalty
from .conjugate import ConjugateForm, box_form
from .domains import Interval

_TAU = Interval(0.0, 1.0, guesses=(0.5, 0.3, 0.7, 0.1, 0.9))
_OFFSET = Interval(0.0, math.inf, closed=True, guesses=(0.7, 0.05, 4.0))
_GAUSSIAN = 1e4  # a slope that no standardised residual reaches


def _clip(z: Array, low: Any, high: Any) -> Array:
    # Unlike jnp.clip, this has derivative 1, not 1/2, at the ends.
    return jnp.where(z < low, low, jnp.where(z > high, high, z))


def _huber(z: Array, low: Any, high: Any) -> Array:
    u = _clip(z, low, high)
    return u * (z - u / 2)


def _magnitude(z: Array) -> Array:
    return jnp.sign(z) * z  # slope 0 at 0


def _excess(z: Array, epsilon: Array) -> Array:
    return jnp.where(z > epsilon, z - epsilon, 0)


def _first(*cases: tuple[Any, Limit]) -> Int[Array, ""]:
    limit = jnp.int32(Limit.NONE)
    for holds, name in reversed(cases):
        limit = jnp.where(holds, jnp.int32(name), limit)
    return limit


def _negligible(probability: Array, evidence: Evidence) -> Bool[Array, ""]:
    """Whether a region of the density expects no residual, or is as small as estimates get."""
    return (probability * evidence.count < 0.05) | (probability < 2.5 * evidence.nearest**0.88)


def _huber_limit(left: Array, right: Array, core: Array, evidence: Evidence) -> Int[Array, ""]:
    """The limit of a Huber loss with these two slopes."""
    free, gentle = evidence.free, jnp.minimum(left, right)
    no_core = _negligible(core, evidence) & ("scale" in free)
    clear_left = (evidence.lowest >= -left) & ("kappa" in free)
    clear_right = (evidence.highest <= right) & ("kappa" in free)
    skew = "tau" in free
    return _first(
        (no_core & skew & _negligible(gentle / (left + right), evidence), Limit.ONE_SIDED),
        (no_core & ("kappa" in free), Limit.LAPLACE),
        (clear_left & clear_right, Limit.GAUSSIAN),
        (clear_left & skew, Limit.GAUSSIAN_LEFT),
        (clear_right & skew, Limit.GAUSSIAN_RIGHT),
    )


class _Centred(Penalty):
    """A family whose breakpoints come sorted, and whose minimum is at 0."""

    _coercive: ClassVar[bool] = True

    def _knots(self) -> Float[Array, "knots"]:
        points = list(self.breakpoints())
        if len(points) % 2 == 0:
            points.insert(len(points) // 2, 0.0)
        return jnp.array(points, self.scale.dtype)


class CheckLoss(_Centred):
    """A family that is a multiple of the check loss, or tends to one as κ and the scale vanish.

    That part of it is a set of linear programs, which the default fit searches globally.
    """

    def _level(self) -> Any:
        """The check loss's τ, or None if it is estimated."""
        return getattr(self, "tau", 0.5)

    def _reaches_check_loss(self) -> bool:
        return True

    def _check_scale(self) -> Any:
        """The σ in check(r)/σ, or None if it is estimated."""
        return self.scale

    def _as_check_loss(self, tau: Array, sigma: Array) -> Penalty:
        """The member that is check(r)/σ at level τ, to within tolerance."""
        return self._replace(tau=tau, scale=sigma)


class Quadratic(_Centred):
    """z²/2: least squares, and Gaussian noise with standard deviation `scale`."""

    def rho(self, z: Array) -> Array:
        return z * (z / 2)

    def _form(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, 0, 1, None, None))


class L1(CheckLoss):
    """|z|: least absolute deviations, or the lasso as a regularizer."""

    smooth: ClassVar[bool] = False

    def rho(self, z: Array) -> Array:
        return _magnitude(z)

    def breakpoints(self) -> tuple[Any, ...]:
        return (0.0,)

    def _form(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, 0, 0, -1, 1))

    def _check_scale(self) -> Any:
        return None if self.scale is None else self.scale / 2

    def _as_check_loss(self, tau: Array, sigma: Array) -> Penalty:
        return self._replace(scale=2 * sigma)


class Quantile(CheckLoss):
    """τ·z for z ≥ 0 and (τ − 1)·z below: τ-quantile regression, and asymmetric Laplace noise."""

    tau: Any = None

    domain: ClassVar = {"tau": _TAU}
    smooth: ClassVar[bool] = False

    def rho(self, z: Array) -> Array:
        return jnp.where(z < 0, self.tau - 1, jnp.where(z > 0, self.tau, 0)) * z

    def breakpoints(self) -> tuple[Any, ...]:
        return (0.0,)

    def _form(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, 0, 0, self.tau - 1, self.tau))

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        extreme = _negligible(jnp.minimum(self.tau, 1 - self.tau), evidence)
        return _first((extreme & ("tau" in evidence.free), Limit.ONE_SIDED))


class _HuberLike(CheckLoss):
    """Quadratic between the two breakpoints, and linear beyond."""

    def rho(self, z: Array) -> Array:
        return _huber(z, *self.breakpoints())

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
        low, high = self.breakpoints()
        return self._replace(
            tau=right / (left + right), kappa=self.kappa * (left + right) / (high - low)
        )

    def _moderated(self) -> Penalty:
        low, high = self.breakpoints()
        # Widening the quadratic piece at a fixed κ/scale leaves the tails' slopes as they are.
        widen = jnp.maximum(jnp.sqrt(0.12 / (-low * high)), 1)
        slopes = (jnp.minimum(slope * widen, 4) for slope in (-low, high))
        return self._with_slopes(*slopes)._replace(scale=self.scale * widen)

    def _reaches_check_loss(self) -> bool:
        return {"kappa", "scale"} <= set(self._missing())

    def _as_check_loss(self, tau: Array, sigma: Array) -> Penalty:
        thin = self._replace(tau=tau, kappa=jnp.full_like(sigma, edge(sigma.dtype)))
        low, high = thin.breakpoints()
        return thin._replace(scale=sigma * (high - low))


class Huber(_HuberLike):
    """z²/2 for |z| ≤ κ, continued by straight lines."""

    kappa: Any = None

    domain: ClassVar = {"kappa": Interval(0.0, math.inf, guesses=(1.2, 0.6))}
    _tour: ClassVar = tuple({"kappa": kappa} for kappa in (_GAUSSIAN, 1.2, 2.0, 0.6))

    def breakpoints(self) -> tuple[Any, ...]:
        return -self.kappa, self.kappa


class QuantileHuber(_HuberLike):
    """z²/2 from −(1 − τ)κ to τκ, continued by straight lines."""

    tau: Any = None
    kappa: Any = None

    domain: ClassVar = {"tau": _TAU, "kappa": Interval(0.0, math.inf, guesses=(1.2, 0.6))}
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


class _Insensitive(_Centred):
    """Zero for |z| ≤ ε."""

    epsilon: Any = None

    domain: ClassVar = {"epsilon": _OFFSET}
    _curvature: ClassVar[int]
    _without_tube: ClassVar[Limit]

    def _form(self) -> ConjugateForm:
        sides = [(sign, self.epsilon, self._curvature, 0, 1) for sign in (1, -1)]
        return box_form(self.scale.dtype, *sides)

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        free = "epsilon" in evidence.free
        no_tails = _negligible(1 / (1 + self.epsilon), evidence) & ("scale" in evidence.free)
        no_tube = _negligible(self.epsilon, evidence)
        return _first((no_tails & free, Limit.UNIFORM), (no_tube & free, self._without_tube))


class Vapnik(_Insensitive):
    """max(|z| − ε, 0): the loss of support vector regression."""

    smooth: ClassVar[bool] = False
    _curvature: ClassVar[int] = 0
    _without_tube: ClassVar[Limit] = Limit.LAPLACE

    def rho(self, z: Array) -> Array:
        return _excess(_magnitude(z), self.epsilon)

    def breakpoints(self) -> tuple[Any, ...]:
        return -self.epsilon, self.epsilon


class SmoothInsensitive(_Insensitive):
    """Huber's loss with κ = 1, of max(|z| − ε, 0)."""

    _curvature: ClassVar[int] = 1
    _without_tube: ClassVar[Limit] = Limit.BOUNDARY

    def rho(self, z: Array) -> Array:
        return _huber(z - _clip(z, -self.epsilon, self.epsilon), -1, 1)

    def breakpoints(self) -> tuple[Any, ...]:
        return -self.epsilon - 1, -self.epsilon, self.epsilon, self.epsilon + 1


class ElasticNet(_Centred):
    """α|z| + z²/2."""

    alpha: Any = None

    domain: ClassVar = {"alpha": _OFFSET}
    smooth: ClassVar[bool] = False

    def rho(self, z: Array) -> Array:
        return self.alpha * _magnitude(z) + z * (z / 2)

    def breakpoints(self) -> tuple[Any, ...]:
        return (0.0,)

    def _form(self) -> ConjugateForm:
        # The box [−α, α] would have no interior at α = 0, so a small α goes into B instead.
        bound = 1 + self.alpha
        kink = (self.alpha / bound, 0, 0, -bound, bound)
        return box_form(self.scale.dtype, kink, (1, 0, 1, None, None))

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        free = "alpha" in evidence.free
        no_bend = _negligible(1 / (1 + self.alpha**2), evidence) & ("scale" in evidence.free)
        no_kink = _negligible(self.alpha, evidence)
        return _first((no_bend & free, Limit.LAPLACE), (no_kink & free, Limit.GAUSSIAN))


class Hinge(_Centred):
    """max(z − ε, 0). It is not coercive, so it has no density and a fit needs all of it given."""

    epsilon: Any = None

    domain: ClassVar = {"epsilon": Interval(-math.inf, math.inf)}
    _coercive: ClassVar[bool] = False
    smooth: ClassVar[bool] = False

    def rho(self, z: Array) -> Array:
        return _excess(z, self.epsilon)

    def breakpoints(self) -> tuple[Any, ...]:
        return (self.epsilon,)

    def _form(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, self.epsilon, 0, 0, 1))


class StudentT(_Centred):
    """(ν + 1)/2 · log(1 + z²/ν). It is neither convex nor PLQ. Estimates of ν are at least 0.2."""

    nu: Any = None

    domain: ClassVar = {"nu": Interval(0.0, math.inf, guesses=(4.0, 1.5, 12.0), smallest=0.2)}

    def rho(self, z: Array) -> Array:
        # Past 1e9 the 1 is lost to rounding anyway, and z² may overflow.
        x = z / jnp.sqrt(self.nu)
        far = abs(x) > 1e9
        near_value = jnp.log1p(jnp.where(far, 0, x) ** 2) / 2
        return (self.nu + 1) * jnp.where(far, jnp.log(jnp.where(far, abs(x), 1)), near_value)

    def _moderated(self) -> Penalty:
        return self._replace(nu=jnp.minimum(self.nu, 50))

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        light = _negligible(1 / self.nu, evidence)
        return _first((light & ("nu" in evidence.free), Limit.GAUSSIAN))
