"""Two invariants of `regress`, over formulas, dtypes and missing values drawn at random."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

import plqjax as plq

M = 120
TERMS = {
    "real": [
        "{}",
        "center({})",
        "bs({}, df=4)",
        "np.log({} - 1.5)",
        "I({} > 3)",
        "I({}.fillna(0))",
    ],
    "count": ["{}", "C({})", "I({}**3)", "scale({})", "C({} % 2)", "poly({}, 2)"],
    "flag": ["{}", "C({})", "I(~{})", "np.where({}, 'yes', 'no')"],
    "text": ["{}", "C({}, contr.sum)", "I({} == 'b')", "{}.str.upper()"],
    "code": ["C({})", "I({} == '007')"],
    "category": ["{}", "C({})", "I({}.cat.codes)"],
    "day": ["C({})", "I({}.dt.day)"],
}
DTYPES = {
    "real": ["float64", "float32", "Float64"],
    "count": ["Int64", "Int8", "UInt32", "float64"],
    "flag": ["boolean", object],
    "text": [object, "string", "category"],
}


def drawn(seed):
    rng = np.random.default_rng(seed)
    columns = {
        "real": rng.normal(3, 1, M),
        "count": rng.choice([2, 3, 50, 100], M),
        "flag": rng.random(M) < 0.5,
        "text": rng.choice([*"abc"], M),
        "code": rng.choice(["007", "010", "200"], M),
        "category": pd.Categorical(rng.choice(["high", "low", "mid"], M)),
        "day": rng.choice(pd.date_range("2024-01-01", periods=3).date, M),
        "y": rng.normal(size=M),
    }
    data = pd.DataFrame(columns).astype(
        {k: rng.choice(np.array(x, object)) for k, x in DTYPES.items()}
    )
    for name in rng.choice(list(columns), rng.integers(0, 5), replace=False):
        data[name] = data[name].mask(rng.random(M) < 0.05)
    terms = [rng.choice(TERMS[name]).format(name) for name in rng.choice(list(TERMS), 3, False)]
    formula = f"y ~ {terms[0]} {rng.choice(['+', '*'])} {terms[1]} + {terms[2]}"
    return formula, data, rng


def through(write, read):
    file = io.BytesIO()
    write(file)
    return read(io.BytesIO(file.getvalue()))


def containers(data):
    arrow = pa.Table.from_pandas(data, preserve_index=False)
    yield arrow
    yield pl.from_arrow(arrow)
    yield arrow.to_pandas(types_mapper=pd.ArrowDtype)
    yield arrow.to_pydict() | {name: data[name].array for name in data.select_dtypes("category")}
    for read in (pd.read_parquet, pl.read_parquet, pyarrow.parquet.read_table):
        yield through(data.to_parquet, read)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:The fit does not determine")
def test_every_container_gives_one_model(seed):
    formula, data, _ = drawn(seed)
    model = plq.regress(formula, data, plq.Quadratic())
    expected = model.predict(data)
    for given in containers(data):
        again = plq.regress(formula, given, plq.Quadratic())
        pd.testing.assert_frame_equal(again.table(), model.table())
        np.testing.assert_allclose(model.predict(given), expected, rtol=1e-10)
    for read in (pd.read_csv, pl.read_csv, pyarrow.csv.read_csv):
        found = model.predict(through(lambda file: data.to_csv(file, index=False), _nullable(read)))
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)  # float32 is rounded


def _nullable(read):
    """Arrow's reader keeps an empty field as text unless it is asked not to."""
    options = pyarrow.csv.ConvertOptions(strings_can_be_null=True)
    return (
        (lambda file: read(file, convert_options=options)) if read is pyarrow.csv.read_csv else read
    )


@pytest.mark.parametrize("seed", range(100, 130))
@pytest.mark.filterwarnings("ignore:The fit does not determine")
def test_a_prediction_is_the_fitted_value_and_changes_nothing(seed):
    formula, data, rng = drawn(seed)
    model = plq.regress(formula, data, plq.Quadratic())
    stored, fitted, before = pickle.dumps(model), model.rows().prediction, data.copy()
    for size in (1, 2, 30):
        rows = rng.choice(fitted.index, size)
        others = data.iloc[rng.choice(M, rng.integers(0, 3))]
        found = model.predict(pd.concat([data.loc[rows], others]).reset_index(drop=True))
        np.testing.assert_allclose(found[:size], fitted[rows], rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(model.predict(data.loc[rows[0]]), fitted[rows[0]], atol=1e-10)
    assert pickle.dumps(model) == stored
    pd.testing.assert_frame_equal(data, before)


def test_an_order_of_levels_and_an_index_survive_parquet():
    _, data, _ = drawn(0)
    data = data[["y", "real", "category"]].dropna().iloc[::-1]
    data["category"] = data.category.cat.reorder_categories(["low", "mid", "high"])
    expected = plq.regress("y ~ .", data, plq.Quadratic()).table()
    for read in (pd.read_parquet, pyarrow.parquet.read_table):
        given = through(lambda file: data.to_parquet(file, index=True), read)
        pd.testing.assert_frame_equal(
            plq.regress("y ~ .", given, plq.Quadratic()).table(), expected
        )
