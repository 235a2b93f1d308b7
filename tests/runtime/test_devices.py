"""Lowering for GPUs, and sharding over several devices. Nothing here runs on a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import plqjax as plq

from ..references import regression

pytestmark = pytest.mark.long


def run(module, *arguments, devices=1):
    """JAX fixes its devices at start-up, so these checks get a process of their own."""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    done = subprocess.run(
        [sys.executable, "-m", f"{__package__}.{module}", *arguments],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_what_a_gpu_would_run_lowers_for_cuda_without_host_callbacks():
    run("lowered")


@pytest.mark.parametrize("check", ["rows", "replicates", "shards", "pixels"])
def test_four_devices_give_the_one_device_answer(check):
    run("sharded", check, devices=4)


def test_a_progress_bar_counts_the_steps(capsys):
    sol = plq.fit(*regression(), plq.L1(scale=1.0), solver=plq.InteriorPoint(progress=True))
    jax.effects_barrier()
    assert f"{sol.steps}/{sol.steps}" in capsys.readouterr().err
