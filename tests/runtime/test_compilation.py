"""When a call compiles, and the programs that are kept on disk. Nothing here is timed."""

import contextlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import plqjax as plq
from plqjax.runtime import cache, programs, stages

from ..examples import LogCosh
from ..references import regression

A, Y = regression(0, 100, 4)


@contextlib.contextmanager
def compilations():
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and no program in memory."""
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    stages.forget()
    return tmp_path / "programs"


def normalizer():
    """The value of a stage that is quick to compile, and whether it had to be."""
    stages.forget()
    with compilations() as names:
        value = plq.L1(scale=2.0).log_normalizer()
    assert value == pytest.approx(np.log(4), rel=1e-6)
    return "jit(log_normalizer)" in names


def test_rows_columns_and_weights_can_change_without_compiling():
    def calls(A, y, weights=None):
        sol = plq.fit(A, y, plq.Quantile(0.4), weights=weights)
        plq.summary(A, y, sol, weights=weights)
        plq.fit(A, y, plq.L1(scale=1.0), weights=weights, regularizer=3 * plq.L1())
        return sol.penalty.cdf(y - A @ sol.coef)

    calls(A, Y)
    with compilations() as names:
        calls(A[3:], Y[3:])
        calls(A[:, 1:], Y)
        calls(np.c_[A, A[:, 1] ** 2], Y, np.arange(100) % 3)
    assert names == []


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"penalty": plq.StudentT(), "criterion": "marginal"},
        {
            "penalty": plq.Huber(1.0, scale=1.0),
            "regularizer": 9 * plq.L1().affine(1.0, -0.5) + np.arange(4) * plq.Quadratic(),
            "bounds": (-0.4, 5.0),
            "constraints": (np.ones(4), 0.5),
        },
    ],
    ids=["marginal", "restricted"],
)
@pytest.mark.x64
def test_padding_changes_no_answer(options):
    padded, plain = plq.fit(A, Y, **options), jax.jit(lambda A: plq.fit(A, Y, **options))(A)
    assert plain.converged and padded.coef.shape == (4,)
    np.testing.assert_allclose(padded.coef, plain.coef, atol=1e-7)
    np.testing.assert_allclose(padded.objective, plain.objective, rtol=1e-8)
    np.testing.assert_allclose(*map(jax.tree.leaves, (padded.penalty, plain.penalty)), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": np.r_[np.nan, Y[1:]]}, "missing"),
        ({"A": np.c_[A, A[:, 1] - A[:, 2]]}, "Columns 1, 2, 4 of `A` are linearly dependent"),
        ({"A": np.c_[A, 0 * Y].astype("float32"), "y": Y.astype("float32")}, "Column 4"),
        ({"weights": -np.ones(100)}, "negative"),
        ({"penalty": plq.Hinge(0.0)}, "not coercive"),
        ({"bounds": (1, 0)}, "infeasible"),
        ({"bounds": (0, 1), "constraints": (np.ones(4), -0.1)}, "infeasible"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(folder, change, words):
    with compilations() as names, pytest.raises(ValueError, match=words):
        plq.fit(**{"A": A, "y": Y} | change)
    assert names == []


SCRIPT = """
import json, jax, numpy as np
before = dict(jax.config.values)
import plqjax as plq
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
x = np.linspace(0, 1, 30)
sol = plq.fit(np.c_[x, x**2], np.sin(9 * x), plq.Quadratic())
assert before == jax.config.values
print(json.dumps([sol.coef.tolist(), sum("backend_compile" in event for event in events)]))
"""


def in_new_process(folder, **settings):
    """The script's coefficients, and how many programs it compiled."""
    env = os.environ | {cache.VARIABLE: str(folder)} | settings
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


@pytest.mark.long
def test_later_processes_get_the_same_digits_from_either_cache(tmp_path):
    of_jax = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    x, (coef, compiled) = np.linspace(0, 1, 30), in_new_process(tmp_path / "first", **of_jax)
    np.testing.assert_allclose(coef, np.linalg.lstsq(np.c_[x, x**2], np.sin(9 * x))[0])
    assert compiled > 0 and in_new_process(tmp_path / "first") == [coef, 0]
    # What JAX's cache hands back cannot be stored again.
    assert in_new_process(tmp_path / "second", **of_jax)[0] == coef
    assert not list((tmp_path / "second").rglob("*.program"))


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:-9] + b"overwrite"],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    assert normalizer() and not normalizer()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert normalizer() and not normalizer()


def test_an_entry_that_cannot_be_loaded_is_replaced(folder, monkeypatch):
    with monkeypatch.context() as patch:
        save = cache.save
        patch.setattr(cache, "save", lambda key, _: save(key, b"from another JAX"))
        assert normalizer()
    assert normalizer() and not normalizer()


@pytest.mark.parametrize(("name", "value"), [("_SOURCE", b"edited"), ("_platform", lambda: ())])
def test_programs_of_other_code_or_another_machine_are_not_used(folder, monkeypatch, name, value):
    assert normalizer()
    monkeypatch.setattr(programs, name, value)
    assert normalizer()


@pytest.mark.parametrize(
    ("name", "value", "matters"),
    [
        ("jax_disable_most_optimizations", True, True),
        ("jax_optimization_level", "O0", True),
        ("jax_exec_time_optimization_effort", -1.0, True),
        ("jax_compiler_enable_remat_pass", False, True),
        ("jax_traceback_filtering", "off", False),
    ],
)
def test_programs_compiled_under_other_settings_are_not_used(folder, name, value, matters):
    if name not in jax.config.values:
        pytest.skip("This version of JAX has no such setting.")
    usual = jax.config.values[name]
    jax.config.update(name, value)
    try:
        assert normalizer() and not normalizer()
    finally:
        jax.config.update(name, usual)
    assert normalizer() == matters


def test_a_users_code_is_not_kept(folder):
    LogCosh(1.0).log_normalizer()
    assert not list(folder.glob("*"))


def test_one_variable_switches_it_off(folder, monkeypatch):
    assert normalizer()
    monkeypatch.setenv(cache.VARIABLE, "off")
    monkeypatch.chdir(folder)
    assert normalizer() and len(list(folder.iterdir())) == 1


def test_a_folder_that_cannot_be_made_does_no_harm(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "file" / "cache"))
    assert normalizer() and normalizer()


def test_a_read_only_cache_is_still_read(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    assert normalizer()
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    cache.save(b"key", b"value")
    assert not normalizer() and cache.load(b"key") is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs Unix permissions")
def test_it_is_private_and_ignores_what_others_could_write(folder):
    assert normalizer()
    (entry,) = folder.iterdir()
    assert not (folder.stat().st_mode | entry.stat().st_mode) & 0o077
    entry.chmod(0o666)
    assert normalizer() and not normalizer()
    folder.chmod(0o777)
    assert normalizer() and normalizer()


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate([b"a", b"b", b"c"]):
        cache.save(key, bytes(1000))
        os.utime(cache._path(folder, key), (age, age))
    cache.load(b"a")
    cache.save(b"d", bytes(1000))
    assert [key for key in (b"a", b"b", b"c", b"d") if cache.load(key)] == [b"a", b"c", b"d"]


def test_writers_of_one_entry_never_show_a_reader_half_of_it(folder):
    values = [bytes([k]) * 200_000 for k in range(4)]
    cache.save(b"key", values[0])

    def write_and_read(k):
        cache.save(b"key", values[k % 4])
        return cache.load(b"key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(100))) <= set(values)
    assert len(list(folder.iterdir())) == 1
