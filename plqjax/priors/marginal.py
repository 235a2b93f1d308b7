"""What the terms leave out, by marginal likelihood: exact for Gaussians, and variational otherwise.

Each pass takes the Gaussian posterior under the present `sites`, and from its means and variances
comes each term's `renewal`. The passes have Nesterov's momentum, with O'Donoghue and Candès's
restarts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.precision import TINY, ByRow, Scalar
from ..core.status import Limit
from ..penalties.coordinates import Family
from ..problem.task import Vector
from ..runtime.control import Flag
from ..solvers.driver import Options, iterate, stopped
from .approximation import Approximation
from .normalizer import dimensions
from .posterior import ByTerm, Posterior
from .renewal import Belief, TermMoments, renewed
from .sites import Site


class _Pass(NamedTuple):
    beta: Vector
    # These are carried along, since working them out from β would swamp those of a stiff prior.
    residuals: ByTerm
    leverage: ByRow
    beliefs: list[Belief]
    ahead: list[Belief]  # where the next pass starts
    streak: Scalar  # passes since the last restart
    on_edge: Flag
    objective: Scalar  # always 0: the bound is not needed to climb it
    optimality: Scalar
    status: Int[Array, ""]


def approximated(
    posterior: Posterior, start: Approximation, options: Options, tol: Scalar
) -> Approximation:
    """`posterior` has no hard terms."""
    families, zero = posterior.families(), jnp.zeros((), start.beta.dtype)
    first = list(map(Belief.of, start.sites, map(Family.coordinates, families, start.penalties)))
    # One prior has the same rank at every scale.
    fixed = dimensions(posterior, [start.sites[1].precision]) if len(first) == 2 else None

    def step(last: _Pass) -> _Pass:
        sites = [belief.site for belief in last.ahead]
        counts = fixed or dimensions(posterior, [site.precision for site in sites[1:]])
        beta, moments = _moments(posterior, last, sites, counts)
        found = [
            renewed(
                families[k], last.ahead[k], at, posterior.robust and not k, posterior.is_gaussian
            )
            for k, at in enumerate(moments)
        ]
        beliefs = [x.belief for x in found]
        return _Pass(
            beta, [at.r for at in moments], moments[0].leverage, beliefs,
            *_extrapolated(families, moments, last, beliefs),
            jnp.array([x.on_edge for x in found]).any(), zero,
            jnp.array([x.optimality for x in found]).max(), last.status,
        )  # fmt: skip

    state = _Pass(
        start.beta, posterior.residuals(start.beta), start.leverage, first, first, zero,
        jnp.array(False), zero, zero + np.inf, posterior.status,
    )  # fmt: skip
    last, run = iterate(step, state, options, tol=tol)
    each = zip(families, last.beliefs, last.residuals, posterior.terms, strict=True)
    concluded = [f.concluded(x.theta, r.min(), r.max(), jnp.sum(t.weight)) for f, x, r, t in each]
    limit, penalties = concluded[0][1], [penalty for penalty, _ in concluded]
    limit = stopped(last.on_edge & (limit == Limit.NONE), limit, Limit.BOUNDARY)
    sites = [belief.site for belief in last.beliefs]
    return Approximation(last.beta, sites, penalties, last.leverage, limit, last.optimality, run)


def _moments(
    posterior: Posterior, last: _Pass, sites: list[Site], counts: list[Scalar]
) -> tuple[Vector, list[TermMoments]]:
    """Of the Gaussian posterior under those sites. `counts` are the priors' dimensions."""
    normal = posterior.normal([site.precision for site in sites])
    move = normal.solve(posterior.descent(list(map(Site.slope, sites, last.residuals))))
    beta, changes = last.beta + move, posterior.changes(move)
    variances, roundings = normal.variances(posterior.designs), posterior.roundings(beta)
    moments, stiffness = [], []
    for k, count in enumerate([jnp.sum(posterior.data.weight), *counts]):
        weight, site, r = posterior.terms[k].weight, sites[k], last.residuals[k] - changes[k]
        variance = jnp.where(weight > 0, jnp.maximum(variances[k], 0), 0)
        leverage, rounding = (
            site.precision * variance,
            weight @ roundings[k] / (weight.sum() + TINY),
        )
        sums = count, count - weight @ leverage, weight @ (r * site.slope(r)), rounding
        moments.append(TermMoments(weight, r, variance, jnp.minimum(leverage, 1), *sums))
        stiffness.append(weight @ (site.precision * posterior.designs[k].row_norms() ** 2))
    # The leverages add up to the number of coefficients. Any excess is the stiff terms' rounding.
    excess = sum(at.dimensions - at.freedom for at in moments) - jnp.sum(1 - posterior.padding)
    shares = (x / sum(stiffness) for x in stiffness)
    return beta, [at._replace(freedom=at.freedom + excess * next(shares)) for at in moments]


def _extrapolated(
    families: list[Family], moments: list[TermMoments], last: _Pass, beliefs: list[Belief]
) -> tuple[list[Belief], Scalar]:
    """Where the next pass starts, and the streak. That ends when a pass opposes the momentum."""
    if not all(family.is_box for family in families):
        return beliefs, last.streak
    less = lambda a, b: jax.tree.map(jnp.subtract, a, b)
    product = lambda at, a, b: at.mean(a.log_precision * b.log_precision) + a.theta @ b.theta
    agreement = sum(
        map(product, moments, less(beliefs, last.ahead), less(last.ahead, last.beliefs))
    )
    streak = jnp.where(agreement >= 0, last.streak + 1, 0)
    momentum = jnp.maximum(streak - 1, 0) / (streak + 2)
    ahead = jax.tree.map(lambda x, dx: x + momentum * dx, beliefs, less(beliefs, last.beliefs))
    boxed = lambda x, f: x._replace(theta=jnp.clip(x.theta, -f.bounds[::2], f.bounds[1::2]))
    return list(map(boxed, ahead, families)), streak
