"""`summary` under a trace, on rows of unequal scales, and in its coverage of skewed noise."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import plqjax as plq
from plqjax.inference.student import critical
from plqjax.problem.spread import Follows, Spread, Transform

M = 60
RNG = np.random.default_rng(0)
A = np.column_stack([np.ones(M), RNG.lognormal(size=M), RNG.normal(size=M)])
Y = A @ [1.0, 2.0, 0.0] + A[:, 1] * RNG.normal(size=M)


@pytest.mark.long
def test_a_batch_under_jit_has_the_numbers_and_notes_of_ordinary_calls():
    X, groups = A.astype("float32"), np.arange(M) // 4
    ys = np.stack([RNG.exponential(size=M), RNG.poisson(1, M), Y]).astype("float32")
    fits = [plq.fit_robust(X, y) for y in (*ys[:2], ys[0])]

    def figures(y, sol):
        table = plq.summary(X, y, sol, clusters=groups)
        limits = table.conf_int(), table.prediction_interval(X[:2]), table.shape_conf_int()[-1]
        return table, (*limits, table.stderr, table.aic, table.bic)

    batch, found = jax.jit(jax.vmap(figures))(ys, jax.tree.map(lambda *x: np.stack(x), *fits))
    for k, names in enumerate([("nu", "tau", "scale"), ("scale",)]):
        table, expected = figures(ys[k], fits[k])
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours[k], theirs, rtol=2e-3, atol=1e-4, equal_nan=False)
        one = pickle.loads(pickle.dumps(jax.tree.map(lambda x, k=k: x[k], batch)))
        assert one.shape_names == table.shape_names == names and set(one.notes) <= set(table.notes)
    assert "Huber(kappa=1.345" in repr(one) and "ties" in repr(one)
    assert all(np.isnan(x[2]).all() for x in found)
    assert "In 1 of 3 fits: No standard errors: these are not the data" in " ".join(batch.notes)
    np.testing.assert_allclose(batch.conf_int(), found[0], rtol=1e-3, atol=1e-5)


@pytest.mark.x64
def test_traced_quantiles_of_t():
    freedom = np.array([1, 1.7, 4, 30, 99, 101, 1e6])
    for level in (0.5, 0.999):
        found = jax.jit(critical, static_argnums=0)(level, freedom)
        np.testing.assert_allclose(found, stats.t(freedom).ppf((1 + level) / 2), rtol=1e-8)


def test_precision_weights_give_weighted_least_squares():
    weights = np.where(np.arange(M) < 5, 0, A[:, 1] ** -2)
    sol = plq.fit(A, Y, plq.Quadratic(), weights=weights, weighting="precision")
    found = plq.summary(A, Y, sol, weights=weights, weighting="precision", covariance="model")
    reference = sm.WLS(Y[5:], A[5:], weights[5:]).fit()
    np.testing.assert_allclose(found.conf_int(), reference.conf_int())
    new = reference.get_prediction(A[:3], weights=1.0).conf_int(obs=True)
    np.testing.assert_allclose(found.prediction_interval(A[:3]), new)
    assert found.bic == pytest.approx(reference.bic + np.log(M - 5)) and not found.notes
    with pytest.raises(ValueError, match='pass weighting="precision" here too'):
        plq.summary(A, Y, sol, weights=weights)


def test_a_chosen_spread_divides_the_rows_and_widens_predictions():
    x, doubt = A[:, 1], 0.02
    sol = plq.fit(A / x[:, None], Y / x, plq.Quadratic())
    spread = Spread(
        np.int32(Follows.COLUMN), np.int32(Transform.LOG), np.eye(3)[1],
        np.array([[x.min()], [x.max()]]), np.zeros(3), np.eye(5)[1], np.diag([doubt, 0, 0, 0, 0]),
    )  # fmt: skip
    sol = dataclasses.replace(sol, _spread=spread, objective=sol.objective + np.log(x).sum())
    found = plq.summary(A, Y, sol, varying="auto", covariance="model")
    reference = sm.WLS(Y, A, x**-2).fit()
    np.testing.assert_allclose(found.cov, reference.cov_params())
    assert found.aic == pytest.approx(reference.aic + 4)
    t = stats.t(1 / (1 / (M - 3) + 2 * doubt)).ppf(0.975)
    band = np.diff(reference.get_prediction(A, weights=1.0).conf_int())[:, 0]
    expected = np.hypot(2 * t * x * np.sqrt(reference.scale), band)
    np.testing.assert_allclose(np.diff(found.prediction_interval(A))[:, 0], expected)


@pytest.mark.long
@pytest.mark.parametrize("rows", [15, 200])
def test_the_default_covers_slopes_and_new_rows_under_skewed_noise(rows):
    rng, slopes, new = np.random.default_rng(0), [], []
    for _ in range(60):
        X = np.column_stack([np.ones(rows + 100), rng.normal(size=(rows + 100, 2))])
        y = rng.exponential(size=rows + 100)
        table = plq.summary(X[:rows], y[:rows], plq.fit_robust(X[:rows], y[:rows]))
        slopes.append(np.prod(table.conf_int()[1:], axis=1) < 0)
        new.append(np.prod(table.prediction_interval(X[rows:]) - y[rows:, None], axis=1) < 0)
    assert np.mean(slopes) >= 0.9 and 0.9 <= np.mean(new) <= 0.98


def test_a_median_allows_for_groups_of_unequal_spread():
    rng, groups = np.random.default_rng(0), np.repeat(np.eye(2), 100, axis=0)
    scale, found = groups @ [1.0, 4.0], []
    for y in scale * rng.normal(size=(30, 200)):
        found.append(plq.summary(groups, y, plq.fit(groups, y, plq.Quantile(0.5))).stderr)
    np.testing.assert_allclose(np.mean(found, 0), np.sqrt(np.pi / 200) * np.array([1, 4]), rtol=0.2)
    with pytest.raises(ValueError, match="has a kink"):
        plq.summary(groups, y, plq.fit(groups, y, plq.Quantile(0.5)), covariance="HC1")


@pytest.mark.parametrize("penalty", [plq.Quadratic(), plq.Huber(1.345)])
def test_a_level_whose_responses_are_all_equal_gets_no_interval_of_length_zero(penalty):
    levels = np.eye(3)[np.arange(M) % 3]
    counts = np.random.default_rng(1).poisson(levels @ [0, 3, 5])
    table = plq.summary(levels, counts, plq.fit(levels, counts, penalty))
    assert np.isnan(table.stderr[0]) and np.all(table.stderr[1:3] > 0.1)
    assert "all fitted exactly" in " ".join(table.notes)
