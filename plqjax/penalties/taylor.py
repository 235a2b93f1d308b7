"""Second-order expansions in the shape, by autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.precision import Scalar
from ..linalg.pairs import pairs, symmetric
from ..linalg.rows import Cut, fused
from ..runtime.control import together
from . import ops
from .base import Penalty
from .coordinates import Coordinates, Family
from .varying import RowCoordinates, VaryingFamily


class Tangent(NamedTuple):
    value: Scalar
    gradient: Coordinates


class Expansion(NamedTuple):
    value: Scalar
    gradient: Coordinates
    hessian: Float[Array, "p p"]

    def plus(self, other: "Expansion") -> "Expansion":
        return Expansion(*map(jnp.add, self, other))

    def at(self, step: Coordinates) -> Scalar:
        slope = self.gradient + jnp.sum(self.hessian * step[None], axis=1) / 2
        return self.value + jnp.sum(slope * step)


def assembled(value: Scalar, first: Array, second: Float[Array, " pairs"], p: int) -> Expansion:
    """From the first derivatives, and the second along each of the `pairs`."""
    second = jax.lax.optimization_barrier(second)  # or its sums are redone for each entry
    return Expansion(value, first[:p], symmetric(second, p))


def _along(f: Callable[[Array], PyTree], x: Array, a: Array, b: Array, ab: Array) -> list[PyTree]:
    """f at x + s·a + t·b + s·t·ab, and its derivatives in s, in t and in both."""
    (value, in_s), (in_t, in_both) = jax.jvp(lambda x, a: jax.jvp(f, (x,), (a,)), (x, a), (b, ab))
    return [value, in_s, in_t, in_both]


def taylor(f: Callable[[Array], Scalar], x: Float[Array, " p"]) -> Expansion:
    axes, (i, j) = np.eye(len(x), dtype=x.dtype), pairs(len(x))
    along = jax.vmap(lambda a, b: _along(f, x, a, b, jnp.zeros_like(x)), out_axes=[None, 0, 0, 0])
    value, first, _, second = along(axes[i], axes[j])
    return assembled(value, first, second, len(x))


def _summed_taylor(
    f: Callable[[Array], list[Array]], x: Float[Array, " p"], axes: Float[np.ndarray, "q p"]
) -> list[Expansion]:
    """That of the sum of each of f's arrays, along those axes. Their sizes must be even.

    XLA's CPU code takes a long sum one entry at a time, but adds two halves in vector registers.
    """
    i, j = pairs(len(axes))
    along = jax.vmap(lambda a, b: _along(f, x, a, b, jnp.zeros_like(x)))
    values, first, _, second = along(axes[i], axes[j])
    halves = [x.reshape(len(i), 2, -1) for x in (*values, *first, *second)]
    sums, k = fused(fused(halves, axis=1), axis=1), len(values)
    return [assembled(sums[n][0], sums[k + n], sums[2 * k + n], len(axes)) for n in range(k)]


class Jet(NamedTuple):
    """The parameters at one θ, with their derivatives along each of the `pairs` of coordinates.

    It applies the chain rule, so that θ's logarithms and logits are differentiated only once.
    """

    family: Family
    entries: list[Float[Array, "pairs p"]]

    @classmethod
    def at(cls, family: Family, theta: Coordinates) -> "Jet | RowJet":
        if isinstance(family, VaryingFamily):
            return RowJet(family, [theta])
        if not family.size:
            return cls(family, [])
        axes, (i, j) = np.eye(family.size, dtype=theta.dtype), pairs(family.size)
        seeds = jnp.broadcast_to(theta, axes[i].shape), axes[i], axes[j], 0 * axes[i]
        return cls(family, together(*jax.vmap(lambda *x: _along(family.values, *x))(*seeds)))

    @property
    def penalty(self) -> Penalty:
        return self.family.filled(self.entries[0][0]) if self.entries else self.family.template

    def on(self, cut: Cut) -> "Jet":
        """For some of the rows."""
        return self

    def expand(self, f: Callable[[Penalty], Scalar]) -> Expansion:
        if not self.entries:
            none = jnp.zeros((0, 0), self.family.dtype)
            return Expansion(f(self.penalty), none.ravel(), none)
        return self._chained(lambda values: f(self.family.filled(values)))

    def expand_integrals(
        self,
        f: Callable[[Penalty, list[Scalar]], Scalar],
        integrands: Callable[[Penalty], list[Array]],
    ) -> Expansion:
        """`f` also takes the sum of each of the `integrands`, which are in standard units.

        Those are most of the work, so they are differentiated only in what they depend on.
        """
        family = self.family
        own_scale = ops.components(family.template)[0] is family.template
        if not len(shape := np.flatnonzero(family.scales * own_scale == 0)):
            return self.expand(lambda p: f(p, [*map(jnp.sum, integrands(self.penalty))]))
        here, axes = self.entries[0][0], np.eye(family.size, dtype=family.dtype)[shape]
        sums = _summed_taylor(lambda values: integrands(family.filled(values)), here, axes)
        near = lambda values: [x.at(values[shape] - here[shape]) for x in sums]
        return self._chained(lambda values: f(family.filled(values), near(values)))

    def _chained(self, f: Callable[[Coordinates], Scalar]) -> Expansion:
        """`f` takes the parameters' values."""
        values, *tangents = self.entries
        along = jax.vmap(lambda *x: _along(f, values[0], *x), out_axes=[None, 0, 0, 0])
        value, first, _, second = along(*tangents)
        return assembled(value, first, second, self.family.size)

    def jacobian(self, f: Callable[[Penalty], Float[Array, " m"]]) -> Float[Array, "p m"]:
        values, first = self.entries[0][0], self.entries[1][: self.family.size]
        along = lambda a: jax.jvp(lambda v: f(self.family.filled(v)), (values,), (a,))[1]
        return jax.vmap(along)(first)


