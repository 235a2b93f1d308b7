"""The named penalties, other than Huber's."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..core.status import Limit
from . import ops
from .base import Penalty
from .check_loss import CheckLoss
from .conjugate import ConjugateForm, box_form
from .domains import Interval
from .limits import Evidence, first_limit, negligible
from .named import TAU, Centred, clipped, huber_loss

_FAR = 1e9  # past this the 1 in 1 + x² is lost to rounding, and x² may overflow
_MODERATE_NU = 50  # from a larger ν the gradient is too faint to lead back
_OFFSET = Interval(0.0, math.inf, closed=True, guesses=(0.7, 0.05, 4.0))


def _magnitude(z: Array) -> Array:
    return jnp.sign(z) * z  # slope 0 at 0


def _excess(z: Array, epsilon: Array) -> Array:
    return jnp.where(z <= epsilon, 0, z - epsilon)  # this way round, NaN stays NaN


class Quadratic(Centred):
    """z²/2: least squares, and Gaussian noise with standard deviation `scale`."""

    _quadratic: ClassVar[bool] = True

    def rho(self, z: Array) -> Array:
        return z * (z / 2)

    def rho_conjugate(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, 0, 1, None, None))


class L1(CheckLoss):
    """|z|: least absolute deviations, or the lasso as a regularizer."""

    smooth: ClassVar[bool] = False
    _jump: ClassVar[float] = 2.0

    def rho(self, z: Array) -> Array:
        return _magnitude(z)

    def breakpoints(self) -> tuple[Array | float, ...]:
        return (0.0,)

    def rho_conjugate(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, 0, 0, -1, 1))


class Quantile(CheckLoss):
    """τ·z for z ≥ 0 and (τ − 1)·z below: τ-quantile regression, and asymmetric Laplace noise."""

    tau: Any = None

    domain: ClassVar = {"tau": TAU}
    smooth: ClassVar[bool] = False

    def rho(self, z: Array) -> Array:
        return jnp.where(z < 0, self.tau - 1, jnp.where(z > 0, self.tau, 0)) * z

    def breakpoints(self) -> tuple[Array | float, ...]:
        return (0.0,)

    def rho_conjugate(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, 0, 0, self.tau - 1, self.tau))

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        extreme = negligible(jnp.minimum(self.tau, 1 - self.tau), evidence)
        return first_limit((extreme & ("tau" in evidence.free), Limit.ONE_SIDED))


class _Insensitive(Centred):
    """Zero for |z| ≤ ε."""

    epsilon: Any = None

    domain: ClassVar = {"epsilon": _OFFSET}
    _curvature: ClassVar[int]
    _without_tube: ClassVar[Limit]

    def rho_conjugate(self) -> ConjugateForm:
        sides = [(sign, self.epsilon, self._curvature, 0, 1) for sign in (1, -1)]
        return box_form(self.scale.dtype, *sides)

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        free = "epsilon" in evidence.free
        no_tails = negligible(1 / (1 + self.epsilon), evidence) & ("scale" in evidence.free)
        no_tube = negligible(self.epsilon, evidence)
        return first_limit((no_tails & free, Limit.UNIFORM), (no_tube & free, self._without_tube))


class Vapnik(_Insensitive):
    """max(|z| − ε, 0): the loss of support vector regression."""

    smooth: ClassVar[bool] = False
    _curvature: ClassVar[int] = 0
    _without_tube: ClassVar[Limit] = Limit.LAPLACE

    def rho(self, z: Array) -> Array:
        return _excess(_magnitude(z), self.epsilon)

    def breakpoints(self) -> tuple[Array | float, ...]:
        return -self.epsilon, self.epsilon


class SmoothInsensitive(_Insensitive):
    """Huber's loss with κ = 1, of max(|z| − ε, 0)."""

    _curvature: ClassVar[int] = 1
    _without_tube: ClassVar[Limit] = Limit.BOUNDARY

    def rho(self, z: Array) -> Array:
        return huber_loss(z - clipped(z, -self.epsilon, self.epsilon), -1, 1)

    def breakpoints(self) -> tuple[Array | float, ...]:
        return -self.epsilon - 1, -self.epsilon, self.epsilon, self.epsilon + 1


class ElasticNet(Centred):
    """α|z| + z²/2."""

    alpha: Any = None

    domain: ClassVar = {"alpha": _OFFSET}
    smooth: ClassVar[bool] = False

    def rho(self, z: Array) -> Array:
        return self.alpha * _magnitude(z) + z * (z / 2)

    def breakpoints(self) -> tuple[Array | float, ...]:
        return (0.0,)

    def rho_conjugate(self) -> ConjugateForm:
        # The box [−α, α] would have no interior at α = 0, so a small α goes into B instead.
        bound = 1 + self.alpha
        kink = (self.alpha / bound, 0, 0, -bound, bound)
        return box_form(self.scale.dtype, kink, (1, 0, 1, None, None))

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        free = "alpha" in evidence.free
        no_curve = negligible(1 / (1 + self.alpha**2), evidence) & ("scale" in evidence.free)
        no_kink = negligible(self.alpha, evidence)
        return first_limit((no_curve & free, Limit.LAPLACE), (no_kink & free, Limit.GAUSSIAN))


class Hinge(Centred):
    """max(z − ε, 0). It is not coercive, so it has no density and a fit needs all of it given."""

    epsilon: Any = None

    domain: ClassVar = {"epsilon": Interval(-math.inf, math.inf)}
    _coercive: ClassVar[bool | None] = False
    smooth: ClassVar[bool] = False

    def rho(self, z: Array) -> Array:
        return _excess(z, self.epsilon)

    def breakpoints(self) -> tuple[Array | float, ...]:
        return (self.epsilon,)

    def rho_conjugate(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, self.epsilon, 0, 0, 1))


class StudentT(Centred):
    """(ν + 1)/2 · log(1 + z²/ν). It is neither convex nor PLQ. Estimates of ν are at least 0.2."""

    nu: Any = None

    domain: ClassVar = {"nu": Interval(0.0, math.inf, guesses=(4.0, 1.5, 12.0), smallest=0.2)}

    def rho(self, z: Array) -> Array:
        x = z / jnp.sqrt(self.nu)
        far = abs(x) > _FAR
        near_value = jnp.log1p(jnp.where(far, 0, x) ** 2) / 2
        return (self.nu + 1) * jnp.where(far, jnp.log(jnp.where(far, abs(x), 1)), near_value)

    def _moderated(self) -> Penalty:
        return ops.replaced(self, nu=jnp.minimum(self.nu, _MODERATE_NU))

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        light = negligible(1 / self.nu, evidence)
        return first_limit((light & ("nu" in evidence.free), Limit.GAUSSIAN))
