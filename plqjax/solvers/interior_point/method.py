"""The interior point iteration: its start, its safeguards and its test of convergence."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...penalties.shape import Coordinates
from ...precision import epsilon
from ...problem.standard import Problem
from ...status import RUNNING, Status
from ..base import Outcome
from ..driver import Options, iterate, select
from ..shape_step import saddle_residual, shape_residual, taylor
from ..starts import Point
from .blocks import blocks_of, centred_start
from .optimality import balance, duality_gap, proves_infeasible, row_residual, shortfall
from .rows import dot
from .step import Bearings, aim, moved
from .system import Iterate, LinearSolver, build, data_form, errors_at


class Control(NamedTuple):
    """What one step learns for the next."""

    shift: Array  # added to T₂'s diagonal, relatively
    radius: Array  # of the step in θ
    turn: Coordinates  # the last direction in θ
    curvature: Array  # T₃'s least eigenvalue


class State(NamedTuple):
    z: Iterate
    objective: Array
    optimality: Array
    status: Array
    gap: Array  # the weighted sum of d∘q; infinite until first measured
    level: Array  # the size of the objective, which makes the gap relative
    infeasible: Array  # whether the multipliers have proved it
    shape_gradient: Coordinates
    cost_hessian: Float[Array, "p p"]
    control: Control


class Method:
    """One solve. `linear` promises a fixed shape with M = 0 in every block: a linear program."""

    def __init__(
        self,
        problem: Problem,
        start: Point,
        tol: Any,
        linear_solver: LinearSolver,
        linear: bool = False,
    ) -> None:
        self.problem, self.start, self.tol = problem, start, tol
        self.linear_solver, self.linear = linear_solver, linear
        self.shape, self.blocks = problem.shape, blocks_of(problem)
        self.eps = epsilon(problem.y.dtype)
        # The objective can vanish, so its size has a floor: a sliver of a unit residual's loss.
        losses = self.shape.penalty(start.theta)._value(jnp.array([-1, 1], problem.y.dtype))
        self.least_level = self.eps**0.25 * jnp.min(jnp.where(losses > 0, losses, 1), initial=1)

    def first_state(self, warm: bool) -> State:
        beta, theta = self.start
        r = self.residuals(beta)
        level = self.level(beta, r[0], theta)
        # A linear program gains more from u = 0, which is feasible, than from a central start.
        mu, spread = (0.1 * level, 1e3) if self.linear else ((1e-3 if warm else 0.3) * level, 1.0)
        for block, x in zip(self.blocks, r, strict=True):
            if block.hard:
                # The further the start is from feasible, the more room the rows need to move.
                mu = jnp.maximum(mu, 3 * level * jnp.max(jnp.where(block.weight > 0, x, 0)))
        forms = self.forms(theta)
        duals = [centred_start(*x, mu, level, spread) for x in zip(forms, r, strict=True)]
        one = jnp.ones_like(mu)
        control = Control(4 * self.eps * one, one / 2, 0 * theta, 0 * one)
        return State(
            Iterate(beta, theta, r, duals), np.inf * one, np.inf * one, self.problem.status,
            np.inf * one, level, jnp.array(False), 0 * theta, 0 * jnp.outer(theta, theta), control,
        )  # fmt: skip

    def solve(self, options: Options, warm: bool = False) -> Outcome:
        state, run = iterate(self.step, self.first_state(warm), options, tol=self.tol, primed=False)
        refuted = state.infeasible & (run.status != Status.CONVERGED)
        run = run._replace(status=jnp.where(refuted, Status.INFEASIBLE, run.status).astype("int32"))
        z = state.z
        slope = dot(self.forms(z.theta)[0].B, z.duals[0].u)
        return Outcome(z.beta, z.theta, slope, state.objective, state.optimality, run)

    def forms(self, theta: Coordinates) -> list[Any]:
        return [data_form(self.shape, theta, 0)[0]] + [block.form for block in self.blocks[1:]]

    def residuals(self, beta: Array) -> list[Array]:
        r = [block.offset - block.design.mv(beta) for block in self.blocks]
        if self.linear:
            # Only its sign matters of a residual this far out, and its multiplier would overflow.
            r[0] = jnp.clip(r[0], -(self.eps**-0.8), self.eps**-0.8)
        return r

    def level(self, beta: Array, r: Array, theta: Coordinates) -> Array:
        """The size of the objective, with outliers capped so that they cannot loosen the test."""
        if self.shape.scales.any():
            return jnp.ones((), r.dtype)
        cap = 100 * (1 + jnp.max(abs(beta)))
        loss = self.problem.loss(jnp.clip(r, -cap, cap), theta)
        size = abs(loss) + abs(self.problem.coef_cost(beta)) + (1 if self.shape.size else 0)
        return jnp.maximum(size, self.least_level)

    def step(self, state: State) -> State:
        first = state.gap == np.inf
        z, control = jax.lax.cond(first, lambda s: (s.z, s.control), self.advance, state)
        trial = self.measure(
            state._replace(z=z._replace(r=self.residuals(z.beta)), control=control)
        )
        # A failed factorisation, or a θ with no density, shows as NaN or infinity: retry gently.
        sound = jnp.isfinite(trial.objective) & jnp.isfinite(trial.optimality)
        old = state.control
        cautious = old._replace(shift=100 * old.shift, radius=old.radius / 4)
        status = jnp.where(first | (cautious.shift > 0.1), Status.STALLED, RUNNING).astype("int32")
        return select(sound, trial, state._replace(control=cautious, status=status))

    def advance(self, state: State) -> tuple[Iterate, Control]:
        z, control = state.z, state.control
        accuracy = 0.02 * jnp.minimum(state.gap, state.level * state.optimality)
        system = build(self.shape, self.blocks, z, self.linear_solver, control.shift, accuracy)
        least_gap = 0.02 * self.tol * state.level
        at = Bearings(
            state.gap, least_gap, state.shape_gradient, state.cost_hessian, control.radius
        )
        found = aim(self.shape, system, z, at, self.linear)
        control = control._replace(shift=jnp.maximum(control.shift / 3, 4 * self.eps))
        if self.shape.size:
            # The radius halves when θ doubles back, and grows otherwise.
            turn = found.change.theta / self.shape.unit(z.theta)
            now, before = turn @ turn, control.turn @ control.turn
            back = (turn @ control.turn < -0.5 * jnp.sqrt(now * before)) & (4 * now > before)
            radius = jnp.where(back, control.radius / 2, jnp.minimum(1.5 * control.radius, 1.5))
            control = control._replace(radius=radius, turn=turn, curvature=found.curvature)
        return moved(z, found.change, *found.lengths), control

    def measure(self, state: State) -> State:
        """Fill in the objective and the largest relative violation of the optimality conditions."""
        problem, blocks, z = self.problem, self.blocks, state.z
        errors = errors_at(self.shape, blocks, z)
        level, gap = self.level(z.beta, z.r[0], z.theta), duality_gap(blocks, z.duals)
        forces = [block.weight * error.slope for block, error in zip(blocks, errors, strict=True)]
        pulls = [block.design.rmv(force) for block, force in zip(blocks, forces, strict=True)]
        slope = problem.mean(abs(errors[0].slope)) + self.least_level * self.eps**-0.125
        forms, penalty, reach = self.forms(z.theta), self.shape.penalty(z.theta), abs(z.beta).sum()
        short = shortfall(blocks[0], penalty, forms[0], z.duals[0].u, z.r[0], reach)
        residuals = [jnp.maximum(gap, short) / level, balance(blocks, forces, pulls, slope)]
        for parts in zip(blocks, forms, errors, z.duals, z.r, strict=True):
            residuals.append(row_residual(*parts, slope, reach))

        cost, gradient, hessian = taylor(problem.shape_cost, z.theta)
        if self.shape.size:
            gradient += jnp.array([problem.mean(row) for row in errors[0].shape_slope])
            residuals.append(shape_residual(self.shape, z.theta, gradient))
            residuals.append(saddle_residual(state.control.curvature))
        infeasible = state.infeasible
        if problem.restrictions.constraints is not None:
            infeasible |= proves_infeasible(blocks, forces, pulls)
        return state._replace(
            objective=problem.loss(z.r[0], z.theta) + cost + problem.coef_cost(z.beta),
            optimality=reduce(jnp.maximum, residuals), gap=gap, level=level, infeasible=infeasible,
            shape_gradient=gradient, cost_hessian=hessian,
        )  # fmt: skip
