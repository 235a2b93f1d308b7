"""What `fit_curve` takes, returns and refuses."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds

import plqjax as plq
from plqjax.core import unstable
from plqjax.runtime.programs import Program

from .models import START, T, decay, noisy, on_host

Y, SQUARES = noisy(), plq.Quadratic()


@pytest.fixture(scope="module")
def coef():
    return plq.fit_curve(decay, T, Y, START, SQUARES).coef


class Decay(eqx.Module):
    height: jax.Array
    rate: float
    power: int = 1

    def __call__(self, t):
        return self.height * jnp.exp(-self.rate * t**self.power)


def test_params_have_the_structure_of_the_start(coef):
    fit = lambda f, p0: plq.fit_curve(f, T, Y, p0, SQUARES)
    named = fit(decay, {"rate": 0.7, "height": 4, "floor": 1})
    assert named.names == tuple(named.params) == ("rate", "height", "floor")
    np.testing.assert_allclose([*named.params.values()], coef[[1, 0, 2]])
    assert type(fit(decay, tuple(START)).params) is tuple
    np.testing.assert_allclose(fit(decay, np.array(START)).params, coef)

    packed = fit(lambda t, p, *rest: decay(t, *p, *rest), [np.array([4, 0.7]), 1])
    assert packed.names == ("p[0]", "p[1]", "rest[0]")
    np.testing.assert_allclose(packed.params[0], coef[:2])

    module = fit(lambda t, model, floor: model(t) + floor, [Decay(jnp.array(4.0), 0.7), 1])
    assert module.names == ("model.height", "model.rate", "floor") and module.params[0].power == 1
    np.testing.assert_allclose(module.params[0].rate, coef[1])


def test_x_is_whatever_the_function_takes(coef):
    table = pd.DataFrame({"t": T, "group": np.zeros(40, int), "well": "A1"})
    for x, f in [
        (list(T), decay),
        (table.t, decay),
        (table, lambda x, *p: decay(x["t"], *p) * jnp.ones(2)[x["group"]]),
        ((T, "seconds"), lambda x, *p: decay(x[0] * {"seconds": 1}[x[1]], *p)),
    ]:
        curve = plq.fit_curve(f, x, list(Y), START, SQUARES)
        np.testing.assert_allclose(curve.predict(x), on_host(T, *coef))


@pytest.mark.parametrize(
    "bounds", [({"floor": 0.6}, None), ([0, None, 0.6], np.inf), Bounds([0, 0, 0.6])], ids=str
)
def test_bounds_come_in_order_or_by_name(bounds):
    curve = plq.fit_curve(decay, T, Y, START, SQUARES, bounds=bounds)
    held = plq.fit_curve(lambda t, a, b: decay(t, a, b, 0.6), T, Y, START[:2], SQUARES)
    assert curve.converged and curve.params[2] == 0.6
    np.testing.assert_allclose(curve.coef[:2], held.coef, rtol=1e-7)


@pytest.mark.parametrize("hoisted", [True, False])
def test_what_a_function_closes_over_is_never_stale(coef, hoisted, monkeypatch):
    if not hoisted:
        monkeypatch.setitem(unstable.MODULES, "eval_jaxpr", "jax.gone")
    number, array, inner = 0.0, np.zeros(40), None
    f = lambda t, *p: inner(decay(t, *p) + number + array)
    for number, entry, deep in 0.1 * np.vstack([np.zeros(3), np.tri(3)]):  # noqa: B007
        array[:], number = entry, float(number)
        inner = jax.jit(functools.partial(jnp.add, np.full(40, deep)))
        floor = plq.fit_curve(f, T, Y, START, SQUARES).params[2]
        assert floor == pytest.approx(coef[2] - number - entry - deep)


def test_the_same_model_on_new_values_does_not_compile(monkeypatch):
    def fit(seed):
        offset = np.full(40, seed)
        return plq.fit_curve(lambda t, *p: decay(t, *p) + offset, T, noisy(seed), START, SQUARES)

    fit(1)
    monkeypatch.setattr(Program, "compiled", None)
    assert fit(2).params[2] == pytest.approx(-1.5, abs=0.1)


@pytest.mark.long
def test_a_result_pickles_prints_and_plots_and_leaves_its_input_alone():
    t, y = pd.Series(T.copy(), np.arange(100, 140)), Y.copy()
    y[[7, 9]] = 8, np.nan
    before = y.copy()
    curve = plq.fit_curve(decay, t, y, START)
    np.testing.assert_array_equal(y, before)
    y[:] = 0
    opened = pickle.loads(pickle.dumps(curve))
    assert str(opened) == str(curve) and "rest: 107." in " ".join(curve.notes)
    assert jax.tree.structure(opened) == jax.tree.structure(curve)
    np.testing.assert_array_equal(
        opened.interval(T, kind="prediction"), curve.interval(T, kind="prediction")
    )
    drawn = {line.get_label(): line.get_xydata() for line in curve.plot().lines}
    np.testing.assert_allclose(drawn["set aside"], [[T[7], 8]])
    np.testing.assert_allclose(drawn["fit"][:, 1], on_host(drawn["fit"][:, 0], *curve.coef))
    assert len(drawn["data"]) == 38


def test_a_plot_suits_its_x():
    dose, offset = np.geomspace(1e-3, 10, 40), np.zeros(40)
    fit = lambda f, x: plq.fit_curve(f, x, noisy(t=dose), START, SQUARES).plot()
    assert fit(decay, dose).get_xscale() == "log"
    assert len(fit(lambda t, *p: decay(t, *p) + offset, dose).lines[0].get_xdata()) == 40
    assert fit(lambda x, *p: decay(x[0], *p), (dose, dose)).get_xlabel() == "fitted value"


def changed(values, index, value):
    return np.where(np.arange(len(values)) == index, value, values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": on_host}, "Write it with jax.numpy"),
        ({"f": lambda t, a, b, c: a * t if b > 0 else c * t}, "jnp.where in place of `if`"),
        ({"f": lambda t, a, b, c: a * jnp.log(t - b) + c}, "not finite at `p0`.* at row 0"),
        ({"x": changed(T, 4, np.nan)}, "not finite at `p0`.* at row 4"),
        ({"y": Y[:-1]}, r"returns shape \(40,\), but `y` has shape \(39,\)"),
        ({"y": changed(Y, 2, np.inf)}, "`y` holds inf at row 2"),
        ({"x": T[:2], "y": Y[:2]}, "too few points: 2 for 3 parameters"),
        ({"y": np.where(T < 0.3, Y, np.nan), "penalty": None}, "too few points: 3 for 3"),
        ({"f": lambda t, a, b, c: a * c * jnp.exp(-b * t)}, "cannot tell a, c apart"),
        ({"f": lambda t, a, b, c: a * c * jnp.exp(-b * t), "penalty": None}, "tell a, c apart"),
        ({"f": lambda t, a, b, c: a * jnp.exp(-b * t)}, "does not depend on c"),
        ({"p0": [1, 1]}, "`p0` has 2 starting values, but `f` takes"),
        ({"p0": [1, np.nan, 1]}, "`p0` has nan for rate"),
        ({"bounds": (0, 2)}, "`p0` has 4 for height, outside its `bounds`"),
        ({"bounds": ({"floor": 1}, {"floor": 1})}, "let `f` close over its value"),
        ({"bounds": ({"flor": 0}, None)}, "`bounds` names 'flor'"),
        ({"sigma": changed(T, 1, 1)}, "`sigma` holds 0.0 at row 0"),
        ({"sigma": T[:3]}, "`sigma` must have a value for each entry of `y`"),
        ({"weights": -T}, "`weights` holds -"),
        ({"max_steps": -1}, "`max_steps` must be a whole number"),
    ],
)
def test_bad_input_gets_an_error_that_names_it(changes, message):
    with pytest.raises(ValueError, match=message):
        plq.fit_curve(**{"f": decay, "x": T, "y": Y, "p0": START, "penalty": SQUARES} | changes)


def test_a_fit_that_is_cut_short_says_so_and_has_no_errors():
    with pytest.warns(plq.ConvergenceWarning, match="step limit"):
        curve = plq.fit_curve(decay, T, Y, [50, 9, 3], SQUARES, max_steps=2)
    assert curve.status == plq.Status.MAX_STEPS and np.isnan(curve.stderr).all()


@pytest.mark.parametrize("penalty", [None, SQUARES], ids=repr)
def test_a_parameter_that_runs_off_is_named_and_its_curve_is_kept(penalty):
    f = lambda t, low, high, width: low + (high - low) * jnp.clip((t - 2.5) / width + 0.5, 0, 1)
    y = (T > 2.5) + 0.01 * np.random.default_rng(0).normal(size=40)
    y[19:21] = -0.03, 1.03
    with pytest.warns(plq.ConvergenceWarning, match="does not depend on width"):
        curve = plq.fit_curve(f, T, y, [0.2, 0.8, 1], penalty)
    assert curve.status == plq.Status.SINGULAR and np.isnan(curve.stderr).all()
    assert abs(curve.predict(T) - y).max() < 0.05 and "Not converged" in str(curve)
