"""Offsets, and the tables that a paper needs, against statsmodels."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import plqjax as plq

from .test_regress import SQUARES, table

ESTIMATORS = [{}, {"penalty": SQUARES}, {"quantiles": [0.25, 0.5]}]


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
def test_an_offset_is_taken_from_the_response_and_added_to_predictions(options):
    data, new = table(), table(9, seed=1)
    data.loc["r3", "z"] = new.loc["r2", "z"] = np.nan
    ours = plq.regress("y ~ x + g + offset(2 * np.log(z)) + offset(x)", data, **options)
    ours = pickle.loads(pickle.dumps(ours))
    plain = plq.regress("I(y - (2 * np.log(z) + x)) ~ x + g", data, **options)
    shifted = lambda values, rows: values.add(2 * np.log(rows.z) + rows.x, axis=0)

    np.testing.assert_allclose(ours.table(), plain.table(), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(ours.residuals, plain.residuals, atol=1e-6)
    np.testing.assert_allclose(ours.predict(new), shifted(plain.predict(new), new), atol=1e-6)
    fitted = ours.predict(data).dropna().to_numpy()
    np.testing.assert_allclose(ours.rows().prediction, fitted.T.ravel(), atol=1e-9)
    for kind in ("confidence", "prediction") if "quantiles" not in options else ():
        expected = shifted(plain.interval(new, kind=kind), new)
        np.testing.assert_allclose(ours.interval(new, kind=kind), expected, atol=1e-6)


def test_offsets_that_repeat_or_do_not_vary_all_count():
    data = table().assign(**{"a b": 3.0})
    ours = plq.regress("y ~ x + offset(z) + offset(-2 * z) + offset(`a b`)", data, SQUARES)
    theirs = smf.ols("I(y + z - 3) ~ x", data).fit()
    np.testing.assert_allclose(ours.coef, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(ours.predict(data), theirs.fittedvalues - data.z + 3, atol=1e-7)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + offset(z)"])
def test_a_column_that_is_not_read_may_have_any_length(formula):
    model, new = plq.regress(formula, table(), SQUARES), {"x": [0.0, 1.0], "z": [2.0, 3.0]}
    pd.testing.assert_series_equal(model.predict({"other": [1, 2, 3]} | new), model.predict(new))


def test_a_callers_function_named_offset_wins_and_a_variable_does_not():
    def with_function():
        offset = lambda z: z + 1  # noqa: F841
        return plq.regress("y ~ offset(z)", table(), SQUARES)

    def with_variable():
        offset = 2.0  # noqa: F841
        return plq.regress("y ~ I(x - offset) + offset(z)", table(), SQUARES)

    assert list(with_function().coef.index) == ["Intercept", "offset(z)"]
    assert list(with_variable().coef.index) == ["Intercept", "I(x - offset)"]


@pytest.mark.parametrize(
    ("formula", "complaint"),
    [
        ("y ~ x + offset(g)", r"offset\(g\) must hold one number"),
        ("y ~ x + offset(bs(z, df=4))", "must hold one number"),
        ("y ~ offset(z):x", "part of an interaction"),
        ("y ~ 0 + offset(z)", "no column to fit"),
        ("y ~ x + offset(1 / (0 * z))", "is inf in row 'r0'"),
    ],
)
def test_a_bad_offset_is_named(formula, complaint):
    with pytest.raises(ValueError, match=complaint):
        plq.regress(formula, table(), SQUARES)


def test_contrasts_and_the_tests_of_terms_are_those_of_statsmodels():
    data, formula = table(), "y ~ x * g + z + I(2 * z)"
    ours, theirs = plq.regress(formula, data, SQUARES), smf.ols("y ~ x * g + z", data).fit()
    texts = ["x + 2*z", "g[T.b] - g[T.c] + 1"]
    expected = theirs.t_test(texts)
    found = ours.contrast(", ".join(texts), level=0.9)
    assert list(found.index) == texts and list(found) == list(ours.table())
    np.testing.assert_allclose(found.estimate, expected.effect + np.array([0, 1]), rtol=1e-6)
    tests = np.column_stack([expected.sd, expected.tvalue, expected.pvalue])
    np.testing.assert_allclose(found[["std. error", "t", "p"]], tests, rtol=1e-6)
    np.testing.assert_allclose(found.iloc[0, -2:], expected.conf_int(0.1)[0], rtol=1e-6)

    terms = theirs.wald_test_terms(scalar=True).table.loc[["x", "g", "z", "x:g"]]
    assert list(ours.anova().index) == list(terms.index)
    columns = ["df_constraint", "df_denom", "statistic", "pvalue"]
    np.testing.assert_allclose(ours.anova(), terms[columns].astype(float), rtol=1e-6)


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
def test_the_contrast_of_one_coefficient_is_its_row_of_the_table(options):
    model = plq.regress("y ~ x + g", table(), **options)
    names = list(model.coef.index)
    pd.testing.assert_frame_equal(model.contrast(names), model.table())
    np.testing.assert_allclose(model.contrast(np.eye(len(names))), model.table())
    assert model.anova().p["g"] == pytest.approx(model.test("g[T.b] = g[T.c] = 0").pvalue)


def test_what_has_no_standard_error_spoils_no_other_row():
    data = table().assign(lone=lambda d: 1.0 * (d.index == "r0"))
    model = plq.regress("y ~ x + lone", data, SQUARES, covariance="sandwich")
    assert model.anova().p.isna().tolist() == [False, True]
    assert model.contrast("2*x, x + lone").lower.isna().tolist() == [False, True]
    for text, complaint in {"x = lone = 0": "by itself", "w": "not a term", "1": "involve"}.items():
        with pytest.raises(ValueError, match=complaint):
            model.contrast(text)


def test_models_side_by_side():
    data = table().assign(y=lambda d: 1e4 * d.y)
    short, quartiles = (
        plq.regress("y ~ x", data, SQUARES),
        plq.regress("y ~ z + x", data[:-5], quantiles=[0.25, 0.5]),
    )
    frame = plq.compare([short, quartiles])
    assert list(frame) == ["(1)", "(2) 0.25", "(2) 0.5"]
    assert list(frame.index[:6]) == ["Intercept", "", "x", "", "z", ""]
    assert list(frame.iloc[2:6, 0]) == [f"{short.coef.x:.0f}", f"({short.stderr.x:.0f})", "", ""]
    assert float(frame.loc["z", "(2) 0.5"]) == round(quartiles.coef.loc["z", 0.5])
    assert list(frame.loc["Rows"]) == ["200", "195", "195"] and set(frame.loc["Response"]) == {"y"}
    for models in ([], short, [short.solution]):
        with pytest.raises(ValueError, match="regress"):
            plq.compare(models)


def test_models_side_by_side_say_how_they_differ():
    data = table().assign(unit=np.arange(200) // 10, year=np.arange(200) % 10)
    models = [
        plq.regress("y ~ x | unit + year", data, SQUARES, clusters="unit", covariance="CR1"),
        plq.regress("y ~ x + re(unit)", data, SQUARES, lags=2, time="year"),
        plq.regress("y ~ x", data, plq.Quantile(0.25), clusters=["unit", "year"]),
    ]
    found = plq.compare(models).loc[["unit effects", "year effects", "Loss", "Errors"]]
    assert found.to_numpy().T.tolist() == [
        ["fixed", "fixed", "Quadratic", "CR1 by unit"],
        ["random", "", "Quadratic", "Driscoll-Kraay, 2 lags"],
        ["", "", "Quantile 0.25", "by year and unit"],
    ]


def test_names_stay_text_in_latex_markdown_and_html():
    data = table().rename(columns={"x": "<b>$_%&|"})
    model = plq.regress("y ~ `<b>$_%&|` + g", data, SQUARES)
    frame = pickle.loads(pickle.dumps(plq.compare({"50% #1": model}))).drop("Errors")
    latex, markdown, html = frame.to_latex(), frame.to_markdown(), frame._repr_html_()
    assert r"\textless{}b\textgreater{}\$\_\%\&\textbar{}" in latex and r"50\% \#1" in latex
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()} == {3}
    assert frame.loc["g[T.b]"].item() in markdown
    assert "&lt;b&gt;$_%&amp;|" in html and "mathjax_ignore" in html
