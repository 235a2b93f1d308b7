import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree
from scipy import optimize
from scipy import sparse as scipy_sparse

import plqjax as plq
from plqjax.penalties.taylor import Jet
from plqjax.problem.inputs import as_task
from plqjax.problem.problem import pose
from plqjax.problem.standard_form import prepare
from plqjax.solvers.interior_point import elimination, kkt

from .. import closed_forms
from ..examples import triangle, two_slopes
from ..references import check_loss, convex_minimum, least_check_loss, regression

pytestmark = [pytest.mark.x64, pytest.mark.strict]

A, Y = regression()
IP = plq.InteriorPoint()


def quantile_huber(z, left, right):
    return (cp.huber(cp.pos(z), right) + cp.huber(cp.neg(z), left)) / 2


def triangle_loss(z):
    """`triangle(theta=[0.3, 1.2])`, by the dual of its supremum."""
    form = triangle(theta=[0.3, 1.2])
    q = cp.Variable((len(Y), 3), nonneg=True)
    left = cp.vstack([z - 0.3, -z - 0.3]).T - q @ form.C.T
    return (
        1.2 * cp.sum(q[:, 2]) + cp.sum_squares(left @ np.linalg.cholesky(np.linalg.inv(form.M))) / 2
    )


FIXED = [
    (plq.Quadratic(scale=2.0), lambda r: (r / 2) ** 2 / 2),
    (plq.L1(scale=0.5), lambda r: 2 * cp.abs(r)),
    (plq.QuantileHuber(0.2, 1.5, scale=0.5), lambda r: quantile_huber(2 * r, 1.2, 0.3)),
    (plq.Vapnik(0.4, scale=1.0), lambda r: cp.pos(cp.abs(r) - 0.4)),
    (plq.SmoothInsensitive(0.4, scale=1.0), lambda r: cp.huber(cp.pos(cp.abs(r) - 0.4)) / 2),
    (plq.ElasticNet(0.7, scale=1.0), lambda r: 0.7 * cp.abs(r) + r**2 / 2),
    (triangle(theta=[0.3, 1.2], scale=1.0), triangle_loss),
    (
        3 * plq.Huber(0.5, scale=1.0) + plq.Quantile(0.9, scale=1.0).affine(-2.0, 1.0),
        lambda r: 1.5 * cp.huber(r, 0.5) + cp.maximum(0.9 * (1 - 2 * r), -0.1 * (1 - 2 * r)),
    ),
]


@pytest.mark.parametrize(("penalty", "loss"), FIXED, ids=lambda p: type(p).__name__)
def test_fixed_shape_matches_cvxpy(penalty, loss):
    sol = plq.fit(A, Y, penalty, solver=IP)
    best, _ = convex_minimum(lambda x: cp.sum(loss(Y - A @ x)), 4)
    assert np.sum(penalty(Y - A @ sol.coef)) == pytest.approx(best, rel=1e-7)


def test_a_penalty_with_no_inequalities_estimates_its_scale():
    for seed in range(20):
        A, y = regression(seed)
        sol = plq.fit(A, y, plq.Quadratic(), solver=IP)
        np.testing.assert_allclose(
            sol.penalty.scale**2, np.linalg.lstsq(A, y)[1][0] / 60, rtol=1e-7
        )


def test_hinge_has_no_normalizer_and_nothing_to_estimate():
    sol = plq.fit(A, Y, plq.Hinge(0.2, scale=1.0), regularizer=2.0 * plq.Quadratic())
    best, _ = convex_minimum(lambda x: cp.sum(cp.pos(Y - A @ x - 0.2)) + cp.sum_squares(x), 4)
    assert float(sol.objective) == pytest.approx(best, rel=1e-7)
    with pytest.raises(ValueError, match="not coercive.*`epsilon`"):
        plq.fit(A, Y, plq.Hinge(scale=1.0))


def test_weights_regularizer_bounds_and_constraints_together():
    A, y = regression(1, 80, 8)
    weights = np.random.default_rng(0).integers(0, 4, 80)
    strength = np.r_[0, np.full(7, 14.0)]
    lower, upper = np.r_[-np.inf, np.zeros(3), np.full(4, -np.inf)], np.r_[np.full(7, np.inf), 0.1]

    def fit(h):
        return plq.fit(
            A, y, plq.Quantile(0.3, scale=1.0), weights=weights, bounds=(lower, upper),
            regularizer=strength * plq.L1() + 0.5 * plq.Quadratic(), constraints=(R, h),
        )  # fmt: skip

    def objective(x):
        r = y - A @ x
        return (
            weights @ cp.maximum(0.3 * r, -0.7 * r) + strength @ cp.abs(x) + cp.sum_squares(x) / 4
        )

    R, h = np.array([np.ones(8), -np.ones(8), np.eye(8)[0]]), np.array([-1.0, 1.0, np.inf])
    sol = fit(h)
    best, x = convex_minimum(objective, 8, lambda x: [x[1:4] >= 0, x[7] <= 0.1, cp.sum(x) == -1])
    assert objective(cp.Constant(np.asarray(sol.coef))).value == pytest.approx(best, rel=1e-7)
    assert 2 <= np.sum(abs(x) < 1e-7) < 7
    np.testing.assert_array_equal(sol.coef == 0, abs(x) < 1e-7)
    with pytest.raises(ValueError, match="`constraints` are infeasible"):
        fit(np.array([-1.0, 0.9, np.inf]))


