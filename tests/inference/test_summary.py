"""`summary` and `bootstrap`, against statsmodels, R's quantreg and closed forms."""

import pickle
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import plqjax as plq

from .. import closed_forms

ENGEL = pd.read_csv(files("plqjax") / "data" / "engel.csv")
TABLE = pd.DataFrame({"intercept": 1.0, "income": ENGEL["income"]})
FOOD = ENGEL["foodexp"].to_numpy()
M = len(FOOD)
A = np.column_stack([np.ones(M), np.random.default_rng(0).normal(size=M)])
GROUPS = np.arange(M) // 5
QUICK = {"solver": plq.InteriorPoint()}  # compiles faster than the default


def summarise(A, y, penalty, **options):
    return plq.summary(A, y, plq.fit(A, y, penalty), **options)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"covariance": "model"}, {}),
        ({"covariance": "HC1"}, {"cov_type": "HC1"}),
        (
            {"covariance": "CR1", "clusters": [f"g{g}" for g in GROUPS]},
            {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
        ),
    ],
)
def test_least_squares_matches_statsmodels_with_x64_off(ours, theirs):
    reference = sm.OLS(FOOD, TABLE).fit(use_t=True, **theirs)
    with jax.enable_x64(False):
        found = summarise(TABLE, FOOD, plq.Quadratic(), **ours)
    np.testing.assert_allclose(found.cov, reference.cov_params(), rtol=1e-7)
    np.testing.assert_allclose(found.conf_int(0.9), reference.conf_int(0.1), rtol=1e-7)
    # statsmodels does not count the scale as a parameter.
    assert found.aic == pytest.approx(reference.aic + 2)
    assert found.bic == pytest.approx(reference.bic + np.log(M))
    assert found.names == ("intercept", "income") and found.shape_names == ("scale",)
    assert "income" in repr(pickle.loads(pickle.dumps(found)))
    assert len(found.notes) == 1 and "spread of the noise varies" in found.notes[0]


def test_prediction_interval_of_least_squares():
    found = summarise(TABLE, FOOD, plq.Quadratic(), covariance="model")
    new = pd.DataFrame({"intercept": 1.0, "income": [500.0, 9000.0]})
    reference = sm.OLS(FOOD, TABLE).fit().get_prediction(new)
    np.testing.assert_allclose(found.prediction_interval(new), reference.conf_int(obs=True))
    band = reference.conf_int() - reference.predicted_mean[:, None]
    np.testing.assert_allclose(found._band(new, 0.95), band)
    with pytest.raises(ValueError, match="columns"):
        found.prediction_interval(new[["income", "intercept"]])


@pytest.mark.parametrize(
    ("tau", "nid"),
    [(0.1, [29.39768, 0.04024017]), (0.5, [19.25066, 0.02827721]), (0.9, [22.39538, 0.02849072])],
)
def test_quantile_regression_matches_quantreg(tau, nid):
    found = summarise(TABLE, FOOD, plq.Quantile(tau), covariance="nid")
    np.testing.assert_allclose(found.stderr, nid, rtol=1e-5)


def test_quantile_model_errors_and_predictions_are_asymmetric_laplace():
    found = summarise(TABLE, FOOD, plq.Quantile(0.8), covariance="model")
    (scale,), X = found.shape, TABLE.to_numpy()
    noise, reach = (
        stats.laplace_asymmetric(2.0, scale=scale / 0.4),
        2 * scale * (2 / M / 0.16) ** 0.5,
    )
    height = (noise.cdf(reach) - noise.cdf(-reach)) / (2 * reach)
    expected = 0.16 / height**2 * np.linalg.inv(X.T @ X) * M / (M - 2)
    np.testing.assert_allclose(found.cov, expected, rtol=1e-3)
    assert found.shape_stderr[0] == pytest.approx(scale / np.sqrt(M - 2))
    limits = found.prediction_interval(X.mean(axis=0)[None], 0.9) - X.mean(axis=0) @ found.coef
    # The log scale has the variance 1/(M − 2), which is that of a normal one with half the freedom.
    ends = noise.ppf(stats.norm.cdf(stats.t(M / 2 - 1).ppf([0.05, 0.95]))) - noise.median()
    error = stats.t(M - 2).ppf(0.95) * np.sqrt(X.mean(axis=0) @ expected @ X.mean(axis=0))
    reach = np.hypot(ends * np.sqrt(M / (M - 2)), error) * [-1, 1]
    np.testing.assert_allclose(limits[0], noise.median() + reach, rtol=1e-3)


