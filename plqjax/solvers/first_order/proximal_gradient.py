"""Proximal gradient steps in the coefficients, at a fixed shape.

The stiffness c is the inverse of the step's length. It is raised until a step goes downhill, so no
Lipschitz constant is needed. The plain rule then lowers it a little for the next step. The
accelerated rule takes it from the curvature along the last step (Barzilai and Borwein's two
quotients), and lets the objective rise as long as it stays below its recent highest value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.precision import TINY, Scalar, epsilon
from ...penalties import Penalty, ops
from ...problem.task import Vector
from ...runtime.control import Flag, select, when
from ..line_search import ARMIJO, backtrack
from ..optimality import Moments
from .preconditioner import Preconditioner

_HEIGHTS, _PEAKS = 10, 3  # how many past objectives, and past quotients, the accelerated rule keeps
_ROUNDINGS = 256  # in the objective
_SHORTEST_RETRY = 1e-3  # the curvature along a failed step can be trusted this far
_PLAIN_DECREASE, _PLAIN_EASING = 0.25, 0.9  # the plain rule's sufficient decrease, and its next c
# If the lesser quotient is below this share of the greater, stiff directions are mixed in, and
# short steps remove them.
_MIXED = 0.7
_WITHOUT_CURVATURE = 4  # the step grows this much where the loss is flat
_WITHIN_TOLERANCE = 0.1  # a subproblem is not solved past this share of `tol`


class Position(NamedTuple):
    """A point, with all that is known there at one shape."""

    x: Vector
    r: Float[Array, " m"]
    value: Scalar  # the loss and the regularizer
    rounding: Scalar  # in that
    gradient: Vector  # of the loss, in z
    excess: Vector  # the part of it that the restrictions do not balance
    optimality: Scalar


class StepSize(NamedTuple):
    stiffness: Scalar
    heights: Float[Array, " heights"]  # of the last few points, above the present one
    peaks: Float[Array, " peaks"]  # the last few values of the greater quotient
    taken: Int[Array, ""]  # gradient steps since the last Newton step on a face


class Move(NamedTuple):
    x: Vector
    r: Float[Array, " m"]
    stiffness: Scalar
    curvature: Scalar  # of the smooth part, along the move
    rise: Scalar


class ProximalTerm(NamedTuple):
    """weight/2 · ‖z − z(centre)‖², which PAM adds to the loss."""

    weight: Scalar
    centre: Vector


class ProximalGradient(NamedTuple):
    preconditioner: Preconditioner
    accelerate: bool
    tol: float
    proximal: ProximalTerm | None = None

    def first_step_size(self, r: Array, penalty: Penalty) -> StepSize:
        """Start from the mean weight of reweighted least squares."""
        slope, mean = ops.slope(penalty, r), self.preconditioner.problem.mean
        stiffness = mean(slope * slope / jnp.maximum(abs(slope * r), TINY))
        heights = jnp.zeros(_HEIGHTS if self.accelerate else 1, r.dtype)
        peaks = jnp.zeros(_PEAKS, r.dtype)
        return StepSize(jnp.where(stiffness > 0, stiffness, 1), heights, peaks, jnp.int32(0))

    def measure(self, x: Vector, r: Array, penalty: Penalty) -> Position:
        space, problem = self.preconditioner, self.preconditioner.problem
        slope, curvature = ops.slope_and_curvature(penalty, r)
        in_beta = -problem.design.rmv(problem.weight * slope)
        gradient = space.mixing.rmv(in_beta)
        if self.proximal is not None:
            gradient += self.proximal.weight * space.stretch * (x - self.proximal.centre)
        excess, force = space.unbalanced(x, gradient)
        moments = Moments(*map(problem.mean, Moments.rows(r, slope, curvature)))
        size, usual = moments.gradient_size(space.terms(x), self.tol), jnp.sqrt(moments.square)
        optimality = space.optimality(in_beta, force, size, usual, self.tol)
        value = self._value(x, r, penalty)
        rounding = _ROUNDINGS * abs(value) + jnp.linalg.norm(space.terms(x)) * usual
        return Position(x, r, value, epsilon(r.dtype) * rounding, gradient, excess, optimality)

    def _value(self, x: Vector, r: Array, penalty: Penalty) -> Scalar:
        value = self.preconditioner.problem.loss(penalty, r) + self.preconditioner.cost(x)
        if self.proximal is None:
            return value
        away = self.preconditioner.stretch * (x - self.proximal.centre)
        return value + self.proximal.weight / 2 * jnp.sum(away**2)

    def move(self, at: Position, size: StepSize, penalty: Penalty, wanted: Flag) -> Move:
        """One step, if `wanted`. It stays where it is if no length is acceptable."""
        space, problem = self.preconditioner, self.preconditioner.problem

        def trial(length: Scalar) -> tuple[Move, Scalar, Scalar]:
            stiffness = size.stiffness / length
            x = space.stepped(at.x, at.gradient, stiffness)
            r = problem.residual(space.beta(x))
            square = jnp.sum((space.stretch * (x - at.x)) ** 2)
            turn = problem.mean((ops.slope(penalty, r) - ops.slope(penalty, at.r)) * (r - at.r))
            curvature = jnp.where(square > 0, turn / square, 0)
            curvature += 0 if self.proximal is None else self.proximal.weight
            # Long before the end, rounding hides the change in value; the slopes still show it.
            rise = self._value(x, r, penalty) - at.value
            rise = jnp.where(abs(rise) <= at.rounding, (curvature / 2 - stiffness) * square, rise)
            return Move(x, r, stiffness, curvature, rise), rise, stiffness * square

        def search() -> Move:
            move, length = backtrack(
                trial,
                at.x.dtype,
                jnp.max(size.heights),
                sufficient=ARMIJO if self.accelerate else _PLAIN_DECREASE,
                shortest_retry=_SHORTEST_RETRY,
            )
            return select(length > 0, move, stay)

        zero = jnp.zeros_like(size.stiffness)
        stay = Move(at.x, at.r, size.stiffness, zero, zero)
        return when(wanted, search, stay)

    def next_step_size(
        self, size: StepSize, move: Move, before: Position, after: Position, reshaped: Flag
    ) -> StepSize:
        """`reshaped` says that the shape changed too, so the two gradients are not comparable."""
        heights = jnp.append(size.heights[1:] - move.rise, 0)
        if not self.accelerate:
            return StepSize(_PLAIN_EASING * move.stiffness, heights, size.peaks, size.taken + 1)
        step = self.preconditioner.stretch * (after.x - before.x)
        turn = jnp.where(step != 0, after.gradient - before.gradient, 0)
        product = jnp.sum(step * turn)
        peak = jnp.where((product > 0) & ~reshaped, jnp.sum(turn * turn) / product, move.curvature)
        peaks = jnp.append(size.peaks[1:], peak)
        stiffness = jnp.where(move.curvature < _MIXED * peak, jnp.max(peaks), move.curvature)
        stiffness = jnp.where(stiffness > 0, stiffness, move.stiffness / _WITHOUT_CURVATURE)
        return StepSize(stiffness, heights, peaks, size.taken + 1)

    def minimise(
        self, at: Position, size: StepSize, penalty: Penalty, reduction: float, max_steps: Array
    ) -> tuple[Position, StepSize]:
        """Step until the unbalanced gradient has shrunk by the factor `reduction`."""
        goal = reduction * jnp.linalg.norm(at.excess)

        def advance(carry: tuple[Position, StepSize, Array]) -> tuple[Position, StepSize, Array]:
            before, size, count = carry
            move = self.move(before, size, penalty, jnp.array(True))
            after = self.measure(move.x, move.r, penalty)
            return (
                after,
                self.next_step_size(size, move, before, after, jnp.array(False)),
                count + 1,
            )

        def unfinished(carry: tuple[Position, StepSize, Array]) -> Flag:
            at, _, count = carry
            far = (jnp.linalg.norm(at.excess) > goal) & (
                at.optimality > _WITHIN_TOLERANCE * self.tol
            )
            return far & (count < max_steps)

        size = size._replace(heights=jnp.zeros_like(size.heights))
        return jax.lax.while_loop(unfinished, advance, (at, size, jnp.int32(0)))[:2]
