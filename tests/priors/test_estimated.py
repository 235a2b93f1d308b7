"""Parameters that are left out, by marginal likelihood."""

import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import plqjax as plq

from .problems import assert_optimal, differences, image_differences, restricted_deviance


def ridge_data(rng, m, n):
    A, coef = rng.normal(size=(m, n)), rng.normal(0, 0.5, n)
    return A, coef, A @ coef


def gaussian_cases():
    rng = np.random.default_rng(0)
    A, _, mean = ridge_data(rng, 30, 40)
    yield "wide ridge", A, mean + 2 * rng.normal(size=30), [np.eye(40)]
    A = rng.normal(size=(80, 12))
    y = A @ (np.sin(np.arange(12) / 2)) + rng.normal(size=80)
    yield "overlapping", A, y, [np.eye(12), differences(12, 2).toarray()]
    y = np.add.outer(*np.sin(np.mgrid[:2, :18][1] / 4)).ravel() + rng.normal(0, 0.5, 18**2)
    yield "image", np.eye(18**2), y, [image_differences(18).toarray()]
    y = np.sin(np.arange(60) / 10 * np.pi / 3) + rng.normal(0, 0.3, 60)
    yield "circle", np.eye(60), y, [np.eye(60) - np.roll(np.eye(60), 1, axis=0)]


CASES = {name: case for name, *case in gaussian_cases()}


@pytest.mark.parametrize("name", CASES)
def test_gaussian_scales_are_those_of_reml(name):
    A, y, matrices = CASES[name]
    sol = plq.fit(A, y, plq.Quadratic(), priors=[(D, plq.Quadratic()) for D in matrices])
    ours = np.log([sol.penalty.scale, *(p.scale for p in sol.priors)])
    deviance = lambda t: restricted_deviance(
        A, y, np.exp(t[0]), list(zip(matrices, np.exp(t[1:]), strict=True))
    )
    best = optimize.minimize(deviance, ours + 0.3, method="BFGS", jac="3-point")
    np.testing.assert_allclose(ours, best.x, atol=1e-5)


def test_a_variance_that_is_not_there_goes_to_the_boundary():
    rng = np.random.default_rng(0)
    A, y = ridge_data(rng, 30, 40)[0], rng.normal(size=30)
    U = np.linalg.svd(A)[0]
    sol = plq.fit(A, U[:, 15:] @ y[15:], plq.Quadratic(), priors=[(np.eye(40), plq.Quadratic())])
    assert sol.converged and sol.limit == plq.Limit.BOUNDARY and abs(sol.coef).max() < 1e-4


def test_a_lasso_finds_its_strength_and_is_the_mode_there():
    rng, scales = np.random.default_rng(0), []
    for _ in range(10):
        A = rng.normal(size=(150, 50))
        y = A @ rng.laplace(0, 0.3, 50) + rng.laplace(0, 1.0, 150)
        sol = plq.fit(A, y, plq.L1(), priors=[(np.eye(50), plq.L1())])
        scales.append([sol.penalty.scale, sol.priors[0].scale])
    np.testing.assert_allclose(np.mean(scales, axis=0), [1.0, 0.3], rtol=0.25)
    assert_optimal(sol.coef, A, y, sol.penalty, [(np.eye(50), sol.priors[0])])
    assert repr(pickle.loads(pickle.dumps(sol))) == repr(sol) and "priors=" in repr(sol)
    with pytest.raises(ValueError, match="has `priors`"):
        plq.bootstrap(A, y, sol, key=jax.random.key(0))


@pytest.mark.parametrize("estimator", [plq.fit, plq.fit_robust])
@pytest.mark.long
def test_the_defaults_beat_a_gaussian_ridge_under_heavy_tails(estimator):
    rng, errors = np.random.default_rng(1), []
    for _ in range(10):
        A, coef, mean = ridge_data(rng, 100, 30)
        y, priors = mean + rng.standard_t(1.5, 100), [(np.eye(30), plq.Quadratic())]
        fits = estimator(A, y, priors=priors), plq.fit(A, y, plq.Quadratic(), priors=priors)
        errors.append([np.mean((sol.coef - coef) ** 2) for sol in fits])
    ours, gaussian = np.mean(errors, axis=0)
    assert ours < 0.5 * gaussian


@pytest.mark.long
def test_bad_leverage_points_are_set_aside():
    rng = np.random.default_rng(0)
    A, coef, mean = ridge_data(rng, 100, 5)
    y = mean + rng.normal(0, 0.3, 100)
    A[:15] += 10 * np.sign(coef)
    sol = plq.fit_robust(A, y, priors=[(np.eye(5), plq.Quadratic())])
    assert sol.set_aside[:15].all() and sol.set_aside.sum() < 19
    np.testing.assert_allclose(sol.coef, coef, atol=0.12)


def test_only_gaussian_priors_may_depend_on_each_other():
    rng = np.random.default_rng(0)
    A, _, mean = ridge_data(rng, 40, 8)
    y, D, loss = mean + rng.normal(size=40), differences(8, 1).toarray(), plq.Quadratic()
    with pytest.raises(ValueError, match="linearly dependent.*Give every parameter"):
        plq.fit(A, y, loss, priors=[(np.eye(8), plq.L1()), (D, plq.L1())])
    full = rng.normal(size=(8, 8))
    assert plq.fit(A, y, loss, priors=[(full[:7], plq.L1()), (full[7], plq.L1(scale=1))]).converged


@pytest.mark.long
def test_a_tracker_in_any_order_of_its_states():
    T, rng = 300, np.random.default_rng(0)
    velocity = rng.normal(0, 0.05, T).cumsum()
    position = np.r_[0, velocity[:-1].cumsum()] + rng.normal(0, 0.01, T).cumsum()
    y = position + rng.normal(0, 0.5, T) + 20 * (rng.random(T) < 0.1)
    step, now, none = differences(T, 1), sparse.eye_array(T - 1, T), sparse.csr_array((T - 1, T))
    priors = [
        (sparse.hstack([step, -now]), plq.Quadratic(scale=0.01)),
        (sparse.hstack([none, step]), plq.Quadratic()),
    ]
    sol = plq.fit_robust(sparse.eye_array(T, 2 * T), y, plq.StudentT(), priors=priors)
    np.testing.assert_array_equal(sol.set_aside[y - position > 10], True)
    assert np.std(sol.coef[:T] - position) < 0.22
    assert (sol.penalty.scale, sol.priors[1].scale) == pytest.approx((0.5, 0.05), rel=0.3)


@pytest.mark.long
def test_estimates_run_under_vmap_and_refuse_derivatives():
    rng = np.random.default_rng(0)
    A, _, mean = ridge_data(rng, 30, 40)
    ys = mean + 2 * rng.normal(size=(2, 30))
    fit = lambda y: plq.fit(A, y, plq.Quadratic(), priors=[(np.eye(40), plq.Quadratic())])
    fits = jax.vmap(fit)(ys)
    assert fits.converged.all()
    assert fits[1].priors[0].scale == pytest.approx(fit(ys[1]).priors[0].scale, rel=2e-3)
    with pytest.raises(ValueError, match="nothing to estimate"):
        jax.grad(lambda y: fit(y).coef[0])(ys[0])
