"""The scikit-learn estimators."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, QuantileRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import plqjax as plq
from plqjax.sklearn import PLQRegressor, PLQRegressorCV, RobustPCA

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 3))
Y = 100 + X @ [1.0, -2.0, 0.0] + rng.standard_t(3, 200)
QUICK = PLQRegressor(plq.Quadratic(scale=1.0), solver=plq.InteriorPoint())


def test_default_regressor_gives_calibrated_quantiles_and_pickles():
    table = pd.DataFrame(X, columns=["a", "b", "c"])
    model = pickle.loads(pickle.dumps(PLQRegressor().fit(table, Y)))
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    np.testing.assert_allclose(model.coef_, [1, -2, 0], atol=0.25)
    below = Y[:, None] < model.predict_quantile(table, [0.1, 0.5, 0.9])
    np.testing.assert_allclose(below.mean(axis=0), [0.1, 0.5, 0.9], atol=0.04)
    with pytest.raises(ValueError, match="`q`"):
        model.predict_quantile(table, 90)


@pytest.mark.parametrize("x64", [False, True])
def test_dependent_columns_and_weights_match_least_squares(x64):
    wide, weights = np.column_stack([X, X[:, 0] - X[:, 1], np.full(200, 0.1)]), np.arange(200) % 3
    with jax.enable_x64(x64):
        model = PLQRegressor(plq.Quadratic()).fit(wide, 1e7 + Y, weights)
        upper = model.predict_quantile(wide, 0.9)
    line = LinearRegression().fit(X, 1e7 + Y, weights).predict(X)
    spread = np.sqrt(np.average((1e7 + Y - line) ** 2, weights=weights))
    np.testing.assert_allclose(upper, line + stats.norm.ppf(0.9) * spread, rtol=0, atol=1e-6)


@pytest.mark.parametrize("rows", [200, 3])
def test_dependent_columns_share_their_effect_as_in_least_squares(rows):
    wide = np.column_stack([X[:, 0], 10 * X[:, 0], 1e3 * X[:, 1], X[:, 0] + X[:, 1], X[:, 2]])[
        :rows
    ]
    ours, theirs = clone(QUICK).fit(wide, Y[:rows]), LinearRegression().fit(wide, Y[:rows])
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6)


def test_a_search_reaches_inside_the_penalty():
    penalty, kappas = plq.Huber(scale=1.0), [0.01, 1.0, 100.0]
    model = PLQRegressor(penalty, solver=plq.InteriorPoint())
    inside = GridSearchCV(model, {"penalty__kappa": kappas}, cv=3).fit(X, Y)
    whole = GridSearchCV(model, {"penalty": [plq.Huber(k, scale=1.0) for k in kappas]}, cv=3)
    scores = [found.cv_results_["mean_test_score"] for found in (inside, whole.fit(X, Y))]
    np.testing.assert_array_equal(*scores)
    assert len(set(scores[0])) == 3 and penalty.kappa is None

    model = PLQRegressor(regularizer=plq.Quadratic() + 2 * plq.L1(), solver=plq.PALM())
    changes = {"penalty__tau": 0.3, "regularizer__right__strength": 5, "solver__tol": 1e-4}
    assert changes.items() <= clone(model.set_params(**changes)).get_params().items()
    assert RobustPCA().set_params(penalty__kappa=2).penalty.kappa == 2
    for bad, words in [({"penalty__nu": 1}, "no parameter"), ({"penalty__tau": 2}, "must lie in")]:
        with pytest.raises(ValueError, match=words):
            model.set_params(**bad)


def test_lasso_quantile_regression_leaves_the_intercept_alone():
    ours = PLQRegressor(plq.Quantile(0.8, scale=1.0), regularizer=plq.L1(), alpha=10.0).fit(X, Y)
    theirs = QuantileRegressor(quantile=0.8, alpha=10 / len(Y)).fit(X, Y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)
    assert ours.coef_[2] == 0


def test_grid_search_in_a_pipeline_matches_ridge():
    def search(model):
        grid = {f"{type(model).__name__.lower()}__alpha": [0.1, 10.0, 1000.0]}
        return GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=3).fit(X, Y)

    ours = search(clone(QUICK).set_params(regularizer=plq.Quadratic()))
    scores = [found.cv_results_["mean_test_score"] for found in (ours, search(Ridge()))]
    np.testing.assert_allclose(*scores, rtol=1e-6)


GROUPS = np.random.default_rng(1).integers(6, size=200)


class ByWeight(GroupKFold):
    __metadata_request__split = {"sample_weight": True}

    def split(self, X, y=None, groups=None, sample_weight=None):
        return super().split(X, y, groups * sample_weight.astype(int))


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_metadata_reach_the_splitter_with_routing_on_or_off():
    model = lambda cv: PLQRegressorCV(plq.Quadratic(scale=1.0), alphas=[1.0, 0.1], cv=cv)
    piped = lambda model, **given: make_pipeline("passthrough", model).fit(X, Y, **given)[-1]
    folds, ones = GroupKFold(2), np.ones(200)
    expected = model(list(folds.split(X, Y, GROUPS))).fit(X, Y).loss_path_
    fits = [piped(model(folds), plqregressorcv__groups=GROUPS)]
    with pytest.raises(TypeError, match="enable_metadata_routing"):
        model(folds).fit(X, Y, site=GROUPS)
    with config_context(enable_metadata_routing=True):
        by_site = GroupKFold(2).set_split_request(groups="site")
        fits += [
            piped(model(folds), groups=GROUPS),
            piped(model(by_site), site=GROUPS),
            piped(model(folds).set_fit_request(groups=True), groups=GROUPS),
            piped(model(folds).set_fit_request(groups="site"), site=GROUPS),
            piped(model(folds.split(X, Y, GROUPS))),
            model(folds).fit(X, Y, ones, GROUPS),
            model(ByWeight(2)).fit(X, Y, ones, GROUPS),
        ]
        inner = model(GroupKFold(2)).set_fit_request(groups="site")
        GridSearchCV(inner, {}, cv=folds).fit(X, Y, groups=GROUPS % 2, site=GROUPS)
        plain = model(KFold(2)).fit(X, Y, groups=GROUPS)
        with pytest.raises(TypeError, match="sight"):
            model(by_site).fit(X, Y, sight=GROUPS)
    for fit in fits:
        np.testing.assert_allclose(fit.loss_path_, expected)
    assert not np.allclose(plain.loss_path_, expected)


@pytest.mark.long
def test_robust_pca_ignores_gross_errors_and_fills_gaps():
    rng = np.random.default_rng(1)
    clean = rng.uniform(1, 2, (150, 1)) @ rng.normal(size=(1, 10))
    dirty = clean + 0.01 * rng.normal(size=clean.shape) + 1.0 * (rng.random(clean.shape) < 0.03)
    dirty[::7, 2] = np.nan
    model = pickle.loads(pickle.dumps(RobustPCA().fit(dirty[:100])))
    restored = model.inverse_transform(model.transform(dirty[100:]))
    assert np.sqrt(np.mean((restored - clean[100:]) ** 2)) < 0.01
    assert np.linalg.norm(model.components_) == pytest.approx(1, abs=1e-12)
    assert list(model.get_feature_names_out()) == ["robustpca0"]


@pytest.mark.parametrize(
    "estimator",
    [PLQRegressor(), PLQRegressorCV(alphas=[1.0, 0.1], cv=2), RobustPCA()],
    ids=["regressor", "cv", "pca"],
)
@pytest.mark.long
def test_scikit_learn_checks(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40