def test_lasso_with_more_columns_than_rows():
    A, y = regression(2, 20, 50)
    sol = plq.fit(A, y, plq.Quadratic(scale=1.0), regularizer=8.0 * plq.L1())
    _, x = convex_minimum(lambda x: cp.sum_squares(y - A @ x) / 2 + 8 * cp.norm1(x), 50)
    np.testing.assert_allclose(sol.coef, x, atol=1e-6)
    np.testing.assert_array_equal(sol.coef == 0, abs(x) < 1e-7)


def test_step_equals_a_solve_with_the_dense_jacobian():
    m, mu = 9, 0.05
    task = as_task(A[:m, :2], Y[:m], plq.QuantileHuber())
    form = prepare(task, orthonormal=True)
    problem = pose(task, form, form.origin, form.y)
    Q, y, rng = problem.design.columns.T, problem.y, np.random.default_rng(0)
    point = {
        "u": rng.normal(size=m) / 5, "d": rng.uniform(0.2, 1, (2, m)),
        "q": rng.uniform(0.2, 1, (2, m)), "beta": rng.normal(size=2),
        "theta": np.array([-0.4, 0.1, 0.3]),
    }  # fmt: skip
    flat, unflatten = ravel_pytree(point)

    def cost(theta):
        left, right = jnp.exp(theta[1] - theta[0] / 2), jnp.exp(theta[1] + theta[0] / 2)
        return closed_forms.huber_log_normalizer(left, right) + theta[2]

    def lagrangian(u, q, beta, theta):
        scale = jnp.exp(theta[2])
        left, right = (jnp.exp(theta[1] + s * theta[0] / 2) / scale for s in (-1, 1))
        value = u * (y - Q @ beta) - (scale * u) ** 2 / 2 + q[0] * (left + u) + q[1] * (right - u)
        return jnp.mean(value) + cost(theta)

    def whole_system(flat):
        z = unflatten(flat)
        du, dq, dbeta, dtheta = jax.grad(lagrangian, range(4))(
            z["u"], z["q"], z["beta"], z["theta"]
        )
        return ravel_pytree([du, m * dq - z["d"], z["d"] * z["q"] - mu, dbeta, dtheta])[0]

    @jax.jit
    def by_elimination(z):
        duals = elimination.Duals([z["u"]], list(z["d"]), list(z["q"]))
        at = kkt.Iterate(z["beta"], z["theta"], [problem.residual(z["beta"])], [duals])
        newton = kkt.factorize_kkt(problem, at, kkt.cholesky, 0.0, 0.0)
        (error,) = kkt.errors_at(kkt.forms_at(problem, at.theta, order=1), at)
        _, gradient, hessian = problem.shape_cost(Jet.at(problem.family, at.theta))
        errors = [error._replace(complementarity=[c - mu for c in error.complementarity])]
        gradient += jnp.mean(jnp.array(error.shape_slope), 1)
        gradient += newton.shape_gradient_change(newton.direction(errors))
        t3, _ = newton.t3(hessian)
        step = newton.direction(errors, -jnp.linalg.solve(t3, gradient))
        u, d, q = map(jnp.array, step.duals[0])
        return {"u": u[0], "d": d, "q": q, "beta": step.beta, "theta": step.theta}

    dense = -np.linalg.solve(jax.jit(jax.jacfwd(whole_system))(flat), jax.jit(whole_system)(flat))
    np.testing.assert_allclose(ravel_pytree(by_elimination(point))[0], dense, rtol=1e-8, atol=1e-10)


def test_the_papers_simulation_under_jit_and_vmap():
    rng, taus = np.random.default_rng(0), [0.1, 0.2, 0.5, 0.8, 0.9]
    As = rng.normal(size=(len(taus), 1000, 50))
    noise = np.array([closed_forms.sample_quantile_huber(rng, 1000, tau, 1.0) for tau in taus])
    ys = As @ rng.normal(size=50) + noise
    fit = lambda A, y: plq.fit(A, y, plq.QuantileHuber(scale=1.0), solver=IP)
    sols = jax.jit(jax.vmap(fit))(As, ys)
    assert sols.converged.all() and np.median(sols.steps) < 20

    @jax.jit
    @jax.value_and_grad
    def objective(v, A, y):
        slopes = jnp.exp(v[50:])
        loss = closed_forms.huber(y - A @ v[:50], *slopes).sum()
        return loss + 1000 * closed_forms.huber_log_normalizer(*slopes)

    for A, y, found in zip(As, ys, sols.objective, strict=True):
        start = np.r_[np.linalg.lstsq(A, y)[0], -0.7, -0.7]
        options = {"ftol": 1e-15, "gtol": 1e-8}
        best = optimize.minimize(objective, start, (A, y), "L-BFGS-B", True, options=options)
        assert float(found) == pytest.approx(best.fun, rel=1e-9)


