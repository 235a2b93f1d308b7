"""A design's products, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from plqjax.linalg.design import Dense, Tabulated

pytestmark = pytest.mark.x64


@pytest.mark.parametrize(("n", "count", "tabulated"), [(1, 1, True), (7, 4, True), (8, 4, False)])
def test_a_batch_of_gram_matrices_is_the_same_with_or_without_a_table(n, count, tabulated):
    rng = np.random.default_rng(n)
    A, weights = rng.normal(size=(30, n)), rng.random((count, 30))
    design = Tabulated.for_batch(Dense(jnp.asarray(A.T)), count)
    assert isinstance(design, Tabulated) == tabulated
    expected = np.einsum("km,mi,mj->kij", weights, A, A)
    np.testing.assert_allclose(jax.vmap(design.gram)(weights), expected, atol=1e-12)
