"""The default fit on real tables and on each family's own samples."""

import jax
import numpy as np
import pytest

import plqjax as plq

from .. import closed_forms
from ..examples import LogCosh
from ..references import (
    best_laplace_objective,
    check_loss,
    least_squares_objective,
    padded,
    regression,
    table,
)

ENGEL = ("quantreg", "engel", "foodexp")
BEST_KNOWN = [
    (ENGEL, 1407.479, plq.Limit.NONE),
    (("datasets", "faithful", "waiting"), 868.380, plq.Limit.GAUSSIAN),
    (("datasets", "quakes", "stations", ["mag", "depth"]), 3797.486, plq.Limit.NONE),
    (("MASS", "hills", "time"), 122.634, plq.Limit.LAPLACE),
    (("datasets", "stackloss", "stack.loss"), 50.142, plq.Limit.LAPLACE),
    (("quantreg", "barro", "y.net"), -439.559, plq.Limit.GAUSSIAN),
]


@pytest.mark.parametrize(("source", "best", "limit"), BEST_KNOWN, ids=lambda x: str(x)[:26])
def test_real_tables_in_any_units(source, best, limit):
    A, y = table(*source)
    sol = plq.fit(**padded(A, y, 1000))
    assert sol.objective < best + 0.005
    assert sol.limit == limit

    units = np.geomspace(1e-6, 1e7, A.shape[1])
    other = plq.fit(**padded(A * units, y * 1e5, 1000))
    assert other.limit == limit
    np.testing.assert_allclose(other.coef * units / 1e5, sol.coef, rtol=1e-6)
    np.testing.assert_allclose(other.objective - len(y) * np.log(1e5), sol.objective, atol=1e-6)
    np.testing.assert_allclose(other.penalty.tau, sol.penalty.tau, rtol=1e-6)


@pytest.mark.parametrize(
    "source",
    [
        ("datasets", "cars", "dist"),
        ("datasets", "women", "weight"),
        ("datasets", "pressure", "pressure"),
        ("MASS", "mammals", "brain"),
        ("MASS", "geyser", "waiting"),
        ("datasets", "trees", "Volume"),
        ("datasets", "mtcars", "mpg", ["wt", "hp"]),
        ("datasets", "swiss", "Catholic", ["Fertility", "Education"]),
        ("datasets", "rock", "perm", ["area", "shape"]),
    ],
    ids=lambda source: source[1],
)
def test_never_worse_than_least_squares_or_asymmetric_laplace(source):
    A, y = table(*source)
    sol = plq.fit(**padded(A, y, 1000))
    taus = np.r_[1e-4, np.linspace(0.01, 0.99, 50), 1 - 1e-4]
    assert sol.objective < least_squares_objective(A, y) + 1e-6
    assert sol.objective < best_laplace_objective(A, y, taus) + 0.005


@pytest.mark.parametrize(
    ("tau", "coef", "loss"),
    [
        (0.1, [110.141574, 0.401765759], 3869.932161),
        (0.5, [81.482247, 0.560180551], 8779.966324),
        (0.9, [67.350872, 0.686299480], 3391.983711),
    ],
)
def test_engel_matches_r(tau, coef, loss):
    A, y = table(*ENGEL)
    sol = plq.fit(A, y, plq.Quantile(tau))
    np.testing.assert_allclose(sol.coef, coef, rtol=1e-7)
    assert check_loss(y - A @ sol.coef, tau) == pytest.approx(loss, rel=1e-9)
    assert sol.penalty.tau == tau


@pytest.mark.long
@pytest.mark.parametrize(
    "truth",
    [
        plq.Quadratic(scale=3.0),
        plq.L1(scale=0.2),
        plq.Quantile(0.2, scale=2.0),
        plq.Huber(1.0, scale=0.5),
        plq.QuantileHuber(0.3, 2.0, scale=4.0),
        plq.Vapnik(1.5, scale=2.0),
        plq.SmoothInsensitive(1.0, scale=0.1),
        plq.ElasticNet(1.0, scale=2.0),
        plq.StudentT(3.0, scale=5.0),
        LogCosh(1.0, scale=2.0),
    ],
    ids=lambda p: type(p).__name__,
)
@pytest.mark.x64
def test_each_family_recovers_its_parameters(truth):
    m = 11_000
    A, signal = regression(0, m, 2, lambda rng, m: 0)
    y = signal + np.asarray(truth.sample(jax.random.key(1), m))
    sol = plq.fit(A, y, type(truth)())
    assert sol.limit == plq.Limit.NONE
    np.testing.assert_allclose(jax.tree.leaves(sol.penalty), jax.tree.leaves(truth), rtol=0.15)
    # Twice the log-likelihood ratio against the truth is χ² with at most 5 degrees of freedom.
    assert 0 < -np.sum(truth.log_prob(y - signal)) - sol.objective < 10


def test_marginal_criterion_is_reml_for_a_gaussian():
    A, y = regression(3, 30, 8)
    sol = plq.fit(A, y, plq.Quadratic(), criterion="marginal")
    np.testing.assert_allclose(sol.penalty.scale**2, np.linalg.lstsq(A, y)[1][0] / 22, rtol=1e-8)


@pytest.mark.long
def test_marginal_criterion_agrees_between_linear_programs_and_the_interior_point():
    A, y = regression(3, 30, 8)
    sol = plq.fit(A, y, plq.Quantile(), criterion="marginal")
    again = plq.fit(
        A, y, plq.Quantile(), criterion="marginal", solver=plq.InteriorPoint(), init=sol
    )
    np.testing.assert_allclose(
        jax.tree.leaves(again.penalty), jax.tree.leaves(sol.penalty), rtol=1e-4
    )


@pytest.mark.long
def test_marginal_criterion_removes_the_bias_in_kappa():
    rng, kappas = np.random.default_rng(0), []
    for _ in range(40):
        A = rng.normal(size=(1000, 50))
        y = closed_forms.sample_quantile_huber(rng, 1000, 0.1, 1.0)
        sol = plq.fit(A, y, plq.QuantileHuber(scale=1.0), criterion="marginal")
        kappas.append(sol.penalty.kappa)
    assert np.mean(kappas) == pytest.approx(1, abs=0.05)


@pytest.mark.x64
def test_new_values_do_not_recompile_and_a_batch_equals_a_loop():
    traces = []

    class Counted(LogCosh):
        def breakpoints(self):
            traces.append(None)
            return ()

    fit = lambda seed, sharpness: plq.fit(*regression(seed), Counted(sharpness))
    first = fit(0, 1.0)
    after_one = len(traces)
    sols = [fit(seed, 1 + seed / 50) for seed in range(100)]
    assert len(traces) == after_one > 0
    np.testing.assert_array_equal(first.coef, sols[0].coef)

    A, y = regression(7)
    batch = jax.vmap(lambda s: plq.fit(A, y, Counted(s)))(np.array([1.14, 2.0]))
    np.testing.assert_allclose(batch.coef[0], sols[7].coef, rtol=1e-10)
    assert "CONVERGED: 2" in repr(batch) and list(batch.message) == [first.message] * 2
