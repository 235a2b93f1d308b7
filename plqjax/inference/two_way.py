"""The covariance under two ways of clustering: V₁ + V₂ − V₁₂ (Cameron, Gelbach and Miller).

That can have negative eigenvalues, which are set to 0. By default it is only V₂ − V₁₂ that is cut
off, so that no variance is less than under the first way alone, which has the fewer clusters.
"""

import numpy as np
from jaxtyping import Bool, Float

from .sample import spectrum

Root = Float[np.ndarray, "n k"]


def two_way_root(
    first: Root, second: Root, both: Root, leading: int, textbook: bool
) -> tuple[Root, Bool[np.ndarray, " n"]]:
    """From the roots of those three; and which variances came out negative.

    The `leading` entries are treated by themselves, so that no others can disturb them.
    """
    from scipy.linalg import block_diag

    added = second @ second.T - both @ both.T + textbook * first @ first.T
    size = np.linalg.norm(both, axis=1, keepdims=True)
    size = np.where(size > 0, size, 1)
    # In the units of V₁₂, so that the cut does not depend on those of the columns.
    lower = np.transpose(np.linalg.qr(np.nan_to_num(both / size).T, mode="r"))
    inverse = np.linalg.pinv(lower) / size.T
    whitened = inverse @ added @ inverse.T
    blocks = [whitened]
    if spectrum(whitened)[0][0] < 0:
        blocks = [whitened[:leading, :leading], whitened[leading:, leading:]]
    roots = (vectors * np.sqrt(np.maximum(values, 0)) for values, vectors in map(spectrum, blocks))
    root = size * lower @ block_diag(*roots)
    return (root if textbook else np.hstack([first, root])), textbook & (np.diag(added) < 0)
