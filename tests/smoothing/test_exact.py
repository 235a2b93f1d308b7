"""`smooth` against other libraries and closed forms."""

import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.interpolate import make_smoothing_spline

import plqjax as plq

from ..priors.problems import assert_optimal, differences

LOSSES = [plq.Quadratic(scale=1.0), plq.Huber(1.345, scale=1.0), plq.Quantile(0.2, scale=1.0)]


def whittaker(y, strength, order, x=None, **options):
    roughness = plq.Quadratic(scale=strength**-0.5)
    return plq.smooth(y, x, plq.Quadratic(scale=1.0), order=order, roughness=roughness, **options)


@pytest.mark.parametrize("kind", [plq.Quadratic, plq.L1])
@pytest.mark.parametrize(("loss", "order"), [*zip(LOSSES, (1, 3, 2), strict=True)], ids=repr)
def test_each_pairing_reaches_cvxpys_optimum(loss, order, kind):
    rng = np.random.default_rng(order)
    for _ in range(6):
        n, roughness = rng.integers(5, 250), kind(scale=10 ** rng.uniform(-2.5, 1.5))
        y = rng.normal(size=n).cumsum() + rng.standard_t(1.5, n)
        weights = rng.exponential(size=n) * ((rng.random(n) < 0.9) | (np.arange(n) < 4))
        gappy = np.where(weights > 0, y, np.nan)
        fit = plq.smooth(
            gappy, None, loss, order=order, roughness=roughness, weights=weights + (weights == 0)
        )
        assert_optimal(
            fit.fitted, np.eye(n), y, loss, [(differences(n, order), roughness)], weights
        )


@pytest.mark.parametrize("n", [203, 20_000])
def test_the_hodrick_prescott_filter(n):
    y = 1000 + np.random.default_rng(0).normal(size=n).cumsum()
    np.testing.assert_allclose(whittaker(y, 1600, 2).fitted, sm.tsa.filters.hpfilter(y)[1], 1e-10)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_local_level_model(gaps):
    y = sm.datasets.nile.load().data["volume"].to_numpy(float, copy=True)
    y[20 : 20 + 15 * gaps] = np.nan
    with warnings.catch_warnings(action="ignore"):
        model = sm.tsa.UnobservedComponents(y, "local level", use_exact_diffuse=True)
        theirs = model.fit(method="nm", maxiter=2000, xtol=1e-10, ftol=1e-14, disp=False)
    ours = plq.smooth(y, None, plq.Quadratic(), order=1, roughness=plq.Quadratic())
    variances = np.square([ours.penalty.scale, ours.roughness.scale])
    np.testing.assert_allclose(variances, theirs.params, rtol=1e-5)
    np.testing.assert_allclose(ours.fitted, theirs.smoothed_state[0], rtol=1e-6)
    np.testing.assert_allclose(ours.stderr**2, theirs.smoothed_state_cov[0, 0], rtol=1e-5)

    # Without the gaps' rows, the same numbers come from between and beyond the knots.
    x, seen = np.arange(103.0), np.flatnonzero(~np.isnan(y))
    uneven = plq.smooth(y[seen], x[seen], plq.Quadratic(), order=1, roughness=plq.Quadratic())
    np.testing.assert_allclose(uneven.interval(x), ours.interval(x), rtol=1e-6)
    forecast = theirs.get_forecast(3).conf_int()
    np.testing.assert_allclose(ours.interval(x[100:], kind="prediction"), forecast, rtol=0.02)


def test_on_uneven_x_it_nears_the_cubic_smoothing_spline():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 30, 240))
    y, grid = np.sin(x / 3) + rng.normal(0, 0.3, 240), np.linspace(x[0], x[-1], 77)
    ours, theirs = whittaker(y, 5.0, 2, x), make_smoothing_spline(x, y, lam=5.0)
    np.testing.assert_allclose(ours.predict(grid), theirs(grid), atol=5e-3)
    np.testing.assert_allclose(ours.predict(grid, 1), theirs.derivative()(grid), atol=2e-2)
    assert ours.predict(40.0) == pytest.approx(
        theirs(x[-1]) + (40 - x[-1]) * theirs(x[-1], 1), abs=0.03
    )


@pytest.mark.parametrize("strength", [1e20, 1e24, 1e30, 1e40, 1e100])
def test_a_very_stiff_third_order_is_the_parabola_or_says_that_it_is_not(strength):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 200, 200))
    y = 1e3 + np.sin(x / 30) + rng.normal(size=200)
    with warnings.catch_warnings(action="ignore", category=plq.ConvergenceWarning):
        fit = whittaker(y, strength, 3, x)
    assert fit.converged or (strength > 1e20 and "rounding" in fit.message)
    if fit.converged:
        np.testing.assert_allclose(fit.fitted, np.polynomial.Polynomial.fit(x, y, 2)(x), atol=2e-4)
        assert fit.edf == pytest.approx(3, abs=1e-3)


@pytest.mark.x64
@pytest.mark.strict
@pytest.mark.long
def test_derivatives_of_a_trend_filter_match_differences():
    rng = np.random.default_rng(0)
    x, y, probe = np.sort(rng.uniform(0, 40, 40)), *rng.normal(size=(2, 40))

    def value(t):
        options = {"order": 2, "roughness": plq.L1(scale=0.7 + t[1]), "tol": 1e-12}
        fit = plq.smooth(y + t[0] * probe, x + t[2] * x**2, plq.Quadratic(scale=1.0), **options)
        return fit.fitted @ probe + fit.predict(3.3)

    both, h = jax.jit(jax.value_and_grad(value)), 1e-5
    numeric = [(both(h * e)[0] - both(-h * e)[0]) / (2 * h) for e in np.eye(3)]
    np.testing.assert_allclose(both(np.zeros(3))[1], numeric, rtol=1e-4, atol=1e-5)
