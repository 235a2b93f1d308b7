"""What the three first-order solvers share: a step in the coefficients, then one in the shape."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...penalties.base import Penalty
from ...penalties.prox import derivative
from ...precision import epsilon
from ...problem.standard import Problem
from ...problem.task import Task
from ...status import RUNNING, Status
from ..base import Outcome, Solver, remedy
from ..capacity import can_whiten
from ..driver import iterate, plain, select
from ..starts import Point
from . import faces
from .coefficients import Coefficients, Move, Pace, Position
from .frame import frame_at
from .shapes import Estimate, Loss


class State(NamedTuple):
    position: Position
    pace: Pace
    estimate: Estimate
    objective: Array
    optimality: Array
    status: Array
    record: Array  # the lowest objective and optimality residual so far
    idle: Array  # steps since either was beaten


class Alternating(Solver):
    max_steps: int = eqx.field(default=10_000, static=True, kw_only=True, converter=plain)
    accelerate: bool = eqx.field(default=True, static=True, kw_only=True, converter=plain)

    _patience: ClassVar[int] = 500  # idle steps that count as a stall

    def _check(self, task: Task) -> None:
        name, limits = type(self).__name__, task.restrictions
        if not task.penalty._is_smooth():
            raise ValueError(
                f"{name} needs a penalty that is smooth in the residual, and {task.penalty!r} has "
                f"a kink. {remedy(task)}"
            )
        if limits.constraints is not None:
            raise ValueError(f"{name} takes `bounds`, but not `constraints`. {remedy(task)}")

    def _whitens(self, task: Task) -> bool:
        return can_whiten(task)

    def _move(
        self, block: Coefficients, state: State, penalty: Penalty, wanted: Array
    ) -> tuple[Move, Pace | None]:
        """The step in the coefficients, and the next pace if that is already known."""
        return block.move(state.position, state.pace, penalty, wanted), None

    @abc.abstractmethod
    def _reshape(
        self, problem: Problem, loss: Loss, start: Estimate, residual: Array, goal: Array
    ) -> Estimate:
        """The step in the shape. Its optimality residual is `residual`, and `goal` is enough."""

    def _lag(self) -> float:
        """The shape rests while its optimality residual is below this share of the other one."""
        return 0.01

    def _descend(self, problem: Problem, start: Point, warm: bool) -> Outcome:
        shape, dtype = problem.shape, problem.y.dtype
        frame, x = frame_at(problem, start.beta)
        block = Coefficients(frame, self.accelerate, self._tolerance(dtype))

        def step(state: State) -> State:
            wanted = started = state.optimality < np.inf
            if self.accelerate and problem.restrictions and problem.orthonormal:
                state, settled = _settled(block, state)
                wanted &= ~settled
            before, estimate = state.position, state.estimate
            move, pace = self._move(block, state, shape.penalty(estimate.theta), wanted)
            residual, due = jnp.zeros((), dtype), jnp.array(False)
            if shape.size:
                loss = lambda theta: problem.loss(move.r, theta)
                residual = estimate.optimality(problem, loss)
                # A shape that ran far ahead would sharpen the loss into a kink at the wrong point.
                behind = jnp.where(before.optimality > block.tol, before.optimality, 0)
                goal = jnp.maximum(self._lag() * jnp.minimum(behind, 0.1), 0.5 * block.tol)
                due = ~started | (residual > goal)

                def reshape() -> tuple[Estimate, Array]:
                    found = self._reshape(problem, loss, estimate, residual, goal)
                    return found, found.optimality(problem, loss)

                estimate, residual = jax.lax.cond(due, reshape, lambda: (estimate, residual))
            after = block.measure(move.x, move.r, shape.penalty(estimate.theta))
            pace = pace or block.next_pace(state.pace, move, before, after, due)
            objective = after.value + estimate.cost[0]
            optimality = jnp.maximum(after.optimality, residual)

            marks = jnp.stack([objective + 16 * epsilon(dtype) * abs(objective), optimality / 0.99])
            beaten = marks < state.record
            record = jnp.where(beaten, jnp.stack([objective, optimality]), state.record)
            idle = jnp.where(beaten.any(), 0, state.idle + 1)
            stuck = (idle > self._patience) | ~jnp.isfinite(objective + optimality)
            status = jnp.where(stuck, Status.STALLED, RUNNING).astype("int32")
            pace = select(wanted, pace, state.pace)
            return State(after, pace, estimate, objective, optimality, status, record, idle)

        r, far = problem.residual(frame.beta(x)), jnp.array(np.inf, dtype)
        position = Position(x, r, far, far, 0 * x, 0 * x, far)
        pace = block.first_pace(r, shape.penalty(start.theta))
        estimate, record = Estimate.unmeasured(start.theta), jnp.full(2, far)
        state = State(position, pace, estimate, far, far, problem.status, record, jnp.int32(0))
        state, run = iterate(step, state, self, primed=False)
        theta = state.estimate.theta
        slope = derivative(shape.penalty(theta)._value)(state.position.r)
        beta = frame.beta(state.position.x)
        return Outcome(beta, theta, slope, state.objective, state.optimality, run)


def _settled(block: Coefficients, state: State) -> tuple[State, Array]:
    """The state after Newton steps on its face, and whether it was time for them."""
    pace, penalty = state.pace, block.frame.problem.shape.penalty(state.estimate.theta)
    due = pace.taken >= faces.period(len(state.position.x))
    return state._replace(
        position=faces.settle(block, state.position, penalty, due),
        pace=pace._replace(taken=jnp.where(due, 0, pace.taken)),
    ), due