def test_it_leaves_a_saddle_and_keeps_a_history():
    # Symmetric data in two clumps: τ = 1/2 is stationary, and a maximum.
    y = np.r_[np.linspace(-3, -2, 20), np.linspace(2, 3, 20)]
    solver = plq.InteriorPoint(history=True)
    start = plq.fit(np.ones(40), y, plq.Quantile(0.5), solver=IP)
    sol = plq.fit(np.ones(40), y, plq.Quantile(), solver=solver, init=start)
    assert sol.objective < start.objective - 0.5
    last = int(sol.steps) - 1
    np.testing.assert_allclose(sol.history.objective[last], sol.objective, rtol=1e-12)
    assert sol.history.optimality[last] == sol.optimality < sol.history.optimality[0]
    assert np.isnan(sol.history.objective[last + 1 :]).all()


def test_it_names_the_limits():
    noises = {
        plq.Limit.GAUSSIAN: lambda rng, m: rng.uniform(size=m),
        plq.Limit.LAPLACE: lambda rng, m: rng.standard_cauchy(m),
        plq.Limit.ONE_SIDED: lambda rng, m: rng.exponential(size=m) ** 2,
        plq.Limit.GAUSSIAN_LEFT: lambda rng, m: rng.uniform(size=m) + 2 * (np.arange(m) == 0),
        plq.Limit.EXACT_FIT: lambda rng, m: 0,
    }
    for limit, noise in noises.items():
        assert plq.fit(*regression(0, 200, 2, noise), solver=IP).limit == limit


@pytest.mark.long
def test_a_general_form_estimates_what_the_named_family_does():
    named = plq.fit(A, Y, plq.QuantileHuber(scale=1.0))
    sol = plq.fit(A, Y, two_slopes(scale=1.0), solver=IP)
    np.testing.assert_allclose(sol.objective, named.objective, rtol=1e-9)
    np.testing.assert_allclose(sol.penalty.theta.sum(), named.penalty.kappa, rtol=1e-5)


def test_a_polyhedral_domain_binds():
    # The left slope is 3 to 4 times the right, so τ lies between 0.2 and 0.25.
    wedge = plq.PLQ(
        [1.0], [0.0], [[1.0]], [[-1.0, 1.0]], [0.0, 0.0], H=np.eye(2), scale=1.0,
        S=[[-1.0, 1.0], [3.0, -4.0]], s=[0.0, 0.0],
    )  # fmt: skip
    sol = plq.fit(A, Y, wedge, solver=IP)
    faces = [plq.fit(A, Y, plq.QuantileHuber(tau, scale=1.0)).objective for tau in (0.2, 0.25)]
    assert sol.limit == plq.Limit.BOUNDARY
    np.testing.assert_allclose(sol.objective, min(faces), rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["jax", "scipy", "lineax"])
def test_conjugate_gradients_on_a_sparse_quantile_regression(kind):
    import lineax

    rng = np.random.default_rng(0)
    S = scipy_sparse.random_array(
        (1500, 300), density=0.02, random_state=rng, data_sampler=rng.normal
    )
    y = S @ rng.normal(size=300) + rng.standard_t(2, 1500)
    J = sparse.BCOO.from_scipy_sparse(S)
    operator = lineax.FunctionLinearOperator(lambda x: J @ x, jnp.zeros(300))
    design = {"jax": J, "scipy": S, "lineax": operator}[kind]
    solver = None if kind == "scipy" else plq.InteriorPoint(linear_solver="cg")
    sol = plq.fit(design, y, plq.Quantile(0.3, scale=1.0), solver=solver)
    best = least_check_loss(S, y, 0.3)
    assert check_loss(y - S @ np.asarray(sol.coef), 0.3) == pytest.approx(best, rel=1e-7)


def test_it_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="PALM"):
        plq.fit(A, Y, plq.StudentT(), solver=IP)
    with pytest.raises(ValueError, match='memory.*linear_solver="cg"'):
        plq.fit(np.ones((2, 2_000_000)), [0, 1], plq.L1(), regularizer=plq.L1(), solver=IP)
    with pytest.warns(plq.ConvergenceWarning, match="max_steps"):
        sol = plq.fit(A, Y, plq.L1(scale=0.5), solver=plq.InteriorPoint(max_steps=2))
    assert sol.status == plq.Status.MAX_STEPS and not sol.converged and sol.steps == 2
