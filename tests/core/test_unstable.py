"""Each of JAX's unstable interfaces is taken away in turn, and the answers stay."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import plqjax as plq
from plqjax.core import unstable
from plqjax.runtime import cache, stages

from ..references import regression

R = np.linspace(-2, 2, 8, dtype="float32")


@pytest.fixture(params=unstable.MODULES)
def without(request, monkeypatch, tmp_path):
    assert unstable._found(request.param) is not None
    monkeypatch.setitem(unstable.MODULES, request.param, "jax.gone")
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))


@pytest.fixture(autouse=True)
def no_programs():
    stages.forget()


def test_stages_run_and_so_do_meshes(without):
    for _ in range(2):
        assert plq.L1(scale=2.0).log_normalizer() == pytest.approx(np.log(4), rel=1e-6)
        stages.forget()
    mesh, split = jax.make_mesh((1,), ("x",), axis_types=(AxisType.Explicit,)), PartitionSpec("x")
    placed, loss = jax.device_put(R, NamedSharding(mesh, split)), plq.Quadratic()
    np.testing.assert_allclose(loss(placed), R**2 / 2)
    on_shards = jax.shard_map(loss.__call__, mesh=mesh, in_specs=split, out_specs=split)
    np.testing.assert_allclose(on_shards(placed), R**2 / 2)


@pytest.mark.parametrize("without", ["get_opaque_trace_state"], indirect=True)
def test_an_ordinary_fit_is_one_program_if_the_top_level_cannot_be_told(without):
    A, y = regression(0, 30, 2)
    sol = plq.fit(A, y, plq.Quadratic(scale=1.0))
    np.testing.assert_allclose(sol.coef, np.linalg.lstsq(A, y)[0])
    with pytest.raises(ValueError, match="linearly dependent"):
        plq.fit(A[:, [0, 0]], y, plq.Quadratic(scale=1.0))


def test_a_batch_is_fitted_under_a_bar(monkeypatch, capsys):
    for name in ("Tracer", "sequential_vmap", "io_callback"):
        monkeypatch.setitem(unstable.MODULES, name, "jax.gone")
    A, y = regression(0, 30, 2)
    fits = jax.vmap(lambda y: plq.fit(A, y, plq.Quadratic(), progress=True))(np.stack([y, -y]))
    np.testing.assert_allclose(fits.coef[1], -np.linalg.lstsq(A, y)[0], rtol=1e-4)
    jax.effects_barrier()
    assert "fit" in capsys.readouterr().err


@pytest.mark.parametrize("count", [1, 7, 9])
@pytest.mark.parametrize("gone", [False, True])
def test_a_batch_in_chunks_is_the_plain_batch(count, gone, monkeypatch):
    if gone:
        monkeypatch.setitem(unstable.MODULES, "custom_vmap", "jax.gone")
    chunked, rows = unstable.chunked_vmap(lambda x: x[0] @ x[1], 3), np.outer(range(count), R)
    found = jax.vmap(lambda row: chunked((row, R)))(rows)
    np.testing.assert_allclose(found, rows @ R, rtol=1e-5)


def test_a_stored_program_that_fails_is_dropped(monkeypatch, tmp_path):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("a kernel is missing")

    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    plq.L1(scale=2.0).log_normalizer()
    stages.forget()
    monkeypatch.setattr(unstable, "deserialized", lambda _: broken)
    for scale in (2.0, 3.0):
        assert plq.L1(scale=scale).log_normalizer() == pytest.approx(np.log(2 * scale), rel=1e-6)
    assert not list(tmp_path.rglob("*.program"))


def test_an_option_that_the_compiler_refuses_is_left_out(monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, "off")
    monkeypatch.setattr(unstable, "_compiler_options", lambda _: {"xla_cpu_gone": True})
    assert plq.L1(scale=2.0).log_normalizer() == pytest.approx(np.log(4), rel=1e-6)
