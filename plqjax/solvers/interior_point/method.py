"""The interior point iteration: its start, its safeguards and its test of convergence."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.precision import TINY, Scalar, epsilon, resolution, sliver
from ...core.status import Status
from ...linalg.rows import over_rows
from ...penalties import ops
from ...penalties.coordinates import Coordinates
from ...penalties.taylor import Jet
from ...problem.certificate import OUTLIER
from ...problem.problem import Problem
from ...problem.task import Vector
from ...runtime.control import Flag, select, when
from ..driver import Options, Run, iterate, stopped
from ..optimality import shape_residual
from ..protocol import Outcome
from ..starts import Point
from .elimination import Duals, RowForm, dot, slacks
from .kkt import Iterate, LinearSolver, errors_at, factorize_kkt, forms_at
from .predictor_corrector import Progress, moved, search_direction
from .residuals import dual_residual, proves_infeasible, row_residuals, shortfalls

# The first μ, as a share of the loss per row. Past 1/2 the barrier problem of a self-tuning Huber
# loss is unbounded.
_COLD_MU, _WARM_MU, _LINEAR_MU = 0.3, 1e-3, 0.1
# A linear program gains more from u = 0, which is feasible, than from a central start. So there the
# products d∘q may spread over this factor.
_LINEAR_SPREAD = 1e3
_INFEASIBLE_MU = 3  # times the start's violation: the further out, the more room rows need to move
# A failed step is retried with T₂'s diagonal shifted more, up to a share, and a smaller radius.
_LEAST_SHIFT, _MORE_SHIFT, _LESS_SHIFT, _MOST_SHIFT = 4, 100, 3, 0.1  # the first in roundings
_FIRST_RADIUS, _GROWTH, _MOST_RADIUS, _AFTER_FAILURE = 0.5, 1.5, 1.5, 4
_MARGIN = 0.02  # linear solves, and the least gap aimed at, are this share of what they must meet


class Safeguards(NamedTuple):
    """What one step learns for the next."""

    shift: Scalar  # added to T₂'s diagonal, relatively
    radius: Scalar  # of the step in θ
    turn: Coordinates  # the last direction in θ
    saddle: Scalar  # how far T₃ was from positive semidefinite


class PrimalDual(NamedTuple):
    z: Iterate
    objective: Scalar
    optimality: Scalar
    status: Array
    gap: Scalar  # the weighted sum of d∘q; infinite until first measured
    level: Scalar  # the size of the objective, which makes the gap relative
    infeasible: Flag  # whether the multipliers have proved it
    shape_gradient: Coordinates
    cost_hessian: Float[Array, "p p"]
    safeguards: Safeguards


class PrimalDualMethod:
    """One solve. `linear` promises a fixed shape with M = 0 in every term: a linear program."""

    def __init__(
        self,
        problem: Problem,
        start: Point,
        tol: Scalar | float,
        linear_solver: LinearSolver,
        linear: bool = False,
    ) -> None:
        self.problem, self.start, self.tol = problem, start, tol
        self.linear_solver, self.linear = linear_solver, linear
        self.family, self.terms, self.dtype = problem.family, problem.terms, problem.dtype
        # The objective can vanish, so its size has a floor: a sliver of a unit residual's loss.
        penalty = self.family.penalty(start.theta)
        losses = jax.vmap(lambda r: ops.value(penalty, r))(jnp.array([-1, 1], self.dtype))
        self.least_level = sliver(self.dtype) * jnp.min(jnp.where(losses > 0, losses, 1), initial=1)

    def solve(self, options: Options, warm: bool = False, slope: Array | None = None) -> Outcome:
        """`slope` starts the multipliers of a check loss. It is inside their box, and balanced."""
        state, run = self.run(options, warm, slope)
        z = state.z
        return Outcome(z.beta, z.theta, self.slopes(z)[0], state.objective, state.optimality, run)

    def run(
        self, options: Options, warm: bool = False, slope: Array | None = None
    ) -> tuple[PrimalDual, Run]:
        first = self.first_state(warm, slope)
        state, run = iterate(self.step, first, options, tol=self.tol, measured=False)
        refuted = state.infeasible & (run.status != Status.CONVERGED)
        return state, run._replace(status=stopped(refuted, run.status, Status.INFEASIBLE))

    def slopes(self, z: Iterate) -> list[Array]:
        """Those of each term's rows."""
        pairs = zip(forms_at(self.problem, z.theta), z.duals, strict=True)
        return [dot(jet.form.B, duals.u) for jet, duals in pairs]

    def first_state(self, warm: bool, slope: Array | None) -> PrimalDual:
        (beta, theta), mean = self.start, self.problem.mean
        r, forms = self.residuals(beta), [jet.form for jet in forms_at(self.problem, theta)]
        level = self.level(beta, mean(ops.value(self.family.penalty(theta), _capped(beta, r[0]))))
        mu = level * (_LINEAR_MU if self.linear else _WARM_MU if warm else _COLD_MU)
        for term, x in zip(self.terms, r, strict=True):
            if term.hard and not self.linear:
                violation = jnp.max(jnp.where(term.weight > 0, x, 0))
                mu = jnp.maximum(mu, _INFEASIBLE_MU * level * violation)
        most = mu * (_LINEAR_SPREAD if self.linear else 1)
        if slope is not None:
            gap = level - mean(slope * _capped(beta, r[0]))
            mu = jnp.maximum(_COLD_MU * gap, _MARGIN * self.tol * level)
            forms[0] = forms[0]._replace(c=slacks(forms[0], [slope]))
        duals = [_centred(form, x, mu, most, level) for form, x in zip(forms, r, strict=True)]
        if slope is not None:
            # A row that is far from its kink keeps the multipliers that its residual asks for.
            (u,), d, q = duals[0]
            least = [mu / room for room in forms[0].c]
            duals[0] = Duals(
                [u + slope], d, [jnp.maximum(x - y, y) for x, y in zip(q, least, strict=True)]
            )
        zero, unknown = jnp.zeros_like(mu), jnp.full_like(mu, np.inf)
        least_shift = zero + _LEAST_SHIFT * epsilon(self.dtype)
        return PrimalDual(
            Iterate(beta, theta, r, duals), unknown, unknown, self.problem.status, unknown, level,
            jnp.array(False), jnp.zeros_like(theta), jnp.zeros((len(theta),) * 2, self.dtype),
            Safeguards(least_shift, zero + _FIRST_RADIUS, jnp.zeros_like(theta), zero),
        )  # fmt: skip

    def residuals(self, beta: Vector) -> list[Array]:
        r = [term.residual(beta) for term in self.terms]
        if self.linear:
            # Only its sign matters of a residual this far out, and its multiplier would overflow.
            r[0] = jnp.clip(r[0], -1 / resolution(self.dtype), 1 / resolution(self.dtype))
        return r

    def refreshed(self, z: Iterate) -> Iterate:
        """With residuals from β itself, so that the steps' rounding does not build up in them."""
        return z._replace(r=self.residuals(z.beta))

    def imbalance(self, forces: list[Array], gradients: list[Array], slope: Scalar) -> Scalar:
        return dual_residual(self.terms, forces, gradients, slope)

    def level(self, beta: Vector, capped_loss: Scalar) -> Scalar:
        if self.family.has_free_scale:
            return jnp.ones((), self.dtype)
        size = (
            abs(capped_loss)
            + jnp.abs(self.problem.coef_cost(beta))
            + (1 if self.family.size else 0)
        )
        return jnp.maximum(size, self.least_level)

    def step(self, state: PrimalDual) -> PrimalDual:
        first, old = state.gap == np.inf, state.safeguards
        z, safeguards = when(~first, lambda: self.advance(state), (state.z, old))
        z = self.refreshed(z)
        trial = self.measure(state._replace(z=z, safeguards=safeguards))
        # A failed factorisation, or a θ with no density, shows as NaN or infinity: retry gently.
        sound = jnp.isfinite(trial.objective) & jnp.isfinite(trial.optimality)
        wary = old._replace(shift=_MORE_SHIFT * old.shift, radius=old.radius / _AFTER_FAILURE)
        status = stopped(first | (wary.shift > _MOST_SHIFT), state.status)
        return select(sound, trial, state._replace(safeguards=wary, status=status))

    def advance(self, state: PrimalDual) -> tuple[Iterate, Safeguards]:
        z, guards = state.z, state.safeguards
        accuracy = _MARGIN * jnp.minimum(state.gap, state.level * state.optimality)
        system = factorize_kkt(self.problem, z, self.linear_solver, guards.shift, accuracy)
        least_gap = _MARGIN * self.tol * state.level
        at = Progress(state.gap, least_gap, state.shape_gradient, state.cost_hessian, guards.radius)
        found = search_direction(self.problem, system, z, at, self.linear)
        shift = jnp.maximum(guards.shift / _LESS_SHIFT, _LEAST_SHIFT * epsilon(self.dtype))
        guards = guards._replace(shift=shift)
        if self.family.size:
            # The radius halves if θ turns by over 120° and still moves half as far, and else grows.
            turn = found.change.theta / self.family.unit(z.theta)
            now, before = turn @ turn, guards.turn @ guards.turn
            back = (turn @ guards.turn < -jnp.sqrt(now * before) / 2) & (4 * now > before)
            grown = jnp.minimum(_GROWTH * guards.radius, _MOST_RADIUS)
            guards = Safeguards(
                shift, jnp.where(back, guards.radius / 2, grown), turn, found.saddle
            )
        return moved(z, found.change, *found.lengths), guards

    def measure(self, state: PrimalDual) -> PrimalDual:
        """Fill in the objective and the largest relative violation of the optimality conditions."""
        problem, terms, z = self.problem, self.terms, state.z
        jet, forms = Jet.at(self.family, z.theta), forms_at(problem, z.theta, order=1)
        errors, r, reach = errors_at(forms, z), z.r[0], abs(z.beta).sum()
        products = [dot(x.d, x.q, jnp.zeros_like(r)) for x, r in zip(z.duals, z.r, strict=True)]
        by_row = [
            ops.value(jet.penalty, r),
            ops.value(jet.penalty, _capped(z.beta, r)),
            abs(errors[0].slope),
            shortfalls(terms[0], jet.penalty, forms[0].form, z.duals[0].u, r, reach),
            products[0],
        ]
        loss, capped, slope, short, gap = over_rows([problem.weight * x for x in by_row])
        gap += sum(term.weight @ x for term, x in zip(terms[1:], products[1:], strict=True))
        level = self.level(z.beta, capped)
        slope += self.least_level / sliver(self.dtype) ** 0.5

        forces = [term.weight * error.slope for term, error in zip(terms, errors, strict=True)]
        gradients = [term.design.rmv(force) for term, force in zip(terms, forces, strict=True)]
        residuals = [
            jnp.maximum(gap, short) / level,
            self.imbalance(forces, gradients, slope),
        ]
        for term, (form, *_), error, duals, x in zip(
            terms, forms, errors, z.duals, z.r, strict=True
        ):
            residuals.append(jnp.max(row_residuals(term, form, error, duals, x, slope, reach)))
        cost, gradient, hessian = problem.shape_cost(jet)
        if self.family.size:
            gradient += self.family.summed(errors[0].shape_slope, problem.weight)
            residuals += [shape_residual(self.family, z.theta, gradient), state.safeguards.saddle]
        infeasible = state.infeasible
        if problem.restrictions.constraints is not None:
            infeasible |= proves_infeasible(terms, forces, gradients)
        return state._replace(
            objective=loss + cost + problem.coef_cost(z.beta), gap=gap, level=level,
            optimality=reduce(jnp.maximum, residuals), infeasible=infeasible,
            shape_gradient=gradient, cost_hessian=hessian,
        )  # fmt: skip


