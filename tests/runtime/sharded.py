"""Run by test_devices in a process with four virtual CPU devices."""

import math
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import special, stats

import plqjax as plq

from ..references import check_loss, least_check_loss, regression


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


def shards():
    As, ys = map(np.stack, zip(*(regression(seed, 40, 2) for seed in range(4)), strict=True))
    placed, split = spread(AxisType.Explicit, As, ys), PartitionSpec("x")
    mesh, specs = placed[0].sharding.mesh, (split, split, PartitionSpec())

    @jax.shard_map(mesh=mesh, in_specs=specs, out_specs=split)
    def fit(A, y, factor):
        return plq.fit(A[0], factor * y[0], plq.Quantile(0.3)).coef[None]

    def total(y, factor):
        coef = fit(placed[0], y, factor)
        return coef[:, 1].sum(), coef

    with jax.set_mesh(mesh):
        found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(placed[1], 1.0)
    (by_y, by_factor), coef = jax.device_get(found)
    for A, y, found, rates in zip(As, ys, coef, by_y, strict=True):
        np.testing.assert_allclose(check_loss(y - A @ found, 0.3), least_check_loss(A, y, 0.3))
        np.testing.assert_allclose(rates @ A, [0, 1], atol=1e-7)
    np.testing.assert_allclose(by_factor, coef[:, 1].sum(), rtol=1e-6)
    cdf = jax.shard_map(plq.L1().cdf, mesh=mesh, in_specs=split, out_specs=split)
    np.testing.assert_allclose(cdf(placed[1]), stats.laplace.cdf(ys), atol=1e-9)

    r, normal = placed[1], plq.Quadratic()
    for found, expected in [
        (normal.cdf(r), stats.norm.cdf(ys)),
        (normal.icdf(jax.nn.sigmoid(r)), stats.norm.ppf(special.expit(ys))),
        (normal.log_prob(r), stats.norm.logpdf(ys)),
        (normal.prox(r), ys / 2),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-9)
        assert found.sharding.is_equivalent_to(r.sharding, 2)


def pixels():
    rng = np.random.default_rng(0)
    L = rng.normal(size=(92, 2)) @ rng.normal(size=(2, 40))
    (Y,) = spread(AxisType.Explicit, L + 10 * (rng.random(L.shape) < 0.05))
    compiled = jax.jit(lambda Y: plq.rpca(Y, 2)).lower(Y).compile()
    assert not re.search(r"\[(92,40|40,92|3680)\]", compiled.as_text()), "Y was gathered"
    fit = compiled(Y)
    assert fit.converged and abs(np.asarray(fit.low_rank) - L).max() < 1e-6
    assert fit.low_rank.sharding.is_equivalent_to(Y.sharding, 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 4
    globals()[sys.argv[1]]()