class RowJet(NamedTuple):
    """A `Jet` for parameters that vary: it differentiates in each row's η, and then applies the
    designs. So the work does not grow with the number of pairs of coefficients."""

    family: VaryingFamily
    entries: list[Coordinates]  # θ alone

    @property
    def penalty(self) -> Penalty:
        return self.family.penalty(self.entries[0])

    def on(self, cut: Cut) -> "RowJet":
        return RowJet(self.family.on(cut), self.entries)

    def expand(self, f: Callable[[Penalty], Scalar]) -> Expansion:
        """`f` is a sum over the rows, so that its Hessian in η has no terms between them."""
        eta = self.family.by_row(self.entries[0])
        first_order = jax.value_and_grad(lambda eta: f(self.family.at(eta)))
        second = [_in_coordinate(first_order, eta, j)[1] for j in range(len(eta))]
        return self._chained(*first_order(eta), second)

    def jacobian(self, f: Callable[[Penalty], Array]) -> Array:
        """`f` gives one value for each row, or their sum."""
        family, eta = self.family, self.family.by_row(self.entries[0])
        if not jax.eval_shape(lambda: f(self.penalty)).shape:
            return family.summed(jax.grad(lambda eta: f(family.at(eta)))(eta), 1.0)
        rows = [_in_coordinate(lambda eta: f(family.at(eta)), eta, j) for j in range(len(eta))]
        pairs = zip(family.links, rows, strict=True)
        return jnp.concatenate(
            [x[None] * (link.design.columns if link else 1) for link, x in pairs]
        )

    def by_rule(self, cost: Callable[[Jet], Expansion]) -> Expansion:
        """The expansion in η of a `cost` that takes a quadrature rule, as `tabulated`."""
        family, (theta,) = self.family, self.entries
        value, first, second = family.tabulated(lambda eta: cost(Jet.at(family.row, eta)), theta)  # type: ignore[arg-type]
        if not family.shapes:
            return Expansion(value, first, second)
        # The rules were laid out at `within(η)`, so the chain rule is still to apply.
        within = lambda eta: jnp.stack(jnp.broadcast_arrays(*family.within(eta)), axis=1)
        along = lambda f: lambda eta: jax.jvp(f, (eta,), ([jnp.ones_like(x) for x in eta],))[1]
        rate, curvature = (f(family.by_row(theta)) for f in (along(within), along(along(within))))
        second = second * rate[:, None] * rate[:, :, None] + jax.vmap(jnp.diag)(first * curvature)
        return Expansion(value, first * rate, second)

    def mean_by_rule(self, cost: Callable[[Jet], Expansion]) -> Expansion:
        """Its mean over the rows, in θ. The cost must be linear in the logarithm of a `factor`."""
        (value, first, second), weight = self.by_rule(cost), self.family.weight
        if not self.family.shapes:
            rates = self.family.means[0]
            return Expansion(value, first @ rates, rates.T @ second @ rates)
        each = range(len(self.family.links))
        # No second derivative involves a scale that only stretches the density.
        curved = lambda i, j: self.family.factor not in (i, j)
        return self._chained(
            jnp.sum(weight * value),
            [weight * first[..., j] for j in each],
            [[weight * second[..., i, j] if curved(i, j) else None for i in each] for j in each],
        )

    def _chained(self, value: Scalar, first: RowCoordinates, second: list[list]) -> Expansion:
        """From the derivatives in η, by rows. Those in shared coordinates may be summed already."""
        links = self.family.links

        def block(i: int, j: int) -> Array:
            left, right = links[i], links[j]
            if (left is None and right is not None) or (bool(left) == bool(right) and i > j):
                return block(j, i).T
            if (rows := second[j][i]) is None:
                return jnp.zeros([len(x.unit) if x else 1 for x in (left, right)], value.dtype)
            if left is None:
                return jnp.sum(rows).reshape(1, 1)
            if right is None:
                return left.design.rmv(rows)[:, None]
            return left.design.scale_rows(rows).columns @ right.design.columns.T

        each = range(len(links))
        hessian = jnp.block([[block(i, j) for j in each] for i in each])
        return Expansion(value, self.family.summed(first, 1.0), hessian)


def _in_coordinate(f: Callable[[RowCoordinates], PyTree], eta: RowCoordinates, j: int) -> PyTree:
    """The derivative of f as the j-th coordinate of every row moves."""
    moved = lambda x: f([*eta[:j], x, *eta[j + 1 :]])
    return jax.jvp(moved, (eta[j],), (jnp.ones_like(eta[j]),))[1]
