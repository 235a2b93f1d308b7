"""Robust PCA with the rank left to the nuclear norm."""

import cvxpy as cp
import numpy as np
import pytest

import plqjax as plq

from .test_rpca import distance, planted

pytestmark = [pytest.mark.x64, pytest.mark.strict, pytest.mark.long]


def test_matches_cvxpy_on_a_wide_matrix_with_holes():
    Y = planted(noise=0.2, missing=0.15, rank=2)[0][:9, :13]
    kappa, scale, strength = 0.8, 0.5, 4.0
    L = cp.Variable(Y.shape)
    residual = cp.multiply(~np.isnan(Y), np.nan_to_num(Y) - L)
    loss = cp.sum(cp.huber(residual / scale, kappa)) / 2
    best = cp.Problem(cp.Minimize(loss + strength * cp.normNuc(L))).solve(cp.SCS, eps=1e-9)

    fit = plq.rpca(Y, None, plq.Huber(kappa, scale=scale), strength=strength)
    constant = np.isfinite(Y).sum() * float(fit.penalty.log_normalizer())
    assert fit.converged and fit.strength == pytest.approx(strength)
    assert fit.objective - constant == pytest.approx(best, rel=1e-8)
    assert distance(fit.low_rank, L.value) < 1e-4
    assert fit.basis.shape[1] == np.linalg.matrix_rank(L.value, 1e-5)


@pytest.mark.parametrize("factor", [1.0, 255.0])
def test_finds_the_planted_rank_in_any_units(factor):
    Y, L = planted(missing=0.1)
    fit = plq.rpca(Y * factor)
    assert fit.converged and fit.limit == plq.Limit.LAPLACE
    assert distance(fit.low_rank / factor, L) < 1e-5 and fit.basis.shape[1] == 4


def test_gaussian_noise_gives_soft_thresholded_singular_values():
    limits = []
    for seed in range(4):
        Y, _ = planted(seed, noise=0.3, errors=0)
        fit = plq.rpca(Y)
        limits.append(int(fit.limit))
        kappa, scale, r = float(fit.penalty.kappa), float(fit.penalty.scale), np.array(fit.sparse)
        # Y with its residuals clipped at Huber's threshold, which at the Gaussian limit is Y.
        U, s, V = np.linalg.svd(Y - r + r.clip(-kappa * scale, kappa * scale), full_matrices=False)
        cut = float(fit.strength) * scale**2
        assert fit.converged and fit.basis.shape[1] == 4 and kappa > 2
        assert distance(fit.low_rank, (U * np.maximum(s - cut, 0)) @ V) < 1e-5
        if fit.limit == plq.Limit.GAUSSIAN:
            assert cut == pytest.approx(scale * np.sqrt(Y.shape).sum(), rel=1e-5)
            assert scale == pytest.approx(np.mean(r**2) ** 0.5, rel=1e-5)
    assert set(limits) == {plq.Limit.GAUSSIAN, plq.Limit.NONE}


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_constant_matrices(value):
    fit = plq.rpca(np.full(planted()[0].shape, value))
    assert fit.converged and fit.limit == plq.Limit.EXACT_FIT
    np.testing.assert_allclose(fit.low_rank, value, atol=1e-10)
