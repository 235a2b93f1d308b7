"""The demo: a robust fit to skewed noise with some bad rows, beside least squares."""

from importlib.util import find_spec

import numpy as np

from . import Quadratic, fit_robust, regress, summary


def _on_a_table(data: dict[str, np.ndarray]) -> dict[str, float]:
    """Print the fit, and return the coefficients of least squares."""
    print(regress("response ~ dose + site", data))
    return dict(regress("response ~ dose + site", data, Quadratic()).coef)


def _on_arrays(data: dict[str, np.ndarray]) -> dict[str, float]:
    """The same, with no optional dependency."""
    y, names = data["response"], ["Intercept", "dose", "south"]
    A = np.column_stack([np.ones(len(y)), data["dose"], data["site"] == "south"])
    sol = fit_robust(A, y)
    print(f"{'':9} {'estimate':>9} {'std. error':>11}")
    for name, x, error in zip(names, sol.coef, summary(A, y, sol).stderr, strict=True):
        print(f"{name:9} {x:9.3f} {error:11.3f}")
    print(f"\nNoise: {sol.penalty}")
    print("Rows set aside:", ", ".join(map(str, np.flatnonzero(np.asarray(sol.set_aside)))))
    print('For formulas and tables, run this in a clone of plqjax: pip install ".[formula]"')
    return dict(zip(names, np.linalg.lstsq(A, y)[0], strict=True))


def main() -> None:
    rng = np.random.default_rng(0)
    dose, site = rng.uniform(0, 10, 200), rng.choice(["north", "south"], 200)
    response = 3 + 2 * dose + (site == "south") + rng.gumbel(size=200)
    dose[:6] += 100
    response[[50, 120]] = 9999
    data = {"response": response, "dose": dose, "site": site}

    print("Made-up data: response = 3 + 2 dose + 1 if south, with skewed noise.")
    print("Six doses are mistyped, and two responses are 9999.")
    print("The first run on a machine compiles, which takes some seconds.\n")
    has_formulas = find_spec("formulaic") and find_spec("pandas")
    squares = (_on_a_table if has_formulas else _on_arrays)(data)
    print("\nLeast squares gives", ", ".join(f"{name} {x:.3g}" for name, x in squares.items()))


if __name__ == "__main__":
    main()
