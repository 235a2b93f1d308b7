"""Symmetric matrices, by one entry for each pair of indices."""

import numpy as np
from jaxtyping import Array, Float


def pairs(p: int) -> tuple[np.ndarray, np.ndarray]:
    """Every i ≤ j, the p equal pairs first."""
    i, j = np.triu_indices(p, 1)
    return np.r_[:p, i], np.r_[:p, j]


def symmetric(entries: Float[Array, " pairs"], p: int) -> Float[Array, "p p"]:
    (i, j), place = pairs(p), np.zeros((p, p), "int32")
    place[i, j] = place[j, i] = np.arange(len(i))
    return entries.at[place].get(mode="promise_in_bounds")
