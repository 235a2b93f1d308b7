"""A fit that is not unique, moved to where it interpolates as many rows as it has coefficients.

The median of an even number of rows is anywhere between the middle two, and a solver stops at some
point between. That leaves a gap around each such fitted value, which would read as a low density.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .sample import Place, Sample

_ROUNDING = 1e-9  # a share of a unit direction that counts as none of it


class Vertex(NamedTuple):
    sample: Sample
    # What the move adds to each coefficient's variance, over that of a point between the vertices.
    variance: Float[np.ndarray, " n"]


def reach(sample: Sample, kink: Place) -> Vertex:
    """An equally good fit of a piecewise linear loss, by one ratio test for each free direction."""
    from scipy.linalg import null_space, solve_triangular

    on, n = sample.on(kink), sample.Q.shape[1]
    if on.sum() >= n:
        return Vertex(sample, np.zeros(n))
    free = null_space(sample.Q[on], _ROUNDING) if on.any() else np.eye(n)
    # Gaussian elimination: each direction is cleared at the rows that the earlier ones reached.
    directions = free.T @ sample.Q.T
    pivots = np.zeros((len(directions),) * 2, order="F")
    reached = np.zeros(len(directions), int)
    r = np.where(on, 0, sample.residual - kink)
    for k, direction in enumerate(directions):
        if k:
            multiples = solve_triangular(
                pivots[:k, :k], direction[reached[:k]], lower=True, check_finite=False
            )
            direction -= multiples @ directions[:k]
        moving = abs(direction) > _ROUNDING * np.max(abs(direction))
        distance = np.divide(r, direction, out=np.full_like(r, np.inf), where=moving & (r != 0))
        ahead = np.where(distance > 0, distance, np.inf)
        row = reached[k] = np.argmin(ahead if np.isfinite(ahead.min()) else abs(distance))
        if not np.isfinite(distance[row]):
            return Vertex(sample, np.zeros(n))
        r -= distance[row] * np.where(moving, direction, 0)
        r[row], pivots[k, : k + 1] = 0, directions[: k + 1, row]
    moved = sample.weights @ (r + kink - sample.residual) ** 2 / len(directions)
    variance = moved * np.sum((sample.basis @ free) ** 2, axis=1)
    return Vertex(dataclasses.replace(sample, residual=r + kink), variance)
