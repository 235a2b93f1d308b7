"""`converged` is about the numbers that come back, in the caller's units."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.linear_model import QuantileRegressor

import plqjax as plq
from benchmarks.likelihood import awkward, judge, stress
from plqjax.lasso import working_set_path
from plqjax.lasso.columns import Prepared
from plqjax.problem.problem import Problem
from plqjax.quantile import method as quantile_method
from plqjax.runtime.stages import stage

from ..references import check_loss, least_check_loss, padded, regression, table


@pytest.mark.parametrize(
    ("group", "seeds"),
    [
        (awkward.Group("short", "float64", "Quantile", True, 8), [607, *range(10)]),
        (awkward.Group("short", "float64", "SmoothInsensitive", True, 2), [1434]),
        (awkward.Group("restricted", "float32", "Quantile", False, 8), range(10)),
        (awkward.Group("wide", "float32", "Huber", False, 120), [65015, 65069]),
    ],
    ids=["one-sided", "uniform", "restricted", "weak lasso"],
)
@pytest.mark.long
def test_an_independent_solver_confirms_awkward_fits(group, seeds):
    verdicts = [stress.run(awkward.SUITES[group.suite](s, group), group)["verdict"] for s in seeds]
    assert set(verdicts) == {"confirmed"}


@pytest.mark.parametrize("rows", [60, 3000])
def test_the_judge_refutes_a_fit_that_is_slightly_off(rows):
    A, y = regression(0, rows)
    coef = QuantileRegressor(quantile=0.3, alpha=0, fit_intercept=False).fit(A, y).coef_
    verdict = lambda coef: judge.verdict(
        "Quantile", {"tau": 0.3, "scale": 1.0}, [], judge.Problem.plain(A, y), coef
    )[0]
    assert verdict(coef) == "confirmed" and verdict(coef + 3e-3) == "refuted"


def test_an_answer_that_is_spoiled_on_its_way_back_has_not_converged(monkeypatch):
    exact = Problem.coef
    monkeypatch.setattr(Problem, "coef", lambda problem, beta: exact(problem, beta + 1e-5))

    class Uncompiled(plq.Quantile):
        """No program is at hand for this class, and none is kept."""

    A, y = regression(0, 61)
    with pytest.warns(plq.ConvergenceWarning):
        sol = plq.fit(A, y, Uncompiled(0.3, scale=1.0))
    assert sol.status == plq.Status.STALLED and sol.optimality > 1e-9
    assert check_loss(y - A @ sol.coef, 0.3) > least_check_loss(A, y, 0.3) * (1 + 1e-7)


def test_nor_has_a_spoiled_path_or_set_of_quantiles(monkeypatch):
    for owner, module in ((Prepared, working_set_path), (Problem, quantile_method)):
        monkeypatch.setattr(owner, "coef", lambda data, x, exact=owner.coef: exact(data, x + 1e-3))
        # Under another name, the stage that returns the answer is compiled again.
        anew = lambda *args, own=module._concluded.__wrapped__: own(*args)
        monkeypatch.setattr(module, "_concluded", stage(anew))

    A, y = regression(0, 60, 120)
    with pytest.warns(plq.ConvergenceWarning, match="At 2 of 2 strengths"):
        path = plq.fit_path(A, y, plq.Huber(1.0, scale=1.0), plq.L1(), strengths=[3.0, 1.0])
    with pytest.warns(plq.ConvergenceWarning):
        levels = plq.fit_quantiles(A[:, :4], y, [0.3, 0.6], crossing=True)
    assert {*np.asarray(path.status), int(levels.status)} == {plq.Status.STALLED}


@pytest.mark.parametrize("strength", [0.01, 0.1, 2.0])
def test_a_wide_quantile_lasso_has_exact_zeros(strength):
    A, y = regression(0, 60, 401)
    lasso = strength * (np.arange(401) > 0) * plq.L1()
    sol = plq.fit(A, y, plq.Quantile(0.5, scale=1.0), regularizer=lasso)
    theirs = QuantileRegressor(alpha=strength / 60).fit(A[:, 1:], y)
    np.testing.assert_array_equal(sol.coef[1:] != 0, abs(theirs.coef_) > 1e-12)
    np.testing.assert_allclose(sol.coef[1:], theirs.coef_, atol=1e-5)


def least_student_objective(A, y, nu):
    """By BFGS, from the best few of the lines through two rows."""
    minus_log = lambda v: -stats.t.logpdf(y - A @ v[:2], nu, scale=np.exp(v[2])).sum()
    pairs = [list(p) for p in itertools.combinations(range(len(y)), 2) if np.ptp(A[list(p), 1])]
    lines = [np.linalg.solve(A[pair], y[pair]) for pair in pairs[::3]]
    starts = sorted(([*b, np.log(np.median(abs(y - A @ b)))] for b in lines), key=minus_log)
    return min(optimize.minimize(minus_log, start).fun for start in starts[:5])


@pytest.mark.parametrize("nu", [0.7, 1.0, 4.0])
def test_student_t_is_not_captured_by_leverage(nu):
    stars = table("robustbase", "starsCYG", "log.light")
    A, y = regression(0, 45, 2, lambda rng, m: 0.1 * rng.normal(size=m))
    A[:8, 1] += 12
    for data in (stars, (A, y)):
        sol = plq.fit(**padded(*data, 47), penalty=plq.StudentT(nu))
        assert sol.objective == pytest.approx(least_student_objective(*data, nu), abs=1e-5)


@pytest.mark.x64
def test_a_scale_that_rests_on_rounding_errors_is_an_exact_fit():
    """A few rows have most of the weight, and the lasso sends the fit to first-order steps."""
    group = awkward.Group("restricted", "float64", "StudentT", True, 8)
    found = stress.run(awkward.SUITES[group.suite](60073, group), group)
    assert found["verdict"] in ("confirmed", "not converged")
