"""How far an iterate is from satisfying the KKT conditions, each relative to its terms."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

from ...core.precision import TINY, Scalar, epsilon
from ...linalg.design import Explicit
from ...penalties import Penalty, ops
from ...problem.terms import Term
from ...runtime.control import Flag
from .elimination import Conditions, Duals, RowForm, dot

_ROUNDINGS = 16  # in a residual, relative to its terms
# Multipliers prove infeasibility if no point within ε^−0.3 times the start's violation is feasible.
_FARKAS_POWER = -0.3


def duality_gap(terms: Sequence[Term], duals: Sequence[Duals]) -> Scalar:
    zero = jnp.zeros((), terms[0].weight.dtype)
    return sum(t.weight @ dot(x.d, x.q) for t, x in zip(terms, duals, strict=True) if x.d) + zero


def dual_residual(
    terms: Sequence[Term], forces: Sequence[Array], gradients: Sequence[Array], slope: Scalar
) -> Scalar:
    """The gradient in β. `forces` are the rows' weighted slopes, and `gradients` their sums."""
    size = slope
    for term, force in zip(terms[1:], forces[1:], strict=True):
        assert isinstance(term.design, Explicit)
        size += term.design.magnitudes().rmv(abs(force))
    return jnp.max(abs(reduce(jnp.add, gradients)) / size)


def row_residuals(
    term: Term,
    form: RowForm,
    error: Conditions,
    duals: Duals,
    r: Array,
    slope: Scalar,
    reach: Scalar,
) -> Array:
    """Each row's violation of its own linear conditions."""
    size = 1 + abs(r) + abs(term.offset) + (0 if term.hard else reach)
    ratios = [
        abs(value) / (abs(B) * size + abs(b) + dot([abs(x) for x in C], duals.q) + TINY)
        for value, B, b, C in zip(error.stationarity, form.B, form.b, form.C, strict=True)
    ] + [
        abs(value) / (abs(c) + d + slope)
        for value, c, d in zip(error.feasibility, form.c, duals.d, strict=True)
    ]
    return jnp.where(term.weight > 0, reduce(jnp.maximum, ratios), 0)


def shortfalls(
    term: Term, penalty: Penalty, form: RowForm, u: list[Array], r: Array, reach: Scalar
) -> Array:
    """How far each row's dual variables fall short of the penalty itself, beyond rounding in r.

    Against a wall, as when τ is near 0, a violation too small for `row_residuals` is still costly.
    """
    rounding = _ROUNDINGS * epsilon(r.dtype) * (1 + abs(term.offset) + reach)
    rates = [B * r - b - dot(M, u) / 2 for B, b, M in zip(form.B, form.b, form.M, strict=True)]
    least = reduce(jnp.minimum, [ops.value(penalty, x) for x in (r - rounding, r, r + rounding)])
    return jnp.maximum(least - dot(u, rates), 0)


def proves_infeasible(
    terms: Sequence[Term], forces: Sequence[Array], gradients: Sequence[Array]
) -> Flag:
    """Farkas: whether the multipliers combine the inequalities into one that nothing near meets."""
    hard = [j for j, term in enumerate(terms) if term.hard]
    violation = sum(forces[j] @ terms[j].offset for j in hard)
    far = 1 + reduce(jnp.maximum, [jnp.max(terms[j].offset, initial=0) for j in hard])
    net = jnp.linalg.norm(sum(gradients[j] for j in hard))
    return violation > epsilon(far.dtype) ** _FARKAS_POWER * far * net
