"""The intervals of `regress`'s default, on designs that are drawn at random.

Slopes are judged against the truth. Where skew and uneven spread, ties or a floor leave none, they
are judged against the same estimator's mean over clean samples of 10 000 rows. An interval that is
withheld counts as a miss. Lengths are over those of least squares with HC3, or with clusters CR1.
"""

import argparse
import math
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import plqjax as plq

from .. import common
from .random_designs import Design

LARGE, NEW_ROWS, THIRDS_FROM = 10_000, 300, 100
LIMIT_ROWS = 20  # for each row of the design, so that the limit's own error hardly counts

Rows = list[dict[str, Any]]


def target(design: Design, rng: np.random.Generator, options: dict[str, Any]) -> pd.Series:
    if design.has_true_slopes:
        return design.slopes()
    # The rows of a cluster or a unit share their predictors, so only many of those give the limit.
    plain = design._replace(kind="plain" if design.kind in ("clusters", "panel") else design.kind)
    samples = (plain.clean(rng, LARGE) for _ in range(math.ceil(LIMIT_ROWS * design.rows / LARGE)))
    fits = [plq.regress(plain.formula, data, **options).coef for data in samples]
    return pd.concat(fits, axis=1).mean(axis=1)[design.slopes().index]


def trial(design: Design, truth: pd.Series, rng: np.random.Generator, options: Any) -> Any:
    data, clustered = design.sample(rng), design.kind == "clusters"
    model = plq.regress(design.formula, data, clusters="group" if clustered else None, **options)
    table = model.table().loc[truth.index]
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data.group}}
    squares = smf.ols(design.formula, data).fit(
        use_t=True, **(errors if clustered else {"cov_type": "HC3"})
    )
    low, high = squares.conf_int().loc[truth.index].to_numpy().T
    found = {
        "slopes": truth.between(table.lower, table.upper).mean(),
        "withheld": table.lower.isna().mean(),
        "length": np.log((table.upper - table.lower) / (high - low)).mean(),
    }
    new = design.clean(rng, NEW_ROWS, groups=data.group.nunique())
    try:
        limits = model.interval(new, kind="prediction")
    except ValueError:  # the fit is exact, or did not converge
        limits = pd.DataFrame(np.nan, new.index, ["lower", "upper"])
    held = new.y.between(limits.lower, limits.upper)
    found["new rows"] = held.mean()
    if design.rows >= THIRDS_FROM and design.spread != "even":
        thirds = np.array_split(held.to_numpy()[np.argsort(new.spread, kind="stable")], 3)
        found |= dict(zip(("quiet", "middle", "noisy"), map(np.mean, thirds), strict=True))
    return found


def trials(args: argparse.Namespace) -> list[tuple[Design, dict[str, float]]]:
    found, options = [], {"varying": {}} if args.one_spread else {}
    streams = [np.random.default_rng([args.seed, k]) for k in range(args.designs)]
    # In order of size, neighbours share their compiled programs.
    drawn = sorted(((Design.drawn(rng), rng) for rng in streams), key=lambda pair: pair[0].rows)
    for design, rng in drawn:
        truth = target(design, rng, options)
        found += [(design, trial(design, truth, rng, options)) for _ in range(args.samples)]
    return found


def by_slice(found: list[tuple[Design, dict[str, float]]]) -> Rows:
    slices = defaultdict(list)
    for design, figures in found:
        slices["all", ""].append(figures)
        for feature, values in design.features().items():
            for value in values:
                slices[feature, value].append(figures)
    rows = []
    for (feature, value), each in sorted(slices.items()):
        mean = pd.DataFrame(each).mean()
        shares = {name: round(100 * x, 1) for name, x in mean.drop("length").items()}
        row = {"feature": feature, "value": value, "samples": len(each)}
        rows.append(row | shares | {"length": round(np.exp(mean["length"]), 2)})
    return rows


def parser() -> argparse.ArgumentParser:
    made = common.parser(__doc__)
    made.add_argument("--seed", type=int, default=0)
    made.add_argument("--designs", type=int, default=1500)
    made.add_argument("--samples", type=int, default=3, help="of each design")
    made.add_argument("--one-spread", action="store_true", help="pass varying={}")
    return made


def main() -> None:
    args = parser().parse_args()
    common.configure(args)
    warnings.simplefilter("ignore")
    common.report(
        "intervals", args, {"Coverage of 95% intervals, %": lambda x: by_slice(trials(x))}
    )


if __name__ == "__main__":
    main()
