"""The same numbers give the same answer in every container, at every entry point."""

import decimal

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy import sparse

import plqjax as plq
from plqjax.sklearn import PLQRegressor, RobustPCA

M = 24
NAMES = ["u", "v"]
# Among the quickest to compile.
SQUARES, IP = plq.Quadratic(scale=1.0), plq.InteriorPoint()
KEY = jax.random.key(0)


def numbers(seed=0):
    """A, y and weights, in integers that every dtype holds exactly."""
    rng = np.random.default_rng(seed)
    return tuple(rng.integers(1, 50, shape).astype(float) for shape in [(M, 2), M, M])


def by_column(make_column, make_table):
    def wrap(x):
        if x.ndim == 1:
            return make_column(x)
        return make_table(
            {name: make_column(column) for name, column in zip(NAMES, x.T, strict=True)}
        )

    return wrap


def in_pandas(dtype):
    return by_column(lambda x: pd.Series(x).astype(dtype), pd.DataFrame)


def records(x, dtype=">f8"):
    return x if x.ndim == 1 else np.rec.fromarrays(x.T.astype(dtype), names=NAMES)


def read_only(x):
    x = np.repeat(x, 2, axis=0)[::-2][::-1]
    x.flags.writeable = False
    return x


CONTAINERS = {
    "list": lambda x: x.tolist(),
    "tuple of rows": tuple,
    "big-endian": lambda x: x.astype(">f8"),
    "big-endian integers": lambda x: x.astype(">i2"),
    "bytes": lambda x: x.astype("uint8"),
    "long double": lambda x: x.astype(np.longdouble),
    "decimals": np.vectorize(decimal.Decimal, otypes=[object]),
    "column-major": np.asfortranarray,
    "strided and read-only": read_only,
    "masked nowhere": lambda x: np.ma.array(x, mask=False),
    "records": records,
    "pandas": in_pandas(float),
    "pandas, big-endian": by_column(lambda x: pd.Series(x.astype(">f8")), pd.DataFrame),
    "pandas, nullable": in_pandas("Int8"),
    "pandas, objects": in_pandas(object),
    "pandas, Arrow": in_pandas("float64[pyarrow]"),
    "pandas, sparse": in_pandas(pd.SparseDtype(float)),
    "polars": by_column(pl.Series, pl.DataFrame),
    "polars, lazy": by_column(pl.Series, pl.LazyFrame),
    "polars, decimals": by_column(lambda x: pl.Series(x).cast(pl.Decimal(9, 2)), pl.DataFrame),
    "Arrow": by_column(lambda x: pa.chunked_array([x[:5], x[5:]]), pa.table),
    "Arrow batch": by_column(lambda x: pa.array(x.astype("int16")), pa.record_batch),
    "xarray": xr.DataArray,
}


def holed(x):
    """Objects, with None in row 7."""
    x = x.astype(object)
    x[7] = None
    return x


def masked(x):
    return np.ma.array(x, mask=holed(x) == None)  # noqa: E711


WITH_A_GAP = {
    "masked": masked,
    "masked, big-endian": lambda x: masked(x.astype(">i4")),
    "list of masked rows": lambda x: list(masked(x)),
    "list": lambda x: holed(x).tolist(),
    "pandas": lambda x: in_pandas("Int8")(holed(x)),
    "polars": by_column(
        lambda x: pl.Series(list(holed(x.astype(int))), dtype=pl.Int8), pl.DataFrame
    ),
    "Arrow": by_column(lambda x: pa.array(holed(x), pa.float64()), pa.table),
}
CATEGORICAL = {
    "pandas": by_column(lambda x: pd.Series(x.astype(int), dtype="category"), pd.DataFrame),
    "bare": by_column(pd.Categorical, pd.DataFrame),
    "polars": by_column(lambda x: pl.Series(x.astype(str), dtype=pl.Categorical), pl.DataFrame),
    "Arrow": by_column(lambda x: pa.array(x).dictionary_encode(), pa.table),
    "Arrow in pandas": by_column(
        lambda x: pd.arrays.ArrowExtensionArray(pa.array(x).dictionary_encode()), pd.DataFrame
    ),
}


def fit(A, y, w):
    return plq.fit(A, y, SQUARES, solver=IP, weights=w)


def regressor(A, y, w):
    model = PLQRegressor(SQUARES, solver=IP).fit(A, y, w)
    return np.append(model.predict(A), model.score(A, y, w))


def table(A, y, w, seed=0):
    found = plq.summary(A, y, fit(*numbers(seed)), weights=w)
    return np.append(found.stderr, found.prediction_interval(A))


def components(A, y, w):
    model = RobustPCA(penalty=SQUARES).fit(A)
    return model.inverse_transform(model.transform(A))


def methods(A, y, w):
    p = plq.Vapnik(3.0, scale=9.0)
    return np.concatenate([p(A).T, p.log_prob(A).T, p.cdf(A).T, p.prox(A, 20.0).T])