def _capped(beta: Vector, r: Array) -> Array:
    cap = OUTLIER * (1 + jnp.max(abs(beta)))
    return jnp.clip(r, -cap, cap)


def _centred(form: RowForm, r: Array, mu: Scalar, most: Scalar, slope: Scalar) -> Duals:
    """Slacks and multipliers that suit the residuals, with d∘q between `mu` and `most`.

    A wide range leaves u at 0 for all but outliers. `slope` is a typical ρ′.
    """
    gradient = [B * r - b for B, b in zip(form.B, form.b, strict=True)]
    widest = reduce(jnp.maximum, form.c) if form.c else slope
    d, q, pushes = [], [], []
    for j, c in enumerate(form.c):
        normal = [row[j] for row in form.C]
        length = jnp.maximum(dot(normal, normal), TINY)
        curvature = dot(normal, [dot(row, normal) for row in form.M]) / length
        # How hard the face must push to hold u back, if u moved straight towards it from 0.
        push = jnp.maximum(dot(normal, gradient) - curvature * jnp.maximum(c, 0), 0) / length
        room = jnp.where(c > 0, c, jnp.where(widest > 0, widest, slope))
        q.append(push + mu / room)
        d.append(jnp.minimum(most / q[-1], room))
        pushes.append(jnp.where(push > 0, (c - d[-1]) / length, 0))
    return Duals([dot(row, pushes, jnp.zeros_like(r)) for row in form.C], d, q)
