"""One row's optimality conditions, their Jacobian, and the elimination of its own variables.

A row with residual r contributes the supremum of L = u·(B r − b) − uᵀM u/2 + q·(c − Cᵀu), where the
form (B, b, M, C, c) may depend on θ. With slacks d, its conditions are

    stationarity     B r − b − M u − C q = 0
    feasibility      c − Cᵀu − d         = 0
    complementarity  d∘q − μ             = 0

and it passes ∂L/∂r and ∂L/∂θ up to the whole problem. Eliminating d and q leaves the small matrix
T₁ = M + C diag(q/d) Cᵀ.

A row has few variables and there are many rows, so a vector here is a list with one array over the
rows per entry. The algebra then unrolls into elementwise operations, which XLA fuses.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...penalties.conjugate import ConjugateForm

Entries = list[Array]
EntryMatrix = list[Entries]


class RowForm(NamedTuple):
    """A conjugate form as lists. Each entry is a scalar, or an array over the rows."""

    B: Entries
    b: Entries
    M: EntryMatrix
    C: EntryMatrix
    c: Entries


class FormJet(NamedTuple):
    """A form with its derivatives in each coordinate of θ, and in each pair, if it has any."""

    form: RowForm
    first: list[RowForm]
    second: list[list[RowForm]]


class Duals(NamedTuple):
    u: Entries
    d: Entries
    q: Entries


class Conditions(NamedTuple):
    stationarity: Entries
    feasibility: Entries
    complementarity: Entries
    slope: Array  # ∂L/∂r
    shape_slope: Entries  # ∂L/∂θ


class Variables(NamedTuple):
    duals: Duals
    r: Array
    theta: Entries


def dot(a: Sequence[Array], b: Sequence[Array], start: Array | int = 0) -> Array:
    return sum((x * y for x, y in zip(a, b, strict=True)), start)  # type: ignore[return-value]


def unpack(form: ConjugateForm) -> RowForm:
    B, b, M, C, c = form
    return RowForm(list(B), list(b), [list(x) for x in M], [list(x) for x in C], list(c))


def slacks(form: RowForm, u: Entries) -> Entries:
    return [c - dot([row[j] for row in form.C], u) for j, c in enumerate(form.c)]


def conditions(form: RowForm, rates: list[RowForm], duals: Duals, r: Array) -> Conditions:
    """The conditions at μ = 0. `rates` holds the form's derivative in each coordinate of θ."""
    u, d, q = duals
    stationarity = [
        form.B[i] * r - form.b[i] - dot(form.M[i], u) - dot(form.C[i], q) for i in range(len(u))
    ]
    feasibility = [slack - dj for slack, dj in zip(slacks(form, u), d, strict=True)]

    def lagrangian(f: RowForm) -> Array:
        inner = [f.B[i] * r - f.b[i] - dot(f.M[i], u) / 2 for i in range(len(u))]
        return dot(u, inner) + dot(q, f.c)

    # L is linear in the form, and C never depends on θ.
    shape_slope = [lagrangian(rate) for rate in rates]
    products = [dj * qj for dj, qj in zip(d, q, strict=True)]
    return Conditions(stationarity, feasibility, products, dot(form.B, u), shape_slope)


