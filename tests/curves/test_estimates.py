"""What `fit_curve` finds, against SciPy, closed forms and linear programs."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import plqjax as plq

from .models import START, TRUTH, T, decay, jacobian, noisy, on_host

EXACTLY = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": jacobian}


@pytest.mark.parametrize("sigma", [None, 0.1 + T], ids=["even", "sigma"])
def test_least_squares_has_scipys_estimates_and_classical_errors(sigma):
    y = noisy()
    curve = plq.fit_curve(decay, T, y, START, plq.Quadratic(), sigma=sigma)
    coef, cov = optimize.curve_fit(on_host, T, y, START, sigma, **EXACTLY)
    assert curve.converged and curve.names == ("height", "rate", "floor")
    np.testing.assert_allclose(curve.coef, coef, rtol=1e-7)
    np.testing.assert_allclose(curve.cov, cov, rtol=1e-6)

    new, t = np.array([0.3, 7.0]), stats.t.ppf(0.95, len(T) - 3)
    J, r = jacobian(new, *coef), (y - on_host(T, *coef)) / (1 if sigma is None else sigma)
    variance = np.einsum("ij,jk,ik->i", J, cov, J)
    for kind, noise in (("confidence", 0), ("prediction", 2**2 * r @ r / (len(T) - 3))):
        limits = on_host(new, *coef)[:, None] + t * np.outer(np.sqrt(variance + noise), [-1, 1])
        np.testing.assert_allclose(curve.interval(new, 0.9, kind, sigma=2), limits, rtol=1e-6)


def test_a_given_scale_makes_sigma_absolute():
    y, sigma = noisy(), 0.1 + T
    curve = plq.fit_curve(decay, T, y, START, plq.Quadratic(scale=1), sigma=sigma)
    cov = optimize.curve_fit(on_host, T, y, START, sigma, absolute_sigma=True, **EXACTLY)[1]
    np.testing.assert_allclose(curve.cov, cov, rtol=1e-6)
    with pytest.warns(UserWarning, match="whose `sigma` is 1"):
        curve.interval(T, kind="prediction")


@pytest.mark.parametrize("seed", range(6))
def test_far_starts_in_any_units_reach_the_same_least_squares(seed):
    rng = np.random.default_rng(seed)
    of_y, of_t = 10 ** rng.uniform(-12, 12, 2)
    y, units = noisy(seed), np.array([of_y, 1 / of_t, of_y])
    start = TRUTH * 10 ** rng.uniform(-1, 1, 3) * units
    curve = plq.fit_curve(decay, T * of_t, y * of_y, start, plq.Quadratic())
    coef = optimize.curve_fit(on_host, T, y, TRUTH, **EXACTLY)[0]
    np.testing.assert_allclose(curve.coef / units, coef, rtol=1e-7)


@pytest.mark.parametrize("bounded", [False, True])
def test_a_given_robust_loss_has_scipys_estimates(bounded):
    y, bounds = noisy(freedom=2), ([0, 0, 0.6], [9, 0.9, 9]) if bounded else (-np.inf, np.inf)
    loss = plq.Huber(1.0, scale=0.1)
    curve = plq.fit_curve(decay, T, y, START, loss, bounds=bounds if bounded else None)
    options = {"bounds": bounds, "method": "trf", "loss": "huber", "f_scale": 0.1}
    coef = optimize.curve_fit(on_host, T, y, START, **options, **EXACTLY)[0]
    np.testing.assert_allclose(curve.coef, coef, rtol=1e-6)
    assert curve.converged and np.isfinite(curve.stderr).all()
    assert ("On a bound: rate, floor" in str(curve)) == bounded


@pytest.mark.parametrize("penalty", [plq.Quantile(0.8), plq.QuantileHuber()], ids=repr)
def test_a_linear_model_gives_the_linear_fit(penalty):
    A, y = jacobian(T, *TRUTH), noisy(freedom=3)
    curve, sol = plq.fit_curve(jnp.dot, A, y, [np.zeros(3)], penalty), plq.fit(A, y, penalty)
    np.testing.assert_allclose(curve.coef, sol.coef, atol=1e-6)
    assert curve.converged and curve.objective == pytest.approx(sol.objective, abs=1e-6)
    np.testing.assert_allclose(curve.stderr, plq.summary(A, y, sol).stderr, rtol=1e-3)


def least_check_loss(y, tau, rate):
    """Over the two parameters that the decay is linear in."""
    A, eye = jacobian(T, 1, rate, 0)[:, ::2], np.eye(len(T))
    cost = np.r_[0, 0, np.repeat([tau, 1 - tau], len(T))]
    sides = [(None, None)] * 2 + [(0, None)] * 2 * len(T)
    return optimize.linprog(cost, A_eq=np.hstack([A, eye, -eye]), b_eq=y, bounds=sides).fun


def test_a_kinked_loss_reaches_its_minimum_at_a_vertex_or_between_two():
    interpolated = set()
    for seed in range(24):
        y = noisy(seed, scale=0.8)
        curve = plq.fit_curve(decay, T, y, START, plq.Quantile(0.3))
        r, rate = y - curve.predict(T), curve.params[1]
        nearby = [least_check_loss(y, 0.3, rate * k) for k in (0.999, 1, 1.001)]
        assert curve.converged and np.maximum(0.3 * r, -0.7 * r).sum() < min(nearby) + 1e-6
        interpolated.add(np.sum(abs(r) < 1e-6))
    assert interpolated == {2, 3}


def test_the_default_maximises_the_marginal_likelihood_of_the_points_that_it_keeps():
    y = noisy(freedom=5)
    y[[0, 17, 30]] += 4, -1e9, 3
    curve = plq.fit_curve(decay, T, y, START, varying={})
    assert np.flatnonzero(curve.set_aside).tolist() == [0, 17, 30]

    def likelihood(z):
        r = (y - on_host(T, *z[:3]))[~curve.set_aside]
        return -stats.t.logpdf(r, np.exp(z[3]), scale=np.exp(z[4])).sum()

    def criterion(z):
        information = (np.exp(z[3]) + 1) / (np.exp(z[3]) + 3) / np.exp(2 * z[4])
        return likelihood(z) + 1.5 * np.log(information) + ((z[3] - 1.9) / 1.3) ** 2 / 2

    best = optimize.minimize(criterion, [*TRUTH, 2, -2], tol=1e-9).x
    found = [*curve.coef, np.log(curve.penalty.nu), np.log(curve.penalty.scale)]
    np.testing.assert_allclose(found, best, atol=1e-5)
    assert curve.converged and curve.objective == pytest.approx(likelihood(best), abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_proportional_noise_is_followed_and_its_wide_end_is_kept(sign):
    t = np.linspace(0, 8, 150)
    truth, noise = sign * on_host(t, 50, 1, 0.1), np.random.default_rng(0).normal(size=150)
    y = truth * (1 + 0.05 * noise)
    y[120] *= 2
    curve = plq.fit_curve(decay, t, y, [40 * sign, 0.7, 0.2 * sign])
    assert "follows log(fitted value)" in str(curve)
    assert np.flatnonzero(curve.set_aside).tolist() == [120]
    told = optimize.curve_fit(on_host, np.delete(t, 120), np.delete(y, 120), curve.coef,
                              np.delete(abs(truth), 120))  # fmt: skip
    assert np.all(abs(curve.coef - told[0]) < 0.5 * curve.stderr)
    np.testing.assert_allclose(curve.stderr, np.sqrt(np.diag(told[1])), rtol=0.3)
    widths = np.ptp(curve.interval(t, kind="prediction"), axis=1)
    np.testing.assert_allclose(widths / abs(truth), 2 * 1.96 * 0.05, rtol=0.3)


def test_a_spread_over_four_decades_loses_neither_end():
    t = np.linspace(0, 12, 40)
    truth = on_host(t, 1000, 1, 0.1)
    ys = truth * (1 + 0.05 * np.random.default_rng(0).normal(size=(30, 40)))
    curves = [plq.fit_curve(decay, t, y, [800, 0.8, 0.2]) for y in ys]
    assert np.mean([curve.set_aside for curve in curves]) < 0.01
    # Least squares with the true weights has a mean squared error of 3/40 of the variance.
    assert np.mean([(c.predict(t) / truth - 1) ** 2 for c in curves]) < 1.5 * 3 / 40 * 0.05**2


@pytest.mark.long
def test_the_scale_can_have_a_design():
    t = np.linspace(0, 5, 200)
    y, Z = noisy(t=t, scale=0.02 * np.exp(0.6 * t)), np.column_stack([np.ones(200), t])
    curve = plq.fit_curve(decay, t, y, START, plq.Quadratic(), varying={"scale": Z})
    cost = lambda z: -stats.norm.logpdf(y, on_host(t, *z[:3]), np.exp(Z @ z[3:])).sum()
    best = optimize.minimize(cost, [*TRUTH, -4, 0.6], tol=1e-9)
    np.testing.assert_allclose(curve.coef, best.x[:3], atol=1e-5)
    assert curve.objective == pytest.approx(best.fun, abs=1e-6)
    limits = curve.interval(t[::199], kind="prediction", varying={"scale": Z[::199]})
    assert np.ptp(limits[1]) > 10 * np.ptp(limits[0]) > np.ptp(curve.interval([0.0]))


def test_bisquare_is_the_mm_estimator():
    y = noisy()
    y[5::4] += 3
    curve = plq.fit_curve(decay, T, y, START, plq.Bisquare())
    assert curve.converged and np.flatnonzero(curve.set_aside).tolist() == list(range(5, 40, 4))
    z = (y - on_host(T, *curve.coef)) / curve.penalty.scale
    slopes = z * np.maximum(1 - (z / 4.685061) ** 2, 0) ** 2
    np.testing.assert_allclose(slopes @ jacobian(T, *curve.coef), 0, atol=1e-6)
    assert 0.08 < curve.penalty.scale < 0.2


def test_small_counts_fall_back_and_their_zeros_do_not_collapse_the_scale():
    t = np.linspace(0, 8, 100)
    y = np.random.default_rng(0).poisson(on_host(t, 60, 1, 0.5))
    curve = plq.fit_curve(decay, t, y, [40, 0.7, 1])
    assert curve.converged and "fell back" in curve.message and curve.set_aside.sum() < 3
    assert np.all(abs(curve.coef - [60, 1, 0.5]) < 3 * curve.stderr)


@pytest.mark.parametrize("penalty", [None, plq.Quadratic(), plq.Quantile(0.3)], ids=repr)
def test_data_with_no_noise_are_fitted_exactly(penalty):
    y = noisy(scale=0)
    y[9] += 2 * (penalty is None)
    curve = plq.fit_curve(decay, T, y, START, penalty)
    assert curve.converged
    np.testing.assert_allclose(curve.coef, TRUTH, rtol=1e-9)


@pytest.mark.parametrize("points", [4, 5, 7])
def test_few_points_are_not_taken_for_an_exact_fit_with_outliers(points):
    t = np.linspace(0, 4, points)
    curves = [plq.fit_curve(decay, t, noisy(seed, t), START) for seed in range(10)]
    assert all(curve.converged and curve.penalty.scale > 1e-4 for curve in curves)
    assert np.mean([curve.set_aside for curve in curves]) < 0.05


def test_gaps_weights_and_shapes_equal_the_plain_list_of_points():
    t, y = np.stack([T, T]), np.stack([noisy(0), noisy(1)])
    y[0, 3], y[1, 8], counts = np.nan, 9, 1 + (T > 4)
    curve = plq.fit_curve(decay, t, y, START, weights=counts)
    copies = (counts * ~np.isnan(y)).ravel()
    plain = plq.fit_curve(decay, t.repeat(copies), y.repeat(copies), START)
    np.testing.assert_allclose(curve.coef, plain.coef, rtol=1e-7)
    np.testing.assert_allclose(curve.stderr, plain.stderr, rtol=1e-5)
    assert np.argwhere(curve.set_aside).tolist() == [[1, 8]] and "rest: [1, 8]." in curve.notes[0]
    assert curve.interval(t).shape == (2, 40, 2)


def test_a_step_to_where_the_model_is_nan_is_backed_out_of():
    f = lambda t, a, shift: a * jnp.sqrt(t + shift)
    y = 2 * np.sqrt(T + 0.01) + 0.01 * np.random.default_rng(0).normal(size=40)
    curve = plq.fit_curve(f, T, y, [1, 5], plq.Quadratic())
    coef = optimize.curve_fit(lambda t, a, s: a * np.sqrt(t + s), T, y, [2, 0.01], ftol=1e-14)[0]
    np.testing.assert_allclose(curve.coef, coef, rtol=1e-5)


def test_a_dose_of_zero_does_not_spoil_the_derivatives():
    hill = lambda dose, top, half, slope: top / (1 + (dose / half) ** slope)
    dose = np.r_[0, 0, np.geomspace(0.01, 100, 18)]
    y = hill(dose, 5, 1, 0.7) + 0.05 * np.random.default_rng(0).normal(size=20)
    curve = plq.fit_curve(hill, dose, y, [4, 2, 0.5], plq.Quadratic())
    coef = optimize.curve_fit(hill, dose, y, [5, 1, 0.7], ftol=1e-14, xtol=1e-14)[0]
    np.testing.assert_allclose(curve.coef, coef, rtol=1e-6)
    assert np.isfinite(curve.interval(dose)).all()