@pytest.mark.x64
def test_errors_allow_for_the_estimated_shape():
    y = closed_forms.sample_quantile_huber(np.random.default_rng(3), M, 0.35, 3.0)
    solution = plq.fit(A, y)
    assert solution.limit == plq.Limit.NONE
    found = plq.summary(A, y, solution, covariance="HC1")

    def rows(v):
        left, right = (1 - v[2]) * v[3], v[2] * v[3]
        value = closed_forms.huber((y - A @ v[:2]) / v[4], left, right)
        return value + closed_forms.huber_log_normalizer(left, right) + jnp.log(v[4])

    v = np.append(found.coef, found.shape)
    scores, hessian = jax.jit(lambda v: (jax.jacfwd(rows)(v), jax.hessian(rows)(v).sum(0)))(v)
    influence = scores @ np.linalg.inv(hessian)
    expected = np.sqrt(np.sum(influence**2, axis=0) * M / (M - 2))
    assert found.shape_names == ("tau", "kappa", "scale")
    np.testing.assert_allclose(np.append(found.stderr, found.shape_stderr), expected, rtol=1e-5)
    default = plq.summary(A, y, solution)
    np.testing.assert_allclose(np.append(default.stderr, default.shape_stderr), expected, rtol=0.03)
    low, high = found.shape_conf_int(0.9999).T
    assert np.all((low >= 0) & (low < found.shape) & (found.shape < high)) and high[0] < 1


@pytest.mark.parametrize(
    ("noise", "limit", "has_errors"),
    [
        (lambda rng: rng.uniform(-1, 1, M), "GAUSSIAN", True),
        (lambda rng: rng.standard_t(1.5, M), "LAPLACE", True),
        (lambda rng: rng.exponential(size=M) ** 2, "ONE_SIDED", False),
        (lambda rng: np.zeros(M), "EXACT_FIT", False),
    ],
)
def test_limits_withhold_what_is_not_valid(noise, limit, has_errors):
    y = A @ [1.0, 2.0] + noise(np.random.default_rng(1))
    solution = plq.fit(A, y)
    found = plq.summary(A, y, solution)
    assert solution.limit == plq.Limit[limit]
    assert np.isnan(found.shape_conf_int()).all() and "No standard errors" in repr(found)
    assert np.isfinite(found.stderr).all() == has_errors and "nan" not in repr(found)
    assert np.isnan(found.aic) == (limit == "EXACT_FIT")
    if limit == "GAUSSIAN":
        np.testing.assert_allclose(found.stderr, sm.OLS(y, A).fit(cov_type="HC2").bse, rtol=1e-4)
    if limit == "LAPLACE":
        tau, slope = solution.penalty.tau, found.stderr[1]
        asymptotic = np.sqrt(tau * (1 - tau) / M) / stats.t(1.5).pdf(stats.t(1.5).ppf(tau))
        assert slope == pytest.approx(asymptotic, rel=0.3)


@pytest.mark.long
def test_kinks_that_move_with_the_shape_agree_with_the_information():
    rng, m = np.random.default_rng(0), 4000
    # Flat on [-1, 1] with half of the mass, and exponential beyond.
    size = np.where(rng.random(m) < 0.5, rng.random(m), 1 + rng.exponential(size=m))
    X, y = rng.normal(size=(m, 1)), size * rng.choice([-1, 1], m)
    solution = plq.fit(X, y, plq.Vapnik(), solver=plq.InteriorPoint())
    model, robust = (plq.summary(X, y, solution, covariance=c) for c in ("model", "sandwich"))
    assert model.stderr[0] == pytest.approx(np.sqrt(2 / m), rel=0.06)
    np.testing.assert_allclose(robust.stderr, model.stderr, rtol=0.12)
    np.testing.assert_allclose(robust.shape_stderr, model.shape_stderr, rtol=0.3)


