"""Each structure's normal matrix, against NumPy and exact arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy import sparse

from plqjax.core import unstable
from plqjax.linalg.arrangement import arranged
from plqjax.linalg.banded import Banded
from plqjax.linalg.blocked import Blocked
from plqjax.linalg.design import Dense
from plqjax.linalg.normal import normal_matrix
from plqjax.problem.inputs import as_matrix

pytestmark = pytest.mark.x64


def band(rng, m, n, width, entries):
    matrix = np.zeros((m, n))
    for row, first in zip(matrix[1:], rng.integers(0, n - width + 1, m), strict=False):
        row[first + rng.choice(width, entries, replace=False)] = rng.normal(size=entries)
    return matrix


@jax.jit
def measured(designs, weights, ridge, g):
    normal = normal_matrix(designs, weights, ridge)
    return normal.solve(g), jax.numpy.log(normal.pivots).sum(), normal.variances(designs)


@pytest.mark.parametrize(
    ("n", "width", "entries", "shuffled", "kind"),
    [
        (10, 4, 3, False, Dense),
        (50, 40, 30, False, Dense),
        (50, 1, 1, False, Banded),
        (50, 5, 3, False, Banded),
        (60, 3, 3, True, Banded),
        (150, 25, 6, False, Blocked),
        (50, 50, 4, False, Blocked),
    ],
)
def test_solve_log_det_and_variances_match_numpy(n, width, entries, shuffled, kind):
    rng = np.random.default_rng(n + width)
    matrices = [band(rng, 3 * n, n, width, entries), band(rng, n // 2, n, min(width, 2), 1)]
    matrices = [x[:, np.random.default_rng(0).permutation(n)] if shuffled else x for x in matrices]
    weights = [rng.exponential(size=len(x)) * (rng.random(len(x)) < 0.9) for x in matrices]
    g, ridge = rng.normal(size=n), np.full(n, 0.01)
    H = sum(x.T @ (w[:, None] * x) for x, w in zip(matrices, weights, strict=True)) + np.diag(ridge)

    designs, place = arranged([as_matrix(sparse.csr_array(matrices[0])), matrices[1]])
    assert {type(x) for x in designs} == {kind}
    place = np.arange(n) if place is None else place
    solved, log_det, variances = measured(designs, weights, ridge, g[np.argsort(place)])
    np.testing.assert_allclose(solved[place], np.linalg.solve(H, g), rtol=1e-8)
    assert log_det == pytest.approx(np.linalg.slogdet(H)[1])
    for x, found in zip(matrices, variances, strict=True):
        np.testing.assert_allclose(found, np.diag(x @ np.linalg.solve(H, x.T)), rtol=1e-8)


@pytest.mark.parametrize("annotated", [True, False])
def test_a_stiff_band_keeps_its_digits(annotated, monkeypatch):
    if not annotated:
        monkeypatch.setitem(unstable.MODULES, "set_xla_metadata", "jax.gone")
    n, strength = 12, 10**18
    D = np.diff(np.eye(n, dtype=int), 3, axis=0).astype(object)
    work = np.hstack([strength * D.T @ D + np.eye(n, dtype=int), np.eye(n, dtype=int)]) * Fraction(
        1
    )
    for j in range(n):
        work[j] /= work[j, j]
        work -= np.outer(work[:, j] * (np.arange(n) != j), work[j])
    inverse, g = work[:, n:], np.arange(n) ** 4 % 7

    rough = Banded([np.where(np.arange(n) < n - 3, x, 0.0) for x in (-1, 3, -3, 1)], n)
    designs, weights = [Banded([np.ones(n)], n), rough], [np.ones(n), np.full(n, float(strength))]
    solved, _, (own, of_differences) = measured.__wrapped__(designs, weights, np.zeros(n), 1.0 * g)
    np.testing.assert_allclose(solved, (inverse @ g).astype(float), rtol=1e-10)
    np.testing.assert_allclose(own, np.diag(inverse).astype(float), rtol=1e-10)
    np.testing.assert_allclose(of_differences[:-3], np.diag(D @ inverse @ D.T).astype(float), 1e-8)
