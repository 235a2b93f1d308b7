"""Inputs that break other regression tools."""

import decimal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import plqjax as plq

from ..references import check_loss, least_check_loss, regression

pytestmark = pytest.mark.strict

# One shape for most cases, so that they share compilations.
M = 24
LINE = np.column_stack([np.ones(M), np.arange(M)])
A, Y = regression(0, M, 2)
SOLVERS = [None, plq.InteriorPoint(), plq.PALM(), plq.PAM(), plq.VariableProjection()]
each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)


@each_solver
@pytest.mark.parametrize("coef", [[0.3, -1.7], [5.0, 0.0], [0.0, 0.0]])
def test_an_exact_fit_is_finite_and_named(coef, solver):
    sol = plq.fit(LINE, LINE @ coef, solver=solver)
    np.testing.assert_allclose(sol.coef, coef, atol=1e-13)
    assert sol.limit == plq.Limit.EXACT_FIT and "exact-fit" in sol.message
    assert np.isfinite(sol.objective) and 0 < sol.penalty.scale < 1e-9


@each_solver
def test_timestamps_beside_an_intercept(solver):
    stamps = LINE * [1, 900] + [0, 1.7e12]
    y = 3 + LINE[:, 1] / 4 + np.random.default_rng(1).uniform(size=M)
    sol, centred = (plq.fit(X, y, solver=solver) for X in (stamps, LINE))
    np.testing.assert_allclose(stamps @ sol.coef, LINE @ centred.coef, atol=1e-5)
    np.testing.assert_allclose(sol.objective, centred.objective, atol=1e-4)


def test_timestamps_with_a_ridge_on_the_slope():
    stamps = LINE * [1, 900] + [0, 1.7e12]
    sol = plq.fit(stamps, Y, plq.Quadratic(scale=1.0), regularizer=[0, 1e8] * plq.Quadratic())
    t = 900 * (LINE[:, 1] - 11.5)
    np.testing.assert_allclose(sol.coef[1], t @ Y / (t @ t + 1e8), rtol=1e-5)


def test_dependent_columns_are_named_unless_regularized():
    frame = pd.get_dummies(pd.Series(np.arange(M) % 3), prefix="level").assign(one=1, x=A[:, 1])
    with pytest.raises(ValueError, match="'level_0', 'level_1', 'level_2', 'one' of `A` are lin"):
        plq.fit(frame, Y, plq.L1())
    with pytest.raises(ValueError, match="Column 1 of `A` is zero"):
        plq.fit(A * [1, 0], Y)
    sol = plq.fit(frame, Y, plq.Quadratic(scale=1.0), regularizer=[1, 1, 1, 0, 0] * plq.Quadratic())
    X = frame.to_numpy(float)
    ridge = np.linalg.solve(X.T @ X + np.diag([1, 1, 1, 0, 0]), X.T @ Y)
    np.testing.assert_allclose(sol.coef, ridge, rtol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS[:2], ids=lambda s: type(s).__name__)
def test_many_optima(solver):
    sol = plq.fit([1, 1, 1], [1, 2, 3], plq.Quantile(0.5), weights=[1, 1, 2], solver=solver)
    assert 2 - 1e-8 <= sol.coef[0] <= 3 + 1e-8


@pytest.mark.parametrize("solver", SOLVERS[:2], ids=lambda s: type(s).__name__)
def test_extreme_tau_with_heavy_tails(solver):
    for seed, tau in enumerate([0.02, 0.02, 0.98, 0.002]):
        X, y = regression(seed, 1000, 5, lambda rng, m: rng.standard_cauchy(m))
        sol = plq.fit(X, y, plq.Quantile(tau), solver=solver)
        assert check_loss(y - X @ sol.coef, tau) == pytest.approx(least_check_loss(X, y, tau), 1e-7)
        assert sol.steps <= 30


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_size_of_an_outlier_does_not_move_a_median_fit(dtype):
    fit = lambda size: plq.fit(
        A.astype(dtype), np.where(np.arange(M) == 3, size, Y).astype(dtype), plq.Quantile(0.5)
    )
    near, far = fit(100), fit(1e20)
    np.testing.assert_allclose(far.coef, near.coef, rtol=1e-3 if dtype == "float32" else 1e-7)
    assert np.isfinite(far.objective)


