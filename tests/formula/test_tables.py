"""From a table to a design: each kind of fault, against least squares on explicit columns."""

import datetime
import io
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.stats import rankdata  # noqa: F401

import plqjax as plq

M = 120


def table(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(3, 1, M), "z": rng.uniform(1, 5, M)})
    data["g"], data["flag"] = rng.choice([*"abc"], M), rng.random(M) < 0.5
    data["k"] = rng.choice([4, 6, 8], M)
    data["y"] = 2 * data.x + (data.g == "b") + 3 * data.flag + data.k**2 / 9 + rng.normal(size=M)
    return data.set_axis([f"r{k}" for k in range(M)])


def fit(formula, data, **options):
    return plq.regress(formula, data, plq.Quadratic(), **options)


def with_gaps(column, step, first=0):
    return column.where(np.arange(len(column)) % step != first)


def assert_is_least_squares(model, y, *columns):
    """On the rows where `y` and every column have a value."""
    A = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    rows = ~np.isnan(A).any(axis=1) & ~np.isnan(np.asarray(y, float))
    A, y = A[rows] / abs(A[rows]).max(axis=0), np.asarray(y, float)[rows]
    np.testing.assert_allclose(model.residuals, y - A @ np.linalg.lstsq(A, y)[0], atol=1e-7)


def assert_predicts_row_by_row(model, data):
    fitted = model.rows().prediction
    for rows in (fitted.index[:1], fitted.index[-1:], fitted.index[::-7]):
        np.testing.assert_allclose(model.predict(data.loc[rows]), fitted[rows], rtol=1e-9)


def notes(model):
    return " ".join(model.notes)


def test_a_factor_in_two_formulas_keeps_its_levels_in_both():
    data = table()
    spread = data.g.map({"a": 0.2, "b": 1.0, "c": 5.0}).astype(float)
    data["y"] = data.x + spread * np.random.default_rng(1).normal(size=M)
    model = fit("y ~ x + g", data, varying={"scale": "~ g"})
    before = pickle.dumps(model)
    alone = model.predict(data[data.g == "c"], q=[0.05, 0.95])
    assert pickle.dumps(model) == before
    pd.testing.assert_frame_equal(alone, model.predict(data, q=[0.05, 0.95])[data.g == "c"])
    assert alone[0.95].iloc[0] - alone[0.05].iloc[0] == pytest.approx(2 * 1.645 * 5, rel=0.25)


@pytest.mark.parametrize(
    ("fitted_as", "given_as"),
    [
        ("category", int),
        ("category", float),
        ("category", str),
        (str, int),
        (str, float),
        (int, "category"),
        (float, str),
    ],
)
@pytest.mark.filterwarnings("ignore:.*numbers as text")
def test_new_rows_are_read_as_the_fit_read_its_own(fitted_as, given_as):
    data = table()
    model = fit("y ~ x + k", data.astype({"k": fitted_as}))
    assert len(model.coef) == (3 if fitted_as in (int, float) else 4)
    new = data.astype({"k": given_as})[data.k > 4]
    np.testing.assert_allclose(model.predict(new), model.rows().prediction[new.index])


def test_a_value_that_spells_no_level_or_two_is_named():
    data = table().assign(code=np.resize(["01", "1", "02"], M))
    model = fit("y ~ C(code)", data)
    assert model.predict({"code": [2]})[0] == model.predict({"code": ["02"]})[0]
    with pytest.raises(ValueError, match=r"'code' holds 1, which may be any of \['01', '1'\]"):
        model.predict({"code": [1]})
    with pytest.raises(ValueError, match="'code' holds 3, which is none"):
        model.predict({"code": [3]})


@pytest.mark.parametrize("term", ["C(flag)", "flag", "C(~flag)", "np.where(flag, 1, 0)"])
@pytest.mark.parametrize("dtype", [object, "boolean"])
def test_a_missing_flag_drops_only_its_row(term, dtype):
    whole = table()
    data = whole.assign(flag=with_gaps(whole.flag.astype(dtype), 40))
    model, complete = fit(f"y ~ {term}", data), fit(f"y ~ {term}", whole[data.flag.notna()])
    pd.testing.assert_frame_equal(model.table(), complete.table())
    expected = complete.predict(whole).where(data.flag.notna())
    pd.testing.assert_series_equal(complete.predict(data), expected)
    pd.testing.assert_series_equal(complete.predict(data.astype({"flag": "Float64"})), expected)