def test_weights_are_frequencies_and_must_be_passed():
    weights = np.random.default_rng(0).integers(0, 3, M)
    solution = plq.fit(TABLE, FOOD, plq.Quadratic(), weights=weights)
    repeated = sm.OLS(FOOD.repeat(weights), TABLE.to_numpy().repeat(weights, axis=0))
    found = plq.summary(TABLE, FOOD, solution, weights=weights)
    np.testing.assert_allclose(found.stderr, repeated.fit(cov_type="HC2").bse)
    found = plq.summary(TABLE, FOOD, solution, weights=weights, covariance="HC1")
    np.testing.assert_allclose(found.stderr, repeated.fit(cov_type="HC1").bse)
    with pytest.raises(ValueError, match="not the data of this fit"):
        plq.summary(TABLE, FOOD, solution)
    few = np.arange(M) < 3
    found = plq.summary(A, FOOD, plq.fit(A, FOOD, plq.Quadratic(), weights=few), weights=few)
    assert np.isnan(found.stderr).all() and "too few rows" in found.notes[0]


def test_a_lone_row_ties_and_extreme_levels_are_named():
    X = np.column_stack([np.ones(M), np.arange(M) == 7])
    found = summarise(X, FOOD, plq.Quadratic())
    assert list(np.isnan(found.stderr)) == [False, True] and "one row" in found.notes[0]
    assert "too few rows" in summarise(A, FOOD, plq.Quantile(0.005)).notes[0]
    assert "tied" in summarise(A, np.arange(M) % 3, plq.Quantile(0.5)).notes[0]


def test_a_lasso_has_no_standard_errors():
    penalty, solver = plq.Quadratic(scale=1.0), plq.InteriorPoint()
    found = plq.summary(A, FOOD, plq.fit(A, FOOD, penalty, regularizer=plq.L1(), solver=solver))
    assert np.isnan(found.stderr).all() and np.isnan(found.aic) and "lasso" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "robust"}, "`covariance`"),
        ({"clusters": GROUPS[1:]}, "one label for each"),
        ({"clusters": [None, *GROUPS[1:]]}, "missing label at row 0"),
        ({"clusters": GROUPS, "covariance": "model"}, "sandwich"),
        ({"clusters": GROUPS, "covariance": "HC1"}, "CR1"),
        ({"covariance": "CR1"}, "needs `clusters`"),
        ({"covariance": "nid"}, "quantile regression"),
        ({"varying": "scale"}, "`varying`"),
        ({"weights": np.ones(M), "weighting": "precision"}, "pass it to the fit too"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        summarise(A, FOOD, plq.Quadratic(), **options)


@pytest.mark.parametrize("kind", ["rows", "weights", "clusters"])
def test_bootstrap_of_a_mean(kind):
    y = 1e9 + np.repeat(A[:47, 1], 5)  # needs float64, and has 47 independent values
    options = {"rows": {}, "weights": {"weights": 4}, "clusters": {"clusters": GROUPS}}[kind]
    with jax.enable_x64(False):
        fits = plq.bootstrap(
            np.ones(M),
            y,
            plq.Quadratic(scale=1.0),
            key=jax.random.key(0),
            replicates=600,
            **QUICK,
            **options,
        )
    count = {"rows": M, "weights": 4 * M, "clusters": 47}[kind]
    assert fits.coef.shape == (600, 1) and fits.coef.dtype == np.float64
    assert fits.coef.std() == pytest.approx(y.std() / np.sqrt(count), rel=0.1)


def test_bootstrap_reports_lost_levels_and_bad_weights():
    run = lambda X, **options: plq.bootstrap(
        X, FOOD, plq.Quadratic(scale=1.0), key=jax.random.key(0), replicates=600, **QUICK, **options
    )
    with pytest.warns(plq.ConvergenceWarning, match="replicates failed"):
        fits = run(np.arange(M) == 7)
    assert np.mean(~fits.converged) == pytest.approx(np.exp(-1), abs=0.06)
    with pytest.raises(ValueError, match="Column 0 of `A` is zero"):
        run(np.zeros(M))
    with pytest.raises(ValueError, match="whole numbers"):
        run(np.ones(M), weights=0.5)
