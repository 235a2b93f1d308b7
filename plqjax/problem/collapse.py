"""Telling that a scale which varies has collapsed onto a few rows.

If the design can take some rows' scale to 0 while the coefficients fit those rows exactly, the
likelihood is unbounded. A descent then goes on until rounding stops it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.precision import sliver
from ..penalties.varying import VaryingFamily
from ..runtime.control import Flag

_DEEP = 10  # slivers: a scale this far below the typical one may have collapsed


def has_collapsed(
    family: VaryingFamily, theta: Array, r: Float[Array, " m"], converged: Flag, shrunk: Flag
) -> Flag:
    """`shrunk` says that the shape is at a limit towards which every row's scale vanishes."""
    eta, live, found = family.by_row(theta), family.weight > 0, jnp.array(False)
    for slot in family.varied:
        if slot.name != "scale":
            continue
        log_scale = eta[slot.where.start]
        row = jnp.argmin(jnp.where(live, log_scale, np.inf))
        relative = jnp.exp(log_scale[row] - family.weight @ log_scale)
        exact = abs(r[row]) < jnp.sqrt(relative) * (family.weight @ jnp.minimum(abs(r), 1))
        deep = relative < _DEEP * sliver(r.dtype)
        vanished = log_scale[row] < jnp.log(family.floor * jnp.where(shrunk, family.nearest, 1))
        found |= jnp.where(converged, deep & vanished, (deep & exact) | vanished)
    return found
