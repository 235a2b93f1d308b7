"""Each row's penalty as a Gaussian *site*, given the posterior mean and variance of its residual.

If exp(−ρ) is a scale mixture of Gaussians, the mean of ρ is at most ρ(s), where s² = r² + v for a
residual of mean r and variance v (Palmer, Wipf, Kreutz-Delgado and Rao). That is the mean of ρ over
the two points ±s, with the chances that give them a mean of r. Taken so, it is also Seeger and
Nickisch's bound for a check loss, and it has a value for any other skewed penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.precision import TINY
from ..penalties import Penalty, Quadratic, ops
from ..problem.terms import Term


class Site(NamedTuple):
    """The quadratic precision · r²/2 + tilt · r."""

    precision: Array
    tilt: Array

    def slope(self, r: Array) -> Array:
        return self.precision * r + self.tilt

    def stretched(self, factor: Array) -> "Site":
        """That of a penalty whose scale is `factor` times as large."""
        return Site(self.precision / factor**2, self.tilt / factor)


def _halves(penalty: Penalty, s: Array) -> tuple[Array, Array]:
    """The even and the odd part of the penalty."""
    if ops.is_symmetric(penalty):
        return ops.value(penalty, s), jnp.zeros_like(s)
    right, left = ops.value(penalty, s), ops.value(penalty, -s)
    return (right + left) / 2, (right - left) / 2


def _reach(r: Array, variance: Array) -> Array:
    return jnp.sqrt(r * r + variance + TINY)


def mean_value(penalty: Penalty, r: Array, variance: Array) -> Array:
    even, odd = _halves(penalty, s := _reach(r, variance))
    return even + odd * (r / s)


def site_of(penalty: Penalty, r: Array, variance: Array) -> Site:
    """The one whose mean has the same derivatives as `mean_value`, in r and in the variance."""
    s = _reach(r, variance)
    if ops.is_quadratic(penalty):
        return Site(jnp.broadcast_to(penalty.scale**-2, s.shape), jnp.zeros_like(s))
    (_, odd), (even_slope, odd_slope) = jax.jvp(
        lambda s: _halves(penalty, s), (s,), (jnp.ones_like(s),)
    )
    slope = even_slope + (odd_slope - odd / s) * (r / s)  # a skewed t's can be negative
    return Site(jnp.maximum(slope / s, TINY), odd / s)


def as_gaussian(term: Term, site: Site) -> Term:
    """The term with those sites in the place of its penalty."""
    root, one = jnp.sqrt(site.precision), jnp.ones((), term.offset.dtype)
    design = term.design.scale_rows(root)  # type: ignore[attr-defined]
    offset = term.offset * root + site.tilt / root
    return term._replace(design=design, offset=offset, penalty=ops.replaced(Quadratic(), scale=one))
