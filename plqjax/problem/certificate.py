"""Whether a solver's proof of optimality carries over to coefficients in the user's units.

The solver worked on a rounded copy of the data, and its answer is rounded again on the way back.
It left residuals s, and slopes u = ρ′(s) that balance the fit. For any coefficients, with residuals
r in the user's own data, the optimality gap then grows by

    Σ w·(ρ(r) − ρ(s) − u·(r − s))

and by the like term for the regularizer. That is what is measured here.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.precision import Scalar, epsilon, root_epsilon, sliver
from ..linalg.design import Design
from ..penalties import Penalty, ops
from ..runtime.control import when
from ..runtime.programs import SMALL
from .standard_form import StandardForm
from .task import Task, Vector

# The gap may grow by this many tolerances: an exact zero costs a little of it.
_ALLOWANCE = 10
# In the size of a loss, residuals count up to this many units, so that none can loosen a test.
OUTLIER = 100
_LAST_PLACES = 2  # the error of storing a coefficient and multiplying it out


class Certificate(NamedTuple):
    """A solver's answer, in the user's units."""

    task: Task
    form: StandardForm
    penalty: Penalty
    coef: Vector
    residual: Float[Array, " m"]
    slope: Float[Array, " m"]
    tol: float

    def violation(self, coef: Vector, r: Float[Array, " m"]) -> Scalar:
        """A figure to compare with `tol`, for coefficients that have the residuals `r`."""
        task, value = self.task, lambda r: ops.value(self.penalty, r)
        weights, limits = task.row_weights(), task.restrictions
        s, gap = jnp.where(weights > 0, self.residual, 0), jnp.zeros((), r.dtype)
        rows, size = value(r) - value(s) - self.slope * (r - s), _ALLOWANCE * self._size(s)
        if limits and coef is not self.coef:
            gap = jnp.sum(limits.costs(coef) - limits.costs(self.coef))
            gap -= (weights * self.slope) @ task.predict(coef - self.coef)
        relative = lambda rows: (weights @ jnp.maximum(rows, 0) + gap) / size

        def beyond_rounding() -> Scalar:
            error = jnp.where(weights > 0, self._rounding(coef), 0)
            cost = jnp.maximum(value(r + error), value(r - error)) - value(r)
            return relative(rows - cost - abs(self.slope) * error)

        # That takes a pass over A, which large data are spared unless it can decide the matter.
        if math.prod(task.A.shape) <= SMALL:
            excess = beyond_rounding()
        else:
            excess = when((plain := relative(rows)) > self.tol, beyond_rounding, plain)
        return jnp.maximum(excess, self._infeasibility(coef) / _ALLOWANCE)

    def returned(self) -> tuple[Float[Array, " m"], Scalar]:
        """The residuals of `coef` itself in the user's data, and their `violation`."""
        r = self.task.residual(self.coef)
        return r, self.violation(self.coef, r)

    def _size(self, s: Array) -> Scalar:
        """Of the objective. A likelihood has its own unit; a loss alone is judged relatively."""
        task, form = self.task, self.form
        if ops.missing(task.penalty):
            return form.total_weight
        cap = OUTLIER * jnp.maximum(form.unit, jnp.max(abs(self.coef - form.origin) * form.norms))
        loss = task.row_weights() @ abs(ops.value(self.penalty, jnp.clip(s, -cap, cap)))
        # The loss can vanish, so it has a floor: a sliver of that of a typical residual. Beside a
        # weak regularizer, whose cost is then the whole objective, that sliver has to be thinner.
        share = (sliver if task.restrictions.regularizer is None else root_epsilon)(s.dtype)
        usual = jnp.max(ops.value(self.penalty, jnp.stack([-form.unit, form.unit])))
        floor = share * jnp.where(usual > 0, usual, 1) * form.total_weight
        return loss + abs(task.restrictions.cost(self.coef)) + floor

    def _rounding(self, coef: Vector) -> Float[Array, " m"]:
        A = self.task.A
        sizes = self.form.norms[None] if isinstance(A, Design) else abs(A)
        return _LAST_PLACES * epsilon(coef.dtype) * (sizes @ abs(coef) + abs(self.task.y))

    def _infeasibility(self, coef: Vector) -> Scalar | float:
        """The worst constraint's violation, relative to its terms."""
        if self.task.restrictions.constraints is None:
            return 0.0
        R, h = self.task.restrictions.constraints
        excess, terms = R @ coef - h, abs(R) @ (abs(coef) + self.form.coef_unit) + abs(h)
        return jnp.max(jnp.where(excess > 0, excess / terms, 0))
