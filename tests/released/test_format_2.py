"""The files that commit ec6e2d4 wrote open with the same tables and predictions."""

import gzip
import json
import pickle
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import plqjax as plq

from . import write_format_2 as written
from .leaves import assert_holds

FOLDER = Path(__file__).parent / "format_2"
VALUES = dict(np.load(FOLDER / "values.npz"))
PRINTED = json.loads((FOLDER / "printed.json").read_text())
A, Y, FANNED, COUNT = written.arrays()

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def released():
    pytest.importorskip("pandas", "3.0", "pandas 3 wrote these, and an older one cannot open them")
    return pickle.loads(gzip.decompress((FOLDER / "objects.pickle.gz").read_bytes()))


@pytest.fixture(params=[released, lambda: pickle.loads(pickle.dumps(released()))], ids=["", "anew"])
def stored(request):
    return request.param()


def test_models_show_and_predict_what_they_did(stored):
    for name, model in stored["models"].items():
        assert str(model) == PRINTED[f"model {name}"]
        for key, value in written.readings(name, model).items():
            np.testing.assert_allclose(value, VALUES[key], rtol=1e-7, atol=1e-12, err_msg=key)
    assert stored["test"] == stored["models"]["default"].test("x = 2")


def test_old_models_read_new_rows_as_their_fit_did(stored):
    new, models = written.table(12, seed=1), stored["models"]
    alone = models["shared factor"].predict(new[new.g == "c"], q=[0.25, 0.75])
    np.testing.assert_allclose(alone, VALUES["model shared factor: quantiles"][new.g == "c"])
    retyped = new.astype({"size": int, "flag": int, "k": float})
    found = [models["transforms"].predict(row).item() for _, row in retyped.iterrows()]
    np.testing.assert_allclose(found, VALUES["model transforms: prediction"])


def test_summaries_give_the_intervals_that_they_gave(stored):
    tables = stored["summaries"]
    for name, table in tables.items():
        assert str(table) == PRINTED[f"summary {name}"]
        limits = np.vstack([table.conf_int(), table.shape_conf_int()])
        np.testing.assert_allclose(limits, VALUES[f"summary {name}"])
    np.testing.assert_allclose(tables["robust"].prediction_interval(A[:3]), VALUES["new y"])
    found = tables["varying"].prediction_interval(A[:3], varying={"scale": A[:3, [0, 2]]})
    np.testing.assert_allclose(found, VALUES["new y, varying"])


def test_fits_open_whole(stored):
    fits = stored["fits"]
    for name, fit in fits.items():
        assert_holds(VALUES, name, fit)
        assert np.all(fit.converged)
    assert "1 row was set aside" in fits["robust"].message
    assert "Huber(1.345)" in fits["robust, fallen back"].message
    scales = fits["robust, varying"].penalty_at({"scale": A[:3, [0, 2]]}).scale
    np.testing.assert_allclose(scales, fits["robust, varying"].penalty.scale[:3], rtol=1e-6)
    np.testing.assert_allclose(stored["lasso"].predict(A[:5, 1:]), VALUES["lasso"])
    np.testing.assert_array_equal(stored["lasso"].loss_path_, VALUES["lasso path"])


def test_stored_fits_have_a_summary():
    objects = released()
    again = plq.summary(A, Y, objects["fits"]["robust"])
    assert again.aic == pytest.approx(objects["summaries"]["robust"].aic)
    assert "Huber(kappa=1.345" in str(plq.summary(A, COUNT, objects["fits"]["robust, fallen back"]))


def test_leaf_files_load_into_new_results():
    data = written.table()
    likes = written.results(sign=-1) | {
        "of default": plq.regress("fanned ~ x + z + g", data).solution,
        "of fallen back": plq.regress("y ~ x", data).solution,
    }
    for name, like in likes.items():
        loaded = eqx.tree_deserialise_leaves(FOLDER / written.file_name(name), like)
        assert_holds(VALUES, name, loaded)
