"""Two ways of clustering, and Newey and West's errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.stats import sandwich_covariance as theirs

import plqjax as plq

SQUARES = plq.Quadratic()


def panel(seed, units=20, years=12):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(m := units * years), years)
    shared = lambda: rng.normal(size=units)[unit] + rng.normal(size=years)[year]
    x = shared() + rng.normal(size=m)
    return pd.DataFrame(
        {"unit": unit, "year": year, "x": x, "y": x + shared() + rng.normal(size=m)}
    )


def series(seed, m=200):
    x, noise = lfilter([1], [1, -0.6], np.random.default_rng(seed).normal(size=(2, m)))
    return pd.DataFrame({"x": x, "y": x + noise})


def test_two_ways_are_the_sum_less_the_intersection():
    data = pd.concat([panel(0), panel(1)[:100]], ignore_index=True)
    fit, m = smf.ols("y ~ x", data).fit(), len(data)
    plain = theirs.cov_cluster_2groups(fit, data.unit, data.year, use_correction=False)[0]
    for clusters in (["unit", "year"], data[["year", "unit"]], [data.unit, "year"]):
        found = plq.regress("y ~ x", data, SQUARES, clusters=clusters, covariance="CR1")
        assert_allclose(found.cov, plain * 12 / 11 * (m - 1) / (m - 2), 1e-8)
    assert "CR1 clustered (12 and 20 clusters)" in repr(found)
    named = plq.regress("y ~ x", data, SQUARES, clusters=["unit", "year"])
    assert "clustered (12 by year and 20 by unit)" in repr(named)


def test_a_negative_variance_is_withheld_and_the_default_has_none():
    data = panel(0, 10, 10).assign(y=lambda x: x.y / 100 + (-1.0) ** (x.unit + x.year))
    options = {"clusters": ["unit", "year"]}
    found = plq.regress("y ~ 1", data, SQUARES, covariance="CR1", **options)
    assert found.stderr.isna().all() and any("negative" in note for note in found.notes)
    one_way = plq.regress("y ~ 1", data, SQUARES, clusters="unit")
    assert_allclose(plq.regress("y ~ 1", data, SQUARES, **options).stderr, one_way.stderr)


@pytest.mark.parametrize("seed", range(5))
def test_two_ways_do_not_depend_on_the_units_of_a_column(seed):
    data = panel(seed).assign(y=np.random.default_rng(seed).normal(size=240))
    fit = lambda x: plq.regress("y ~ x", x, SQUARES, clusters=["unit", "year"])
    moved = data.assign(x=1e6 + 1e3 * data.x)
    back = np.array([[1, 1e6], [0, 1e3]])
    assert_allclose(back @ fit(moved).cov.to_numpy() @ back.T, fit(data).cov, 1e-5)


@pytest.mark.parametrize("lags", [0, 1, 5])
def test_newey_west_is_that_of_statsmodels(lags):
    data = series(0)
    expected = theirs.cov_hac_simple(smf.ols("y ~ x", data).fit(), lags)
    found = plq.regress("y ~ x", data, SQUARES, lags=lags, covariance="HC1")
    assert_allclose(found.cov, expected, 1e-8)
    shuffled = data.assign(day=pd.date_range("2020", periods=200)).sample(frac=1, random_state=0)
    found = plq.regress("y ~ x", shuffled, SQUARES, lags=lags, time="day", covariance="HC1")
    assert_allclose(found.cov, expected, 1e-8)


def test_scores_are_summed_within_a_period():
    data = panel(0)
    fit = smf.ols("y ~ x", data).fit()
    expected = theirs.cov_nw_groupsum(fit, 2, data.year.to_numpy(), use_correction="cluster")
    found = plq.regress("y ~ x", data, SQUARES, lags=2, time="year", covariance="CR1")
    assert_allclose(found.cov, expected, 1e-8)
    assert "Driscoll-Kraay (2 lags, 12 periods)" in repr(found)
    none, clustered = ({"lags": 0, "time": "year"}, {"clusters": "year"})
    assert_allclose(*(plq.regress("y ~ x", data, SQUARES, **x).table() for x in (none, clustered)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("draw", "options"), [(panel, {"clusters": ["unit", "year"]}), (series, {"lags": 8})]
)
def test_the_medians_intervals_hold(draw, options):
    fit = lambda seed: plq.regress("y ~ x", draw(seed), plq.Quantile(0.5), **options)
    found = pd.DataFrame([fit(seed).table().loc["x"] for seed in range(60)])
    assert np.mean((found.lower < 1) & (found.upper > 1)) > 0.86
    assert 0.75 < found["std. error"].mean() / found.estimate.std() < 1.35
    both = plq.regress("y ~ x", draw(0), quantiles=[0.25, 0.5], crossing=True, **options)
    assert_allclose(both.table().loc[0.5], fit(0).table(), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "year"}, "`lags` must say"),
        ({"lags": 1.5}, "`lags` must say"),
        ({"lags": 11, "time": "year"}, "too many for 12 periods"),
        ({"lags": 1, "time": ["a", "b"] * 120}, "text"),
        ({"lags": 1, "clusters": "unit"}, "not both"),
        ({"lags": 1, "covariance": "model"}, "independent rows"),
        ({"clusters": ["unit", "year", "x"]}, "one or two ways"),
        ({"clusters": ["unit", "firm"]}, "the column 'firm'"),
        ({"clusters": "unit + year"}, "give a list"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        plq.regress("y ~ x", panel(0), SQUARES, **options)
