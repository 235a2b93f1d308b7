"""Robust PCA at a given rank. Most matrices share one shape, because compiling is the cost."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.integrate import quad
from scipy.optimize import linprog

import plqjax as plq

pytestmark = [pytest.mark.strict, pytest.mark.long]

M, N, RANK = 90, 70, 4


def planted(seed=0, noise=0.0, errors=0.1, missing=0.0, size=20.0, rank=RANK):
    rng = np.random.default_rng(seed)
    L = rng.normal(size=(M, rank)) @ rng.normal(size=(rank, N))
    gross = (rng.random((M, N)) < errors) * rng.uniform(-size, size, (M, N))
    Y = L + gross + noise * rng.normal(size=(M, N))
    return np.where(rng.random((M, N)) < missing, np.nan, Y), L


def distance(a, b):
    return np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b)


def least_absolute(A, y):
    """min ‖y − Ax‖₁, by the dual linear program."""
    return -linprog(-y, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1), method="highs-ipm").fun


def huber_objective(r, kappa, scale):
    rho = lambda z: np.where(abs(z) <= kappa, z * z / 2, kappa * (abs(z) - kappa / 2))
    mass = 2 * (quad(lambda z: np.exp(-z * z / 2), 0, kappa)[0] + np.exp(-(kappa**2) / 2) / kappa)
    r = np.asarray(r)[~np.isnan(r)]
    return rho(r / scale).sum() + r.size * np.log(mass * scale)


@pytest.mark.parametrize("seed, size", [(0, 20), (1, 20), (2, 1e7)])
def test_recovers_a_planted_matrix_with_errors_and_holes(seed, size):
    Y, L = planted(seed, missing=0.2, size=size)
    kept = Y.copy()
    fit = plq.rpca(Y, RANK)
    assert fit.converged and fit.limit == plq.Limit.LAPLACE and "Laplace" in fit.message
    assert abs(fit.low_rank - L).max() < 1e-6
    np.testing.assert_array_equal(Y, kept)
    np.testing.assert_allclose(fit.sparse, Y - fit.low_rank, atol=1e-12)
    np.testing.assert_allclose(fit.basis @ fit.scores, fit.low_rank, atol=1e-12)
    np.testing.assert_allclose(fit.basis.T @ fit.basis, np.eye(RANK), atol=1e-12)


def test_no_joint_move_of_the_factors_helps_at_the_laplace_limit():
    Y, _ = planted(noise=0.1, missing=0.1)
    fit = plq.rpca(Y, RANK)
    assert fit.converged and fit.limit == plq.Limit.LAPLACE
    seen = ~np.isnan(Y).ravel()
    r = np.asarray(fit.sparse).ravel()[seen]
    # Some subgradient must be orthogonal to every first-order change in basis @ scores.
    rows, columns = sparse.eye_array(M), sparse.eye_array(N)
    moves = [sparse.kron(rows, np.asarray(fit.scores).T), sparse.kron(fit.basis, columns)]
    assert least_absolute(sparse.hstack(moves).tocsr()[seen], r) > abs(r).sum() * (1 - 1e-6)
    kappa, scale = float(fit.penalty.kappa), float(fit.penalty.scale)
    assert scale / kappa == pytest.approx(abs(r).mean(), rel=1e-5)
    assert fit.objective == pytest.approx(huber_objective(r, kappa, scale), rel=1e-10)


def test_gaussian_noise_gives_the_svd_or_a_likelier_fit_as_accurate():
    limits = []
    for seed in range(8):
        Y, L = planted(seed, noise=0.3, errors=0)
        U, s, V = np.linalg.svd(Y, full_matrices=False)
        svd, spread = (U * s)[:, :RANK] @ V[:RANK], np.sqrt(np.sum(s[RANK:] ** 2) / Y.size)
        fit = plq.rpca(Y, RANK)
        limits.append(int(fit.limit))
        assert fit.converged and distance(fit.low_rank, L) < 1.02 * distance(svd, L)
        if fit.limit == plq.Limit.GAUSSIAN:
            assert distance(fit.low_rank, svd) < 1e-6
            assert fit.penalty.scale == pytest.approx(spread, rel=1e-5)
        else:
            # By chance, a sample's tails are a little heavier than a Gaussian's half of the time.
            found = huber_objective(fit.sparse, float(fit.penalty.kappa), float(fit.penalty.scale))
            assert found < huber_objective(Y - svd, 40, spread) and fit.penalty.kappa > 2
    assert set(limits) == {plq.Limit.GAUSSIAN, plq.Limit.NONE}


@pytest.mark.parametrize("factor", [1 / 255, 1e-30, 1e30])
def test_units_do_not_matter(factor):
    Y = np.clip(np.round(8 * planted(noise=0.1, rank=RANK - 1)[0] + 128), 0, 255).astype(np.uint8)
    whole, scaled = plq.rpca(Y, RANK, tol=1e-8), plq.rpca(Y * factor, RANK, tol=1e-8)
    assert distance(scaled.low_rank / factor, whole.low_rank) < 1e-6
    assert scaled.objective - Y.size * np.log(factor) == pytest.approx(
        float(whole.objective), rel=1e-7
    )


def test_containers_give_the_same_fit():
    Y, _ = planted(missing=0.1)
    expected = plq.rpca(Y, RANK).low_rank
    masked = np.ma.array(np.nan_to_num(Y, nan=99), mask=np.isnan(Y))
    for given in (pd.DataFrame(Y).astype("Float64"), masked, Y.tolist(), Y.astype(">f8")):
        np.testing.assert_array_equal(plq.rpca(given, RANK).low_rank, expected)


@pytest.mark.parametrize(
    "Y",
    [np.zeros((M, N)), np.full((M, N), 7.0), planted(errors=0, rank=2)[0], planted(errors=0)[0]],
)
def test_exact_fits_are_named(Y):
    fit = plq.rpca(Y, RANK)
    assert fit.converged and fit.limit == plq.Limit.EXACT_FIT and np.isfinite(fit.objective)
    np.testing.assert_allclose(fit.low_rank, Y, atol=1e-11)
    assert np.count_nonzero(np.any(fit.basis, axis=0)) == np.linalg.matrix_rank(Y)


def test_rows_and_columns_with_nothing_observed_are_zero():
    Y, L = planted()
    Y[0], Y[:, 0], L[0], L[:, 0] = np.nan, np.nan, 0, 0
    fit = plq.rpca(Y, RANK)
    assert fit.converged and abs(fit.low_rank - L).max() < 1e-6


def test_projection_is_a_regression_of_each_column():
    Y, _ = planted(noise=0.1)
    fit = plq.rpca(Y, RANK)
    new = Y[:, :3] - 2 * Y[:, 3:6]
    new[:9, 1], new[:, 2] = np.nan, np.nan
    found = fit.project(new)
    assert found.converged and not found.scores[:, 2].any()
    for column, residual in zip(new.T[:2], np.asarray(found.sparse).T, strict=False):
        seen = ~np.isnan(column)
        best = least_absolute(np.asarray(fit.basis)[seen], column[seen])
        assert abs(residual[seen]).sum() == pytest.approx(best, rel=1e-6)
    with pytest.raises(ValueError, match=f"{M} rows"):
        fit.project(new[1:])


def test_a_kinked_penalty_with_a_held_parameter():
    Y, _ = planted(noise=0.5, errors=0)
    fit = plq.rpca(Y, RANK, plq.Quantile(0.3))
    r = np.asarray(fit.sparse)
    assert fit.converged and fit.penalty.tau == 0.3
    assert fit.penalty.scale == pytest.approx(np.maximum(0.3 * r, -0.7 * r).mean(), rel=1e-5)
    for row in r[:5]:
        A = np.asarray(fit.scores)
        best = -linprog(-row, A_eq=A, b_eq=np.zeros(RANK), bounds=(-0.7, 0.3)).fun
        assert np.maximum(0.3 * row, -0.7 * row).sum() == pytest.approx(best, rel=1e-5)


def test_float32_batch_under_jit_with_bad_replicates():
    Y, L = planted(missing=0.2)
    batch = np.stack([Y, np.where(np.eye(M, N), np.inf, Y), np.nan * Y, 1e15 * Y]).astype("float32")
    with jax.enable_x64(False):
        fits = jax.jit(jax.vmap(lambda Y: plq.rpca(Y, RANK)))(batch)
    assert fits.low_rank.dtype == np.float32
    S = plq.Status
    assert fits.status.tolist() == [S.CONVERGED, S.NONFINITE_INPUT, S.INVALID_INPUT, S.CONVERGED]
    assert fits.steps[1:3].tolist() == [0, 0] and "infinity" in fits.message[1]
    assert np.isnan(fits.low_rank[1:3]).all()
    assert distance(fits.low_rank[0], L) < 1e-5 and distance(fits.low_rank[3] / 1e15, L) < 1e-5


def test_float64_is_kept_with_x64_off():
    Y, L = planted()
    with jax.enable_x64(False):
        fit = plq.rpca(Y, RANK)
    assert fit.low_rank.dtype == np.float64 and abs(fit.low_rank - L).max() < 1e-6


def test_palm_agrees_where_it_converges_and_says_where_it_does_not(capsys):
    solver = plq.PALM(max_steps=400, history=True, progress=True)
    Y, _ = planted(noise=0.3, errors=0)
    fit, newton = plq.rpca(Y, RANK, solver=solver), plq.rpca(Y, RANK, tol=1e-9)
    assert fit.converged and distance(fit.low_rank, newton.low_rank) < 1e-6
    assert fit.objective == pytest.approx(float(newton.objective), rel=1e-5)
    assert fit.history.optimality[fit.steps - 1] == fit.optimality
    assert "PALM" in capsys.readouterr().err

    # On the way to the Laplace limit its steps vanish, and that is not convergence.
    with pytest.warns(plq.ConvergenceWarning, match="max_steps"):
        fit = plq.rpca(planted(noise=0.1)[0], RANK, solver=solver)
    assert fit.status == plq.Status.MAX_STEPS and fit.penalty.kappa < 0.1
    ratio = fit.penalty.scale / fit.penalty.kappa
    assert ratio == pytest.approx(float(abs(fit.sparse).mean()), rel=0.01)


@pytest.mark.parametrize("accelerate", [False, True])
def test_palm_and_newton_agree_on_a_matrix_large_enough_to_be_summed_in_slabs(accelerate):
    rng = np.random.default_rng(0)
    Y = np.outer(rng.normal(size=1001), 3 + rng.normal(size=122))
    Y = np.where(rng.random(Y.shape) < 0.1, np.nan, Y + rng.standard_t(6, Y.shape))
    fit = plq.rpca(Y, 1, solver=plq.PALM(accelerate=accelerate))
    shape = np.array([fit.penalty.kappa, fit.penalty.scale])
    assert fit.converged and distance(fit.low_rank, plq.rpca(Y, 1).low_rank) < 1e-5
    least = huber_objective(fit.sparse, *shape)
    assert fit.objective == pytest.approx(least, rel=1e-9)
    for change in 1e-3 * np.vstack([np.eye(2), -np.eye(2)]):
        assert huber_objective(fit.sparse, *(shape + change)) > least


def with_infinity():
    Y = np.ones((M, N))
    Y[5, 7] = -np.inf
    return Y


@pytest.mark.parametrize(
    "Y, arguments, message",
    [
        (with_infinity(), {}, "infinite value: -inf at row 5, column 7"),
        (np.full((M, N), np.nan), {}, "Every entry"),
        (np.ones(5), {}, "must be a matrix"),
        (np.ones((0, 5)), {}, "at least one row"),
        (np.ones((3, 9)), {}, "at most 3"),
        (pd.DataFrame({"a": [1.0], "name": ["x"]}), {}, "'name'"),
        (np.broadcast_to(np.uint8(1), (10**7, 10**6)), {}, "memory"),
        (np.ones((M, N)), {"rank": 0}, "`rank`"),
        (np.ones((M, N)), {"rank": 1.5}, "`rank`"),
        (np.ones((M, N)), {"penalty": plq.Huber}, "`penalty`"),
        (np.ones((M, N)), {"penalty": plq.Hinge(0.0)}, "no density"),
        (np.ones((M, N)), {"penalty": plq.Huber(np.ones(N))}, "scalar"),
        (np.ones((M, N)), {"strength": 1.0}, "Give one"),
        (np.ones((M, N)), {"tol": -1}, "`tol`"),
        (np.ones((M, N)), {"solver": "palm"}, "`solver`"),
        (np.ones((M, N)), {"solver": plq.PALM(), "tol": 0.1}, "give `tol`"),
        (np.ones((M, N)), {"solver": plq.PALM(), "rank": None}, "Give a `rank`"),
        (np.ones((M, N)), {"solver": plq.PALM(), "penalty": plq.L1()}, "smooth"),
        (np.ones((M, N)), {"rank": None, "strength": -1}, "`strength`"),
    ],
)
def test_bad_input_is_named(Y, arguments, message):
    with pytest.raises(ValueError, match=message):
        plq.rpca(Y, **{"rank": RANK} | arguments)