REGRESSIONS = {
    "fit": lambda A, y, w: fit(A, y, w).coef,
    "fit_robust": lambda A, y, w: plq.fit_robust(A, y, weights=w).coef,
    "summary": table,
    "bootstrap": lambda A, y, w: plq.bootstrap(
        A, y, SQUARES, solver=IP, weights=w, key=KEY, replicates=2
    ).coef,
    "grid_search": lambda A, y, w: plq.grid_search(
        A, y, plq.Quadratic(), {"scale": [9.0, 20.0]}, solver=IP
    ).scores,
    "PLQRegressor": regressor,
}  # fmt: skip
# These take NaN to mean that an entry is missing.
ELEMENTWISE = {
    "rpca": lambda A, y, w: plq.rpca(A, 1, SQUARES).sparse,
    "RobustPCA": components,
    "penalty": methods,
    "AdaptiveLoss": lambda A, y, w: plq.AdaptiveLoss(plq.L1())(A),
}
ENTRIES = REGRESSIONS | ELEMENTWISE


@pytest.mark.long
@pytest.mark.parametrize("entry", ENTRIES)
@settings(max_examples=2, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 1000))
def test_every_container_gives_the_same_answer(entry, seed):
    run = (lambda *data: table(*data, seed)) if entry == "summary" else ENTRIES[entry]
    data = numbers(seed)
    expected = run(*data)
    assert np.isfinite(expected).all()
    for name, wrap in CONTAINERS.items():
        np.testing.assert_allclose(run(*map(wrap, data)), expected, rtol=1e-9, err_msg=name)
    np.testing.assert_equal(data, numbers(seed))


@pytest.mark.parametrize("entry", REGRESSIONS)
def test_a_regression_refuses_every_kind_of_gap(entry):
    for wrap in WITH_A_GAP.values():
        for position in range(2 if entry == "grid_search" else 3):
            data = [wrap(x) if k == position else x for k, x in enumerate(numbers())]
            with pytest.raises(ValueError, match="missing.* row 7|contains NaN"):
                ENTRIES[entry](*data)


@pytest.mark.parametrize("entry", ELEMENTWISE)
def test_elsewhere_every_kind_of_gap_is_nan(entry):
    A, *rest = numbers()
    expected = ENTRIES[entry](masked(A).filled(np.nan), *rest)
    for name, wrap in WITH_A_GAP.items():
        np.testing.assert_array_equal(ENTRIES[entry](wrap(A), *rest), expected, err_msg=name)
    if entry == "penalty":
        assert np.isnan(expected[:, 7]).all() and np.isfinite(np.delete(expected, 7, 1)).all()


@pytest.mark.parametrize("entry", ENTRIES)
def test_categories_are_not_taken_for_numbers(entry):
    A, y, w = numbers()
    for wrap in CATEGORICAL.values():
        with pytest.raises(ValueError, match="column 'u' .* categorical"):
            ENTRIES[entry](wrap(A), y, w)
        if entry in REGRESSIONS:
            with pytest.raises(ValueError, match="`y` .* categorical"):
                ENTRIES[entry](A, wrap(y), w)


@pytest.mark.parametrize("entry", REGRESSIONS)
def test_indexes_must_agree(entry):
    A, y, w = map(in_pandas(float), numbers())
    later = xr.DataArray(y.to_numpy(), {"row": np.arange(M) + 1})
    cases = [(A, y.sort_values(), w), (A[::-1], y, w), (A, later, w)]
    if entry != "grid_search":
        cases.append((A.to_numpy(), y, w.sort_values()))
    for data in cases:
        with pytest.raises(ValueError, match="indexes of .* differ"):
            ENTRIES[entry](*data)
    days = pd.to_datetime([None, *range(M - 1)], unit="D")
    relabelled = [x.set_axis(days.copy()) for x in (A, y, w)]
    np.testing.assert_array_equal(ENTRIES[entry](*relabelled), ENTRIES[entry](A, y, w))


def test_every_other_labelled_argument_must_agree():
    A, y, _ = map(in_pandas(float), numbers())
    backwards, swapped = (y.index % 6).to_series()[::-1], pd.Series([1.0, 2.0], NAMES[::-1])
    for call in [
        lambda: plq.summary(A, y, fit(*numbers()), clusters=backwards),
        lambda: plq.bootstrap(A, y, key=KEY, clusters=backwards),
        lambda: plq.grid_search(A, y, plq.Huber(), {"kappa": [1.0]}, held_out=backwards > 3),
        lambda: plq.fit(A, y, bounds=(None, swapped)),
        lambda: plq.fit(A, y, init=swapped),
        lambda: plq.fit(A, y, regularizer=plq.Quadratic() + swapped * plq.L1()),
        lambda: plq.fit(A, y, regularizer=plq.L1().affine(1.0, swapped)),
        lambda: plq.fit(A, y, constraints=(swapped.to_frame().T, 0)),
        lambda: plq.fit(A, y, constraints=(A[:2], y[1::-1])),
        lambda: plq.fit(A.to_numpy(), y, bounds=(swapped[::-1], swapped)),
        lambda: PLQRegressor(regularizer=swapped * plq.L1()).fit(A, y),
        lambda: (swapped * plq.L1())(swapped[::-1]),
        lambda: plq.L1().prox(y, y.sort_values()),
    ]:
        with pytest.raises(ValueError, match="(indexes|labels) of .* differ"):
            call()
    for labels in (NAMES, None):
        strength = pd.Series([0.0, 1e9], labels)
        sol = plq.fit(A, y, SQUARES, regularizer=strength * plq.L1(), solver=IP)
        np.testing.assert_allclose(sol.coef, [A.u @ y / (A.u @ A.u), 0])


