"""`bootstrap` when a resample does not determine every coefficient."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import plqjax as plq

UNITS, PERIODS, REPLICATES = 12, 5, 40
UNIT = np.repeat(np.arange(UNITS), PERIODS)
RNG = np.random.default_rng(0)
X, DUMMIES = RNG.normal(size=len(UNIT)), np.eye(UNITS)[UNIT]
Y = 2 * X + UNIT + RNG.normal(size=len(UNIT))
PANEL = np.column_stack([X, DUMMIES])
REFERENCE_LEVEL = np.column_stack([X, np.ones(len(X)), DUMMIES[:, 1:]])
KEY = jax.random.key(0)


def resample(A, y=Y, clusters=UNIT, **options):
    return plq.bootstrap(
        A, y, plq.Quadratic(), key=KEY, replicates=REPLICATES, clusters=clusters, **options
    )


def draws(size):
    """How often each replicate draws each of `size` rows or clusters."""
    with jax.enable_x64(True):
        keys = jax.random.split(KEY, REPLICATES)
        picks = [jax.random.randint(key, (size,), 0, size, "int32") for key in keys]
    return np.array([np.bincount(pick, minlength=size) for pick in picks])


def least_squares(A, weights):
    """The coefficients, with NaN for those outside the row space, and the scale."""
    rows = A * np.sqrt(weights)[:, None]
    coef = np.linalg.pinv(rows) @ (Y * np.sqrt(weights))
    determined = np.diag(np.linalg.pinv(rows) @ rows) > 1 - 1e-9
    scale = np.sqrt(np.average((Y - A @ coef) ** 2, weights=weights))
    return np.append(np.where(determined, coef, np.nan), scale)


def check(fits, A, weights, tolerance=1e-6):
    expected = np.array([least_squares(A, row) for row in weights])
    assert fits.converged.all() and np.isnan(expected).any() and np.isfinite(expected[:, 0]).all()
    found = np.column_stack([fits.coef, fits.penalty.scale])
    np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("A", [PANEL, REFERENCE_LEVEL], ids=["dummies", "reference level"])
def test_clusters_that_have_their_own_dummies(A):
    check(resample(A), A, draws(UNITS)[:, UNIT])


def test_a_rare_level_with_sampling_weights_in_a_sparse_design_under_jit_in_float32():
    A = np.column_stack([X, np.ones(len(X)), np.arange(len(X)) == 7])
    weights = np.linspace(0.5, 2, len(X))
    with pytest.raises(ValueError, match=r"clusters=np.arange\(len\(y\)\)"):
        resample(A, clusters=None, weights=weights)
    remedy = jax.jit(lambda A, y: resample(A, y, np.arange(len(y)), weights=weights))
    check(remedy(BCOO.fromdense(A), Y), A, draws(len(X)) * weights, tolerance=0.01)


def test_columns_that_are_dependent_in_all_the_rows_are_still_refused():
    A = PANEL.copy()
    A[:, 0] = 1
    with pytest.raises(ValueError, match="linearly dependent"):
        resample(A)
