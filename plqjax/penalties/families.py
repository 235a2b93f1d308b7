"""The named penalties, other than Huber's."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..core.status import Limit
from . import ops
from .base import Penalty
from .check_loss import CheckLoss
from .conjugate import ConjugateForm, box_form
from .domains import Interval
from .limits import Evidence, first_limit, is_vacant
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
    r"""Least squares, and Gaussian noise with standard deviation `scale`.

    $$\rho(z) = z^2 / 2$$

    Args:
        scale: the unit of the residual r, so that z = r / scale.
    """

    _quadratic: ClassVar[bool] = True
    _symmetric: ClassVar[bool] = True

    def rho(self, z: Array) -> Array:
        return z * (z / 2)

    def rho_conjugate(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, 0, 1, None, None))


class L1(CheckLoss):
    r"""Least absolute deviations and Laplace noise; or, as a regularizer, the lasso.

    $$\rho(z) = |z|$$

    Args:
        scale: the unit of the residual r, so that z = r / scale.
    """

    smooth: ClassVar[bool] = False
    _jump: ClassVar[float] = 2.0
    _symmetric: ClassVar[bool] = True

    def rho(self, z: Array) -> Array:
        return _magnitude(z)

    def breakpoints(self) -> tuple[Array | float, ...]:
        return (0.0,)

    def rho_conjugate(self) -> ConjugateForm:
        return box_form(self.scale.dtype, (1, 0, 0, -1, 1))


class Quantile(CheckLoss):
    r"""The check loss of quantile regression, and asymmetric Laplace noise.

    $$\rho(z) = \max(\tau z, (\tau - 1) z)$$

    Args:
        tau: the level τ, in (0, 1), which is the probability of a negative residual.
        scale: the unit of the residual r, so that z = r / scale.
    """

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
        extreme = is_vacant(jnp.minimum(self.tau, 1 - self.tau), evidence)
        return first_limit((extreme & ("tau" in evidence.free), Limit.ONE_SIDED))


class _Insensitive(Centred):
    """Zero for |z| ≤ ε."""

    epsilon: Any = None

    domain: ClassVar = {"epsilon": _OFFSET}
    _peaked: ClassVar[bool | None] = False
    _curvature: ClassVar[int]
    _without_tube: ClassVar[Limit]

    def rho_conjugate(self) -> ConjugateForm:
        sides = [(sign, self.epsilon, self._curvature, 0, 1) for sign in (1, -1)]
        return box_form(self.scale.dtype, *sides)

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        free = "epsilon" in evidence.free
        no_tails = is_vacant(1 / (1 + self.epsilon), evidence) & ("scale" in evidence.free)
        no_tube = is_vacant(self.epsilon, evidence)
        return first_limit((no_tails & free, Limit.UNIFORM), (no_tube & free, self._without_tube))


class Vapnik(_Insensitive):
    r"""The ε-insensitive loss of support vector regression.

    $$\rho(z) = \max(|z| - \varepsilon, 0)$$

    Args:
        epsilon: the half-width ε ≥ 0 of the interval on which the loss is 0.
        scale: the unit of the residual r, so that z = r / scale.
    """

    smooth: ClassVar[bool] = False
    _curvature: ClassVar[int] = 0
    _without_tube: ClassVar[Limit] = Limit.LAPLACE

    def rho(self, z: Array) -> Array:
        return _excess(_magnitude(z), self.epsilon)

    def breakpoints(self) -> tuple[Array | float, ...]:
        return -self.epsilon, self.epsilon


class SmoothInsensitive(_Insensitive):
    r"""The ε-insensitive loss, with its corners rounded.

    $$\rho(z) = h(\max(|z| - \varepsilon, 0))$$

    Here $h$ is Huber's loss with κ = 1.

    Args:
        epsilon: the half-width ε ≥ 0 of the interval on which the loss is 0.
        scale: the unit of the residual r, so that z = r / scale.
    """

    _curvature: ClassVar[int] = 1
    _without_tube: ClassVar[Limit] = Limit.BOUNDARY

    def rho(self, z: Array) -> Array:
        return huber_loss(z - clipped(z, -self.epsilon, self.epsilon), -1, 1)

    def breakpoints(self) -> tuple[Array | float, ...]:
        return -self.epsilon - 1, -self.epsilon, self.epsilon, self.epsilon + 1


class ElasticNet(Centred):
    r"""The elastic net: a sum of the lasso and ridge penalties.

    $$\rho(z) = \alpha |z| + z^2 / 2$$

    Args:
        alpha: the weight α ≥ 0 of the absolute value.
        scale: the unit of the residual r, so that z = r / scale.
    """

    alpha: Any = None

    domain: ClassVar = {"alpha": _OFFSET}
    _peaked: ClassVar[bool | None] = True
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
        no_curve = is_vacant(1 / (1 + self.alpha**2), evidence) & ("scale" in evidence.free)
        no_kink = is_vacant(self.alpha, evidence)
        return first_limit((no_curve & free, Limit.LAPLACE), (no_kink & free, Limit.GAUSSIAN))


class Hinge(Centred):
    r"""The hinge loss. It has no density, so a fit needs `epsilon` and `scale` given.

    $$\rho(z) = \max(z - \varepsilon, 0)$$

    Args:
        epsilon: the point ε, of either sign, at which the loss starts to rise.
        scale: the unit of the residual r, so that z = r / scale.
    """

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


@jax.custom_jvp
def _log1p(x: Array) -> Array:
    """All its derivatives share one division."""
    return jnp.log1p(x)


@_log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log1p(*primals), tangents[0] * ops.reciprocal(1 + primals[0])


class _Student(Centred):
    nu: Any = None

    def rho(self, z: Array) -> Array:
        x = z * jax.lax.rsqrt(self.nu)
        far = abs(x) > _FAR
        # One logarithm serves both ranges, since it is most of what a row costs.
        log = _log1p(jnp.where(far, abs(x) - 1, jnp.where(far, 0, x) ** 2))
        return (self.nu + 1) * jnp.where(far, log, log / 2)

    def _moderated(self) -> Penalty:
        return ops.replaced(self, nu=jnp.minimum(self.nu, _MODERATE_NU))

    def _prior(self) -> dict[str, Array]:
        return {"nu": ((jnp.log(self.nu) - _LOG_NU_MEAN) / _LOG_NU_DEVIATION) ** 2 / 2}


class StudentT(_Student):
    r"""Student's t noise. Its loss is neither convex nor piecewise linear-quadratic.

    $$\rho(z) = \frac{\nu + 1}{2} \log\left(1 + \frac{z^2}{\nu}\right)$$

    Args:
        nu: the degrees of freedom, ν > 0. Estimates are at least 0.2.
        scale: the unit of the residual r, so that z = r / scale.
    """

    domain: ClassVar = {"nu": _NU}
    _symmetric: ClassVar[bool] = True

    def _limit(self, evidence: Evidence) -> Int[Array, ""]:
        light = is_vacant(1 / self.nu, evidence)
        return first_limit((light & ("nu" in evidence.free), Limit.GAUSSIAN))


class SkewT(_Student):
    r"""The two-piece t: Student's t with a different spread on each side of its mode.

    $$\rho(z) = \frac{\nu + 1}{2} \log\left(1 + \frac{z^2}{\nu s^2}\right)$$

    Here $s = 2\tau$ for $z < 0$, and $s = 2(1 - \tau)$ otherwise.

    Args:
        nu: the degrees of freedom, ν > 0. Estimates are at least 0.2.
        tau: the probability τ of a negative residual, in (0, 1). 1/2 gives `StudentT`.
        scale: the unit of the residual r, so that z = r / scale.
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
        extreme = is_vacant(jnp.minimum(self.tau, 1 - self.tau), evidence)
        light = is_vacant(1 / self.nu, evidence)
        return first_limit(
            (extreme & ("tau" in evidence.free), Limit.ONE_SIDED),
            (light & ("nu" in evidence.free), Limit.BOUNDARY),
        )


class Bisquare(Centred):
    r"""Tukey's bisquare loss, which is bounded.

    $$\rho(z) = \frac{\kappa^2}{6} \left(1 - \max(1 - z^2 / \kappa^2, 0)^3\right)$$

    It has no density, so nothing of it can be estimated by likelihood. `fit` needs its scale given,
    and `fit_robust` takes an S-estimate for that.

    Args:
        kappa: the |z| from which the loss is constant. The default is 95% efficient for Gaussian
            noise.
        scale: the unit of the residual r, so that z = r / scale.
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