def test_clusters_may_come_in_any_container():
    A, y, w = numbers()
    labels, sol = np.arange(M) % 6.0, fit(A, y, w)
    errors = lambda clusters: plq.summary(A, y, sol, weights=w, clusters=clusters).stderr
    assert np.isfinite(errors(labels)).all()
    for wrap in [*CONTAINERS.values(), *CATEGORICAL.values(), jnp.asarray]:
        np.testing.assert_array_equal(errors(wrap(labels)), errors(labels))
    for wrap in WITH_A_GAP.values():
        with pytest.raises(ValueError, match="missing label at row 7"):
            errors(wrap(labels))


@pytest.mark.parametrize("name", ["records", "pandas", "polars", "polars, lazy", "Arrow"])
def test_columns_keep_their_names(name):
    A, y, w = numbers()
    assert plq.summary(CONTAINERS[name](A), y, fit(A, y, w), weights=w).names == tuple(NAMES)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda A, y: (jnp.asarray(A, "int32"), jnp.asarray(y, "uint8")),
        lambda A, y: (A.astype(">f4"), y.astype(">f2")),
        lambda A, y: (sparse.dok_array(A.astype(int)), sparse.coo_array(y)),
        lambda A, y: (BCOO.fromdense(A), y),
        lambda A, y: (lineax.FunctionLinearOperator(lambda x: jnp.dot(A, x), jnp.zeros(2)), y),
    ],
    ids=["JAX integers", "narrow floats", "SciPy", "BCOO", "function"],
)
@pytest.mark.strict
def test_other_kinds_of_design(wrap):
    A, y, _ = numbers()
    sol = fit(*wrap(A, y), None)
    np.testing.assert_allclose(sol.coef, np.linalg.lstsq(A, y)[0], rtol=1e-4)
    errors = plq.summary(*wrap(A, y), sol).stderr
    np.testing.assert_allclose(errors, plq.summary(A, y, sol).stderr, rtol=1e-4)


def test_one_sparse_predictor():
    A, y, _ = numbers()
    x = A[:, 0] * (A[:, 1] > 25)
    np.testing.assert_allclose(fit(sparse.coo_array(x), y, None).coef, [x @ y / (x @ x)])


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("x64", [False, True])
def test_copies_that_jax_has_cached_are_not_used(entry, x64):
    A, y, w = data = [np.zeros_like(x) for x in numbers()]
    with jax.enable_x64(x64):
        closure = jax.jit(lambda x: A @ x + y + w)
        closure(np.ones(2))
    for array, values in zip(data, numbers(), strict=True):
        array[...] = values
    np.testing.assert_array_equal(ENTRIES[entry](*data), ENTRIES[entry](*numbers()))


def test_nor_are_cached_copies_of_a_penalty_or_a_start():
    A, y, w = numbers()
    penalty, start = plq.Quadratic(scale=1.0), fit(A, y, w)
    closure = jax.jit(lambda x: jnp.asarray(penalty.scale) * jnp.asarray(start.coef) * x)
    closure(1.0)
    assert plq.fit(A, y, penalty, solver=IP, weights=w).objective == start.objective
    for init in (start, start.coef):
        sol = plq.fit(A, y, penalty, solver=IP, weights=w, init=init)
        np.testing.assert_allclose(sol.coef, start.coef)


@pytest.mark.parametrize("value", [2.0, 2, np.float32(2), np.array(2, ">f8")], ids=repr)
def test_a_parameter_put_in_by_tree_at_is_converted(value):
    A, y, w = numbers()
    edit = lambda value: eqx.tree_at(lambda p: p.scale, SQUARES, value)
    found, expected = (
        plq.fit(A, y, p, solver=IP, weights=w) for p in (edit(value), plq.Quadratic(scale=2.0))
    )
    assert found.objective == expected.objective
    assert edit(value).cdf(2.0) == pytest.approx(0.841345, abs=1e-6)
    assert eqx.tree_at(lambda p: p.strength, 1.0 * SQUARES, value)(3.0) == 9
    with pytest.raises(ValueError, match="`scale` must lie in"):
        plq.fit(A, y, edit(-value))


@pytest.mark.filterwarnings("error")
def test_options_may_be_numpy_scalars():
    given = plq.PALM(max_steps=np.int64(5), tol=np.float32(0.5), accelerate=np.False_)
    assert given == plq.PALM(max_steps=5, tol=0.5, accelerate=False)
    assert plq.PAM(max_steps=jnp.array(5)) == plq.PAM(max_steps=5)
    assert plq.InteriorPoint(history=np.True_) == plq.InteriorPoint(history=True)
