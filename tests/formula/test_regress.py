"""`regress`, against statsmodels and quantreg's published figures."""

import pickle
import subprocess
import sys
import warnings
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import plqjax as plq

ENGEL = pd.read_csv(files("plqjax") / "data" / "engel.csv")
SQUARES = plq.Quadratic()


def table(m=200, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=m), "z": rng.uniform(1, 5, m), "g": rng.choice([*"abc"], m)}
    frame = pd.DataFrame(columns, index=[f"r{k}" for k in range(m)])
    return frame.assign(y=1 + 2 * frame.x - frame.z + (frame.g == "b") + rng.gumbel(size=m))


def halved(x):
    return x / 2


def notes(model):
    return " ".join(model.notes)


def test_least_squares_gives_statsmodels_table_tests_and_predictions():
    data, formula = table(), "y ~ x * g + np.log(z) + halved(z)"
    ours, theirs = plq.regress(formula, data, SQUARES), smf.ols(formula, data).fit()
    expected = pd.concat(
        [theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int(0.1)], axis=1
    )
    assert ours.coef.index[0] == "Intercept" and set(ours.coef.index) == set(expected.index)
    np.testing.assert_allclose(ours.table(0.9), expected.loc[ours.coef.index], rtol=1e-6)
    pd.testing.assert_series_equal(ours.residuals, theirs.resid, check_names=False)
    np.testing.assert_allclose(ours.rows().leverage, theirs.get_influence().hat_matrix_diag)
    np.testing.assert_allclose(ours.rows().weight, 1)
    new = table(7, seed=1)
    np.testing.assert_allclose(ours.predict(new), theirs.predict(new))
    test, reference = (
        ours.test("x = 2, `g[T.b]` = g[T.c]"),
        theirs.f_test("x = 2, g[T.b] = g[T.c]"),
    )
    assert test.df == (reference.df_num, reference.df_denom)
    np.testing.assert_allclose([test.statistic, test.pvalue], [reference.fvalue, reference.pvalue])
    for text in ("x = g[T.b] = 0", "np.log(z) = -5", "2 * x = 4e-0", "x:g[T.b]"):
        assert ours.test(text).pvalue == pytest.approx(theirs.f_test(text).pvalue)
    assert ours.aic == pytest.approx(theirs.aic + 2) and "the mean of y" in notes(ours)


