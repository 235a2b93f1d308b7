"""The paths that work on samples and working sets must give the answer for all the rows."""

import numpy as np
import pytest

import plqjax as plq

from .. import closed_forms
from ..references import check_loss, least_check_loss, least_squares_objective

pytestmark = [pytest.mark.strict, pytest.mark.long]

M = 12_000


def awkward(kind, noise):
    rng = np.random.default_rng(0)
    A = np.column_stack([np.ones(M), rng.normal(size=(M, 3))])
    e = noise(rng)
    if kind == "rare dummies":
        A[:, 2:] = 0
        A[[5, 7000, 7001], 2] = A[11_999, 3] = 1
    elif kind == "leverage":
        A[:, 1:] = rng.standard_cauchy((M, 3))
        e[np.argmax(abs(A[:, 1:]), axis=0)] += 3000
    elif kind == "ties":
        A[:, 1:] = rng.integers(0, 2, (M, 3))
        e = np.round(e / 5)
    elif kind == "heteroscedastic":
        e *= np.exp(A[:, 1])
    y = A @ [1.0, -2.0, 3.0, 4.0] + e
    order = np.argsort(y) if kind == "sorted" else np.arange(M)
    return A[order], y[order]


@pytest.mark.parametrize("kind", ["sorted", "rare dummies", "leverage", "ties", "heteroscedastic"])
def test_quantile_regression_is_exact(kind):
    A, y = awkward(kind, lambda rng: rng.standard_t(2, M))
    for tau in (0.004, 0.5):
        sol = plq.fit(A, y, plq.Quantile(tau))
        best = least_check_loss(A, y, tau)
        assert check_loss(y - A @ sol.coef, tau) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize(
    ("kind", "noise"),
    [
        ("sorted", lambda rng: closed_forms.sample_quantile_huber(rng, M, 0.1, 1.0)),
        ("rare dummies", lambda rng: closed_forms.sample_quantile_huber(rng, M, 0.7, 3.0)),
        ("leverage", lambda rng: rng.normal(size=M)),
        ("plain", lambda rng: rng.uniform(size=M)),
        ("plain", lambda rng: rng.exponential(size=M)),
        ("heteroscedastic", lambda rng: rng.laplace(size=M)),
        ("ties", lambda rng: 3 * rng.normal(size=M)),
    ],
)
def test_the_sampled_search_is_as_good_as_the_full_one(kind, noise):
    A, y = awkward(kind, noise)
    sol = plq.fit(A, y)
    # One row fewer is too short to be sampled; giving its weight to a twin keeps the problem.
    A[1], y[1] = A[0], y[0]
    twinned = plq.fit(A, y)
    full = plq.fit(A[1:], y[1:], weights=np.r_[2, np.ones(M - 2)])
    assert twinned.objective < full.objective + 0.05
    assert sol.converged and twinned.objective < least_squares_objective(A, y) + 1e-4


def test_ties_do_not_end_the_search_over_tau():
    """Whole cells of tied rows can fill a working set, and leave it no scale to judge by."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A = np.column_stack([np.ones(M), rng.integers(0, rng.integers(2, 4), (M, 3))])
        e = np.round(rng.normal(size=M) * rng.uniform(0.3, 0.8))
        # The asymmetric Laplace likelihood at the true coefficients, with its best τ and scale.
        planted = M * (1 + 2 * np.log(sum(np.maximum(x, 0).mean() ** 0.5 for x in (e, -e))))
        for penalty in (plq.QuantileHuber(), plq.Quantile()):
            sol = plq.fit(A, A @ [1.0, -2.0, 3.0, 4.0] + e, penalty)
            assert sol.converged and sol.objective < planted + 0.05, (seed, penalty)
