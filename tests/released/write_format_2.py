"""How the files in format_2 were made. They are a record, so they are never written again.

It was run with commit ec6e2d4 first on the path: `python write_format_2.py format_2`.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import plqjax as plq
from plqjax.sklearn import PLQRegressorCV

LEVELS = [0.2, 0.5, 0.8]


def table(m=80, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=m), "z": rng.uniform(1, 5, m)})
    data["g"], data["unit"] = rng.choice([*"abc"], m), np.arange(m) // 4
    data["size"], data["flag"] = pd.Categorical(rng.choice([4, 6, 8], m)), rng.random(m) < 0.5
    data["k"], data["a b"] = rng.integers(1, 4, m), rng.normal(size=m)
    line, spread = 1 + 2 * data.x - data.z, data.g.map({"a": 0.2, "b": 1.0, "c": 5.0})
    data["y"] = line + (data.g == "b") + rng.gumbel(size=m) + 200 * (np.arange(m) == 3)
    data["fanned"] = line + data.z * rng.normal(size=m)
    data["grouped"] = line + spread.astype(float) * rng.normal(size=m)
    data["count"] = rng.poisson(np.exp(0.5 * data.x))
    return data


def arrays():
    data = table()
    A = np.column_stack([np.ones(len(data)), data.x, data.z])
    return A, data.y.to_numpy(), data.fanned.to_numpy(), data["count"].to_numpy(float)


def models():
    data, knots = table(), [2.0, 3.0]  # noqa: F841
    terms = "center(x) + bs(z, knots=knots) + size + C(k) + C(flag) + scale(`a b`) + I(2 * x)"
    return {
        "default": plq.regress("y ~ x + z + g", data),
        "fallen back": plq.regress("count ~ x", data),
        "varying": plq.regress("fanned ~ x + z", data, varying={"scale": "~ np.log(z)"}),
        "shared factor": plq.regress("grouped ~ x + z + g", data, varying={"scale": "~ g"}),
        "quantiles": plq.regress("fanned ~ x + z + g", data, quantiles=LEVELS),
        "clustered": plq.regress("y ~ x + z", data, clusters="unit"),
        "transforms": plq.regress(f"fanned ~ {terms}", data, plq.Quadratic(), weights="k"),
        "positional": plq.regress(data[["x", "z"]].to_numpy(), data.y, plq.Huber(1.345)),
    }


def results(sign=1):
    """What is a pytree of arrays, and so can go in a leaf file too."""
    A, *responses = arrays()
    y, fanned, count = (sign * response for response in responses)
    return {
        "robust": plq.fit_robust(A, y),
        "robust, fallen back": plq.fit_robust(A, count),
        "robust, varying": plq.fit_robust(A, fanned, varying={"scale": A[:, [0, 2]]}),
        "quantiles": plq.fit_quantiles(A, fanned, LEVELS),
        "path": plq.fit_path(A, y, plq.Huber(1.0, scale=1.0), plq.L1(), strengths=[30.0, 3.0]),
    }


def readings(name, model):
    """What a model shows, and what it predicts for other rows."""
    new = table(12, seed=1)
    new = new[["x", "z"]].to_numpy() if name == "positional" else new
    found = {
        "table": model.table(0.9),
        "rows": model.rows(),
        "residuals": model.residuals,
        "criteria": [model.aic, model.bic],
        "prediction": model.predict(new),
        "quantiles": model.predict(new, q=[0.25, 0.75]),
        "test": model.test(f"`{model.coef.index[1]}` = 1").pvalue,
    }
    if name in ("varying", "shared factor"):
        found["scale"] = model.table(parameter="scale")
    return {f"model {name}: {key}": np.asarray(value, float) for key, value in found.items()}


def file_name(name):
    return name.replace(",", "").replace(" ", "_") + ".eqx"


def main(folder):
    A, y, fanned, _ = arrays()
    fits, tables = results(), models()
    summaries = {
        "robust": plq.summary(A, y, fits["robust"]),
        "varying": plq.summary(A, fanned, fits["robust, varying"]),
        "quantiles": plq.summary(A, fanned, fits["quantiles"]),
    }
    lasso = PLQRegressorCV(alphas=[30.0, 3.0, 0.3], cv=3).fit(A[:, 1:], y)
    objects = {"models": tables, "fits": fits, "summaries": summaries, "lasso": lasso}
    objects["test"] = tables["default"].test("x = 2")
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects, protocol=4)))

    values = {"lasso": lasso.predict(A[:5, 1:]), "lasso path": lasso.loss_path_}
    solutions = {f"of {name}": tables[name].solution for name in ("default", "fallen back")}
    for name, tree in (fits | solutions).items():
        eqx.tree_serialise_leaves(folder / file_name(name), tree)
        for path, leaf in jax.tree.leaves_with_path(tree):
            values[name + jax.tree_util.keystr(path)] = leaf
    for name, model in tables.items():
        values |= readings(name, model)
    for name, summary in summaries.items():
        values[f"summary {name}"] = np.vstack([summary.conf_int(), summary.shape_conf_int()])
    values["new y"] = summaries["robust"].prediction_interval(A[:3])
    designs = {"scale": A[:3, [0, 2]]}
    values["new y, varying"] = summaries["varying"].prediction_interval(A[:3], varying=designs)
    np.savez_compressed(folder / "values.npz", **values)
    printed = {f"model {name}": str(model) for name, model in tables.items()}
    printed |= {f"summary {name}": str(summary) for name, summary in summaries.items()}
    (folder / "printed.json").write_text(json.dumps(printed, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
