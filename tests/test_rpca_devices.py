"""Robust PCA on a mesh, and lowered for a GPU."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import plqjax as plq

SHARDED = """
import re
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
import plqjax as plq

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
L = rng.normal(size=(92, 2)) @ rng.normal(size=(2, 40))
Y = L + 10 * (rng.random(L.shape) < 0.05)
pixels = NamedSharding(jax.make_mesh((4,), ("pixels",)), PartitionSpec("pixels"))
Y = jax.device_put(Y, pixels)
compiled = jax.jit(lambda Y: plq.rpca(Y, 2)).lower(Y).compile()
assert not re.search(r"\\[(92,40|40,92|3680)\\]", compiled.as_text()), "Y was gathered"
fit = compiled(Y)
assert fit.converged and abs(np.asarray(fit.low_rank) - L).max() < 1e-6
assert fit.low_rank.sharding.is_equivalent_to(pixels, 2)
"""


def test_sharded_pixels_are_never_gathered():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    done = subprocess.run(
        [sys.executable, "-c", SHARDED],
        env=os.environ | {"XLA_FLAGS": flags},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("rank, solver", [(2, None), (2, plq.PALM()), (None, None)])
def test_lowers_for_cuda_without_callbacks(rank, solver):
    fit = jax.jit(lambda Y: plq.rpca(Y, rank, solver=solver).low_rank)
    exported = jax.export.export(fit, platforms=["cuda"])(jax.ShapeDtypeStruct((30, 20), "float32"))
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
