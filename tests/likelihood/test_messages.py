"""Errors, warnings and messages name the cause, and a remedy that works."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import plqjax as plq

from ..references import check_loss, least_check_loss, padded, regression

A, Y = regression()


class Berhu(plq.Penalty):
    smooth = False

    def rho(self, z):
        return jnp.where(abs(z) <= 1, abs(z), (z**2 + 1) / 2)


@pytest.mark.parametrize("solver", [None, plq.InteriorPoint(), plq.PALM()], ids=repr)
@pytest.mark.parametrize(
    "problem",
    [
        {"penalty": Berhu()},
        {"penalty": plq.StudentT(), "constraints": (np.ones(4), 1.0)},
        {"penalty": plq.L1(), "regularizer": plq.StudentT(1.0)},
    ],
    ids=["kink", "constraints", "regularizer"],
)
def test_a_problem_that_no_solver_takes_is_not_sent_to_another(problem, solver):
    with pytest.raises(ValueError, match="No solver takes.*plq.PLQ") as caught:
        plq.fit(A, Y, solver=solver, **problem)
    assert "solver=" not in str(caught.value)


def subclass(**attributes):
    class Power(plq.Penalty):
        power: float | None = None
        domain = attributes.get("domain", {})

        def rho(self, z):
            return (1 + z**2) ** self.power

    return Power


def test_a_missing_or_wrong_domain_is_named():
    for use in (lambda p: plq.fit(A, Y, p), lambda p: plq.rpca(A, 1, p), plq.AdaptiveLoss):
        with pytest.raises(ValueError, match="`power` has no value, and is not in `domain`"):
            use(subclass()())
    with pytest.raises(ValueError, match="`domain`"):
        subclass()()(1.0)
    assert subclass()(2.0)(1.0) == 4
    for domain in ({"powr": (0, 1)}, {"power": 1.0}, {"power": (math.inf, 0)}):
        with pytest.raises(ValueError, match="`domain`"):
            subclass(domain=domain)()


def test_several_responses_are_sent_to_vmap():
    with pytest.raises(ValueError, match="one column at a time, or use jax.vmap"):
        plq.fit(A, A[:, 1:])


def test_the_default_solver_takes_the_options_that_its_warning_names(capsys):
    fit = lambda **options: plq.fit(A, Y, plq.Quantile(0.3), **options)
    with pytest.warns(plq.ConvergenceWarning, match="max_steps"):
        early = fit(max_steps=2)
    assert early.status == plq.Status.MAX_STEPS and early.steps == 2
    rough = fit(tol=1e-3, init=early.coef, progress=True)
    assert rough.converged and 1e-9 < rough.optimality <= 1e-3
    assert check_loss(Y - A @ rough.coef, 0.3) == pytest.approx(least_check_loss(A, Y, 0.3), 1e-3)
    jax.effects_barrier()
    assert f"{rough.steps}/{rough.steps}" in capsys.readouterr().err
    with pytest.raises(ValueError, match="give `tol`, `max_steps` and `progress` to it"):
        fit(solver=plq.InteriorPoint(), tol=1e-3)
    with pytest.raises(ValueError, match="`max_steps` must be a whole number"):
        fit(max_steps=-1)


def test_a_fit_that_rests_on_few_rows_says_so():
    message = lambda A, y: plq.fit(**padded(A, y, 600)).message
    A, y = regression(0, 600, 2, lambda rng, m: rng.normal(size=m))
    assert "StudentT" not in message(A, y)
    for code in (9999, -999):
        assert "One row" in message(A, np.r_[code, y[1:]])
    one_sided = message(*regression(0, 200, 2, lambda rng, m: rng.exponential(size=m) ** 2))
    assert "one-sided" in one_sided and "give `tau`" in one_sided


def test_batches_count_their_fits(capsys):
    penalty, options = plq.Quadratic(scale=1.0), {"solver": plq.InteriorPoint(), "progress": True}
    plq.bootstrap(A, Y, penalty, key=jax.random.key(0), replicates=3, **options)
    found = plq.grid_search(A, Y, plq.Quadratic(), {"scale": [1e-3, 2.0]}, **options)
    jax.effects_barrier()
    bars = capsys.readouterr().err
    assert "3/3" in bars and "2/2" in bars and found.best.penalty.scale == 2


def test_a_matrix_gain_is_told_that_affine_is_elementwise():
    n = A.shape[1]
    dense = plq.L1().affine(np.ones((2, n)))
    for use in (
        lambda: plq.L1().affine(np.diff(np.eye(n), axis=0)),
        lambda: plq.L1().affine(sparse.eye_array(n)),
        lambda: plq.fit(A, Y, regularizer=plq.Quadratic() + 2 * dense),
    ):
        with pytest.raises(ValueError, match=r"entry by entry.*priors=\[\(D"):
            use()
    with pytest.raises(ValueError, match="fit D @ y"):
        plq.fit(A, Y, dense)
    with pytest.raises(ValueError, match="The gain of `regularizer`"):
        plq.fit(A, Y, regularizer=plq.L1().affine(np.ones(n + 1)))
    np.testing.assert_array_equal(dense(np.full((2, n), -3.0)), 3)
