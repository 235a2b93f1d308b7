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
import jax.numpy as jnp
from jaxtyping import Array

from ...penalties.base import Penalty
from ...problem.standard import Problem
from ..driver import plain
from . import shapes
from .alternation import Alternating, State
from .coefficients import Coefficients, Move, Pace, Tether
from .shapes import Estimate, Loss


class PALM(Alternating):
    """Proximal alternating linearised minimisation, for any penalty that is smooth in the residual.

    It takes any regularizer and bounds, and a step costs two products with `A`. Step lengths are
    found by the solver. With `accelerate=False` every step moves both the coefficients and the
    shape downhill. The default takes longer steps, of which a few go uphill, and moves the shape
    only when it lags behind.

    `tol`, `max_steps`, `history` and `progress` are common to all solvers.
    """

    def _reshape(
        self, problem: Problem, loss: Loss, start: Estimate, residual: Array, goal: Array
    ) -> Estimate:
        if not self.accelerate:
            return shapes.linearised(problem, loss, start, residual)
        # With the loss's own Hessian as its metric, Newton's first step on the prox is this one.
        return shapes.minimise(problem, loss, start, goal, once=True)

    def _lag(self) -> float:
        return 1.0 if self.accelerate else super()._lag()


class PAM(Alternating):
    """Proximal alternating minimisation, for any penalty that is smooth in the residual.

    A step minimises over the coefficients and then over the shape, each tethered to its last
    value, so it takes fewer and dearer steps than `PALM`, on the same problems. `accelerate`
    applies to the gradient steps within the minimisation over the coefficients.

    `tol`, `max_steps`, `history` and `progress` are common to all solvers.
    """

    max_steps: int = eqx.field(default=1000, static=True, kw_only=True, converter=plain)

    _patience: ClassVar[int] = 20

    def _move(
        self, block: Coefficients, state: State, penalty: Penalty, wanted: Array
    ) -> tuple[Move, Pace]:
        at = state.position
        # A tether that slackens near the solution does not slow the last digits down.
        weight = 0.1 * jnp.minimum(state.optimality, 1) * state.pace.stiffness
        block = block._replace(tether=Tether(weight, at.x))
        at, pace = block.minimise(at, state.pace, penalty, 0.03, jnp.where(wanted, 200, 0))
        return Move(at.x, at.r, pace.stiffness, weight, 0 * weight), pace

    def _reshape(
        self, problem: Problem, loss: Loss, start: Estimate, residual: Array, goal: Array
    ) -> Estimate:
        return shapes.tethered(problem, loss, start, residual, goal)


class VariableProjection(Alternating):
    """Proximal gradient steps in the coefficients, with the shape minimised out after each.

    It takes the same problems as `PALM`. With `accelerate=False` every step goes downhill.

    `tol`, `max_steps`, `history` and `progress` are common to all solvers.
    """

    def _reshape(
        self, problem: Problem, loss: Loss, start: Estimate, residual: Array, goal: Array
    ) -> Estimate:
        return shapes.minimise(problem, loss, start, goal)
