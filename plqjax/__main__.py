"""The demo: `regress` on skewed noise with some bad rows, beside least squares."""

import numpy as np

from . import Quadratic, regress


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
    print(regress("response ~ dose + site", data))
    squares = regress("response ~ dose + site", data, Quadratic()).coef
    print("\nLeast squares gives", ", ".join(f"{name} {x:.3g}" for name, x in squares.items()))


if __name__ == "__main__":
    main()