def test_a_wild_outlier_does_not_hide_the_best_shape():
    y = np.where(np.arange(M) == 3, 1e20, Y)
    sol = plq.fit(A, y)
    # One-sided exponential noise with the mean of y is the limit, to many digits.
    assert sol.limit == plq.Limit.ONE_SIDED
    np.testing.assert_allclose(sol.objective, M * (1 + np.log(y.mean())), atol=1e-4)


def with_value(array, index, value):
    array = array.astype(object if value is None else float)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"weights": with_value(np.ones(M), 4, -1)}, "`weights` holds -1.0 at row 4"),
        ({"weights": np.zeros(M)}, "`weights` leaves fewer rows"),
        ({"weights": np.ones(3)}, "`weights` must have one entry for each of the 24 rows"),
        ({"A": np.zeros((0, 2)), "y": []}, "`A` has no rows"),
        ({"y": Y[1:]}, "`y` must have one entry for each of the 24 rows"),
        ({"A": A[:1], "y": Y[:1]}, r"fewer rows \(1\) than unknown.*`regularizer`"),
        ({"A": A[None]}, "vmap"),
        ({"A": [[1, 2], [3]]}, "rows of `A` differ in length"),
        ({"bounds": (1, [2, 0])}, "`bounds` are infeasible"),
        ({"bounds": (np.nan, 1)}, "`bounds` holds nan"),
        ({"bounds": 0}, "`bounds` must be a pair"),
        ({"constraints": (np.ones((1, 3)), [0])}, "R of `constraints` must have 2 columns"),
        ({"regularizer": np.ones(3) * plq.L1()}, "strength of `regularizer`"),
        ({"regularizer": plq.Huber()}, "no value for `kappa`"),
        ({"penalty": plq.Huber}, "`penalty` must be a penalty"),
        ({"penalty": plq.Quantile([0.1, 0.9])}, "`tau` of `penalty` must be one value"),
        ({"solver": "fast"}, "`solver` must be"),
        ({"criterion": "reml"}, "`criterion` must be"),
        ({"init": np.zeros(3)}, "`init` must have one entry for each of the 2 coefficients"),
        ({"init": "ols"}, "`init` is not numeric"),
        ({"y": with_value(Y, 7, np.inf)}, "`y` has a missing or infinite value: inf at row 7"),
        ({"y": with_value(Y, 7, None)}, "`y` has a missing .* at row 7"),
        ({"y": list(with_value(Y, 7, None))}, "`y` has a missing .* at row 7"),
        ({"y": [*Y[:7], pd.NA, *Y[8:]]}, "`y` has a missing .* at row 7"),
        ({"y": np.ma.masked_array(Y, np.arange(M) >= 7)}, "`y` has a missing .* at row 7"),
        ({"y": pd.array([1] * 7 + [None] * 17, "Int64")}, "`y` has a missing .* at row 7"),
        ({"y": pd.Series([True] * 7 + [None] * 17, dtype="boolean")}, "`y` has a miss.* at row 7"),
        ({"A": with_value(A, (5, 1), np.nan)}, "`A` has a missing .* at row 5, column 1"),
        ({"A": pd.DataFrame({"a": 1, "b": [0] * 5 + [pd.NA] * 19})}, "at row 5, column 'b'"),
        ({"A": pd.DataFrame({"a": Y, "town": "Ely"})}, "column 'town' of `A` is not numeric"),
        (
            {"A": pd.DataFrame({"a": Y, "day": pd.Timestamp(2020, 1, 1)})},
            "'day' of `A` holds dates",
        ),
        ({"y": Y * 1j}, "`y` is complex"),
    ],
)
def test_bad_input_is_refused_by_name(change, words):
    with pytest.raises(ValueError, match=words):
        plq.fit(**{"A": A, "y": Y} | change)


