"""What `smooth` makes of a series when it is told nothing."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline

import plqjax as plq

T = np.linspace(0, 1, 200)
WAVE = 4 * np.sin(7 * T)


def noisy(signal, seed=0, outliers=0.0):
    rng = np.random.default_rng(seed)
    return signal + rng.normal(size=len(signal)) * np.where(
        rng.random(len(signal)) < outliers, 20, 1
    )


@pytest.mark.long
@pytest.mark.parametrize(("outliers", "most"), [(0.0, 1.4), (0.1, 0.15)])
def test_it_nears_a_spline_on_clean_data_and_covers_with_outliers_too(outliers, most):
    errors, held = [], []
    for seed in range(20):
        fit = plq.smooth(y := noisy(WAVE, seed, outliers), T)
        errors.append(
            [np.mean((f - WAVE) ** 2) for f in (fit.fitted, make_smoothing_spline(T, y)(T))]
        )
        bands = zip((WAVE, noisy(WAVE, 99 + seed)), ("confidence", "prediction"), strict=True)
        held.append([np.mean(np.prod(fit.interval(T, kind=k).T - x, axis=0) < 0) for x, k in bands])
        assert (
            fit.set_aside[abs(y - WAVE) > 8].mean() > 0.7 if outliers else fit.set_aside.sum() < 3
        )
    assert np.divide(*np.mean(errors, axis=0)) < most
    assert np.all(np.mean(held, axis=0) > 0.92) and np.all(np.mean(held, axis=0) < 0.99)


def test_it_keeps_jumps_and_corners():
    steps, corner = 10.0 * ((T > 0.3) & (T < 0.7)), 60 * abs(T - 0.4)
    fits = [plq.smooth(noisy(signal)) for signal in (steps, corner)]
    assert [int(fit.order) for fit in fits] == [1, 2]
    for fit, signal in zip(fits, (steps, corner), strict=True):
        beside = np.flatnonzero(abs(np.diff(signal, 2)) > 1e-9) + 1
        assert abs(fit.fitted - signal)[beside].max() < 1 and np.std(fit.fitted - signal) < 0.35


def test_units_and_the_order_of_the_points_do_not_matter():
    rng = np.random.default_rng(0)
    x = np.round(rng.uniform(0, 1, 200), 2)
    y, shuffle = noisy(4 * np.sin(7 * x), outliers=0.05), rng.permutation(200)
    y[7] = np.nan
    fit, given = plq.smooth(y, x), (y.copy(), x.copy())
    other = plq.smooth(1e9 - 1e4 * y[shuffle], 1.7e9 + 3600 * x[shuffle])
    np.testing.assert_allclose((1e9 - other.fitted) / 1e4, fit.fitted[shuffle], atol=1e-3)
    np.testing.assert_allclose(other.stderr / 1e4, fit.stderr[shuffle], rtol=1e-3)
    np.testing.assert_array_equal(other.set_aside, fit.set_aside[shuffle])
    np.testing.assert_allclose(fit.predict(x), fit.fitted, atol=1e-9)
    np.testing.assert_array_equal((y, x), given)


def test_a_weight_counts_a_point_so_many_times():
    y, counts = noisy(WAVE)[::4], 1 + np.arange(50) % 3
    options = {"order": 2, "roughness": plq.Quadratic()}
    weighted = plq.smooth(y, T[::4], plq.Quadratic(), weights=counts, **options)
    repeated = plq.smooth(y.repeat(counts), T[::4].repeat(counts), plq.Quadratic(), **options)
    np.testing.assert_allclose(weighted.interval(T), repeated.interval(T), atol=1e-6)
    shares, plain = plq.smooth(y, T[::4], weights=np.full(50, 0.02)), plq.smooth(y, T[::4])
    np.testing.assert_allclose(shares.interval(T), plain.interval(T), atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_baseline_stays_under_wide_peaks(sign):
    t = np.linspace(0, 1, 250)
    baseline = 2 + 2 * t + np.sin(4 * t)
    peaks = 8 * np.exp(-(((t[:, None] - [0.2, 0.45, 0.52, 0.8]) / 0.015) ** 2) / 2).sum(axis=1)
    y = baseline + peaks + 0.1 * noisy(0 * t)
    fitted = sign * plq.smooth(sign * y, penalty=plq.Quantile(0.5 - 0.45 * sign)).fitted
    assert abs(fitted - (baseline - 0.16)).max() < 0.5 and 0.01 < np.mean(y < fitted) < 0.08


@pytest.mark.parametrize(
    "y",
    [np.full(30, 7.5), np.zeros(30), np.arange(30.0), np.r_[np.ones(29), 1e12], [1.0, 3, 2, 5]],
    ids=["constant", "zero", "line", "spike", "four"],
)
def test_a_degenerate_series_has_a_sound_result(y):
    fit = plq.smooth(y)
    assert fit.converged and np.isfinite(fit.interval([0.5])).all()
    np.testing.assert_allclose(fit.fitted[:29], np.asarray(y)[:29], atol=3 if len(y) == 4 else 1e-3)


def test_setting_sharp_peaks_aside_does_not_make_the_noise_vanish():
    peaks = 40 * (1 + abs(np.arange(250)[:, None] - np.arange(12.3, 250, 43)) / 3) ** -4.0
    for seed in range(4):
        fit = plq.smooth(noisy(peaks.sum(axis=1), seed), order=1)
        assert fit.penalty.scale > 0.5 and fit.edf < 125


def test_counts_do_not_collapse_onto_zero():
    rate = 0.3 + 3 * np.exp(-((T - 0.5) ** 2) * 50)
    fit = plq.smooth(np.random.default_rng(0).poisson(rate))
    assert isinstance(fit.penalty, plq.Huber) and "ties" in fit.message
    assert np.mean(abs(fit.fitted - rate)) < 0.3


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"y": [1.0, 2, 4]}, "at least 4 points"),
        ({"y": np.full(9, np.nan)}, "has 0 that are not gaps"),
        ({"y": [1, 2, np.inf, 3, 4]}, "inf at row 2"),
        ({"y": np.ones((9, 2))}, "one series"),
        ({"x": T[1:]}, "each of the 200 points"),
        ({"x": np.where(T > 0.5, np.nan, T)}, "`x` has a missing"),
        ({"x": 0 * T}, "2 or more distinct"),
        ({"weights": -T}, "not negative"),
        ({"order": 0}, "`order` must be"),
        ({"roughness": 1600}, "must be a penalty"),
        ({"y": pd.Series([1.0, 2, 3, 5], list("abcd"))}, "index of `y` serves as `x`"),
    ],
)
def test_bad_input_is_named(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        plq.smooth(**{"y": noisy(WAVE)} | arguments)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("1990", periods=200, freq="QS"),
        pd.date_range("1990", periods=200, freq="ME"),
        pd.date_range("1990", periods=200, freq="MS", tz="Europe/Paris"),
        pd.date_range("1990", periods=200, freq="7D").date,
        pd.date_range("2020-03-28", periods=200, freq="h", tz="Europe/Paris"),
        pd.period_range("1990", periods=200, freq="Q"),
        pd.to_timedelta(np.arange(200) * 5, "min"),
    ],
    ids=["quarters", "month ends", "local months", "dates", "hours", "periods", "durations"],
)
def test_regular_dates_have_unit_spacing(index):
    y, options = noisy(WAVE), {"order": 2, "roughness": plq.Quadratic(scale=1 / 40)}
    plain = plq.smooth(y, None, plq.Quadratic(scale=1), **options)
    dated = plq.smooth(pd.Series(y, index)[:-2], None, plq.Quadratic(scale=1), **options)
    short = plq.smooth(y[:-2], None, plq.Quadratic(scale=1), **options)
    dated = pickle.loads(pickle.dumps(dated))
    np.testing.assert_allclose(dated.interval(index), short.interval(np.arange(200)), atol=1e-6)
    assert dated.predict(index[5]) == pytest.approx(plain.fitted[5], abs=1e-6)
    assert len(dated.plot().lines) == 2
    with pytest.raises(ValueError, match="must hold"):
        dated.predict([0.5])


def test_a_band_warns_if_the_given_scale_is_too_small():
    fit = plq.smooth(
        30 * noisy(WAVE),
        None,
        plq.Quadratic(scale=1),
        order=2,
        roughness=plq.Quadratic(scale=1 / 40),
    )
    with pytest.warns(UserWarning, match="too narrow"):
        fit.interval([3.0])


def test_a_band_warns_if_the_skewness_was_estimated():
    y = WAVE + np.random.default_rng(0).exponential(size=200)
    fit = plq.smooth(y, T, plq.SkewT(), order=2, roughness=plq.Quadratic())
    assert fit.penalty.tau < 0.3
    with pytest.warns(UserWarning, match="biased towards the long side"):
        fit.interval(T)
    with warnings.catch_warnings(action="error"):
        lower, upper = fit.interval(T, kind="prediction").T
    assert np.mean((lower < y) & (y < upper)) > 0.92


@pytest.mark.long
def test_rounding_in_x_does_not_decide_the_order_at_a_jump():
    """The point beside the jump is held out once, and either level would do for it."""
    for seed in range(12):
        y, jitter = noisy(8.0 * (T > 0.3), seed), 1e-7 * noisy(0 * T, 99 + seed)
        fits = [plq.smooth(y, x) for x in (T, T + jitter, T - jitter)]
        assert [fit.order for fit in fits] == [1, 1, 1]


@pytest.mark.long
def test_a_batch_under_jit_in_float32_is_the_ordinary_fits(capsys):
    ys = np.stack([noisy(WAVE, 1, 0.1), np.full(200, np.nan), noisy(8.0 * (T > 0.3))])

    @jax.jit
    def study(ys, x):
        fits = jax.vmap(lambda y: plq.smooth(y, x, progress=True))(ys)
        return fits, fits.stderr

    fits, stderr = study(ys, T)
    assert list(fits.status) == [0, plq.Status.INVALID_INPUT, 0] and np.isnan(stderr[1]).all()
    for k in (0, 2):
        one = plq.smooth(ys[k], T)
        assert np.all(abs(fits.fitted[k] - one.fitted) < 0.5 * one.stderr)
        np.testing.assert_allclose(stderr[k], one.stderr, rtol=0.2)
        np.testing.assert_allclose(fits.predict(T[:3])[k], fits[k].fitted[:3], atol=1e-4)
    assert "2 of 3" in repr(fits) and "degrees of freedom" in repr(fits[0])
    jax.effects_barrier()
    assert "smooth" in capsys.readouterr().err
