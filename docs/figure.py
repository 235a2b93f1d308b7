"""Draw engel.png, the README's picture: python docs/figure.py"""

from importlib.resources import files
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import plqjax as plq
from plqjax import plot

table = (files("plqjax") / "data" / "engel.csv").read_text().splitlines()
income, food = np.loadtxt(table, delimiter=",", skiprows=1).T
A = np.column_stack([np.ones_like(income), income])
sol = plq.fit(A, food)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
ends = np.array([[1, income.min()], [1, income.max()]])
left.plot(income, food, ".", color="0.55", ms=4)
left.plot(ends[:, 1], ends @ sol.coef, label="plq.fit(A, y)")
left.plot(ends[:, 1], ends @ np.linalg.lstsq(A, food)[0], "--", label="least squares")
left.set(xlabel="income", ylabel="food expenditure", title="Engel's 235 households")
left.legend(fontsize="small", frameon=False)
plot.residuals(food - A @ sol.coef, sol.penalty, ax=right)
right.set(title="The noise model that the fit chose", yticks=[], xticks=range(-400, 201, 200))
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("engel.png"), dpi=100)