def test_large_data_are_checked_by_the_solve_and_not_changed():
    X = np.random.default_rng(0).normal(size=(8500, 1000))
    X[4321, 7] = np.inf
    X.flags.writeable = False
    with pytest.raises(ValueError, match="inf at row 4321, column 7"):
        plq.fit(X, X[:, 0], plq.L1(scale=1.0))


def test_ordinary_containers_give_the_same_fit_and_are_not_changed():
    X, y = np.column_stack([np.arange(M) % 2, np.arange(M) // 3]), np.round(10 * Y).astype(int)
    expected = plq.fit(X.astype(float), y.astype(float)).coef
    frame = pd.DataFrame({"flag": X[:, 0] == 1, "count": pd.array(X[:, 1], "Int8")})
    copy = frame.copy()
    X.flags.writeable = y.flags.writeable = False
    for pair in [
        (X, y), (X.tolist(), y.tolist()), (frame, pd.Series(y)), (X.astype("uint8"), y[:, None]),
        (jnp.asarray(X), pd.DataFrame({"y": y})), (X, [decimal.Decimal(int(v)) for v in y]),
    ]:  # fmt: skip
        np.testing.assert_array_equal(plq.fit(*pair).coef, expected)
    pd.testing.assert_frame_equal(frame, copy)


@pytest.mark.long
@each_solver
@pytest.mark.x64
def test_a_bad_replicate_has_its_own_status_and_takes_no_step(solver):
    As = np.stack([A, with_value(A, (2, 1), np.nan), np.ones((M, 2)), A, A])
    kappas = np.array([1.0, 1.0, 1.0, -1.0, 1.0])
    fit = lambda A, kappa: plq.fit(A, Y, plq.Huber(kappa), solver=solver)
    sols = jax.jit(jax.vmap(fit))(As, kappas)
    S = plq.Status
    assert list(sols.status) == [S.CONVERGED, S.NONFINITE_INPUT, S.SINGULAR, S.INVALID_INPUT, 0]
    assert not sols.steps[1:4].any() and np.isnan(sols.coef[1:4]).all()
    np.testing.assert_array_equal(sols.coef[0], sols.coef[4])
    slopes = np.clip((Y - A @ sols.coef[0]) / sols.penalty.scale[0], -1, 1)
    np.testing.assert_allclose(A.T @ slopes, 0, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS[:3], ids=lambda s: type(s).__name__)
def test_float32_is_solved_in_float32(solver):
    exact = plq.fit(A, Y, solver=solver)
    sol = jax.jit(lambda A, y: plq.fit(A, y, solver=solver))(*(a.astype("float32") for a in (A, Y)))
    assert sol.converged and sol.coef.dtype == sol.objective.dtype == "float32"
    np.testing.assert_allclose(sol.objective, exact.objective, atol=0.01)


def test_with_x64_off_host_data_keep_their_precision():
    script = """
import sys, jax, numpy as np, plqjax as plq
assert not jax.config.jax_enable_x64
extras = {"optax", "pandas", "sklearn", "matplotlib", "lineax", "narwhals", "scipy.stats"}
assert not extras & set(sys.modules)
A = np.column_stack([np.ones(9), 1e9 + np.arange(9)])
y = 0.1 * np.arange(9) + np.array([0, 0, 0, 5, 0, -5, 0, 0, 0])
sol = plq.fit(A, y, plq.Quantile(0.4))
assert sol.coef.dtype == "float64" and sol.penalty.tau == 0.4 and abs(sol.coef[1] - 0.1) < 1e-7
assert abs(A @ sol.coef - 0.1 * np.arange(9)).max() < 1e-6
traced = jax.jit(plq.fit)(A - [0, 1e9], y, plq.Quantile(0.4))
assert traced.converged and traced.coef.dtype == "float32" and abs(traced.coef[1] - 0.1) < 1e-4
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
