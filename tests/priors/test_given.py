"""With every parameter given, a prior is a regularizer on D @ coef."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import optimize, sparse

import plqjax as plq

from .problems import assert_optimal, differences, image_differences

HUBER = plq.Huber(1.345, scale=1.0)


def regression(seed, m=30, n=8):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    return A, A @ np.repeat([1.0, 3.0], n // 2) + rng.standard_t(2, m), rng


@pytest.mark.parametrize("m", [30, 6])
def test_a_fused_lasso_is_optimal_in_any_units(m):
    for seed in range(8):
        A, y, rng = regression(seed, m)
        unit, columns, weights = (
            10 ** rng.uniform(-6, 6),
            10 ** rng.uniform(-3, 3, 8),
            rng.random(m),
        )
        strengths = 10 ** rng.uniform(-2, 3, 2)
        priors = list(zip([np.eye(8), differences(8, 1).toarray()], 1 / strengths, strict=True))
        scaled = [(D * columns, plq.L1(scale=s * unit)) for D, s in priors]
        loss = plq.Huber(1.345, scale=unit)
        sol = plq.fit(A * columns, y * unit, loss, priors=scaled, weights=weights)
        plain = [(D, plq.L1(scale=s)) for D, s in priors]
        assert sol.converged
        assert_optimal(sol.coef * columns / unit, A, y, HUBER, plain, weights)


def test_a_prior_on_the_coefficients_is_the_regularizer():
    A, y, rng = regression(0)
    penalty = rng.random(8) * plq.Quantile(0.2, scale=0.1).affine(2.0, -1.0) + 0.5 * plq.Quadratic()
    sol = plq.fit(A, y, HUBER, priors=[(np.eye(8), penalty)])
    same = plq.fit(A, y, HUBER, regularizer=penalty)
    np.testing.assert_allclose(sol.coef, same.coef, atol=1e-6)
    assert sol.objective == pytest.approx(same.objective, rel=1e-8)


@pytest.mark.long
def test_bounds_constraints_and_a_regularizer_keep_to_the_band():
    n, rng = 60, np.random.default_rng(0)
    y, shuffle = np.linspace(-2, 2, n) + rng.normal(size=n), rng.permutation(n)
    A, D, R = (x[:, shuffle] for x in (np.eye(n), differences(n, 2), -differences(n, 1).toarray()))
    lower, loss = np.where(np.arange(n) % 2, -1.0, -np.inf), plq.Vapnik(0.3, scale=1.0)
    prior = D, plq.Quadratic(scale=0.3)
    options = {"bounds": (lower, 1.2), "regularizer": 0.1 * plq.L1()}
    sol = plq.fit(A, y, loss, priors=[prior], constraints=(R, 0.0), **options)
    limits = lambda x: [x[1::2] >= -1, x <= 1.2, R @ x <= 0]
    assert_optimal(sol.coef, A, y, loss, [prior, (np.eye(n), plq.L1(scale=10))], limits=limits)
    with pytest.raises(ValueError, match="infeasible"):
        plq.fit(A, y, loss, priors=[prior], constraints=(R, -1.0), **options)


def test_total_variation_of_an_image():
    side, rng = 18, np.random.default_rng(0)
    y = np.outer(np.arange(side) > 6, np.arange(side) < 9).ravel() + rng.normal(0, 0.3, side**2)
    A, priors = sparse.eye_array(side**2), [(image_differences(side), plq.L1(scale=2.0))]
    sol = plq.fit(A, y, plq.Quadratic(scale=1.0), priors=priors)
    assert_optimal(sol.coef, A, y, plq.Quadratic(scale=1.0), priors)


@pytest.mark.parametrize("prior", [plq.Quadratic(scale=0.5), plq.L1(scale=0.5)], ids=repr)
def test_no_nearby_point_beats_a_skewed_ts_mode(prior):
    A, y, _ = regression(1)
    D = differences(8, 1).toarray()
    sol = plq.fit(A, y, plq.SkewT(3.0, 0.2, scale=1.0), priors=[(D, prior)])

    def objective(coef):
        r, z = y - A @ coef, D @ coef / 0.5
        loss = 2 * np.log1p((r / np.where(r < 0, 0.4, 1.6)) ** 2 / 3).sum()
        return loss + (abs(z).sum() if isinstance(prior, plq.L1) else z @ z / 2)

    found = optimize.minimize(objective, sol.coef, method="Nelder-Mead", options={"maxfev": 3000})
    assert objective(sol.coef) <= found.fun + 1e-6


@pytest.mark.x64
@pytest.mark.parametrize(
    ("loss", "prior", "banded"),
    [
        (plq.Huber(1.0), plq.L1, False),
        (plq.Quantile(0.3), plq.L1, True),
        (plq.StudentT(3.0), plq.Quadratic, True),
    ],
    ids=repr,
)
@pytest.mark.long
def test_derivatives_match_differences(loss, prior, banded):
    A, y, rng = regression(2, 40)
    D = differences(40, 2) if banded else differences(8, 1).toarray()
    probe, along = rng.normal(size=D.shape[1]), rng.normal(size=(40, 9))

    def value(t):
        design = np.eye(40) if banded else A + t[3] * along[:, 1:]
        given = type(loss)(*jax.tree.leaves(loss), scale=1 + t[2])
        priors, bounds = [(D, prior(scale=0.37 + t[1]))], None if banded else (1.1 + t[3], None)
        sol = plq.fit(
            design, y + t[0] * along[:, 0], given, priors=priors, bounds=bounds, tol=1e-12
        )
        return sol.coef @ probe + sol.objective

    both, h = jax.jit(jax.value_and_grad(value)), 1e-4
    numeric = [(both(h * e)[0] - both(-h * e)[0]) / (2 * h) for e in np.eye(4)]
    np.testing.assert_allclose(both(np.zeros(4))[1], numeric, rtol=1e-4, atol=1e-4)


@pytest.mark.long
def test_a_batch_on_default_settings_keeps_its_band_and_its_bad_problems_apart():
    n, rng = 200, np.random.default_rng(0)
    ys, D = rng.normal(size=(3, n)).cumsum(axis=1), differences(n, 1)
    ys[1, 5] = np.nan
    A, priors = BCOO.fromdense(jnp.eye(n)), [(D, plq.L1(scale=0.5))]
    fit = jax.jit(jax.vmap(lambda y: plq.fit(A, y, HUBER, priors=priors)))
    assert f"{n}x{n}" not in (lowered := fit.lower(ys)).as_text()
    fits = lowered.compile()(ys)
    assert list(fits.status) == [0, plq.Status.NONFINITE_INPUT, 0]
    np.testing.assert_allclose(
        fits.coef[2], plq.fit(A, ys[2], HUBER, priors=priors).coef, atol=0.02
    )


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"priors": (np.eye(8), plq.L1())}, "list of pairs"),
        ({"priors": [(np.eye(7), plq.L1())]}, "each of the 8 coefficients"),
        ({"priors": [(np.full((2, 8), np.nan), plq.L1())]}, r"D of `priors\[0\]` has a missing"),
        ({"priors": [(np.eye(8), 2.0)]}, "must be a penalty"),
        ({"priors": [(np.eye(8), np.ones(3) * plq.L1())]}, "each of its 8 rows"),
        ({"priors": [(np.eye(8), plq.Bisquare())]}, "no density"),
        ({"penalty": plq.Vapnik()}, "flat bottom"),
        ({"penalty": plq.L1() + plq.Quadratic()}, "built from parts"),
        ({"solver": plq.PALM()}, "InteriorPoint"),
        ({"penalty": plq.Quadratic(), "varying": {"scale": np.ones((30, 1))}}, "`varying`"),
    ],
)
def test_bad_input_is_named(changes, complaint):
    A, y, _ = regression(0)
    with pytest.raises(ValueError, match=complaint):
        plq.fit(A, y, **{"penalty": HUBER, "priors": [(np.eye(8), plq.L1())]} | changes)


def test_coefficients_that_nothing_determines_are_refused():
    A, y, _ = regression(0)
    priors = [(differences(8, 1).toarray(), plq.Quadratic(scale=1.0))]
    with pytest.raises(ValueError, match="not determined"):
        plq.fit(A - A.mean(axis=1, keepdims=True), y, plq.Quadratic(scale=1.0), priors=priors)
