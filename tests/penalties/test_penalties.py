import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plqjax as plq

from .. import closed_forms
from ..examples import LogCosh, triangle

pytestmark = [pytest.mark.x64, pytest.mark.strict]

Z = np.array([-7.0, -2.1, -0.9, -0.3, 0.0, 0.2, 0.65, 1.4, 5.0])
TUBE = np.maximum(abs(Z) - 0.5, 0)

VALUES = [
    (plq.Quadratic(), Z**2 / 2),
    (plq.L1(scale=2.0), abs(Z) / 2),
    (plq.Quantile(0.2), np.maximum(0.2 * Z, -0.8 * Z)),
    (plq.Huber(1.0), closed_forms.huber(Z, 1.0, 1.0)),
    (plq.QuantileHuber(0.2, 2.0, scale=0.5), closed_forms.huber(2 * Z, 1.6, 0.4)),
    (plq.Vapnik(0.5), TUBE),
    (plq.SmoothInsensitive(0.5), closed_forms.huber(TUBE, 1.0, 1.0)),
    (plq.ElasticNet(0.3), 0.3 * abs(Z) + Z**2 / 2),
    (plq.Hinge(0.5), np.maximum(Z - 0.5, 0)),
    (0.3 * plq.L1() + plq.Quadratic().affine(-2.0, 1.0), 0.3 * abs(Z) + (1 - 2 * Z) ** 2 / 2),
    (plq.StudentT(3.0), 2 * np.log1p(Z**2 / 3)),
    (plq.SkewT(3.0, 0.2), 2 * np.log1p((Z / np.where(Z < 0, 0.4, 1.6)) ** 2 / 3)),
    (plq.Bisquare(3.0), 1.5 * (1 - np.maximum(1 - Z**2 / 9, 0) ** 3)),
]
PLQS = [p for p, _ in VALUES[:-3]] + [triangle(theta=[0.3, 1.2], scale=1.5)]


@pytest.mark.parametrize(("penalty", "expected"), VALUES, ids=lambda p: type(p).__name__)
def test_values(penalty, expected):
    np.testing.assert_allclose(penalty(Z), expected, atol=1e-14)


@pytest.mark.parametrize("penalty", PLQS, ids=repr)
def test_conjugate_form_gives_the_value(penalty):
    B, b, M, C, c = map(np.asarray, penalty.conjugate_form())
    u = cp.Variable((len(Z), len(B)))
    values, vectors = np.linalg.eigh(M)
    root = vectors * np.sqrt(np.maximum(values, 0))
    linear = np.outer(Z, B) - b
    objective = cp.sum(cp.multiply(u, linear)) - cp.sum_squares(u @ root) / 2
    inside = [u @ C <= np.tile(c, (len(Z), 1))] if len(c) else []
    cp.Problem(cp.Maximize(objective), inside).solve(solver=cp.CLARABEL)
    found = (u.value * linear).sum(1) - ((u.value @ root) ** 2).sum(1) / 2
    np.testing.assert_allclose(penalty(Z), found, atol=1e-6)


@pytest.mark.parametrize("penalty", [*PLQS, plq.StudentT(1.0, scale=0.3), LogCosh(2.0)], ids=repr)
def test_prox_beats_every_point_of_a_fine_grid(penalty):
    grid = np.linspace(-8, 8, 32001)[:, None]
    steps = jnp.array([0.3, 2.5])
    for step, x in zip(steps, jax.vmap(lambda t: penalty.prox(Z, t))(steps), strict=True):
        best = np.min(step * penalty(grid) + (grid - Z) ** 2 / 2, axis=0)
        assert np.all(step * penalty(x) + (x - Z) ** 2 / 2 <= best + 1e-12)


def test_prox_with_a_strength_per_entry_is_soft_thresholding():
    strength = np.linspace(0, 2, len(Z))
    x = (strength * plq.L1() + 0.5 * plq.Quadratic()).prox(Z, 1.0)
    expected = np.sign(Z) * np.maximum(abs(Z) - strength, 0) / 1.5
    np.testing.assert_allclose(x, expected, atol=1e-15)
    assert np.array_equal(x == 0, expected == 0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("penalty", [p for p, _ in VALUES], ids=repr)
def test_no_nan_at_zero_or_huge_residuals(penalty, dtype):
    value, slope = jax.vmap(jax.value_and_grad(penalty))(jnp.array([0, 1e20, -1e20], dtype))
    assert value.dtype == dtype
    assert not np.isnan(value).any() and np.isfinite(slope).all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: plq.Quantile(0.0), "`tau` must lie in"),
        (lambda: plq.QuantileHuber(tau=1), "`tau` must lie in"),
        (lambda: plq.Huber(-1.0), "`kappa` must lie in"),
        (lambda: plq.Vapnik(math.nan), "`epsilon` must lie in"),
        (lambda: plq.L1(scale=0), "`scale` must lie in"),
        (lambda: LogCosh(-2.0), "`sharpness` must lie in"),
        (lambda: plq.Huber("wide"), "`kappa` must be a number"),
        (lambda: -1 * plq.L1(), "strength"),
        (lambda: plq.L1().affine(0.0), "`gain`"),
        (lambda: plq.QuantileHuber(tau=0.3)(1.0), "no value for `kappa`"),
        (lambda: plq.StudentT(2.0).conjugate_form(), "not piecewise"),
        (lambda: triangle(theta=[-1.0, 1.0]), "`theta` must lie in"),
        (lambda: plq.PLQ([1], [0], [[0]], [[1]], [1]), "must bound u"),
        (lambda: plq.PLQ([1], [0], [[-1]], [[1, -1]], [1, 1]), "semidefinite"),
        (lambda: plq.PLQ([1], [0], [[1]], [[1, -1]], [-1, -1]), "interior"),
        (lambda: plq.PLQ([1, 1], [0], np.eye(2), np.eye(2), [1, 1]), "`b` must have shape"),
    ],
)
def test_errors_name_the_cause(make, words):
    with pytest.raises(ValueError, match=words):
        make()