@pytest.mark.parametrize("column", ["g", "k"])
def test_the_nulls_of_an_arrow_dictionary_are_missing(column):
    data = table().astype({column: "category"})
    data[column] = with_gaps(data[column], 5)
    arrow = pa.Table.from_pandas(data, preserve_index=False)
    expected = fit(f"y ~ x + {column}", data)
    for given in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), arrow.to_batches()[0]):
        pd.testing.assert_frame_equal(fit(f"y ~ x + {column}", given).table(), expected.table())
    A = np.ones((M, 1))
    with pytest.raises(ValueError, match="missing label at row 0"):
        plq.summary(A, data.y, plq.fit(A, data.y, plq.Quadratic()), clusters=arrow[column])


def cubed(x):
    return x * x * x


@pytest.mark.parametrize(
    "term",
    ["I(pop**3)", "np.power(pop, 3)", "cubed(pop)", "center(pop**3)", "I(1 / pop**-3)"],
)
def test_integers_do_not_wrap(term):
    data = table().assign(pop=np.random.default_rng(0).integers(2 * 10**6, 10**7, M))
    model = plq.regress(f"y ~ {term}", data, plq.Quadratic())
    assert_is_least_squares(model, data.y, data["pop"].astype(float) ** 3)
    assert_predicts_row_by_row(model, data)


def test_integers_stay_whole_where_floats_would_not_serve():
    data, prices = table().assign(id=2**60 + np.arange(M) % 3), np.arange(9.0) ** 2
    model = plq.regress("y ~ I(prices[k]) + I(k & 2) + I(id % 2)", data, plq.Quadratic())
    assert_is_least_squares(model, data.y, prices[data.k], data.k & 2, data.id % 2)
    assert_predicts_row_by_row(model, data.astype({"k": float}))
    assert list(fit("y ~ C(k // 2)", data).coef.index[1:]) == ["C(k // 2)[T.3]", "C(k // 2)[T.4]"]
    assert len(fit("y ~ C(id)", data.assign(id=with_gaps(data.id.astype("Int64"), 7))).coef) == 3


def filled(x):
    return x.fillna(0)


def high(x):
    return x > 3


TERMS_OVER_GAPS = {
    "lag(x)": lambda x: [x.shift()],
    "center(lag(x, 2))": lambda x: [x.shift(2)],
    "I(x - lag(x))": lambda x: [x.diff()],
    "I(lag(x) > 3)": lambda x: [(x > 3).where(x.notna()).shift()],
    "lag(x > 3)": lambda x: [(x > 3).where(x.notna()).shift()],
    "I(x.diff())": lambda x: [x.diff()],
    "I(x.cumsum())": lambda x: [x.cumsum()],
    "I(x.ffill())": lambda x: [x.ffill()],
    "rankdata(x)": lambda x: [x.rank()],
    "I(x.fillna(0)) + I(x.isna())": lambda x: [x.fillna(0), x.isna()],
    "I(x.fillna(x.median()))": lambda x: [x.fillna(x.median())],
    "np.nan_to_num(x)": lambda x: [x.fillna(0)],
    "np.where(np.isnan(x), 0, x)": lambda x: [x.fillna(0)],
    "filled(x)": lambda x: [x.fillna(0)],
    "high(x)": lambda x: [(x > 3).where(x.notna())],
    "np.where(x > 3, 'hi', 'lo')": lambda x: [(x > 3).where(x.notna())],
    "scale(x)": lambda x: [x],
    "I(x - np.median(x))": lambda x: [x],
}


