"""How the files in format_1 were made. They are a record, so they are never written again.

It was run with commit 7c10195 first on the path: `python write_format_1.py format_1`.
"""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import plqjax as plq
from plqjax.sklearn import PLQRegressor, RobustPCA
from plqjax.video import separate


def data():
    rng = np.random.default_rng(0)
    A = np.column_stack([np.ones(60), rng.normal(size=(60, 3))])
    y = A @ [1.0, 2.0, 0.0, -1.0] + rng.standard_t(3, 60)
    Y = rng.normal(size=(16, 1)) @ rng.normal(size=(1, 8)) + 0.01 * rng.normal(size=(16, 8))
    Y[[2, 9], [3, 5]] += 5
    return A, y, Y


def penalties():
    general = plq.PLQ(
        [1.0], [0.0], [[1.0]], [[-1.0, 1.0]], [0.0, 0.0],
        H=np.eye(2), S=-np.eye(2), s=[0.0, 0.0], theta=[1.2, 0.3], scale=2.0,
    )  # fmt: skip
    return {
        "Quadratic": plq.Quadratic(scale=1.5),
        "L1": plq.L1(scale=0.5),
        "Quantile": plq.Quantile(0.3, scale=2.0),
        "Huber": plq.Huber(1.2, scale=0.7),
        "QuantileHuber": plq.QuantileHuber(0.3, 1.5, scale=2.0),
        "Vapnik": plq.Vapnik(0.4, scale=1.1),
        "SmoothInsensitive": plq.SmoothInsensitive(0.4, scale=1.1),
        "ElasticNet": plq.ElasticNet(0.6, scale=1.3),
        "Hinge": plq.Hinge(0.2, scale=1.0),
        "StudentT": plq.StudentT(4.0, scale=0.8),
        "PLQ": general,
        "composite": 0.3 * plq.L1(scale=2.0) + plq.Huber(1.1, scale=0.9).affine(2.0, -1.0),
    }


def solvers():
    return {
        "InteriorPoint": plq.InteriorPoint(linear_solver="cholesky", tol=1e-8, max_steps=50),
        "PALM": plq.PALM(accelerate=False, history=True),
        "PAM": plq.PAM(max_steps=77, progress=True),
        "VariableProjection": plq.VariableProjection(tol=1e-7),
    }


def results():
    """What is a pytree of arrays, and so can go in a leaf file too."""
    A, y, Y = data()
    traced = plq.InteriorPoint(history=True, max_steps=30)
    return {
        "solution": plq.fit(A, y),
        "with history": plq.fit(A, y, plq.Quantile(0.3), solver=traced),
        "decomposition": plq.rpca(Y, 1),
        "nuclear": plq.rpca(Y),
        "loss": plq.AdaptiveLoss(plq.Huber(1.5), channels=2, init=plq.Huber(1.5, scale=3.0)),
    }


def main(folder):
    A, y, Y = data()
    frame = pd.DataFrame(A, columns=["one", "a", "b", "c"])
    found = results()
    for name, tree in (found | {"penalties": penalties()}).items():
        eqx.tree_serialise_leaves(folder / f"{name.replace(' ', '_')}.eqx", tree)
    table = plq.summary(frame, y, found["solution"])
    lasso = PLQRegressor(plq.Huber(1.3), regularizer=plq.L1(), solver=plq.InteriorPoint()).fit(
        A[:, 1:], y
    )
    regressor, pca = PLQRegressor().fit(A[:, 1:], y), RobustPCA().fit(Y)
    clip = 100 + 20 * Y.T.reshape(8, 4, 4)
    with jax.enable_x64(True):
        in_jax = plq.fit(A, y)
        losses = {name: np.asarray(p(y[:5])) for name, p in penalties().items()}
        loss = float(found["loss"](Y[:, :2]))
    composite = plq.AdaptiveLoss(2.0 * plq.Huber(1.5) + plq.L1(scale=4.0).affine(1.0, 0.5))
    objects = found | {
        "penalties": penalties(),
        "family": plq.QuantileHuber(tau=0.2),
        "solvers": solvers(),
        "summary": table,
        "regressor": regressor,
        "lasso": lasso,
        "pca": pca,
        "solution in jax": in_jax,
        "solution in float32": plq.fit(A.astype("float32"), y.astype("float32"), plq.L1()),
        "replicates": plq.bootstrap(A, y, plq.L1(), key=jax.random.key(0), replicates=3),
        "grid": plq.grid_search(A, y, plq.Quantile(), {"tau": [0.3, 0.5]}),
        "separation": separate(clip),
        "form": plq.Huber(1.2).conjugate_form(),
        "enums": (plq.Status.STALLED, plq.Limit.LAPLACE, plq.ConvergenceWarning("words")),
        "composite loss": composite,
        "general loss": plq.AdaptiveLoss(eqx.tree_at(lambda p: p.scale, penalties()["PLQ"], None)),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))

    # What the objects held and did when they were written, in plain arrays.
    values = {f"losses {name}": value for name, value in losses.items()} | {
        "loss": loss,
        "composite loss": composite(y),
        "general loss": objects["general loss"](y),
        "stderr": table.stderr,
        "conf_int": table.conf_int(0.9),
        "shape_conf_int": table.shape_conf_int(0.9),
        "prediction_interval": table.prediction_interval(frame[:3], 0.8),
        "aic": table.aic,
        "regressor": regressor.predict_quantile(A[:5, 1:], [0.2, 0.7]),
        "lasso": lasso.predict(A[:5, 1:]),
        "pca": pca.transform(Y[:5]),
        "projected": found["decomposition"].project(Y[:, 3]).low_rank,
    }
    for name in [*found, "solution in jax", "solution in float32", "replicates", "grid"]:
        for path, leaf in jax.tree.leaves_with_path(objects[name]):
            values[name + jax.tree_util.keystr(path)] = leaf
    np.savez_compressed(folder / "values.npz", **values)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
