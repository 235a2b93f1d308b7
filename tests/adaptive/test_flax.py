"""`AdaptiveLoss` inside flax."""

import copy
import warnings

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from flax import serialization

import plqjax as plq

pytestmark = pytest.mark.x64  # optax's schedules need standard promotion


def test_nnx_warns_of_a_loss_only_if_it_would_not_be_trained():
    # nnx imports private names of JAX, which a new release may have dropped.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Holder(nnx.Module):
        def __init__(self, held):
            self.held = held

    loss = plq.AdaptiveLoss(plq.Huber(1.5))
    with pytest.warns(UserWarning, match="nnx.Param"):
        assert eqx.tree_equal(nnx.merge(*nnx.split(Holder(nnx.data(loss)))).held, loss)
    with pytest.warns(UserWarning, match="nnx.Param"):
        nnx.Optimizer(Holder(nnx.List([nnx.data(loss)])), optax.sgd(0.1), wrt=nnx.Param)
    with warnings.catch_warnings(action="error", category=UserWarning):
        for box, trained in [(nnx.Param, 1), (nnx.Variable, 0)]:
            model = Holder(nnx.data(jax.tree.map(box, loss)))
            assert len(jax.tree.leaves(nnx.state(model, nnx.Param))) == trained
            assert copy.deepcopy(model).held.penalty.scale == 1
        assert nnx.jit(lambda loss: 2 * loss.raw + 1)(loss) == 1


def test_flax_stores_a_loss_and_its_optimisers_state():
    loss = plq.AdaptiveLoss(plq.Huber(1.5), channels=2)
    like = {"loss": loss, "adam": optax.adam(0.1).init(loss)}
    moved = jax.tree.map(lambda x: np.asarray(x) + 1, like)
    assert eqx.tree_equal(serialization.from_bytes(like, serialization.to_bytes(moved)), moved)
