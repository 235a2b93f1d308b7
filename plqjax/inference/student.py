"""Quantiles of Student's t, for concrete or traced degrees of freedom."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, betaln

from ..core.tracing import is_traced
from ..runtime.calls import warn
from .sample import Values

_LEAST_LEVEL = 0.5  # people ask for 50% intervals, but a level below that is most likely an alpha
_MANY = 100  # degrees of freedom, from which the expansion in their reciprocal is exact enough
_NEWTON_STEPS = 6


def check_level(level: float) -> None:
    """For a method that users call."""
    if is_traced(level):
        raise ValueError("`level` must be concrete. Close over it rather than pass it through jit.")
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie in (0, 1), such as 0.95, but is {level}.")
    if level < _LEAST_LEVEL:
        warn(
            f"`level` is the interval's coverage, not statsmodels' alpha, so this is a "
            f"{100 * level:g}% interval. For a {100 * (1 - level):g}% one, pass {1 - level:g}."
        )


def critical(level: float, freedom: Values) -> Values:
    """The t such that ±t holds `level`."""
    if not is_traced(freedom):
        from scipy.special import stdtrit

        return stdtrit(np.asarray(freedom), (1 + level) / 2)
    z, nu = NormalDist().inv_cdf((1 + level) / 2), jnp.minimum(freedom, _MANY)
    # Fisher's expansion.
    terms = [
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    ]
    start = z + sum(term * (1 / freedom) ** k for k, term in enumerate(terms, 1))

    def newton(_: int, t: Values) -> Values:
        """On the logarithms of t and of the two tails, which are concave."""
        tails = betainc(nu / 2, 0.5, nu / (nu + t**2))
        log_height = -(nu + 1) / 2 * jnp.log1p(t**2 / nu) - betaln(nu / 2, 0.5) - jnp.log(nu) / 2
        return t * jnp.exp(jnp.log(tails / (1 - level)) * tails / (2 * t * jnp.exp(log_height)))

    return jnp.where(freedom < _MANY, jax.lax.fori_loop(0, _NEWTON_STEPS, newton, start), start)
