"""The demo: a self-tuning fit of Engel's household budgets, beside least squares."""

from importlib import resources

import numpy as np

from . import Quadratic, fit


def main() -> None:
    with (resources.files("plqjax") / "data" / "engel.csv").open() as file:
        income, food = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    A = np.column_stack([np.ones_like(income), income])
    print(f"Food expenditure against income in {len(food)} Belgian households (Engel, 1857).")
    print("Compiling takes a few seconds; each later fit of this size takes milliseconds.\n")
    fits = {"self-tuning": fit(A, food), "least squares": fit(A, food, Quadratic())}
    print(f"{'':14}{'intercept':>10}{'slope':>8}{'-log L':>10}  noise")
    for name, sol in fits.items():
        print(f"{name:14}{sol.coef[0]:10.2f}{sol.coef[1]:8.4f}{sol.objective:10.2f}  {sol.penalty}")
    print(f"\n{fits['self-tuning'].message}")


if __name__ == "__main__":
    main()
