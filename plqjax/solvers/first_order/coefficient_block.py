"""The coefficients of a regression, as a block of variables to alternate with the shape."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...core.precision import Scalar
from ...penalties import Penalty
from ...penalties.coordinates import Coordinates, Family
from ...penalties.taylor import Expansion, Jet, Tangent
from ...problem.problem import Problem
from ...runtime.control import Flag, select
from ..starts import Point
from . import faces
from .preconditioner import precondition
from .proximal_gradient import Move, Position, ProximalGradient, ProximalTerm, StepSize

# PAM's proximal weight, as a share of the stiffness and the residual: one that did not shrink
# would slow the last digits down. Its subproblem is solved to a share, or for so many steps.
_PROXIMAL, _REDUCTION, _MOST_STEPS = 0.1, 0.03, 200


class Coefficients(NamedTuple):
    position: Position
    step_size: StepSize
    objective: Scalar

    @property
    def optimality(self) -> Scalar:
        return self.position.optimality

    @property
    def collapsed(self) -> bool:
        return False


class Pending(NamedTuple):
    before: Position
    step_size: StepSize
    move: Move
    stepped: Flag  # whether `move` is one gradient step, which tells of the next one's size


class CoefficientBlock(NamedTuple):
    method: ProximalGradient
    minimises: bool

    @classmethod
    def starting(
        cls, problem: Problem, start: Point, accelerate: bool, minimises: bool, tol: float
    ) -> tuple["CoefficientBlock", Coefficients]:
        preconditioner, x = precondition(problem, start.beta)
        method = ProximalGradient(preconditioner, accelerate, tol)
        r, unknown = problem.residual(preconditioner.beta(x)), jnp.array(np.inf, x.dtype)
        position = Position(x, r, unknown, unknown, 0 * x, 0 * x, unknown)
        step_size = method.first_step_size(r, problem.family.penalty(start.theta))
        return cls(method, minimises), Coefficients(position, step_size, unknown)

    @property
    def problem(self) -> Problem:
        return self.method.preconditioner.problem

    @property
    def family(self) -> Family:
        return self.problem.family

    def move(self, at: Coefficients, penalty: Penalty, wanted: Flag, optimality: Scalar) -> Pending:
        method, (position, size, _) = self.method, at
        if method.accelerate and self.problem.restrictions and self.problem.orthonormal:
            due = size.taken >= faces.period(len(position.x))
            position = faces.settle(method, position, penalty, due)
            size, wanted = size._replace(taken=jnp.where(due, 0, size.taken)), wanted & ~due
        if not self.minimises:
            return Pending(position, size, method.move(position, size, penalty, wanted), wanted)
        weight = _PROXIMAL * jnp.minimum(optimality, 1) * size.stiffness
        method = method._replace(proximal=ProximalTerm(weight, position.x))
        found, size = method.minimise(
            position, size, penalty, _REDUCTION, jnp.where(wanted, _MOST_STEPS, 0)
        )
        move = Move(found.x, found.r, size.stiffness, weight, 0 * weight)
        return Pending(position, size, move, jnp.array(False))

    def measure(
        self, moved: Pending, penalty: Penalty, cost: Scalar, reshaped: Flag
    ) -> Coefficients:
        before, size, move, stepped = moved
        after = self.method.measure(move.x, move.r, penalty)
        following = self.method.next_step_size(size, move, before, after, reshaped)
        return Coefficients(after, select(stepped, following, size), after.value + cost)

    def loss(self, moved: Pending, theta: Coordinates) -> Expansion:
        return Jet.at(self.family, theta).expand(lambda p: self.problem.loss(p, moved.move.r))

    def tangent(self, moved: Pending, theta: Coordinates) -> Tangent:
        jet, loss = Jet.at(self.family, theta), lambda p: self.problem.loss(p, moved.move.r)
        return Tangent(loss(jet.penalty), jet.jacobian(loss))

    def cost(self, theta: Coordinates) -> Expansion:
        return self.problem.shape_cost(Jet.at(self.family, theta))
