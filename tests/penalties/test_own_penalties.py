"""A user's penalty with a kink, fitted through the conjugate form that it gives."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import integrate, optimize

import plqjax as plq

from ..examples import Berhu
from ..references import convex_minimum, regression

A, Y = regression()


def berhu(x, knee):
    return cp.sum(cp.abs(x) + cp.square(cp.pos(cp.abs(x) - knee)) / (2 * knee))


def test_as_the_loss_and_the_regularizer_it_matches_a_convex_solver():
    sol = plq.fit(A, Y, Berhu(0.7, scale=2.0), regularizer=12 * Berhu(0.3))
    _, x = convex_minimum(lambda x: berhu((Y - A @ x) / 2, 0.7) + 12 * berhu(x, 0.3), 4)
    np.testing.assert_allclose(sol.coef, x, atol=1e-6)
    np.testing.assert_array_equal(sol.coef == 0, abs(x) < 1e-7)
    assert (sol.coef == 0).any()


@pytest.mark.long
@pytest.mark.x64
def test_its_knee_and_scale_maximise_the_likelihood():
    A, signal = regression(1, 250, 2, lambda rng, m: 0)
    y = signal + np.asarray(Berhu(1.0, scale=2.0).sample(jax.random.key(0), 250))
    sol = plq.fit(A, y, Berhu())

    def minus_log_likelihood(v):
        knee, scale = np.exp(v[2:])
        rho = lambda z: abs(z) + np.maximum(abs(z) - knee, 0) ** 2 / (2 * knee)
        half = 1 - np.exp(-knee) + integrate.quad(lambda z: np.exp(-rho(z)), knee, np.inf)[0]
        return rho((y - A @ v[:2]) / scale).sum() + len(y) * np.log(2 * half * scale)

    found = np.r_[sol.coef, np.log([sol.penalty.knee, sol.penalty.scale])]
    assert minus_log_likelihood(found) == pytest.approx(float(sol.objective), rel=1e-9)
    start = np.r_[np.linalg.lstsq(A, y)[0], 0, 0.7]
    best = optimize.minimize(minus_log_likelihood, start, method="Nelder-Mead", tol=1e-8)
    assert sol.objective < best.fun + 1e-6 and sol.limit == plq.Limit.NONE


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda k, B, b, M, C, c: (B, b, 2 * M, C, c), "does not match `rho`"),
        (lambda k, B, b, M, C, c: (B, [0, 1, 1], M, C, c), "does not match `rho`"),
        (lambda k, B, b, M, C, c: (B, b, M, np.array(C) * k, np.array(c) * k), "may not depend"),
        (lambda k, B, b, M, C, c: (B, b, M, C), "not a valid form"),
        (lambda k, B, b, M, C, c: (B, b, M, np.transpose(C), c), "must have shape"),
    ],
)
def test_a_wrong_form_is_refused(change, words):
    class Wrong(Berhu):
        def rho_conjugate(self):
            return change(self.knee, *super().rho_conjugate())

    with pytest.raises(ValueError, match=words):
        plq.fit(A, Y, Wrong())


def test_without_a_form_the_error_says_to_give_one():
    class Plain(Berhu):
        rho_conjugate = plq.Penalty.rho_conjugate

    with pytest.raises(ValueError, match="rho_conjugate"):
        plq.fit(A, Y, Plain())
