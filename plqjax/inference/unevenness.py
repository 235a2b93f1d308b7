"""Whether the noise's spread varies enough between rows to spoil prediction intervals."""

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

_SIGNIFICANCE = 0.005  # of each of two tests
_LEVEL = 0.9
_SPOILT = 0.08  # a difference between two thirds of the rows, in the share that intervals hold
_FEWEST_SPARE_ROWS = 10


def uneven_coverage(
    Q: Float[np.ndarray, "m n"], line: Float[np.ndarray, " m"], r: Float[np.ndarray, " m"]
) -> tuple[float, float] | None:
    """What one 90% interval holds of the quietest and of the noisiest third, if those differ.

    This is Breusch and Pagan's test on the ranks of the residuals' sizes, which outliers cannot
    sway: once on a parabola in the fitted value, and once on the orthonormal columns `Q`.
    """
    m = len(r)
    size, place = _ranks(abs(r - np.median(r))), _ranks(line)
    tests = [_explained(size, X) for X in (np.column_stack([place, place**2]), Q)]
    pvalue, spread = min(tests, key=lambda test: test[0])
    if not pvalue < _SIGNIFICANCE:
        return None
    low, high = np.quantile(r, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
    held = ((low <= r) & (r <= high))[np.argsort(spread, kind="stable")]
    quiet, noisy = float(held[: m // 3].mean()), float(held[-(m // 3) :].mean())
    return (quiet, noisy) if quiet - noisy > _SPOILT else None


def _ranks(values: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """From −1/2 to 1/2. Ties share their mean rank."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[index] / len(values) - 0.5


def _explained(size: np.ndarray, X: np.ndarray) -> tuple[float, np.ndarray]:
    """The p-value of regressing `size`, whose mean is 0, on X and an intercept; and the fit."""
    X = X - X.mean(axis=0)
    coef, _, rank, _ = np.linalg.lstsq(X.T @ X, X.T @ size, rcond=1e-10)
    fitted, spare = X @ coef, len(size) - rank - 1
    left = np.sum((size - fitted) ** 2)
    if not (rank and left and spare >= _FEWEST_SPARE_ROWS):
        return 1.0, fitted
    return float(fdtrc(rank, spare, (fitted @ fitted / rank) / (left / spare))), fitted
