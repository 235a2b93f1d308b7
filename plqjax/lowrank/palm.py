"""The two factors, as the block of variables that PALM alternates with the shape.

Each factor takes a gradient step of length 1/Lipschitz. Acceleration is Nesterov's, restarted
whenever the objective rises.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.precision import Scalar
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family
from ..penalties.taylor import Expansion, Tangent
from ..runtime.control import Flag, when
from ..runtime.devices import on_one_cpu
from ..solvers.first_order import PALM
from . import smoothing, tuning
from .dense import Left, Right, across, ratio, typical_entry
from .observed import Ending, ObservedMatrix, factor_imbalance

_NESTEROV = 3  # the momentum after k steps is k/(k + 3)
_SAMPLE = 40_000  # entries: enough to tell the curvature in the shape to some percent


class Factors(NamedTuple):
    U: Left
    V: Right
    descent: Left  # minus the gradient in U
    landed: tuple[Left, Right]  # the factors before momentum was added
    streak: Scalar  # steps since the objective last rose
    objective: Scalar  # per entry
    optimality: Scalar
    collapsed: Flag


class FactorBlock(NamedTuple):
    problem: ObservedMatrix
    accelerate: bool

    @property
    def family(self) -> Family:
        return self.problem.family

    def move(self, at: Factors, penalty: Penalty, wanted: Flag, optimality: Scalar) -> Factors:
        def step() -> Factors:
            stiffness = smoothing.stiffness(penalty)
            lipschitz = lambda gram: stiffness * jnp.linalg.eigvalsh(gram)[-1]
            U = at.U + ratio(at.descent, lipschitz(at.V @ at.V.T))
            slopes = self.problem.observed(ops.slope(penalty, self.problem.residual(U, at.V)))
            V = at.V + ratio(across(U, slopes), lipschitz(U.T @ U))
            momentum = int(self.accelerate) * at.streak / (at.streak + _NESTEROV)
            ahead = [
                new + momentum * (new - old) for new, old in zip((U, V), at.landed, strict=True)
            ]
            return at._replace(U=ahead[0], V=ahead[1], landed=(U, V))

        return when(wanted, step, at)

    def measure(self, moved: Factors, penalty: Penalty, cost: Scalar, reshaped: Flag) -> Factors:
        problem, U, V = self.problem, moved.U, moved.V
        R = problem.residual(U, V)
        G = problem.observed(ops.slope(penalty, R))
        loss, slope, misfit = problem.means(ops.value(penalty, R), abs(G), problem.misfit(R))
        exact, fell = misfit <= 1, (loss + cost <= moved.objective) & (moved.objective < np.inf)
        return moved._replace(
            descent=G @ V.T,
            streak=jnp.where(fell, moved.streak + 1, 0),
            objective=loss + cost,
            optimality=jnp.where(exact, 0, factor_imbalance(G, slope, U, V)),
            collapsed=exact & self.family.has_free_scale,
        )

    def loss(self, moved: Factors, theta: Coordinates) -> Expansion:
        """Its Hessian is that of some of the rows, unless slicing them could gather shards."""
        Y = self.problem.Y
        stride = Y.size // _SAMPLE | 1 if on_one_cpu() else 1  # odd, unlike most pictures' widths
        sample = ObservedMatrix.of(Y[::stride], self.family)
        entries = tuning.plain_loss(self.family, sample.residual(moved.U[::stride], moved.V))
        found = tuning.expansion(sample, entries, theta)
        return found if stride == 1 else Expansion(*self.tangent(moved, theta), found.hessian)

    def tangent(self, moved: Factors, theta: Coordinates) -> Tangent:
        problem, R = self.problem.afresh(moved.U, moved.V, theta[0])
        loss = tuning.plain_loss(self.family, R)
        means = problem.means(loss(theta), *tuning.shape_slopes(loss, theta))
        return Tangent(means[0], means[1:])

    def cost(self, theta: Coordinates) -> Expansion:
        return tuning.cost(self.family, theta)


def run_palm(
    problem: ObservedMatrix, U: Left, V: Right, status: Array, solver: PALM
) -> tuple[Left, Right, Ending]:
    theta = tuning.usual(problem.family, typical_entry(problem.residual(U, V)))
    # Sharing each singular value between the factors conditions the two steps alike.
    share = jnp.sum(U * U, axis=0) ** 0.25
    U, V = ratio(U, share[None]), V * share[:, None]
    zero, unknown = jnp.zeros((), U.dtype), jnp.array(np.inf, U.dtype)
    start = Factors(U, V, jnp.zeros_like(U), (U, V), zero, unknown, unknown, jnp.array(False))
    state, run = solver.alternate(FactorBlock(problem, solver.accelerate), start, theta, status)
    return state.at.U, state.at.V, Ending(state.shape.theta, state.objective, state.optimality, run)