@pytest.mark.parametrize("term", TERMS_OVER_GAPS)
def test_terms_are_evaluated_before_rows_are_dropped(term):
    data = table()
    data = data.assign(x=with_gaps(data.x, 9, 2), y=with_gaps(data.y, 4))
    model = plq.regress(f"y ~ {term}", data, plq.Quadratic())
    assert_is_least_squares(model, data.y, *TERMS_OVER_GAPS[term](data.x))
    fitted = model.rows().prediction
    np.testing.assert_allclose(model.predict(data)[fitted.index], fitted)


def test_a_transform_learns_from_the_complete_rows():
    data = table().assign(y=lambda d: d.y.where(d.x < 4))
    formula = "y ~ center(x) + bs(z, df=5) + I(k / k.std())"
    pd.testing.assert_frame_equal(fit(formula, data).table(), fit(formula, data.dropna()).table())


@pytest.mark.parametrize(
    "term",
    [
        "I(center(x) * center(x))",
        "center(`a b`) + center(a_b)",
        "I(center(`a b`) * center(a_b) * scale(`a.b`))",
        "center(Q('a b'))",
        "I((x - x.mean()) / np.std(x))",
        "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
        "g.map(z.groupby(g).mean())",
        "pd.cut(x, [-9, 3, 9])",
        "I(g.astype('category') == 'a')",
        "x.map(lambda v: max(v, 3))",
        "cr(x, df=4) + poly(z, 2)",
        "hashed(k, levels=7)",
    ],
)
def test_a_rows_prediction_is_its_fitted_value(term):
    data = table()
    data = data.assign(**{"a b": data.z, "a_b": data.x, "a.b": data.k})
    assert_predicts_row_by_row(plq.regress(f"y ~ {term}", data, plq.Quadratic()), data)


def clipped(x):
    return x.clip(upper=x.quantile(0.99))


@pytest.mark.parametrize(
    "term",
    [
        "C(pd.qcut(x, 4, labels=False))",
        "pd.cut(x, 3)",
        "scale(x)",
        "x.rank()",
        "x.cumsum()",
        "clipped(x)",
        "I(x.groupby(g).transform('mean'))",
        "pd.get_dummies(g)",
        "np.arange(len(x))",
        "lag(x.rank())",
    ],
)
def test_a_term_that_reads_other_rows_fits_but_predicts_no_other_table(term):
    from sklearn.preprocessing import scale  # noqa: F401

    data = table()
    model = plq.regress(f"y ~ z + {term}", data, plq.Quadratic())
    np.testing.assert_allclose(model.predict(data).dropna(), model.rows().prediction)
    for rows in (data.iloc[:1], data.iloc[5:]):
        with pytest.raises(ValueError, match="Compute it as a column") as caught:
            model.predict(rows)
        assert term in str(caught.value)


def test_a_model_does_not_follow_its_callers_variables_or_change_the_table():
    def in_place(x):
        x -= 1
        return x

    data, knots = table(), [2.0, 3.0]
    model = plq.regress("y ~ np.digitize(z, knots) + in_place(x)", data, plq.Quadratic())
    knots[0] = 1.0
    assert_predicts_row_by_row(model, data)
    pd.testing.assert_frame_equal(data, table())


@pytest.mark.parametrize(
    ("spoil", "quoted"),
    [
        (lambda x: x.astype(str).mask(x.index == "r7", "?"), "'?'"),
        (lambda x: x.astype(object).mask(x.index == "r7", "<0.5"), "'<0.5'"),
        (lambda x: x.astype(str).str.replace(".", ","), "'3,1'"),
        (lambda x: x.astype(str) + "%", "'3.1%'"),
        (lambda x: x.astype(str), "'3.1'"),
    ],
)
def test_numbers_that_came_as_text_are_a_factor_with_a_warning(spoil, quoted):
    data = table().assign(x=lambda d: spoil(d.x.round(1)))
    with pytest.warns(UserWarning, match="'x' holds numbers as text") as caught:
        model = fit("y ~ x", data)
    assert quoted in str(caught[0].message) and quoted in notes(model) and len(model.coef) > 20
    with warnings.catch_warnings(action="error"):
        assert "as text" not in notes(fit("y ~ C(x)", data))
    for formula in ("y ~ np.log(x)", "x ~ z"):
        with pytest.raises(ValueError, match="'x' holds numbers as text"):
            fit(formula, data)


