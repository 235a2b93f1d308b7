"""Transforming a problem must transform its fit."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import plqjax as plq

from ..references import padded, regression

NOISES = [
    lambda rng, m: rng.normal(size=m),
    lambda rng, m: rng.standard_t(2, m),
    lambda rng, m: rng.gumbel(size=m),
]
problems = st.builds(
    regression, st.integers(0, 10**6), st.integers(12, 40), st.just(3), st.sampled_from(NOISES)
)
seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)
families = pytest.mark.parametrize(
    "family", [plq.QuantileHuber(), plq.Quantile(), plq.ElasticNet(0.5)], ids=repr
)


def fit(family, A, y, weights=1):
    data = padded(A, y, 120)
    data["weights"][: len(y)] *= weights
    return plq.fit(penalty=family, **data)


def assert_same(sol, coef, objective):
    np.testing.assert_allclose(sol.objective, objective, atol=1e-5)
    np.testing.assert_allclose(sol.coef, coef, rtol=1e-4, atol=1e-5 * abs(coef).min())


@families
@seeded
@given(problems, st.lists(st.floats(-8, 8), min_size=4, max_size=4))
def test_changing_units(family, problem, decades):
    (A, y), (unit, *columns) = problem, 10.0 ** np.array(decades)
    sol = fit(family, A, y)
    expected = sol.coef * unit / np.array(columns), sol.objective + len(y) * np.log(unit)
    assert_same(fit(family, A * columns, y * unit), *expected)


@families
@seeded
@given(problems, st.integers(0, 2), st.floats(-1e3, 1e3))
def test_shifting_y_along_a_column(family, problem, column, amount):
    A, y = problem
    sol = fit(family, A, y)
    shifted = fit(family, A, y + amount * A[:, column])
    assert_same(shifted, sol.coef + amount * np.eye(3)[column], sol.objective)


@families
@seeded
@given(problems, st.integers(0, 1000))
def test_permuting_rows(family, problem, seed):
    A, y = problem
    order, sol = np.random.default_rng(seed).permutation(len(y)), fit(family, A, y)
    assert_same(fit(family, A[order], y[order]), sol.coef, sol.objective)


@families
@seeded
@given(problems, st.integers(0, 1000))
def test_integer_weights_are_repeated_rows(family, problem, seed):
    A, y = problem
    weights = np.r_[np.ones(8, int), np.random.default_rng(seed).integers(0, 4, len(y) - 8)]
    sol = fit(family, np.repeat(A, weights, axis=0), np.repeat(y, weights))
    assert_same(fit(family, A, y, weights), sol.coef, sol.objective)


@families
@seeded
@given(problems)
def test_flipping_y_and_recomputing_the_objective(family, problem):
    A, y = problem
    sol, flipped = fit(family, A, y), fit(family, A, -y)
    assert_same(flipped, -sol.coef, sol.objective)
    if hasattr(family, "tau"):
        np.testing.assert_allclose(flipped.penalty.tau, 1 - sol.penalty.tau, atol=1e-4)
    with jax.enable_x64(True):
        log_prob = sol.penalty.log_prob(np.pad(y - A @ sol.coef, (0, 40 - len(y))))
    np.testing.assert_allclose(-np.sum(np.asarray(log_prob)[: len(y)]), sol.objective, atol=1e-6)


@seeded
@given(problems, st.floats(0.03, 0.97))
def test_flipping_y_and_a_given_tau(problem, tau):
    A, y = problem
    sol = fit(plq.QuantileHuber(tau, 1.0), A, y)
    assert_same(fit(plq.QuantileHuber(1 - tau, 1.0), A, -y), -sol.coef, sol.objective)
