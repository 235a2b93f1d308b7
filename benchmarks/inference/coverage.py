"""How often the 95% intervals of `summary` hold the truth, and how often they are withheld.

A figure counts only the intervals that were given, and dummies are averaged. One outside 91-98 is
in bold. Each case has its own random stream, so splitting a run by `--cases` changes no figure.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np

import plqjax as plq

from .. import common
from .coverage_cases import Case, cases

LOWEST, HIGHEST = 91.0, 98.0
MOST_LISTED = 3  # more slopes than this are averaged
FEWEST_GIVEN = 50  # replicates with an interval; fewer say nothing about its coverage


def hits(case: Case, replicates: int, seed: list[int], dtype: str) -> dict[str, np.ndarray]:
    """For each kind of errors, replicate and parameter: 1 if held, 0 if missed, NaN if withheld."""
    rng, ppf = np.random.default_rng(seed), case.quantile_function()
    found: dict[str, list[np.ndarray]] = {kind: [] for kind in case.covariances()}
    for _ in range(replicates):
        A, y, truth, weights, clusters = case.draw(rng, ppf)
        A, y = A.astype(dtype), y.astype(dtype)
        solution = plq.fit(A, y, case.penalty, weights=weights)
        options: dict[str, Any] = {"weights": weights, "clusters": clusters}
        for kind, rows in found.items():
            table = plq.summary(A, y, solution, covariance=kind, weighting="sampling", **options)
            limits, true = table.conf_int(), truth
            if case.shape:
                limits = np.concatenate([limits, table.shape_conf_int()])
                true = np.append(truth, [getattr(case.noise, name) for name in table.shape_names])
            low, high = limits.T
            rows.append(np.where(np.isnan(low + true), np.nan, (low <= true) & (true <= high)))
    return {kind: np.array(rows) for kind, rows in found.items()}


def percent(hit: np.ndarray, judged: bool = True) -> str:
    """The coverage of the intervals in these columns."""
    if np.isfinite(hit).any(axis=1).sum() < min(FEWEST_GIVEN, len(hit)):
        return "–"
    share = round(100 * float(np.nanmean(hit)), 1)
    return f"**{share}**" if judged and not LOWEST <= share <= HIGHEST else str(share)


def run(number: int, case: Case, args: argparse.Namespace) -> list[dict[str, Any]]:
    replicates = max(round(args.replicates * case.effort), 1)
    first = int(case.layout.intercept)
    dummies, n = first + case.layout.slopes, case.layout.columns
    rows = []
    for kind, hit in hits(case, replicates, [args.seed, number], args.dtype).items():
        parts = {
            "intercept": hit[:, :first],
            "slopes": hit[:, first:dummies],
            "dummies": hit[:, dummies:n],
            "shape": hit[:, n:],
        }
        each = lambda name, judged=True, parts=parts: ", ".join(
            percent(column[:, None], judged) for column in parts[name].T
        )
        missing = {name: np.isnan(part).mean() for name, part in parts.items() if part.size}
        rows.append(
            {
                "Case": number,
                "Fit": f"`{case.penalty!r}`" + ", model" * (kind == "model"),
                "Design": str(case.layout),
                "Noise": case.noise_name(),
                "Runs": replicates,
                "Intercept": each("intercept"),
                "Slopes": each("slopes")
                if dummies - first <= MOST_LISTED
                else percent(parts["slopes"]),
                "Dummies": percent(parts["dummies"]) if dummies < n else "",
                "Shape": each("shape", False),
                "Withheld, %": ", ".join(f"{k} {100 * v:.3g}" for k, v in missing.items() if v),
            }
        )
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--replicates", type=int, default=1000, help="times the effort of each case"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, nargs="+", help="their numbers (default: all)")
    args = parser.parse_args()
    every, rows = cases(), []
    if not all(0 <= number < len(every) for number in args.cases or ()):
        parser.error(f"--cases must be from 0 to {len(every) - 1}")
    common.configure(args)
    # A fit that does not converge has its intervals withheld, and is counted among those.
    warnings.simplefilter("ignore", plq.ConvergenceWarning)
    for number in args.cases or range(len(every)):
        start, found = time.process_time(), run(number, every[number], args)
        if not rows:
            print("Coverage of 95% intervals, in percent\n")
            print(f"| {' | '.join(found[0])} |\n{'|---' * len(found[0])}|")
        for row in found:
            print(f"| {' | '.join(map(str, row.values()))} |", flush=True)
            rows.append(row | {"seconds": (time.process_time() - start) / len(found)})
    outside = sorted({row["Case"] for row in rows if "**" in str(row)})
    print(f"\nCases with a coefficient outside {LOWEST:g}-{HIGHEST:g}: {outside or 'none'}")
    common.save("coverage", args, rows)


if __name__ == "__main__":
    main()