def test_clusters_and_weights_by_name_or_as_arrays():
    data = table(1000).assign(unit=np.arange(1000) // 10, w=1 + np.arange(1000) % 3)
    ours = plq.regress("y ~ x + z", data, SQUARES, clusters="unit", covariance="CR1")
    theirs = smf.ols("y ~ x + z", data).fit(cov_type="cluster", cov_kwds={"groups": data.unit})
    np.testing.assert_allclose(ours.stderr, theirs.bse, rtol=1e-6)
    survey = {"weighting": "sampling", "covariance": "HC1"}
    named = plq.regress("y ~ x + z", data, SQUARES, weights="w", **survey)
    given = plq.regress("y ~ x + z", data, SQUARES, weights=1e5 * data.w, **survey)
    pd.testing.assert_frame_equal(named.table(), given.table())
    reference = smf.wls("y ~ x + z", data, weights=data.w).fit(cov_type="HC1")
    np.testing.assert_allclose(named.table().iloc[:, :2].T, [reference.params, reference.bse], 1e-6)


def test_a_quantile_gives_quantregs_table():
    model = plq.regress("foodexp ~ income", ENGEL, plq.Quantile(0.5), covariance="nid")
    # summary(rq(foodexp ~ income, data = engel), se = "nid")
    np.testing.assert_allclose(model.coef, [81.48225, 0.56018], rtol=1e-5)
    np.testing.assert_allclose(model.stderr, [19.25066, 0.02828], rtol=2e-4)
    np.testing.assert_allclose(
        model.predict(ENGEL), model.coef.iloc[0] + model.coef.iloc[1] * ENGEL.income
    )
    assert "0.5 quantile of foodexp" in notes(model) and "spread of the noise varies" in notes(
        model
    )


def test_the_default_is_fit_robust_and_predicts_the_median():
    data = table()
    data.loc[["r3", "r77"], "y"] = [500, -80]
    model = plq.regress("y ~ x + z + g", data)
    A = np.column_stack([np.ones(200), data.x, data.z, data.g == "b", data.g == "c"])
    np.testing.assert_allclose(model.coef, plq.fit_robust(A, data.y.to_numpy()).coef)
    rows = model.rows()
    assert list(rows.index[rows["set aside"]]) == ["r3", "r77"] and "r3, r77." in notes(model)
    assert rows.weight["r3"] == 0 and rows.weight.max() == pytest.approx(1, abs=1e-3)
    pd.testing.assert_series_equal(model.residuals, data.y - model.predict(data), check_names=False)
    assert "the mode" in notes(model) and "spread" not in notes(model)

    new = table(5000, seed=1)
    limits = model.predict(new, q=[0.1, 0.5, 0.9])
    np.testing.assert_allclose(limits.gt(new.y, axis=0).mean(), [0.1, 0.5, 0.9], atol=0.05)
    np.testing.assert_allclose(limits[0.5], model.predict(new))
    pd.testing.assert_series_equal(model.predict(new, q=0.9), limits[0.9])


def test_a_fall_back_predicts_from_its_own_residuals():
    rng, data = np.random.default_rng(0), table(250)
    data["y"] = rng.poisson(np.exp(0.5 * data.x))
    model = plq.regress("y ~ x", data)
    assert "equal values" in notes(model) and "Huber" in str(model) and model.coef["x"] > 0.3
    assert np.mean(data.y < model.predict(data, q=0.8)) == pytest.approx(0.8, abs=0.02)
    assert abs(np.median(model.residuals[~model.rows()["set aside"]])) < 1e-9
    assert "Name a loss" in notes(model) and 'varying="auto"' not in notes(model)


def test_bisquare_goes_to_fit_robust():
    model = plq.regress("y ~ x + z", table(), plq.Bisquare())
    z = model.residuals / model.solution.penalty.scale / 4.685061
    np.testing.assert_allclose(model.rows().weight, np.maximum(1 - z**2, 0) ** 2, atol=1e-6)


def test_missing_values_and_aliased_terms_are_dropped_and_named():
    data = table().assign(twice=lambda d: 2 * d.x, w=1.0, unused=np.nan)
    data.loc["r0", "x"] = data.loc["r1", "y"] = data.loc["r2", "g"] = data.loc["r3", "w"] = None
    data.loc["r4", "z"] = -1
    model = plq.regress("y ~ center(x) + twice + g + np.log(z)", data, SQUARES, weights="w")
    assert "5 rows have missing" in notes(model) and "aliased" in notes(model)
    assert "twice" in notes(model) and "twice" not in model.coef
    theirs = smf.ols("y ~ x + g + np.log(z)", data.iloc[5:]).fit()
    np.testing.assert_allclose(model.residuals, theirs.resid, atol=1e-9)
    assert list(model.predict(data.head(6)).isna()) == [True, False, True, False, True, False]


def test_an_empty_cell_is_aliased_and_predicting_it_warns():
    data = table().assign(flag=lambda d: (d.x > 0) & (d.g != "c"))
    model = plq.regress("y ~ g * C(~flag)", data, SQUARES)
    assert "aliased" in notes(model)
    cells = data.groupby(["g", "flag"]).y.transform("mean")
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(model.predict(data), cells)
    with pytest.warns(UserWarning, match="does not determine the prediction for 1"):
        model.predict({"g": ["c", "a"], "flag": [True, True]})


@pytest.mark.parametrize("penalty", [None, plq.Huber(1.345)], ids=repr)
def test_a_level_of_one_row_leaves_the_other_errors_alone(penalty):
    data = table().assign(lone=np.arange(200) == 0)
    both = plq.regress("y ~ x + z + lone", data, penalty).stderr
    np.testing.assert_allclose(both[:3], plq.regress("y ~ x + z", data, penalty).stderr, rtol=0.1)
    assert np.isnan(both["lone"])


def test_a_level_with_no_rows_is_not_the_reference():
    data = table().astype({"g": pd.CategoricalDtype(["none", "c", "b", "a"])})
    model = plq.regress("y ~ g", data, SQUARES)
    assert list(model.coef.index) == ["Intercept", "g[T.b]", "g[T.a]"]
    means = data.groupby("g", observed=True).y.mean()
    np.testing.assert_allclose(model.predict({"g": ["a", "c"]}), means[["a", "c"]])


def test_splines_keep_their_knots_and_extend_past_the_data():
    data = table()
    model = plq.regress("y ~ x + bs(z, df=5)", data, SQUARES)
    np.testing.assert_allclose(model.residuals, smf.ols("y ~ x + bs(z, df=5)", data).fit().resid)
    np.testing.assert_allclose(model.predict(data.iloc[[5]]), model.predict(data).iloc[[5]])
    edge = model.predict({"x": [0.0, 0.0], "z": data.z.max() + np.array([0, 1e-3])})
    assert abs(edge[1] - edge[0]) < 0.01


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda d: pl.from_pandas(d).with_columns(pl.col("g").cast(pl.Enum([*"abc"]))).lazy(),
        lambda d: pa.Table.from_pandas(d, preserve_index=False),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: {name: list(column) for name, column in d.items()},
    ],
    ids=["polars", "lazy", "arrow", "nullable", "arrow-backed", "dict"],
)
def test_every_kind_of_table_gives_one_model(convert):
    data = table().assign(k=(np.arange(200) % 100).astype("int8"), flag=lambda d: d.z > 2)
    data.loc["r5", "x"] = data.loc["r6", "g"] = None
    formula = "y ~ x + g + I(k**2) + flag"
    model = plq.regress(formula, convert(data), SQUARES)
    theirs = smf.ols(formula, data.astype({"k": float, "flag": float})).fit()
    np.testing.assert_allclose(
        model.coef, theirs.params[model.coef.index.str.replace("k**2", "k ** 2")]
    )
    predicted = model.predict(convert(data[data.columns[::-1]])).dropna()
    np.testing.assert_allclose(predicted, theirs.fittedvalues)


