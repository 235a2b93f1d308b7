"""The optimality test in the coefficients that the solvers for smooth penalties share."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..precision import epsilon


class Moments(NamedTuple):
    """Weighted means of ρ′², |ρ′·r| and |ρ″|."""

    square: Float[Array, ""]
    work: Float[Array, ""]
    steepness: Float[Array, ""]

    @classmethod
    def of(cls, weight: Array, r: Array, slope: Array, bend: Array) -> "Moments":
        return cls(weight @ slope**2, weight @ abs(slope * r), weight @ abs(bend))

    @property
    def reweighted(self) -> Float[Array, ""]:
        """A typical ρ′(r)/r, which unlike ρ″ stays moderate as a penalty nears a kink."""
        return self.square / (self.work + 1e-30)

    def score_size(self, beta: Array, tol: float, wary: bool = True) -> Float[Array, ""]:
        """What to divide the gradient Qᵀ(w∘ρ′) by, to compare it with `tol`.

        It is the root mean square of ρ′, so the ratio is the cosine between the slopes and a
        column. Added to it is the size at which rounding the residuals would alone move the
        gradient by `tol`, which matters when the fit is nearly exact. Near a kink that would pass
        any point, so if `wary` it is capped.
        """
        eps = epsilon(beta.dtype)
        steepness = (
            jnp.minimum(self.steepness, self.reweighted / eps**0.5) if wary else self.steepness
        )
        rounding = 4 * eps * (1 + jnp.linalg.norm(beta)) * steepness
        return jnp.sqrt(self.square) + rounding / max(tol, 1e-12) + 1e-30