class Linearised(NamedTuple):
    """The Jacobian of the conditions, row by row, with T₁ factored."""

    jacobian: PyTree  # `Conditions`: each entry is the `Variables` of its partial derivatives
    lower: EntryMatrix  # T₁ = lower · diag(1/pivots) · lowerᵀ
    pivots: Entries
    inverse_d: Entries

    def solve_t1(self, rhs: Entries) -> Entries:
        x: Entries = []
        for i, value in enumerate(rhs):
            x.append(value - dot(self.lower[i], x))
        x = [value * pivot for value, pivot in zip(x, self.pivots, strict=True)]
        for i in reversed(range(len(x))):
            x[i] -= dot([row[i] for row in self.lower[i + 1 :]], x[i + 1 :])
        return x

    def respond(
        self,
        error: Conditions | None,
        dr: Array | float | None = None,
        dtheta: Entries | None = None,
    ) -> Duals:
        """The change in the duals that cancels `error` to first order, as r and θ change too."""
        J = self.jacobian

        def total(name: str) -> Entries:
            values: PyTree = (
                [0.0] * len(getattr(J, name)) if error is None else getattr(error, name)
            )
            return [
                _moved(value, row, dr if name == "stationarity" else None, dtheta)
                for value, row in zip(values, getattr(J, name), strict=True)
            ]

        first, second = total("stationarity"), total("feasibility")
        third: PyTree = [0.0] * len(second) if error is None else error.complementarity
        q = [row.duals.d[j] for j, row in enumerate(J.complementarity)]

        def dq(dd: Entries) -> Entries:
            return [-(third[j] + q[j] * dd[j]) * self.inverse_d[j] for j in range(len(dd))]

        known = dq(second)
        du = self.solve_t1(
            [dot(row.duals.q, known, first[i]) for i, row in enumerate(J.stationarity)]
        )
        dd = [dot(row.duals.u, du, second[j]) for j, row in enumerate(J.feasibility)]
        return Duals(du, dd, dq(dd))

    def slope_change(self, change: Duals, dtheta: Entries | None = None) -> Array:
        row = self.jacobian.slope
        return _moved(dot(row.duals.u, change.u), row, None, dtheta)

    def shape_slope_change(
        self, change: Duals, dr: Array | None = None, dtheta: Entries | None = None
    ) -> Entries:
        """Its large terms cancel here, row by row, before anything is summed."""
        return [
            _moved(dot(row.duals.u, change.u) + dot(row.duals.q, change.q), row, dr, dtheta)
            for row in self.jacobian.shape_slope
        ]


def _moved(value: Array, row: Variables, dr: Array | float | None, dtheta: Entries | None) -> Array:
    value = value if dr is None else value + row.r * dr
    return value if dtheta is None else dot(row.theta, dtheta, value)


def linearise(forms: FormJet, duals: Duals, r: Array) -> Linearised:
    def one_row(forms: FormJet, duals: Duals, r: Array) -> Conditions:
        def at(variables: Variables) -> Conditions:
            def moved(base: RowForm, changes: list[RowForm]) -> RowForm:
                shift = lambda x, *dx: dot(dx, variables.theta, x)
                return jax.tree.map(shift, base, *changes)._replace(C=base.C)

            near = moved(forms.form, forms.first), list(map(moved, forms.first, forms.second))
            return conditions(*near, variables.duals, variables.r)

        here = Variables(duals, r, [jnp.zeros((), r.dtype)] * len(forms.first))
        return _jacobian(at, here)

    axes = jax.tree.map(lambda x: 0 if jnp.ndim(x) else None, forms)
    J: PyTree = jax.vmap(one_row, in_axes=(axes, 0, 0))(forms, duals, r)

    inverse_d = [1 / row.duals.q[j] for j, row in enumerate(J.complementarity)]
    ratio = [row.duals.d[j] * inverse_d[j] for j, row in enumerate(J.complementarity)]
    lower: EntryMatrix = []
    pivots: Entries = []
    scaled: EntryMatrix = []  # lower, times the diagonal
    for i, row in enumerate(J.stationarity):
        weighted = [x * y for x, y in zip(row.duals.q, ratio, strict=True)]
        t1 = [
            dot(weighted, [face.duals.u[j] for face in J.feasibility], -row.duals.u[j])
            for j in range(i + 1)
        ]
        scaled.append([])
        for j in range(i):
            scaled[i].append(t1[j] - dot(scaled[i], lower[j]))
        lower.append([x * pivot for x, pivot in zip(scaled[i], pivots, strict=True)])
        # On a slanted face T₁ is huge and nearly singular; a pivot is never below its rounding.
        pivot = t1[i] - dot(scaled[i], lower[i])
        pivots.append(1 / (jnp.maximum(pivot, t1[i] * jnp.finfo(r.dtype).eps) if i else pivot))
    return Linearised(J, lower, pivots, inverse_d)


def _jacobian(f: Callable[[Variables], Conditions], here: Variables) -> Conditions:
    """jax.jacfwd, one scalar at a time, so that no row-by-variable array is ever formed."""
    leaves, structure = jax.tree.flatten(here)
    flat = jax.jit(lambda *leaves: f(jax.tree.unflatten(structure, leaves)))
    columns = [jax.jacfwd(flat, argnums=j)(*leaves) for j in range(len(leaves))]
    return jax.tree.map(lambda *entries: jax.tree.unflatten(structure, entries), *columns)