def test_levels_that_look_alike_are_quoted():
    data = table().assign(side=np.resize(["east", "East", "east ", "", "west"], M))
    model = fit("y ~ side", data)
    assert len(model.coef) == 5 and "blank level, ''" in notes(model)
    assert "'east', 'East', 'east '" in notes(model) and "west" not in notes(model)
    assert model.test("side[T.east ] = side[T.east]").df[0] == 1


DAYS = pd.Series(pd.date_range("2024-03-01", periods=4).repeat(M // 4))


@pytest.mark.parametrize(
    "days",
    [DAYS.dt.tz_localize("Asia/Tokyo"), DAYS.dt.date, DAYS.dt.to_period("D"), DAYS.astype(str)],
    ids=["zone", "date", "period", "text"],
)
def test_dates_are_a_factor_with_a_warning(days):
    data = table().assign(t=days.array)
    with pytest.warns(UserWarning, match="'t' holds dates"):
        assert len(fit("y ~ t", data).coef) == 4
    with warnings.catch_warnings(action="error"):
        model = fit("y ~ C(t)", data)
    again = pd.read_csv(io.StringIO(data.to_csv()), index_col=0)
    np.testing.assert_allclose(model.predict(again), model.rows().prediction)


def test_times_keep_their_zone_in_every_container():
    local = pd.date_range("2024-03-01", periods=M, freq="5h", tz="Asia/Tokyo")
    data = table().assign(t=local, day=local.date)
    for given in (data, pl.from_pandas(data), pa.Table.from_pandas(data)):
        model = fit("y ~ I(t.dt.hour) + I(day.dt.day_of_week)", given)
        assert_is_least_squares(model, data.y, local.hour, local.day_of_week)
        new = data.assign(t=local.tz_convert("UTC") + pd.Timedelta(days=70), day=data.day.map(str))
        np.testing.assert_allclose(model.predict(new), model.rows().prediction)
    with pytest.raises(ValueError, match="'day' must hold times.*'01/02/2024'"):
        model.predict(data.assign(day="01/02/2024"))
    with pytest.raises(ValueError, match="'t' must hold times"):
        model.predict(data.assign(t=datetime.datetime(2024, 1, 1)))


def test_a_level_that_csv_reads_as_missing_is_named():
    data = table().assign(region=np.resize(["EU", "NA"], M))
    again = pd.read_csv(io.StringIO(data.to_csv()))
    with pytest.warns(UserWarning, match="'region'.*'NA'"):
        fit("y ~ region", data).predict(again)


def test_a_column_may_have_the_name_of_a_function():
    data = table()
    data = data.assign(C=data.x, scale=data.z, log=data.z**2, np=data.x**2)
    model = fit("y ~ C(k) + C + scale(scale) + log(log) + np.sqrt(np)", data)
    assert_is_least_squares(model, data.y, data.k == 6, data.k == 8, data.x, data.z, np.log(data.z))
    plain = fit("y ~ C(k) + log(z)", table())
    pd.testing.assert_series_equal(plain.predict(data), plain.predict(table()))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_a_level_whose_rows_are_all_dropped_is_dropped(dtype, term):
    data = table().astype({"g": dtype}).assign(z=lambda d: d.z.where(d.g != "a", -1))
    model = fit(f"y ~ np.log(z) + {term}", data)
    assert list(model.coef.index) == ["Intercept", "np.log(z)", f"{term}[T.c]"]
    np.testing.assert_allclose(model.predict(data).dropna(), model.rows().prediction)


def test_unused_columns_may_hold_anything():
    data = pl.from_pandas(table()).with_columns(
        pl.struct("x", "z").alias("pair"), pl.concat_arr("x", "z").alias("both")
    )
    expected = fit("y ~ x", table())
    for given in (data, data.to_arrow(), data.to_pandas(), dict(table().items(), title="A table")):
        np.testing.assert_allclose(fit("y ~ x", given).predict(given), expected.predict(table()))
    for name in ("pair", "both"):
        with pytest.raises(ValueError, match=f"'{name}' must hold one value in each row"):
            fit(f"y ~ {name}", data)


def test_one_row_is_predicted_however_it_comes():
    data = table()
    model, framed = fit("y ~ x + g + C(k) + flag", data), fit(data[["x", "g"]], data.y)
    row, first = data.iloc[0], model.rows().prediction.iloc[:1]
    pd.testing.assert_series_equal(model.predict(row), first)
    for given in (dict(row), next(data.itertuples()), [dict(row)]):
        np.testing.assert_allclose(model.predict(given), first)
    pd.testing.assert_series_equal(framed.predict(row), framed.rows().prediction.iloc[:1])
    X = data[["x", "z"]].to_numpy()
    assert fit(X, data.y).predict(X[0])[0] == pytest.approx(fit(X, data.y).predict(X)[0])


def test_a_hypothesis_may_be_spelled_as_in_the_formula():
    data = table().assign(**{"a b": lambda d: d.z})
    model = fit('y ~ x * g + I(z**2) + np.log(`a b`+.5) + I(g=="a"):k', data)
    rows = lambda *names: np.array([model.coef.index == name for name in names], float)
    both = model.test(rows("x:g[T.b]", "x:g[T.c]"))
    assert model.test(["x:g[T.b] = 0", "x:g[T.c] = 0"]) == both
    assert (
        model.test(("g[T.b]:x", "g[T.c] : x")) == model.test({"x:g[T.b]": 0, "x:g[T.c]": 0}) == both
    )
    assert model.test("I(z**2) = 0") == model.test(rows("I(z ** 2)"))
    assert model.test("np.log(`a b`+.5)") == model.test(rows("np.log(`a b` + 0.5)"))
    assert model.test('k:I(g=="a") = 0') == model.test(rows("I(g == 'a'):k"))
    assert model.test("2*(I(z**2) - x) = 0").statistic == pytest.approx(
        model.test(rows("I(z ** 2)") - rows("x")).statistic
    )


def test_a_factor_too_large_for_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("plqjax.formula.terms.host_bytes", lambda: 1e10)
    data = {"y": np.arange(50_000.0), "unit": np.arange(50_000) % 5000}
    with pytest.raises(ValueError, match=r"'C\(unit\)' makes 5000 columns.*merge its rare levels"):
        fit("y ~ C(unit)", data)


def test_a_column_in_the_index_and_a_traced_one_get_advice():
    with pytest.raises(ValueError, match="reset_index"):
        fit("y ~ x + g", table().set_index("g"))
    with pytest.raises(ValueError, match="use fit_robust"):
        jax.vmap(lambda y: fit("y ~ 1", {"y": y}).coef)(np.ones((2, 9)))


def test_formula_errors_are_plain_and_say_what_to_write():
    for formula in ("y ~ x + (1|g)", "y ~ (x || g)"):
        with pytest.raises(ValueError, match=r"write re\(g\)") as caught:
            fit(formula, table())
        assert "\x1b" not in str(caught.value)
    with pytest.raises(ValueError, match="cannot be evaluated") as caught:
        fit("y ~ x +* z", table())
    assert "\x1b" not in str(caught.value)


def test_notes_name_rows_by_label_and_speak_of_censoring():
    data = table()
    data.loc["r0", "x"], data.loc["r9", "y"] = np.nan, 1e5
    assert "(row r9)" in notes(plq.regress("y ~ x", data, plq.Huber(1.345)))
    censored = table().assign(y=lambda d: d.y.clip(lower=d.y.quantile(0.31)))
    assert "31% of the responses equal their least" in notes(fit("y ~ x", censored))
    assert "biased" in notes(fit("I(-y) ~ x", censored))
    assert "censored" not in notes(fit("y ~ x", table())) + notes(fit("k ~ x", table()))


def test_no_note_speaks_of_dummies_that_are_not_there():
    data = table().head(21)
    model = plq.regress("y ~ x + z + k", data, quantiles=[0.2, 0.5, 0.8])
    assert "dumm" not in notes(model)
