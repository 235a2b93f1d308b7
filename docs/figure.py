"""Draw accuracy.png, the README's picture, after `make accuracy`: python docs/figure.py"""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

NAMES = {
    "lm": "least squares",
    "rq": "least absolute\ndeviations",
    "rlm": "Huber (rlm)",
    "lmrob": "MM (lmrob)",
    "fit_robust": "fit_robust",
}
TITLES = {
    "simulated": "Squared error of the slopes, in 32 simulations",
    "tables": "Held-out absolute error, on 100 real tables",
}
TICKS = {"simulated": [0.25, 0.5, 1, 2, 4], "tables": [1, 1.25, 1.5, 2]}
RANGES = {"simulated": (0.15, 5), "tables": (0.9, 2.2)}

here = Path(__file__).parent
results = json.loads((here.parent / "benchmarks/results/accuracy.json").read_text())["results"]
figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.1), sharey=True, layout="constrained")
for ax, (job, title) in zip(axes, TITLES.items(), strict=True):
    for place, name in enumerate(NAMES):
        ratios = np.array([row[name] for row in results[job]])
        mean, colour = np.exp(np.nanmean(np.log(ratios))), "C0" if name == "fit_robust" else "0.5"
        spread = place + np.random.default_rng(0).uniform(-0.2, 0.2, len(ratios))
        ax.plot(np.clip(ratios, *RANGES[job]), spread, ".", color=colour, ms=5, alpha=0.6)
        ax.annotate(f"{mean:.2f}", (1.01, place), xycoords=("axes fraction", "data"), va="center")
    ax.axvline(1, color="k", lw=0.6)
    ax.set(xscale="log", xlabel="over the best classical estimator in each case")
    ax.set_title(title, fontsize="medium")
    ax.set_xticks(TICKS[job], map(str, TICKS[job]))
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_yticks(range(len(NAMES)), NAMES.values())
figure.savefig(here / "accuracy.png", dpi=100)
