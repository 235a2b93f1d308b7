"""Each release's names and arguments keep working, and so do the files that 7c10195 wrote."""

import copy
import io
import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import plqjax as plq

from ..examples import LogCosh
from . import write_format_1
from .interface import describe
from .leaves import assert_holds

FOLDER = Path(__file__).parent / "format_1"
VALUES = dict(np.load(FOLDER / "values.npz"))
A, Y, MATRIX = write_format_1.data()
TREES = ["solution", "with history", "decomposition", "nuclear", "loss"]

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.mark.parametrize("release", ["format_1", "format_2"])
def test_every_released_name_and_argument_remains(release):
    current, record = describe(), FOLDER.parent / release / "interface.json"
    for name, released in json.loads(record.read_text()).items():
        assert name in current
        if not isinstance(released, list):
            assert current[name] == released, name
            continue
        positional = [p for p in released if not p.startswith("*")]
        assert current[name][: len(positional)] == positional, name
        assert set(released) <= set(current[name]), name
        assert all("=" in p or "**" in p for p in set(current[name]) - set(released)), name


def released():
    # JAX's own unpickling rounds its float64 arrays unless the flag is on.
    with jax.enable_x64(True):
        return pickle.loads((FOLDER / "objects.pickle").read_bytes())


def rewritten():
    with jax.enable_x64(True):
        return pickle.loads(pickle.dumps(released()))


@pytest.fixture(params=[released, rewritten])
def stored(request):
    return request.param()


def test_results_open_whole(stored):
    for name in [*TREES, "solution in jax", "solution in float32", "replicates", "grid"]:
        assert_holds(VALUES, name, stored[name])
    assert stored["solution"].converged and stored["solution"].message.startswith("Converged")
    assert "CONVERGED: 3" in repr(stored["replicates"]) and stored["grid"].scores.shape == (2,)
    status, limit, warning = stored["enums"]
    assert status is plq.Status.STALLED and limit is plq.Limit.LAPLACE
    assert isinstance(warning, plq.ConvergenceWarning)
    np.testing.assert_allclose(stored["form"].c, [1.2, 1.2], rtol=1e-6)
    clip = stored["separation"]
    np.testing.assert_allclose(
        clip.background + clip.foreground, 100 + 20 * MATRIX.T.reshape(8, 4, 4)
    )


def test_a_solution_starts_a_fit_and_has_a_summary(stored):
    solution = stored["solution"]
    again = plq.fit(A, Y, solver=plq.InteriorPoint(), init=solution)
    assert again.objective == pytest.approx(solution.objective, abs=1e-6)
    assert plq.summary(A, Y, solution).aic == pytest.approx(VALUES["aic"])


def test_a_summary_gives_the_intervals_that_it_gave(stored):
    table, frame = stored["summary"], pd.DataFrame(A[:3], columns=["one", "a", "b", "c"])
    np.testing.assert_allclose(table.stderr, VALUES["stderr"])
    np.testing.assert_allclose(table.conf_int(0.9), VALUES["conf_int"])
    np.testing.assert_allclose(table.shape_conf_int(0.9), VALUES["shape_conf_int"])
    np.testing.assert_allclose(table.prediction_interval(frame, 0.8), VALUES["prediction_interval"])
    assert table.names == tuple(frame) and "estimate" in repr(table)


def test_fitted_models_predict_what_they_did(stored):
    X = A[:5, 1:]
    found = stored["regressor"].predict_quantile(X, [0.2, 0.7])
    np.testing.assert_allclose(found, VALUES["regressor"])
    np.testing.assert_allclose(stored["lasso"].predict(X), VALUES["lasso"])
    assert stored["lasso"].get_params()["penalty__kappa"] == 1.3
    np.testing.assert_allclose(stored["pca"].transform(MATRIX[:5]), VALUES["pca"], rtol=1e-5)
    projected = stored["decomposition"].project(MATRIX[:, 3]).low_rank
    np.testing.assert_allclose(projected, VALUES["projected"], rtol=1e-5)


@pytest.mark.x64
def test_penalties_and_solvers_equal_new_ones(stored):
    for name, penalty in write_format_1.penalties().items():
        assert eqx.tree_equal(stored["penalties"][name], penalty)
        np.testing.assert_allclose(stored["penalties"][name](Y[:5]), VALUES[f"losses {name}"])
    assert eqx.tree_equal(stored["family"], plq.QuantileHuber(tau=0.2))
    assert stored["solvers"] == write_format_1.solvers()


def test_adaptive_losses_give_the_values_that_they_gave(stored):
    assert stored["loss"](MATRIX[:, :2]) == pytest.approx(VALUES["loss"], rel=1e-5)
    for name in ("composite loss", "general loss"):
        assert stored[name](Y) == pytest.approx(VALUES[name], rel=1e-5)
    new = plq.AdaptiveLoss(plq.Huber(1.5), channels=2)
    assert jax.tree.structure(stored["loss"]) == jax.tree.structure(new)


def test_leaf_files_load_into_new_results():
    general = plq.InteriorPoint(history=True, max_steps=30)
    likes = {
        "solution": plq.fit(A, -Y, solver=plq.InteriorPoint()),
        "with history": plq.fit(A, -Y, plq.Quantile(0.5), solver=general),
        "decomposition": plq.rpca(-MATRIX, 1),
        "nuclear": jax.tree.map(np.zeros_like, released()["nuclear"]),
        "loss": plq.AdaptiveLoss(plq.Huber(1.5), channels=2),
    }
    for name, like in likes.items():
        loaded = eqx.tree_deserialise_leaves(FOLDER / f"{name.replace(' ', '_')}.eqx", like)
        assert_holds(VALUES, name, loaded)
    blank = jax.tree.map(np.zeros_like, write_format_1.penalties())
    loaded = eqx.tree_deserialise_leaves(FOLDER / "penalties.eqx", blank)
    for name, penalty in loaded.items():
        np.testing.assert_allclose(penalty(Y[:5]), VALUES[f"losses {name}"], rtol=1e-5)


def test_new_pickles_name_no_internal_module():
    modules = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    objects = released() | {"new": plq.summary(A, Y, released()["solution"]), "by name": plq.fit}
    Watching(io.BytesIO(pickle.dumps(objects))).load()
    ours = {module for module in modules if not module.startswith(("numpy", "builtins"))}
    assert ours == {"plqjax", "plqjax.sklearn", "plqjax.video"}


def test_float64_survives_a_change_of_the_x64_flag():
    data = pickle.dumps(released()["solution in jax"])
    assert_holds(VALUES, "solution in jax", pickle.loads(data))
    with jax.enable_x64(True):
        assert isinstance(pickle.loads(data).coef, jax.Array)


def test_a_newer_format_is_refused():
    restore, (version, *rest) = plq.storage._reduce(plq.L1())
    with pytest.raises(ValueError, match="newer plqjax"):
        restore(version + 1, *rest)


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.parametrize("family", [plq.Huber(1.5) + 2 * plq.L1(), LogCosh()], ids=["sum", "own"])
def test_a_copied_adaptive_loss_is_the_same_loss(again, family):
    loss = plq.AdaptiveLoss(family)
    loss = eqx.tree_at(lambda loss: loss.raw, loss, jnp.array([0.3, -0.2]))
    assert eqx.tree_equal(again(loss), loss) and again(loss)(Y) == loss(Y)
