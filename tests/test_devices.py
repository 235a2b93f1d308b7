"""Lowering for GPUs, and sharding over several devices. Nothing here runs on a GPU."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import plqjax as plq

from .references import regression

CASES = {
    "default": (plq.QuantileHuber(), None),
    "interior point": (plq.QuantileHuber(), plq.InteriorPoint()),
    "conjugate gradients": (plq.Quantile(0.3), plq.InteriorPoint(linear_solver="cg")),
    "PALM": (plq.StudentT(), plq.PALM()),
    "PAM": (plq.Huber(), plq.PAM()),
    "variable projection": (plq.Huber(), plq.VariableProjection()),
}


@pytest.mark.parametrize("name", CASES)
def test_lowers_for_cuda_without_host_callbacks(name):
    penalty, solver = CASES[name]
    fit = jax.jit(lambda A, y: plq.fit(A, y, penalty, solver=solver).coef)
    text = jax.export.export(fit, platforms=["cuda"])(*regression()).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv)", text)


def test_a_progress_bar_counts_the_steps(capsys):
    sol = plq.fit(*regression(), plq.L1(scale=1.0), solver=plq.InteriorPoint(progress=True))
    jax.effects_barrier()
    assert f"{sol.steps}/{sol.steps}" in capsys.readouterr().err


@pytest.mark.parametrize("check", ["rows", "replicates"])
def test_four_devices_give_the_one_device_answer(check):
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    subprocess.run(
        [sys.executable, "-m", "tests.sharded", check],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[1],
        check=True,
    )
