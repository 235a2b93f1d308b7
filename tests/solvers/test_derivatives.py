"""Derivatives of `fit`, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plqjax as plq

from ..closed_forms import sample_quantile_huber

pytestmark = [pytest.mark.x64, pytest.mark.strict, pytest.mark.long]

M = 120
rng = np.random.default_rng(5)
A = np.column_stack([np.ones(M), rng.normal(size=(M, 3))])
LINE = A @ [1.0, 2.0, -1.0, 0.02]
Y = LINE + sample_quantile_huber(rng, M, 0.35, 2.0)
WEIGHTS = rng.uniform(0.5, 2.0, M)


def figures(solution):
    leaves = jax.tree.leaves((solution.coef, solution.objective, solution.penalty))
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])


def differentiated(fit):
    """(inputs, direction) ↦ the solution and the forward derivative of its figures."""

    @jax.jit
    def run(inputs, direction):
        both = lambda *inputs: (figures(solution := fit(*inputs)), solution)
        return jax.jvp(both, inputs, direction, has_aux=True)[:0:-1]

    return run


def check(run, *inputs, keep=lambda values: values, step=1e-5, rtol=2e-3):
    """Compare with central differences in each input in turn, and return the solution."""
    inputs, rng = tuple(map(jnp.asarray, inputs)), np.random.default_rng(0)
    for index, x in enumerate(inputs):
        direction = [jnp.zeros_like(x) for x in inputs]
        direction[index] = jnp.asarray(rng.normal(size=x.shape))
        direction = tuple(direction)
        solution, tangent = run(inputs, direction)
        assert solution.converged and np.isfinite(tangent).all()
        shifted = lambda h, d=direction: tuple(x + h * v for x, v in zip(inputs, d, strict=True))
        up, down = (keep(figures(run(shifted(h), direction)[0])) for h in (step, -step))
        found = jax.jvp(keep, (figures(solution),), (tangent,))[1]
        np.testing.assert_allclose(found, (up - down) / (2 * step), rtol=rtol, atol=2e-4)
    return solution


DEFAULT = differentiated(lambda A, y, w: plq.fit(A, y, weights=w))


def test_default_fit():
    y = LINE + sample_quantile_huber(np.random.default_rng(2), M, 0.4, 2.5)
    assert check(DEFAULT, A, y, WEIGHTS).limit == plq.Limit.NONE


def test_laplace_limit_has_the_derivatives_of_quantile_regression():
    y = LINE + np.random.default_rng(1).standard_t(2, M)
    keep = lambda v: jnp.append(v[jnp.array([0, 1, 2, 3, 4, 6])], v[5] / v[7])  # τ and scale/κ
    assert check(DEFAULT, A, y, WEIGHTS, keep=keep).limit == plq.Limit.LAPLACE


def test_gaussian_limit_has_the_derivatives_of_least_squares():
    y = LINE + np.random.default_rng(1).uniform(-1, 1, M)
    solution = check(DEFAULT, A, y, WEIGHTS, keep=lambda v: v[:6])
    assert solution.limit == plq.Limit.GAUSSIAN


def test_one_sided_limit():
    y = LINE + np.random.default_rng(1).exponential(size=M) ** 2
    solution = check(DEFAULT, A, y, WEIGHTS, keep=lambda v: v[:4])
    assert solution.limit == plq.Limit.ONE_SIDED


def test_exact_fit_moves_as_least_squares():
    solution, tangent = DEFAULT((A, LINE, np.ones(M)), (0 * A, Y, np.zeros(M)))
    assert solution.limit == plq.Limit.EXACT_FIT and np.isfinite(tangent).all()
    np.testing.assert_allclose(tangent[:4], np.linalg.lstsq(A, Y)[0], rtol=1e-6)


def test_badly_scaled_columns_and_a_dropped_outlier():
    design = A * [1, 900, 1e-6, 1] + [0, 1.7e9, 0, 0]
    y, weights = np.append(1e20, Y[1:]), np.append(0, WEIGHTS[1:])
    _, tangent = DEFAULT((design, y, weights), (0 * A, design[:, 2], np.zeros(M)))
    np.testing.assert_allclose(tangent[1:4] * np.array([900, 1e-6, 1]), [0, 1e-6, 0], atol=1e-12)


def test_marginal_criterion_and_a_given_parameter():
    options = {"solver": plq.PALM(tol=1e-12), "criterion": "marginal"}
    fit = lambda y, w, kappa: plq.fit(A, y, plq.Huber(kappa), weights=w, **options)
    check(differentiated(fit), Y, WEIGHTS, 1.2)


def test_kinks_that_move_with_the_shape():
    fit = lambda A, y: plq.fit(A, y, plq.Vapnik(), solver=plq.InteriorPoint(tol=1e-12))
    y = LINE + np.random.default_rng(3).normal(size=M)
    assert check(differentiated(fit), A, y).penalty.epsilon > 0.1


def test_lasso_with_a_bound_and_a_constraint():
    def fit(A, y, strength, upper, R, h):
        return plq.fit(
            A, y, plq.Huber(1.0, scale=1.0), solver=plq.InteriorPoint(tol=1e-12),
            regularizer=strength * plq.L1(), bounds=(None, upper), constraints=(R, h),
        )  # fmt: skip

    strength, upper = [0.5, 1.0, 1.0, 40.0], [9.0, 1.5, 9.0, 9.0]
    R, h = [[1.0, 0.0, -1.0, 0.0], [1.0, 1.0, 1.0, 1.0]], [1.5, 50.0]
    coef = check(differentiated(fit), A, Y, *map(np.array, (strength, upper, R, h))).coef
    assert coef[3] == 0 and coef[1] == 1.5 and coef[0] - coef[2] == pytest.approx(1.5)


def test_ridge_to_second_order_with_more_columns_than_rows():
    X, y = np.random.default_rng(0).normal(size=(6, 10)), Y[:6]

    def fitted(strength):
        penalty = plq.Quadratic(scale=1.0)
        return jnp.sum(plq.fit(X, y, penalty, regularizer=strength * penalty).coef ** 3)

    exact = lambda s: jnp.sum(jnp.linalg.solve(X.T @ X + s * jnp.eye(10), X.T @ y) ** 3)
    both = lambda f: jax.jit(lambda s: jax.jvp(jax.grad(f), (s,), (1.0,)))(0.7)
    np.testing.assert_allclose(both(fitted), both(exact), rtol=1e-6)


def test_reverse_mode_in_a_float32_batch_with_a_bad_problem_and_many_optima():
    ys = np.array([[3, 1, 4, 9, 5, 2], [3, 1, 4, 9, 5, 2], [np.nan] * 6], np.float32)
    weights = np.array([[1, 1, 1, 1, 1, 0], [1] * 6, [1] * 6], np.float32)

    def total(ys, tau):
        one = lambda y, w: plq.fit(jnp.ones(6), y, plq.Quantile(tau), weights=w)
        solutions = jax.vmap(one)(ys, weights)
        return jnp.sum(jnp.where(solutions.converged, solutions.coef[:, 0], 0))

    with jax.enable_x64(False):
        by_y, by_tau = jax.jit(jax.grad(total, (0, 1)))(ys, 0.5)
    assert by_y.dtype == np.float32
    np.testing.assert_allclose(by_y, [[0, 0, 1, 0, 0, 0], [1 / 6] * 6, [0] * 6], atol=1e-5)
    assert by_tau == pytest.approx(0, abs=1e-4)