def test_arrays_and_frames_get_an_intercept():
    data = table()
    expected = plq.regress("y ~ x + z + g", data, SQUARES)
    framed = plq.regress(data[["x", "z", "g"]], data.y, SQUARES)
    pd.testing.assert_frame_equal(framed.table(), expected.table())
    pd.testing.assert_series_equal(framed.predict(data[["g", "z", "x"]]), expected.predict(data))
    X = data[["x", "z"]].to_numpy()
    plain = plq.regress(X, list(data.y), SQUARES)
    pd.testing.assert_series_equal(
        plq.regress(pd.DataFrame(X), list(data.y), SQUARES).coef, plain.coef
    )
    assert list(plain.coef.index) == ["Intercept", "x0", "x1"]
    np.testing.assert_allclose(plain.predict(X[:3]), plain.coef.iloc[0] + X[:3] @ plain.coef[1:])


def test_models_pickle_with_what_their_formula_uses():
    data, knots = table(), [2.0, 3.0]
    model = plq.regress("y ~ halved(x) + bs(z, knots=knots) + np.sin(z) + C(g)", data, SQUARES)
    stored = pickle.dumps(model)
    assert b"plqjax.formula" not in stored and len(knots) == 2
    copy = pickle.loads(stored)
    assert str(copy) == str(model)
    pd.testing.assert_series_equal(copy.predict(data), model.predict(data))


def test_the_core_imports_neither_pandas_nor_formulaic_until_a_model_is_opened():
    script = (
        "import pickle, sys, plqjax; assert not {'pandas', 'formulaic'} & set(sys.modules); "
        "print(pickle.load(sys.stdin.buffer).predict({'x': [0.0]})[0])"
    )
    model = plq.regress("y ~ x", table(), SQUARES)
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(model))
    assert float(printed) == model.coef["Intercept"]


def test_names_stay_text_in_a_notebook():
    data = table().rename(columns={"x": "<b>$x$</b>"}).replace({"g": {"b": "<script>"}})
    html = plq.regress(data.drop(columns="y"), data.y, SQUARES)._repr_html_()
    assert "<script>" not in html and "<b>" not in html and "&lt;b&gt;$x$" in html
    assert "mathjax_ignore" in html


def test_diagnostics_mark_the_rows_set_aside():
    data = table()
    data.loc["r3", "y"] = 9999
    axes = plq.regress("y ~ x + z + g", data).plot()
    assert len(axes) == 4 and axes[0].lines[-1].get_ydata() == pytest.approx(9999, abs=10)
    plt.close(axes[0].figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, m: m.predict(d.assign(g="d")), "'g' has the level 'd'"),
        (lambda d, m: m.predict(d.drop(columns="x")), "lacks the column 'x'"),
        (lambda d, m: m.predict(d.assign(x="text")), "'x' must hold numbers"),
        (lambda d, m: m.predict(d, q=1.5), "must lie in"),
        (lambda d, m: m.test("w = 0"), "'w' is not a term"),
        (lambda d, m: m.test("x = 0, x = 1"), "contradict"),
        (lambda d, m: plq.regress("y ~ w", d), "no column 'w'"),
        (lambda d, m: plq.regress("y ~ np.log(w)", d), "np.log\\(w\\)"),
        (lambda d, m: plq.regress("y ~ I(x^2)", d), "not a power"),
        (lambda d, m: plq.regress("y ~ C(g, levels=['a', 'c'])", d), "level 'b'"),
        (lambda d, m: plq.regress("y ~ scale(np.log(x))", d), "missing value in every row"),
        (lambda d, m: plq.regress("y ~ x", d, weights=0 * d.z), "Every weight"),
        (lambda d, m: plq.regress("~ x", d), "one response"),
        (lambda d, m: plq.regress("y ~ x +* z", d), "cannot be evaluated"),
        (lambda d, m: plq.regress("g ~ x", d), "one numeric column"),
        (lambda d, m: plq.regress("y ~ np.log(z)", d.assign(z=0)), "-inf in row 'r0'"),
        (lambda d, m: plq.regress("y ~ x", d.assign(x=np.nan)), "No row is complete"),
        (lambda d, m: plq.regress("y ~ t", d.assign(t=pd.Timestamp(0))), "dates"),
        (lambda d, m: plq.regress("y ~ x", d, weights="w"), "column 'w'"),
        (lambda d, m: plq.regress("y ~ x", d, weights=-d.z), "not negative"),
        (lambda d, m: plq.regress("y ~ x", d, weights=d.z[::-1]), "indexes"),
        (lambda d, m: plq.regress(d[["x"]], d.y.sort_values()), "indexes"),
        (lambda d, m: plq.regress("y ~ x", d.to_numpy()), "must be a table"),
        (lambda d, m: plq.regress("y ~ x", d, "huber"), "must be a penalty"),
    ],
)
def test_bad_input_is_named(call, message):
    data = table()
    with pytest.raises(ValueError, match=message):
        call(data, plq.regress("y ~ x + g", data, SQUARES))
