"""`AdaptiveLoss` under optax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import plqjax as plq
from plqjax.penalties import ops

from ..examples import two_slopes

pytestmark = pytest.mark.x64  # optax's schedules need standard promotion


@eqx.filter_jit
def train(loss, r, optimiser):
    def step(carry, _):
        loss, state = carry
        updates, state = optimiser.update(jax.grad(lambda loss: loss(r))(loss), state, loss)
        return (optax.apply_updates(loss, updates), state), None

    return jax.lax.scan(step, (loss, optimiser.init(loss)), length=600)[0][0]


def test_each_channel_reaches_its_maximum_likelihood():
    r = np.random.default_rng(0).standard_t([2, 6], (2000, 2)) * [0.3, 5.0]
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 600), b2=0.9)
    loss = train(plq.AdaptiveLoss(plq.StudentT(), channels=2), r, adam)
    nu, _, scale = np.transpose([stats.t.fit(column, floc=0) for column in r.T])
    np.testing.assert_allclose([loss.penalty.nu, loss.penalty.scale], [nu, scale], rtol=2e-3)
    assert loss(r) == pytest.approx(-stats.t.logpdf(r, nu, scale=scale).mean(), rel=1e-7)
    with pytest.raises(ValueError, match="2 channels"):
        loss(r[:, :1])


def test_given_parameters_survive_weight_decay():
    r = np.random.default_rng(0).normal(size=500) * 20
    loss = train(plq.AdaptiveLoss(plq.Quantile(0.8)), r, optax.adamw(0.02, weight_decay=1e-3))
    assert loss.penalty.tau == 0.8
    assert loss.penalty.scale == pytest.approx(np.mean(r * (0.8 - (r < 0))), rel=0.02)


@pytest.mark.parametrize("family", [plq.QuantileHuber(), plq.Vapnik(), two_slopes(scale=1.0)])
def test_any_raw_values_give_a_valid_shape_and_finite_gradients_in_float32(family):
    with jax.enable_x64(False):
        start = plq.AdaptiveLoss(family)

        def evaluate(raw):
            loss = eqx.tree_at(lambda loss: loss.raw, start, raw)
            value, gradient = jax.value_and_grad(lambda loss: loss(jnp.array([-3.0, 0, 9])))(loss)
            return value, gradient.raw, jax.tree.leaves(loss.penalty), ops.in_domain(loss.penalty)

        sizes = np.repeat([1, 10, 1e3, 1e8], 50)[:, None]
        raws = np.random.default_rng(0).normal(size=(200, len(start.raw))) * sizes
        *numbers, valid = jax.jit(jax.vmap(evaluate))(raws.astype("float32"))
    assert np.all(valid) and all(np.isfinite(x).all() for x in jax.tree.leaves(numbers))


def test_a_shape_pushed_past_a_closed_end_can_come_back():
    loss = plq.AdaptiveLoss(plq.Vapnik(scale=1.0))
    loss = eqx.tree_at(lambda loss: loss.raw, loss, jnp.array([-0.01]))
    r = np.linspace(-5, 5, 1001)
    # The likelihood is stationary where the share of rows outside the tube is 1 / (1 + ε).
    assert train(loss, r, optax.adam(0.02)).penalty.epsilon == pytest.approx(4, abs=0.05)


def test_init_and_bad_arguments():
    loss = plq.AdaptiveLoss(plq.Huber(1.5), init=plq.Huber(1.5, scale=300.0))
    assert loss.penalty.scale == pytest.approx(300)
    for arguments, message in [
        ({"penalty": plq.Hinge(0.0)}, "not coercive"),
        ({"penalty": "huber"}, "must be a penalty"),
        ({"channels": 0}, "`channels`"),
        ({"init": plq.L1()}, "same family"),
    ]:
        with pytest.raises(ValueError, match=message):
            plq.AdaptiveLoss(**arguments)


@pytest.mark.parametrize(
    ("channels", "weights"),
    [(None, [[True, False], [False, False], [True, True]]), (2, [[2], [0], [5]]), (2, [0.0, 0.3])],
)
def test_weights_give_a_weighted_mean_that_masked_entries_cannot_spoil(channels, weights):
    scale = np.array([0.5, 3.0] if channels else 2.0)
    loss = plq.AdaptiveLoss(plq.Quadratic(), channels=channels)
    loss = eqx.tree_at(lambda loss: loss.raw, loss, jnp.log(scale)[..., None])
    r = np.random.default_rng(0).normal(size=(3, 2))
    share = np.broadcast_to(weights, r.shape) / np.broadcast_to(weights, r.shape).sum()
    holed = np.where(share > 0, r, [np.nan, np.inf])
    evaluate = jax.jit(jax.value_and_grad(lambda loss, r, w: loss(r, w), (0, 1)))

    value, (in_shape, in_r) = evaluate(loss, holed, np.array(weights))
    assert value == pytest.approx(-np.sum(share * stats.norm.logpdf(r, scale=scale)))
    np.testing.assert_allclose(in_r, share * r / scale**2)
    expected = np.sum(share * (1 - (r / scale) ** 2), axis=0 if channels else None)
    np.testing.assert_allclose(in_shape.raw[..., 0], expected)
    nothing = evaluate(loss, holed, np.zeros_like(weights))
    assert not any(np.any(x) for x in jax.tree.leaves(nothing))


def test_bad_weights_are_named():
    loss, r = plq.AdaptiveLoss(plq.Quadratic()), np.ones((3, 2))
    for weights, message in [
        (np.ones(3), r"weights\[:, None\]"),
        (np.ones((1, 3, 2)), "does not broadcast"),
        ([1, -1], "holds -1"),
        ([1, np.nan], "holds nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            loss(r, weights)
    assert np.isnan(jax.jit(lambda w: loss(r, w))(np.array([2.0, -1])))
