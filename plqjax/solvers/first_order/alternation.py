"""Proximal alternating minimisation: a step in some block of variables, then one in the shape.

Regression's block is the coefficients, and robust PCA's is the two factors.
"""

import abc
from functools import partial
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.precision import Scalar, epsilon
from ...penalties import Penalty, ops
from ...penalties.coordinates import Coordinates, Family
from ...penalties.taylor import Expansion, Tangent
from ...problem.problem import Problem
from ...problem.task import Task
from ...runtime.control import Flag, when
from ..capacity import can_whiten
from ..driver import Run, iterate, python_scalar, stopped
from ..protocol import Outcome, Solver, remedy
from ..shape_step import ShapeEstimate
from ..starts import Point
from .coefficient_block import CoefficientBlock
from .shape_rules import Reshaped, ShapeProblem

_ROUGH = 0.1  # the shape is never left further than this from optimal, however far the block is
# Progress is a fall in the objective by this many roundings, or in the residual to this share.
_ROUNDINGS, _PROGRESS = 16, 0.99


class Measured(Protocol):
    @property
    def objective(self) -> Scalar: ...

    @property
    def optimality(self) -> Scalar: ...

    @property
    def collapsed(self) -> Flag | bool:
        """Whether the likelihood is unbounded, so that the shape has no condition to meet."""


At = TypeVar("At", bound=Measured)
Moved = TypeVar("Moved")


class Block(Protocol[At, Moved]):
    """The variables other than the shape."""

    @property
    def family(self) -> Family: ...

    def move(self, at: At, penalty: Penalty, wanted: Flag, optimality: Scalar) -> Moved:
        """One step, if `wanted`. `optimality` is the whole problem's residual."""

    def measure(self, moved: Moved, penalty: Penalty, cost: Scalar, reshaped: Flag) -> At:
        """`cost` is the penalty's log n_c. `reshaped` says that it has changed since the move."""

    def loss(self, moved: Moved, theta: Coordinates) -> Expansion: ...

    def tangent(self, moved: Moved, theta: Coordinates) -> Tangent:
        """The loss and its gradient alone."""

    def cost(self, theta: Coordinates) -> Expansion:
        """log n_c."""


class Alternation(NamedTuple, Generic[At]):
    at: At
    shape: ShapeEstimate
    objective: Scalar
    optimality: Scalar
    status: Array
    record: Float[Array, "2"]  # the lowest objective and optimality residual so far
    idle: Array  # steps since either was beaten


class Alternating(Solver):
    max_steps: int = eqx.field(default=10_000, static=True, kw_only=True, converter=python_scalar)
    accelerate: bool = eqx.field(default=True, static=True, kw_only=True, converter=python_scalar)

    _patience: ClassVar[int] = 500  # idle steps that count as a stall
    _minimises: ClassVar[bool] = False  # over the coefficients, rather than take one step

    @abc.abstractmethod
    def _reshape(self, problem: ShapeProblem, start: ShapeEstimate) -> Reshaped: ...

    def _lag(self) -> float:
        """The shape rests while its optimality residual is below this share of the block's."""
        return 0.01

    def check(self, task: Task) -> None:
        name = type(self).__name__
        if not ops.is_smooth(task.penalty):
            raise ValueError(
                f"{name} needs a penalty that is smooth in the residual, and {task.penalty!r} has "
                f"a kink. {remedy(task)}"
            )
        if task.restrictions.constraints is not None:
            raise ValueError(f"{name} takes `bounds`, but not `constraints`. {remedy(task)}")

    def whitens(self, task: Task) -> bool:
        return can_whiten(task)

    def descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        tol = self.tolerance(problem.dtype)
        block, at = CoefficientBlock.starting(problem, start, self.accelerate, self._minimises, tol)
        state, run = self.alternate(block, at, start.theta, problem.status)
        position, theta = state.at.position, state.shape.theta
        slope = ops.slope(problem.family.penalty(theta), position.r)
        beta = block.method.preconditioner.beta(position.x)
        return Outcome(beta, theta, slope, state.objective, state.optimality, run)

    def alternate(
        self, block: Block[At, Moved], at: At, theta: Coordinates, status: Array
    ) -> tuple[Alternation[At], Run]:
        """Solve from `at`, which has not been measured yet."""
        family, tol = block.family, self.tolerance(theta.dtype)

        def step(state: Alternation[At]) -> Alternation[At]:
            started, shape = state.optimality < np.inf, state.shape
            moved = block.move(state.at, family.penalty(shape.theta), started, state.optimality)
            residual, due = jnp.zeros_like(state.optimality), ~started
            if family.size:
                here = block.tangent(moved, shape.theta)
                residual = shape.residual(family, here.gradient)
                # A shape that ran far ahead would sharpen the loss into a kink at the wrong point.
                behind = jnp.where(state.at.optimality > tol, state.at.optimality, 0)
                goal = jnp.maximum(self._lag() * jnp.minimum(behind, _ROUGH), tol / 2)
                due |= (residual > goal) & jnp.logical_not(state.at.collapsed)
                loss, tangent = partial(block.loss, moved), partial(block.tangent, moved)
                problem = ShapeProblem(
                    family, loss, tangent, block.cost, here, residual, goal, started
                )
                shape, here = when(due, lambda: self._reshape(problem, shape), (shape, here))
                residual = shape.residual(family, here.gradient)
            at = block.measure(moved, family.penalty(shape.theta), shape.cost, due)
            objective = at.objective
            optimality = jnp.maximum(at.optimality, jnp.where(at.collapsed, 0, residual))

            rounding = _ROUNDINGS * epsilon(theta.dtype) * abs(objective)
            beaten = jnp.stack([objective + rounding, optimality / _PROGRESS]) < state.record
            record = jnp.where(beaten, jnp.stack([objective, optimality]), state.record)
            idle = jnp.where(beaten.any(), 0, state.idle + 1)
            status = stopped(
                (idle > self._patience) | ~jnp.isfinite(objective + optimality), state.status
            )
            return Alternation(at, shape, objective, optimality, status, record, idle)

        zero, unknown = jnp.zeros((), theta.dtype), jnp.array(np.inf, theta.dtype)
        shape = ShapeEstimate(
            theta, zero if family.size else block.cost(theta).value, 0 * theta, zero
        )
        state = Alternation(at, shape, unknown, unknown, status, jnp.full(2, unknown), jnp.int32(0))
        return iterate(step, state, self, measured=False)
