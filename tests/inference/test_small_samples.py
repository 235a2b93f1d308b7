"""`summary` where the classical formulas fail: panels, sampling weights, few rows and clusters."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import plqjax as plq

M = 200
RNG = np.random.default_rng(0)
A = np.column_stack([np.ones(M), RNG.normal(size=M)])
Y = A @ [1.0, 2.0] + RNG.normal(size=M)
SURVEY = RNG.lognormal(size=M)


def summarise(A, y, penalty, weights=None, **options):
    weights = np.ones(len(y)) if weights is None else weights  # one compiled fit for each shape
    return plq.summary(A, y, plq.fit(A, y, penalty, weights=weights), weights=weights, **options)


def panel(periods, seed):
    """One column and a dummy for each unit, with every true coefficient 0 at the median."""
    rng, units = np.random.default_rng(seed), M // periods
    dummies = np.repeat(np.eye(units), periods, axis=0)
    return np.column_stack([rng.normal(size=M), dummies]), rng.normal(size=M)


def held(found):
    low, high = found.conf_int().T
    return (low <= 0) & (high >= 0)


def test_median_regression_on_a_panel_discounts_the_fitted_rows():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=700), np.repeat(np.eye(100), 7, axis=0)])
    found = [summarise(X, rng.normal(size=700), plq.Quantile(0.5)) for _ in range(8)]
    # In a unit, the slope's score has variance 1.5, and its curvature is the sum of the top three
    # of seven normal order statistics, 2.462. A median of seven has a standard deviation of 0.459.
    stderr = np.mean([table.stderr for table in found], axis=0)
    assert stderr[0] == pytest.approx(np.sqrt(1.5 / 100) / 2.462, rel=0.15)
    assert stderr[1:].mean() == pytest.approx(0.459, rel=0.15)


@pytest.mark.parametrize(("tau", "dummies"), [(0.05, False), (0.5, True), (0.95, False)])
def test_slope_of_a_short_panel_at_any_level(tau, dummies):
    found = [summarise(*panel(5, seed), plq.Quantile(tau)) for seed in range(16)]
    # From the expected normal order statistics of five, 1.163 and 0.495, as above.
    variance = 1 / (1.163 + 0.495) ** 2 if dummies else 0.8 / 1.163**2
    assert np.mean([t.stderr[0] for t in found]) == pytest.approx(np.sqrt(variance / 40), rel=0.2)
    if dummies:
        assert 0.92 <= np.mean([held(table)[1:] for table in found]) <= 0.98
    else:
        assert np.isnan(found[0].stderr[1:]).all() and "extreme value" in found[0].notes[0]


def test_default_fit_of_a_panel_keeps_its_slope():
    X, y = panel(5, 0)
    solution = plq.fit(X, y)
    found = plq.summary(X, y, solution)
    assert solution.limit == plq.Limit.ONE_SIDED and np.isnan(found.stderr[1:]).all()
    # It is the same fit as any quantile regression whose level is under one row in five.
    level = 0.01 if solution.penalty.tau < 0.5 else 0.99
    assert found.stderr[0] == pytest.approx(summarise(X, y, plq.Quantile(level)).stderr[0], rel=0.2)
    assert any("one-sided" in note and "StudentT()" in note for note in found.notes)


def test_least_squares_on_a_panel_is_hc2():
    X, y = panel(5, 0)
    found = summarise(X, y, plq.Quadratic())
    np.testing.assert_allclose(found.cov, sm.OLS(y, X).fit(cov_type="HC2").cov_params(), atol=1e-9)
    critical = np.diff(found.conf_int())[1:, 0] / (2 * found.stderr[1:])
    assert np.median(critical) == pytest.approx(stats.t(4).ppf(0.975), rel=0.02)
    clustered = summarise(X, y, plq.Quadratic(), clusters=np.arange(M) // 5)
    assert np.isnan(clustered.stderr[1:]).all() and "one cluster" in clustered.notes[0]
    assert clustered.stderr[0] == pytest.approx(found.stderr[0], rel=0.3)


def test_few_clusters_give_the_exact_interval_of_their_means():
    groups = np.arange(M) // 25
    X = np.column_stack([np.ones(M), groups < 2])
    found, means = summarise(X, Y, plq.Quadratic(), clusters=groups), Y.reshape(8, 25).mean(axis=1)
    np.testing.assert_allclose(
        found.conf_int()[0], stats.ttest_1samp(means[2:], 0).confidence_interval(), rtol=1e-3
    )
    welch = np.sqrt(means[:2].var(ddof=1) / 2 + means[2:].var(ddof=1) / 6)
    assert found.stderr[1] == pytest.approx(welch)
    # Welch's degrees of freedom, at equal variances.
    freedom = (1 / 2 + 1 / 6) ** 2 / (1 / 2**2 + 1 / 6**2 / 5)
    assert np.diff(found.conf_int()[1]) == pytest.approx(2 * welch * stats.t(freedom).ppf(0.975))


def test_uneven_clusters_against_explicit_matrices():
    groups = np.repeat(np.arange(8), [1, 2, 2, 3, 5, 7, 80, 100])
    X = np.column_stack([A, A[:, 1] ** 2, groups])
    estimator = np.linalg.pinv(X)
    annihilator = np.eye(M) - X @ estimator
    same = groups[:, None] == groups
    adjusted = linalg.fractional_matrix_power(annihilator * same, -0.5) @ annihilator @ Y
    expected = estimator @ (np.outer(adjusted, adjusted) * same) @ estimator.T
    np.testing.assert_allclose(summarise(X, Y, plq.Quadratic(), clusters=groups).cov, expected)


def test_fifty_rows_cover():
    rng, live, hits = np.random.default_rng(0), np.arange(M) < 50, []
    for _ in range(100):
        X = np.column_stack([np.ones(M), rng.normal(size=M)])
        y = rng.normal(size=M) - stats.norm.ppf(0.25)
        hits.append(held(summarise(X, y, plq.Quantile(0.25), 1.0 * live)))
    assert 0.92 <= np.mean(hits) <= 0.98


@pytest.mark.parametrize("recipe", [{"weighting": "sampling"}, {"clusters": np.arange(M)}])
def test_sampling_weights_of_a_median(recipe):
    rng, found = np.random.default_rng(0), []
    for total in np.geomspace(1, 1e7, 20):
        weights = rng.uniform(0.5, 2, M)
        weights *= total / weights.sum()
        found.append(summarise(A, rng.normal(size=M), plq.Quantile(0.5), weights, **recipe).stderr)
    # Weights uniform on [0.5, 2] have a design effect of 1.12.
    expected = np.sqrt(np.pi / 2 * 1.12 * np.diag(np.linalg.inv(A.T @ A)))
    np.testing.assert_allclose(np.mean(found, axis=0), expected, rtol=0.12)


@pytest.mark.parametrize("penalty", [plq.Quadratic(), plq.Quantile(0.3)], ids=repr)
@pytest.mark.parametrize("options", [{}, {"covariance": "model"}, {"clusters": np.arange(M) // 10}])
def test_nothing_depends_on_the_units_of_sampling_weights(penalty, options):
    small, large = (
        summarise(A, Y, penalty, SURVEY * unit, weighting="sampling", **options)
        for unit in (1 / SURVEY.sum(), 5e4)
    )
    figures = lambda t: np.concatenate(
        [t.conf_int(), t.shape_conf_int(), t.prediction_interval(A[:3]), [[t.aic, t.bic]]]
    )
    assert np.isfinite(figures(small)).all() and small.notes == large.notes
    np.testing.assert_allclose(figures(small), figures(large), rtol=1e-5)


def test_weighted_least_squares_against_explicit_matrices():
    found = summarise(A, Y, plq.Quadratic(), SURVEY, weighting="sampling")
    estimator = np.linalg.solve(A.T * SURVEY @ A, A.T * SURVEY)
    annihilator = np.eye(M) - A @ estimator
    variances = (annihilator @ Y) ** 2 / np.sum(annihilator**2, axis=1)
    np.testing.assert_allclose(found.cov, estimator * variances @ estimator.T, rtol=1e-6)
    mild = 1e4 * (1 + SURVEY.clip(0, 1))
    found = summarise(A, Y, plq.Quadratic(), mild, weighting="sampling", covariance="HC1")
    np.testing.assert_allclose(found.stderr, sm.WLS(Y, A, mild).fit(cov_type="HC1").bse, rtol=1e-6)


def test_residuals_that_are_all_zero_have_no_errors():
    found = summarise(A, np.zeros(M), plq.Quadratic(scale=1.0), clusters=np.arange(M) % 7)
    assert np.isnan(found.stderr).all() and "flat at every residual" in found.notes[0]


def test_fractional_frequencies_and_unknown_weightings_are_named():
    assert 'weighting="sampling"' in summarise(A, Y, plq.Quadratic(), SURVEY).notes[-1]
    with pytest.raises(ValueError, match="`weighting`"):
        summarise(A, Y, plq.Quadratic(), weighting="survey")


def test_an_alpha_given_as_a_level_warns():
    found = summarise(A, Y, plq.Quadratic(), covariance="HC1")
    for interval in (found.shape_conf_int, lambda level: found.prediction_interval(A, level)):
        with pytest.warns(UserWarning, match="pass 0.95"):
            interval(0.05)
    with pytest.warns(UserWarning, match="5% interval") as caught:
        limits = found.conf_int(0.05)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(limits, sm.OLS(Y, A).fit(cov_type="HC1", use_t=True).conf_int(0.95))


def test_a_shape_that_rests_on_one_row_names_it():
    X, y = panel(5, 0)
    X[:, 1:] = np.column_stack([np.ones(M), np.random.default_rng(0).normal(size=(M, 39))])
    y[17] = 9999.0
    found = plq.summary(X, y, plq.fit(X, y))
    note = next(note for note in found.notes if "single row" in note)
    assert "row 17," in note and "StudentT()" in note and np.isnan(found.stderr[1])
    y = np.where(np.arange(M) == 17, 9999.0, Y)
    assert not summarise(A, y, plq.Quantile(0.5)).notes
