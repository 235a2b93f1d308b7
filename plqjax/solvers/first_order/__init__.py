"""PALM, PAM and variable projection, for penalties that are smooth in the residual.

All three alternate between the coefficients and the shape, and differ in how far they go in each:

| Solver               | Coefficients                  | Shape                                   |
|----------------------|-------------------------------|-----------------------------------------|
| `PALM`               | one proximal gradient step    | one proximal gradient step              |
| `PAM`                | minimised, with a prox term   | minimised, with a prox term             |
| `VariableProjection` | one proximal gradient step    | minimised                               |
"""

from typing import ClassVar

import equinox as eqx

from ..driver import plain
from ..shape_step import ShapeEstimate
from . import shape_rules
from .alternation import Alternating
from .shape_rules import Reshaped, ShapeProblem


class PALM(Alternating):
    """Proximal alternating linearised minimisation, for any penalty that is smooth in the residual.

    It takes any regularizer and bounds, and a step costs two products with `A`. Step lengths are
    found by the solver. With `accelerate=False` every step moves both the coefficients and the
    shape downhill. The default takes longer steps, of which a few go uphill, and moves the shape
    only when it lags behind.

    `tol`, `max_steps`, `history` and `progress` are common to all solvers.
    """

    def _reshape(self, problem: ShapeProblem, start: ShapeEstimate) -> Reshaped:
        if not self.accelerate:
            return shape_rules.linearised(problem, start)
        # With the loss's own Hessian as its metric, Newton's first step on the prox is this one.
        return shape_rules.minimised(problem, start, steps=1)

    def _lag(self) -> float:
        return 1.0 if self.accelerate else super()._lag()


class PAM(Alternating):
    """Proximal alternating minimisation, for any penalty that is smooth in the residual.

    A step minimises over the coefficients and then over the shape, each with a proximal term,
    so it takes fewer and dearer steps than `PALM`, on the same problems. `accelerate`
    applies to the gradient steps within the minimisation over the coefficients.

    `tol`, `max_steps`, `history` and `progress` are common to all solvers.
    """

    max_steps: int = eqx.field(default=1000, static=True, kw_only=True, converter=plain)

    _patience: ClassVar[int] = 20
    _minimises: ClassVar[bool] = True

    def _reshape(self, problem: ShapeProblem, start: ShapeEstimate) -> Reshaped:
        return shape_rules.proximal(problem, start)


class VariableProjection(Alternating):
    """Proximal gradient steps in the coefficients, with the shape minimised out after each.

    It takes the same problems as `PALM`. With `accelerate=False` every step goes downhill.

    `tol`, `max_steps`, `history` and `progress` are common to all solvers.
    """

    def _reshape(self, problem: ShapeProblem, start: ShapeEstimate) -> Reshaped:
        return shape_rules.minimised(problem, start)
