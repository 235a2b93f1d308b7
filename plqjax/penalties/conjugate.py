"""The conjugate form of a PLQ penalty, and the operations that keep it one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float


class ConjugateForm(NamedTuple):
    """ρ(r) = sup of u·(B r − b) − uᵀM u/2 over Cᵀu ≤ c."""

    B: Float[Array, " k"]
    b: Float[Array, " k"]
    M: Float[Array, "k k"]
    C: Float[Array, "k l"]
    c: Float[Array, " l"]

    def stretched(self, scale: Array) -> "ConjugateForm":
        """The form of ρ(r/scale).

        The scale goes into b, M and c rather than B. Then B·u is the slope in the units of r, which
        stays put as a shape runs to a limit such as κ, scale → 0.
        """
        return self._replace(b=self.b * scale, M=self.M * scale**2, c=self.c / scale)

    def times(self, factor: Array) -> "ConjugateForm":
        return self._replace(M=self.M / factor, c=self.c * factor)

    def composed(self, gain: Array, shift: Array) -> "ConjugateForm":
        return self._replace(B=self.B * gain, b=self.b - self.B * shift)

    def plus(self, other: "ConjugateForm") -> "ConjugateForm":
        join = lambda a, b: jnp.concatenate([a, b]) if a.ndim == 1 else block_diag(a, b)
        return ConjugateForm(*map(join, self, other))


Dual = tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike | None, ArrayLike | None]


def box_form(dtype: DTypeLike, *duals: Dual) -> ConjugateForm:
    """A form with separate dual variables, each (B, b, M, lower, upper); None is no bound."""
    B, b, M = (jnp.array([dual[i] for dual in duals], dtype) for i in range(3))
    faces = [
        (j, sign, sign * bound)
        for j, (*_, lower, upper) in enumerate(duals)
        for sign, bound in ((-1, lower), (1, upper))
        if bound is not None
    ]
    C = [[sign * (i == j) for j, sign, _ in faces] for i in range(len(duals))]
    c = [bound for *_, bound in faces]
    M = jnp.where(np.eye(len(duals), dtype=bool), M[None], 0)
    return ConjugateForm(B, b, M, jnp.array(C, dtype), jnp.array(c, dtype))
