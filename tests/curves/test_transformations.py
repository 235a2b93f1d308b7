"""`fit_curve` under jit, vmap and grad."""

import jax
import numpy as np
import pytest

import plqjax as plq

from .models import START, TRUTH, T, decay, noisy, on_host

pytestmark = pytest.mark.long

DIRECTION = np.random.default_rng(1).normal(size=len(T))


def fitted(y, warp, penalty):
    """The function closes over `warp`."""
    return plq.fit_curve(lambda t, *p: decay(t + warp * t**2, *p), T, y, START, penalty)


def rate_and_gradient(y, penalty):
    def rate(y, warp):
        curve = fitted(y, warp, penalty)
        return curve.params[1], curve

    (in_y, in_warp), curve = jax.grad(rate, (0, 1), has_aux=True)(y, 0.0)
    return curve, jax.numpy.stack([in_y @ DIRECTION, in_warp])


def differences(y, penalty, h=1e-5):
    rate = lambda dy, warp: fitted(y + dy * DIRECTION, np.array(warp), penalty).params[1]
    return np.array([rate(h, 0.0) - rate(-h, 0.0), rate(0, h) - rate(0, -h)]) / (2 * h)


@pytest.mark.x64
def test_a_batch_has_each_curves_own_fit_and_derivatives_whatever_the_others_hold():
    sound = [noisy(0, freedom=2), np.where(T[5] == T, np.nan, noisy(1)), np.round(noisy(2) * 2) / 2]
    sound.append(on_host(T, *TRUTH) * (1 + 0.05 * np.random.default_rng(3).normal(size=40)))
    bad = [np.full(40, np.nan), np.where(T == 0, np.inf, T), np.zeros(40)]
    ys = np.stack(sound + bad + [noisy(seed) for seed in range(150)])
    curves, gradients = jax.vmap(lambda y: rate_and_gradient(y, None))(ys)

    statuses = [plq.Status.INVALID_INPUT, plq.Status.NONFINITE_INPUT]
    assert curves.status[4:6].tolist() == statuses and np.all(gradients[4:6] == 0)
    assert not curves.converged[6]  # zeros have no rate
    assert "too few points" in curves.message[4] and "154 of 157 curves converged" in str(curves)
    assert "fell back" in curves.message[2] and "The spread follows" in str(curves[3])
    for k, y in enumerate(sound):
        alone = fitted(y, np.array(0.0), None)
        np.testing.assert_allclose(curves.coef[k], alone.coef, rtol=1e-6)
        np.testing.assert_allclose(curves[k].conf_int(), alone.conf_int(), rtol=1e-5)
        np.testing.assert_array_equal(curves.set_aside[k], alone.set_aside)
    for k in (0, 1):
        np.testing.assert_allclose(gradients[k], differences(sound[k], None), rtol=1e-4)
    # An uneven spread is held, though it moves a little with the data.
    np.testing.assert_allclose(gradients[3], differences(sound[3], None), rtol=0.1)
    limits = curves.conf_int()[7:]
    assert 0.92 < np.mean((limits[..., 0] < TRUTH) & (limits[..., 1] > TRUTH)) < 0.99


@pytest.mark.x64
def test_derivatives_follow_the_points_on_a_kink():
    y, penalty = noisy(), plq.Quantile(0.3)
    gradient = jax.jit(lambda y: rate_and_gradient(y, penalty)[1])(y)
    np.testing.assert_allclose(gradient, differences(y, penalty), rtol=1e-3)


@pytest.mark.strict
def test_a_batch_on_jaxs_default_settings_predicts_under_a_bar(capsys):
    ys = np.stack([noisy(0), noisy(1)])
    curves = jax.vmap(lambda y: plq.fit_curve(decay, T, y, START, plq.Quadratic(), progress=True))(
        ys
    )
    jax.effects_barrier()
    assert curves.coef.dtype == "float32" and "fit_curve" in capsys.readouterr().err
    alone = plq.fit_curve(decay, T, ys[1], START, plq.Quadratic())
    np.testing.assert_allclose(curves.predict(T)[1], alone.predict(T), rtol=1e-4)
    np.testing.assert_allclose(curves.interval(T)[1], alone.interval(T), rtol=1e-4)
