"""Run by test_devices in a process with four virtual CPU devices."""

import math
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import plqjax as plq

from .references import check_loss, least_check_loss, regression


def largest_exchange(compiled):
    """The most entries in any array that passes between devices."""
    lines = re.findall(
        r"= (.*?) (?:all-\w+|all-to-all|collective-permute)[-\w]*\(", compiled.as_text()
    )
    shapes = [shape for line in lines for shape in re.findall(r"\[([\d,]*)\]", line)]
    return max(math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes)


def spread(axis_type, *arrays):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(axis_type,))
    return jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("x")))


def rows():
    # Tall enough for the working-set method, on a mesh with explicit axes.
    A, y = regression(0, 16_000, 6)
    placed = spread(AxisType.Explicit, A, y)
    compiled = jax.jit(lambda A, y: plq.fit(A, y, plq.Quantile(0.3))).lower(*placed).compile()
    assert largest_exchange(compiled) < A.size / 4
    found = check_loss(y - A @ np.asarray(compiled(*placed).coef), 0.3)
    np.testing.assert_allclose(found, least_check_loss(A, y, 0.3), rtol=1e-8)

    A, y = A[:2000], y[:2000]
    placed = spread(AxisType.Auto, A, y)
    compiled = jax.jit(plq.fit).lower(*placed).compile()
    assert largest_exchange(compiled) < A.size / 4
    np.testing.assert_allclose(compiled(*placed).coef, plq.fit(A, y).coef, rtol=1e-7)


def replicates():
    As, ys = map(np.stack, zip(*(regression(seed, 200, 6) for seed in range(8)), strict=True))
    As[5, 0, 0] = np.nan
    fit = lambda A, y: plq.fit(A, y, plq.Quantile(0.3))
    for axis_type in (AxisType.Auto, AxisType.Explicit):
        placed = spread(axis_type, As, ys)
        compiled = jax.jit(jax.vmap(fit)).lower(*placed).compile()
        assert largest_exchange(compiled) < As[0].size
        sols = jax.device_get(compiled(*placed))
        assert list(sols.converged) == [k != 5 for k in range(8)]
        for k in (0, 7):
            found = check_loss(ys[k] - As[k] @ sols.coef[k], 0.3)
            np.testing.assert_allclose(found, least_check_loss(As[k], ys[k], 0.3), rtol=1e-8)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 4
    {"rows": rows, "replicates": replicates}[sys.argv[1]]()
