"""How the levels of an eliminated factor, and their priors, enter the sandwich."""

import numpy as np

from .effects import PriorRows
from .sample import Sample, Values, negligible


def following_shape(
    sample: Sample, first: Values, shape: Values, scores: Values
) -> tuple[Values, Values, Values, Values]:
    """Each row's derivatives, once the levels follow δ as a location would; and how far that is.

    `first` is the first row of each Hessian, and `shape` its block in δ.
    """
    assert sample.elimination is not None
    following = sample.mean(first[:, 1:]) / sample.mean(first[:, 0])
    moves = np.outer(sample.elimination.fitted(np.ones(len(scores))), following)
    across = first[:, 1:] - first[:, :1] * moves
    shape = shape - moves[:, :, None] * across[:, None] - first[:, 1:, None] * moves[:, None]
    first = np.column_stack([first[:, 0], across])
    return first, shape, scores[:, 1:] - scores[:, :1] * moves, following


def pooled_freedom(
    sample: Sample, freedom: Values, priors: list[PriorRows], errors: Values, root: Values
) -> Values:
    """Satterthwaite's degrees of freedom, when part of each variance is a random factor's.

    A smooth's part is an allowance for bias, and is taken as known.
    """
    assert sample.elimination is not None
    variance, left, noise = np.sum(root**2, axis=1), 1.0, 0.0
    effects = sample.elimination.effects
    for rows, kept in priors[effects.smooths :]:
        share = effects.strength * np.sum((errors @ rows.T) ** 2, axis=1) / variance
        Q = rows[:, : len(sample.basis)] / np.sqrt(sample.elimination.curvature)
        # The trace of (I − H)², for the prior's block H of the hat matrix.
        squares = kept @ (kept - 2 * np.sum(Q**2, axis=1)) + np.sum((Q.T @ Q) ** 2)
        left, noise = left - share, noise + share**2 / max(squares, negligible(root))
    return np.maximum(1 / (left**2 / freedom + noise), 1)
