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

from ..driver import python_scalar
from ..shape_step import ShapeEstimate
from . import shape_rules
from .alternation import Alternating
from .shape_rules import Reshaped, ShapeProblem


class PALM(Alternating):
    """Proximal alternating linearised minimisation, for any penalty that is smooth in the residual.

    It alternates proximal gradient steps in the coefficients and in the shape, and finds their
    lengths itself. It takes any regularizer and bounds, and a step costs two products with `A`.

    Args:
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations to take.
        history: record the objective and the optimality residual after each iteration.
        progress: show a progress bar.
        accelerate: take longer steps, of which a few go uphill, and update the shape only when it
            is further from optimal than the coefficients. If false, every step moves both downhill.
    """

    def _reshape(self, problem: ShapeProblem, start: ShapeEstimate) -> Reshaped:
        if not self.accelerate:
            return shape_rules.proximal_linear(problem, start)
        # With the loss's own Hessian as its metric, Newton's first step on the prox is this one.
        return shape_rules.minimised(problem, start, steps=1)

    def _lag(self) -> float:
        return 1.0 if self.accelerate else super()._lag()


class PAM(Alternating):
    """Proximal alternating minimisation, for any penalty that is smooth in the residual.

    A step minimises over the coefficients and then over the shape, each with a proximal term, so it
    takes fewer and dearer steps than `PALM`, on the same problems.

    Args:
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations to take.
        history: record the objective and the optimality residual after each iteration.
        progress: show a progress bar.
        accelerate: take longer gradient steps within the minimisation over the coefficients.
    """

    max_steps: int = eqx.field(default=1000, static=True, kw_only=True, converter=python_scalar)

    _patience: ClassVar[int] = 20
    _minimises: ClassVar[bool] = True

    def _reshape(self, problem: ShapeProblem, start: ShapeEstimate) -> Reshaped:
        return shape_rules.proximal(problem, start)


class VariableProjection(Alternating):
    """Proximal gradient steps in the coefficients, with the shape minimised out after each.

    It takes the same problems as `PALM`.

    Args:
        tol: the optimality residual that counts as converged. None is 1e-9, or 2e-5 in float32.
        max_steps: the most iterations to take.
        history: record the objective and the optimality residual after each iteration.
        progress: show a progress bar.
        accelerate: take longer steps, of which a few go uphill. If false, every step goes downhill.
    """

    def _reshape(self, problem: ShapeProblem, start: ShapeEstimate) -> Reshaped:
        return shape_rules.minimised(problem, start)
