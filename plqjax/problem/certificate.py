"""Whether a solver's proof of optimality carries over to coefficients in the user's units.

The solver worked on a rounded copy of the data, and its answer is rounded again on the way back.
It left residuals s, and slopes u = ρ′(s) that balance the fit. For any coefficients, with residuals
r in the user's own data, the optimality gap then grows by

    Σ w·(ρ(r) − ρ(s) − u·(r − s))

and by the like term for the regularizer. That is what is measured here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..penalties.base import Penalty
from ..precision import epsilon
from .design import Design, matmul
from .standard import Units
from .task import Task

# The gap may grow by this many tolerances: an exact zero costs a little of it.
_ALLOWANCE = 10
_OUTLIER = 100  # residuals count up to this many units, so that none can loosen the test


class Certificate(NamedTuple):
    """A solver's answer, in the user's units."""

    task: Task
    units: Units
    penalty: Penalty
    coef: Float[Array, " n"]
    residual: Float[Array, " m"]
    slope: Float[Array, " m"]
    tol: float

    def violation(self, coef: Float[Array, " n"], r: Float[Array, " m"]) -> Float[Array, ""]:
        """A figure to compare with `tol`, for coefficients that have the residuals `r`."""
        task, value = self.task, self.penalty._value
        weights, limits = task.row_weights(), task.restrictions
        s = jnp.where(weights > 0, self.residual, 0)
        rows = value(r) - value(s) - self.slope * (r - s)
        rest = jnp.zeros((), r.dtype)
        if limits:
            rest += jnp.sum(limits.costs(coef) - limits.costs(self.coef))
            rest -= matmul(weights * self.slope, task.predict(coef - self.coef))
        size = self._size(s)
        relative = lambda rows: (matmul(weights, jnp.maximum(rows, 0)) + rest) / size

        def beyond_rounding() -> Array:
            error = self._rounding(coef)
            cost = jnp.maximum(value(r + error), value(r - error)) - value(r)
            return relative(rows - cost - abs(self.slope) * error)

        gap = relative(rows)
        gap = jax.lax.cond(gap <= self.tol, lambda: gap, beyond_rounding)
        return jnp.maximum(gap, self._infeasibility(coef))

    def _size(self, s: Array) -> Array:
        """Of the objective. A likelihood has its own unit; a loss alone is judged relatively."""
        task, unit = self.task, self.units.residual
        weights = task.row_weights()
        if task.penalty._missing():
            return _ALLOWANCE * jnp.sum(weights)
        cap = _OUTLIER * jnp.maximum(
            unit, jnp.max(abs(self.coef - self.units.origin) * self.units.column)
        )
        loss = matmul(weights, abs(self.penalty._value(jnp.clip(s, -cap, cap))))
        # The loss can vanish, so it has a floor: a sliver of that of a typical residual. Beside a
        # weak regularizer, whose cost is then the whole objective, that sliver has to be thinner.
        sliver = epsilon(s.dtype) ** (0.25 if task.restrictions.regularizer is None else 0.5)
        usual = jnp.max(self.penalty._value(jnp.stack([-unit, unit])))
        floor = sliver * jnp.where(usual > 0, usual, 1) * jnp.sum(weights)
        return _ALLOWANCE * (loss + abs(task.restrictions.cost(self.coef)) + floor)

    def _rounding(self, coef: Array) -> Array:
        """How far storing the coefficients, and multiplying them out, can move each residual."""
        A = self.task.A
        sizes = self.units.column[None] if isinstance(A, Design) else abs(A)
        error = 2 * epsilon(coef.dtype) * (jnp.sum(sizes * abs(coef)[None], 1) + abs(self.task.y))
        return jnp.where(self.task.row_weights() > 0, error, 0)

    def _infeasibility(self, coef: Array) -> Array:
        """The worst constraint's violation, relative to its terms."""
        if self.task.restrictions.constraints is None:
            return jnp.zeros((), coef.dtype)
        R, h = self.task.restrictions.constraints
        terms = matmul(abs(R), abs(coef) + self.units.coef) + abs(h)
        excess = matmul(R, coef) - h
        return jnp.max(jnp.where(excess > 0, excess / terms, 0)) / _ALLOWANCE
