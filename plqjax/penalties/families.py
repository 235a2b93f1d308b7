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
# The priors of `fit_robust`. log ν is normal. The log-odds of τ are Student's t, narrow and heavy-
# tailed: chance skewness then leaves the line in the middle, while real skewness is hardly shrunk.
_LOG_NU_MEAN, _LOG_NU_DEVIATION = 1.9, 1.3
_LOG_ODDS_SCALE, _LOG_ODDS_FREEDOM = 0.26, 2
_NU = Interval(0.0, math.inf, guesses=(4.0, 1.5, 12.0), smallest=0.2)
_OFFSET = Interval(0.0, math.inf, closed=True, guesses=(0.7, 0.05, 4.0))


def tau_prior(tau: Array) -> Array:
    """Minus its log density, but for a constant."""
    z, freedom = jnp.log(tau / (1 - tau)) / _LOG_ODDS_SCALE, _LOG_ODDS_FREEDOM
    return (freedom + 1) / 2 * jnp.log1p(z**2 / freedom)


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


class _Student(Centred):
    nu: Any = None

    def rho(self, z: Array) -> Array:
        x = z / jnp.sqrt(self.nu)
        far = abs(x) > _FAR
        # One logarithm serves both ranges, since it is most of what a row costs.
        log = jnp.log1p(jnp.where(far, abs(x) - 1, jnp.where(far, 0, x) ** 2))
        return (self.nu + 1) * jnp.where(far, log, log / 2)

    def _moderated(self) -> Penalty:
        return ops.replaced(self, nu=jnp.minimum(self.nu, _MODERATE_NU))

    def _prior(self) -> dict[str, Array]:
        return {"nu": ((jnp.log(self.nu) - _LOG_NU_MEAN) / _LOG_NU_DEVIATION) ** 2 / 2}


class StudentT(_Student):
    """(ν + 1)/2 · log(1 + z²/ν). It is neither convex nor PLQ. Estimates of ν are at least 0.2."""

    domain: ClassVar = {"nu": _NU}

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        light = negligible(1 / self.nu, evidence)
        return first_limit((light & ("nu" in evidence.free), Limit.GAUSSIAN))


class SkewT(_Student):
    """Student's t, stretched by 2τ below its mode and by 2(1 − τ) above: the two-piece t.

    So τ is the probability below 0, and τ = 1/2 gives `StudentT`.
    """

    tau: Any = None

    domain: ClassVar = {"nu": _NU, "tau": TAU}
    _starts: ClassVar = tuple(
        {"nu": nu, "tau": tau} for nu, tau in ((4, 0.5), (1.5, 0.5), (12, 0.5), (4, 0.2), (4, 0.8))
    )

    def rho(self, z: Array) -> Array:
        return super().rho(z * jnp.where(z < 0, 0.5 / self.tau, 0.5 / (1 - self.tau)))

    def breakpoints(self) -> tuple[Array | float, ...]:
        return (0.0,)

    def _prior(self) -> dict[str, Array]:
        return super()._prior() | {"tau": tau_prior(self.tau)}

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        extreme = negligible(jnp.minimum(self.tau, 1 - self.tau), evidence)
        light = negligible(1 / self.nu, evidence)
        return first_limit(
            (extreme & ("tau" in evidence.free), Limit.ONE_SIDED),
            (light & ("nu" in evidence.free), Limit.BOUNDARY),
        )


class Bisquare(Centred):
    """Tukey's loss, κ²/6 · (1 − (1 − z²/κ²)³), which is constant for |z| ≥ κ.

    It has no density, so nothing of it can be estimated by likelihood. `fit` needs its scale given,
    and `fit_robust` takes an S-estimate for that. The default κ is 95% efficient at the Gaussian.
    """

    kappa: Any = 4.685061

    domain: ClassVar = {"kappa": Interval(0.0, math.inf)}
    _bounded: ClassVar[bool] = True
    _coercive: ClassVar[bool | None] = False

    def rho(self, z: Array) -> Array:
        square = clipped(z, -self.kappa, self.kappa) ** 2
        share = square / self.kappa**2
        return square / 2 * (1 - share * (1 - share / 3))

    def breakpoints(self) -> tuple[Array | float, ...]:
        return -self.kappa, self.kappa
