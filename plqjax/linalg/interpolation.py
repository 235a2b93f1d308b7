"""Smooth functions of one variable at many points, from their values at a few."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

# For a function with no singularity within π of the real line, as those of a logit are, this errs
# by rounding over a range of 6, and by 1e-10 over one of 16.
_PANELS, _NODES = 8, 12
_LEAST_RANGE = 1e-3

_CHEBYSHEV = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV, _NODES - 1))


def interpolated(
    function: Callable[[Float[Array, " nodes"]], PyTree], x: Float[Array, " m"]
) -> PyTree:
    """`function(x)`, by Chebyshev series on equal panels of the range of x."""
    low = jnp.min(x)
    width = jnp.maximum(jnp.max(x) - low, _LEAST_RANGE) / _PANELS
    nodes = np.add.outer(np.arange(_PANELS), (_CHEBYSHEV + 1) / 2).astype(x.dtype)
    place = (x - low) / width
    panel = jnp.clip(place.astype("int32"), 0, _PANELS - 1)
    t = 2 * (place - panel.astype(x.dtype)) - 1
    polynomials = [jnp.ones_like(t), t]
    for _ in range(2, _NODES):
        polynomials.append(2 * t * polynomials[-1] - polynomials[-2])
    terms = jnp.stack(polynomials, axis=1)

    def at_points(values: Array) -> Array:
        series = jnp.einsum(
            "kj,pjv->pkv", _TO_SERIES.astype(x.dtype), values.reshape(_PANELS, _NODES, -1)
        )
        found = jnp.sum(terms[:, :, None] * series.at[panel].get(mode="clip"), axis=1)
        return found.reshape(len(x), *values.shape[1:])

    return jax.tree.map(at_points, function(low + width * nodes.ravel()))
