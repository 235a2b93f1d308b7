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

from ...penalties.base import Penalty
from ...penalties.prox import derivative
from ...precision import epsilon
from ..driver import select
from ..smooth import Moments
from .frame import Frame, Vector

_MEMORY = 10
_MOST_TRIALS = 40


class Position(NamedTuple):
    """A point, with all that is known there at one shape."""

    x: Vector
    r: Float[Array, " m"]
    value: Float[Array, ""]  # the loss and the regularizer
    noise: Float[Array, ""]  # the rounding in it
    gradient: Vector  # of the loss, in z
    excess: Vector  # the part of it that the restrictions do not balance
    optimality: Float[Array, ""]


class Pace(NamedTuple):
    stiffness: Float[Array, ""]
    heights: Float[Array, " memory"]  # of the last few points, above the present one
    peaks: Float[Array, "3"]  # the last few values of the larger quotient
    taken: Int[Array, ""]  # gradient steps since the last Newton step on a face


class Move(NamedTuple):
    x: Vector
    r: Float[Array, " m"]
    stiffness: Float[Array, ""]
    curvature: Float[Array, ""]  # of the smooth part, along the move
    rise: Float[Array, ""]


class Tether(NamedTuple):
    """The term weight/2 · ‖z − z(centre)‖², which PAM adds to the loss."""

    weight: Float[Array, ""]
    centre: Vector


class Coefficients(NamedTuple):
    frame: Frame
    accelerate: bool
    tol: float
    tether: Tether | None = None

    def first_pace(self, r: Array, penalty: Penalty) -> Pace:
        """Start from the mean weight of reweighted least squares."""
        slope, mean = derivative(penalty._value)(r), self.frame.problem.mean
        stiffness = mean(slope * slope / jnp.maximum(abs(slope * r), 1e-30))
        stiffness = jnp.where(stiffness > 0, stiffness, 1)
        heights = jnp.zeros(_MEMORY if self.accelerate else 1, r.dtype)
        return Pace(stiffness, heights, jnp.zeros(3, r.dtype), jnp.int32(0))

    def measure(self, x: Vector, r: Array, penalty: Penalty) -> Position:
        frame, problem = self.frame, self.frame.problem
        slope, bend = jax.jvp(derivative(penalty._value), (r,), (jnp.ones_like(r),))
        pull = -problem.design.rmv(problem.weight * slope)
        gradient = frame.mixing.rmv(pull)
        if self.tether is not None:
            gradient += self.tether.weight * frame.stretch * (x - self.tether.centre)
        excess, force = frame.unbalanced(x, gradient)
        score = Moments.of(problem.weight, r, slope, bend).score_size(frame.terms(x), self.tol)
        optimality = frame.optimality(pull, force, score, slope, self.tol)
        value = self._value(x, r, penalty)
        reach = jnp.linalg.norm(frame.terms(x))
        noise = epsilon(r.dtype) * (256 * abs(value) + reach * jnp.sqrt(problem.mean(slope**2)))
        return Position(x, r, value, noise, gradient, excess, optimality)

    def _value(self, x: Vector, r: Array, penalty: Penalty) -> Array:
        value = self.frame.problem.mean(penalty._value(r)) + self.frame.cost(x)
        if self.tether is None:
            return value
        away = self.frame.stretch * (x - self.tether.centre)
        return value + self.tether.weight / 2 * jnp.sum(away**2)

    def move(self, at: Position, pace: Pace, penalty: Penalty, wanted: Array) -> Move:
        """One step, if `wanted`. It stays where it is if no length is acceptable."""
        frame, problem = self.frame, self.frame.problem
        slope = derivative(penalty._value)

        def attempt(carry: tuple[Move, Array, Array]) -> tuple[Move, Array, Array]:
            stiffness = carry[0].stiffness
            x = frame.stepped(at.x, at.gradient, stiffness)
            r = problem.residual(frame.beta(x))
            square = jnp.sum((frame.stretch * (x - at.x)) ** 2)
            bending = problem.mean((slope(r) - slope(at.r)) * (r - at.r))
            curvature = jnp.where(square > 0, bending / square, 0)
            curvature += 0 if self.tether is None else self.tether.weight
            # Long before the end, rounding hides the change in value; the slopes still show it.
            rise = self._value(x, r, penalty) - at.value
            rise = jnp.where(abs(rise) <= at.noise, (curvature / 2 - stiffness) * square, rise)
            least = 1e-4 if self.accelerate else 0.25
            fine = rise <= jnp.max(pace.heights) - least * stiffness * square
            stiffer = jnp.fmax(2 * stiffness, jnp.minimum(curvature, 1e3 * stiffness))
            move = Move(x, r, jnp.where(fine, stiffness, stiffer), curvature, rise)
            return move, fine, carry[2] + 1

        zero = jnp.zeros_like(pace.stiffness)
        stay = Move(at.x, at.r, pace.stiffness, zero, zero)
        trying = lambda carry: wanted & ~carry[1] & (carry[2] < _MOST_TRIALS)
        move, fine, _ = jax.lax.while_loop(trying, attempt, (stay, jnp.array(False), jnp.int32(0)))
        return select(fine, move, stay)

    def next_pace(
        self, pace: Pace, move: Move, before: Position, after: Position, reshaped: Array
    ) -> Pace:
        """`reshaped` says that the shape changed too, so the two gradients are not comparable."""
        heights = jnp.append(pace.heights[1:] - move.rise, 0)
        if not self.accelerate:
            return Pace(0.9 * move.stiffness, heights, pace.peaks, pace.taken + 1)
        step = self.frame.stretch * (after.x - before.x)
        turn = jnp.where(step != 0, after.gradient - before.gradient, 0)
        product = jnp.sum(step * turn)
        usable = (product > 0) & ~reshaped
        peak = jnp.where(usable, jnp.sum(turn * turn) / product, move.curvature)
        peaks = jnp.append(pace.peaks[1:], peak)
        # When the quotients differ, stiff directions are mixed in, and short steps remove them.
        stiffness = jnp.where(move.curvature < 0.7 * peak, jnp.max(peaks), move.curvature)
        stiffness = jnp.where(stiffness > 0, stiffness, move.stiffness / 4)
        return Pace(stiffness, heights, peaks, pace.taken + 1)

    def minimise(
        self, at: Position, pace: Pace, penalty: Penalty, reduction: float, max_steps: Array
    ) -> tuple[Position, Pace]:
        """Step until the unbalanced gradient has shrunk by the factor `reduction`."""
        goal = reduction * jnp.linalg.norm(at.excess)

        def advance(carry: tuple[Position, Pace, Array]) -> tuple[Position, Pace, Array]:
            before, pace, count = carry
            move = self.move(before, pace, penalty, jnp.array(True))
            after = self.measure(move.x, move.r, penalty)
            return after, self.next_pace(pace, move, before, after, jnp.array(False)), count + 1

        def unfinished(carry: tuple[Position, Pace, Array]) -> Array:
            at, _, count = carry
            far = (jnp.linalg.norm(at.excess) > goal) & (at.optimality > 0.1 * self.tol)
            return far & (count < max_steps)

        pace = pace._replace(heights=jnp.zeros_like(pace.heights))
        return jax.lax.while_loop(unfinished, advance, (at, pace, jnp.int32(0)))[:2]
