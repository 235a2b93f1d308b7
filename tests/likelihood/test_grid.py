import jax
import numpy as np
import pytest
import scipy.optimize

import plqjax as plq

from ..closed_forms import huber, huber_log_normalizer, sample_quantile_huber

pytestmark = [pytest.mark.x64, pytest.mark.strict]

rng = np.random.default_rng(0)
A = rng.normal(size=(400, 3))
y = A @ [1.0, -2.0, 0.5] + sample_quantile_huber(rng, 400, 0.2, 1.0)
GRID = {"tau": [0.2, 0.5, 0.8], "kappa": [0.1, 1.0]}
FAMILY = plq.QuantileHuber(scale=1.0)


def likelihoods(tau, kappa, fitted):
    """Each row's negative log-likelihood, after BFGS on the rows `fitted`."""
    left, right = (1 - tau) * kappa, tau * kappa

    def loss(coef):
        r = y[fitted] - A[fitted] @ coef
        return float(huber(r, left, right).sum()), -np.clip(r, -left, right) @ A[fitted]

    coef = scipy.optimize.minimize(loss, np.zeros(3), jac=True, tol=1e-11).x
    return np.asarray(huber(y - A @ coef, left, right) + huber_log_normalizer(left, right))


def test_value_function_over_a_grid():
    tau, kappa = np.array([0.2, 0.5, 0.9, 1.5]), np.array([1.0, 0.3, 2.0, 1.0])
    values = jax.vmap(lambda t, k: plq.value_function(A, y, plq.QuantileHuber(t, k)))(tau, kappa)
    expected = [likelihoods(t, k, slice(None)).sum() for t, k in zip(tau[:3], kappa, strict=False)]
    np.testing.assert_allclose(values[:3], expected, rtol=1e-11)
    assert np.isnan(values[3])


def test_value_function_needs_a_complete_penalty():
    with pytest.raises(ValueError, match="`kappa`"):
        plq.value_function(A, y, plq.QuantileHuber(tau=0.5))


@pytest.mark.parametrize("held_out", [None, np.arange(400) >= 250])
def test_grid_search_scores_held_out_likelihood(held_out):
    found = plq.grid_search(A, y, FAMILY, GRID, held_out=held_out)
    scored = np.arange(400) % 5 == 4 if held_out is None else held_out
    expected = [
        [likelihoods(tau, kappa, ~scored)[scored].mean() for kappa in GRID["kappa"]]
        for tau in GRID["tau"]
    ]
    np.testing.assert_allclose(found.scores, expected, rtol=1e-6)
    assert found.best.converged
    assert (found.best.penalty.tau, found.best.penalty.kappa) == (0.2, 1.0)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"grid": {}}, "`grid` must map"),
        ({"grid": {"nu": [1.0]}}, "'nu'"),
        ({"grid": {"scale": [1.0]}}, "'scale'"),
        ({"grid": {"tau": 0.5}}, "list of values"),
        ({"grid": {"tau": [0.5, 1.0]}}, "must lie in"),
        ({"held_out": np.ones(400, bool)}, "`held_out`"),
        ({"held_out": [True, False]}, "`held_out`"),
        ({"y": np.where(np.arange(400) == 4, np.nan, y)}, "row 4"),
        ({"A": A[:, [0, 1, 1]]}, "dependent"),
    ],
)
def test_grid_search_names_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        plq.grid_search(**{"A": A, "y": y, "penalty": FAMILY, "grid": GRID, **change})
