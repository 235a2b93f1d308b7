"""What the terms leave out, by marginal likelihood: exact for Gaussians, and variational otherwise.

Each pass takes the Gaussian posterior under the present `sites`, and from its means and variances
renews the parameters and the sites. A scale takes Fellner and Schall's step, which sets it from the
residuals and their degrees of freedom. A shape takes Newton's. The passes have Nesterov's momentum,
with O'Donoghue and Candès's restarts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.precision import TINY, Scalar, epsilon, least_scale, sliver
from ..core.status import Limit
from ..penalties import Penalty, ops
from ..penalties.coordinates import Coordinates, Family, family_of
from ..penalties.taylor import Expansion, Jet
from ..problem.problem import shape_cost
from ..problem.task import Vector
from ..problem.terms import Term
from ..runtime.control import Flag
from ..solvers.driver import Options, Run, iterate, stopped
from ..solvers.optimality import shape_residual
from ..solvers.shape_step import Spectrum, shape_step
from .normalizer import dimensions
from .posterior import ByTerm, Posterior
from .sites import Site, mean_value, site_of

_QUARTILE = 0.6745  # of a standard Gaussian
_LONGEST = 1.0  # step in the logarithm of a scale
_RADIUS = 0.5  # of a step in the shape, which has no line search
_ABOVE_ROUNDING = 10  # the least scale, in roundings of its residuals
_SPARED = 1.0
_NEAR_EDGE = 0.3  # in the logarithm of a scale


class Approximation(NamedTuple):
    """A Gaussian posterior, and the penalties that it stands for."""

    beta: Vector
    sites: list[Site]
    penalties: list[Penalty]
    leverage: Array  # of one observation in each of the data's rows
    limit: Int[Array, ""]
    optimality: Scalar
    run: Run

    def rescaled(self, factor: Scalar) -> "Approximation":
        return self._replace(
            beta=self.beta * factor,
            sites=[site.stretched(factor) for site in self.sites],
            penalties=[ops.rescaled(penalty, factor) for penalty in self.penalties],
        )

    def studentised(self, r: Array) -> Array:
        """The data's residuals, enlarged to what they would be about the true coefficients."""
        return r / jnp.sqrt(jnp.maximum(1 - self.leverage, epsilon(r.dtype)))


class _Factor(NamedTuple):
    """All that a pass renews of one term, in coordinates that can be extrapolated."""

    log_precision: Array
    tilt: Array
    theta: Coordinates

    @classmethod
    def of(cls, site: Site, theta: Coordinates) -> "_Factor":
        return cls(jnp.log(site.precision), site.tilt, theta)

    @property
    def site(self) -> Site:
        return Site(jnp.exp(self.log_precision), self.tilt)


class _Pass(NamedTuple):
    beta: Vector
    # These are carried along, since working them out from β would swamp those of a stiff prior.
    residuals: ByTerm
    leverage: Array
    renewed: list[_Factor]
    ahead: list[_Factor]  # where the next pass starts
    streak: Scalar  # passes since the last restart
    on_edge: Flag  # whether a scale is held at the least that can be told from 0
    objective: Scalar
    optimality: Scalar
    status: Int[Array, ""]


class _Moments(NamedTuple):
    """Of one term's residuals, under the Gaussian posterior."""

    r: Array
    variance: Array
    leverage: Array  # of one observation in each row
    count: Scalar  # how often its normalizer counts
    freedom: Scalar  # that, less its rows' leverages
    work: Scalar  # Σ r·ρ′(r), which equals that at the best scale
    rounding: Scalar


def first_approximation(
    posterior: Posterior, guess: Array, size: Scalar, strength: Scalar | float
) -> Approximation:
    """For residuals that are roughly `guess`, of a typical `size`, and priors so many times as
    strong as the data."""
    size = jnp.maximum(size / _QUARTILE, posterior.least_size())
    sites: list[Site] = []
    penalties: list[Penalty] = []
    for term, family in zip(posterior.terms, _families(posterior), strict=True):
        if sites:
            data = _log_stiffness(posterior.data, sites[0].precision)
            size, guess = jnp.exp((_log_stiffness(term, 1 / strength) - data) / 2), 0 * term.weight
        penalties.append(family.penalty(family.usual()[0] + family.scales * jnp.log(size)))
        sites.append(site_of(penalties[-1], guess, size**2))
    beta, leverage, none = 0 * posterior.padding, 0 * posterior.data.weight, jnp.int32(0)
    run = Run(posterior.status, none, None)
    return Approximation(beta, sites, penalties, leverage, none, size + np.inf, run)


def _log_stiffness(term: Term, precision: Array | float) -> Scalar:
    """The mean logarithm of what it adds to the normal matrix's diagonal, where it adds any."""
    diagonal = term.design.gram_diagonal(term.weight * precision)
    return jnp.nan_to_num(jnp.mean(jnp.log(diagonal), where=diagonal > 0))


def _families(posterior: Posterior) -> list[Family]:
    dtype = posterior.padding.dtype
    floors = [least_scale(dtype), *[epsilon(dtype) ** 2] * len(posterior.terms)]
    return [family_of(p, dtype, x) for p, x in zip(posterior.penalties, floors, strict=False)]


def approximated(
    posterior: Posterior, start: Approximation, options: Options, tol: Scalar
) -> Approximation:
    """`posterior` has no hard terms."""
    terms, families, dtype = posterior.terms, _families(posterior), start.beta.dtype
    first = list(map(_Factor.of, start.sites, map(Family.coordinates, families, start.penalties)))
    # One prior has the same rank at every scale.
    fixed = dimensions(posterior, [first[1].site.precision]) if len(terms) == 2 else None

    def step(last: _Pass) -> _Pass:
        sites = [factor.site for factor in last.ahead]
        normal = posterior.normal([site.precision for site in sites])
        move = normal.solve(posterior.descent(list(map(Site.slope, sites, last.residuals))))
        beta, residuals = (
            last.beta + move,
            jax.tree.map(jnp.subtract, last.residuals, posterior.changes(move)),
        )
        counts = fixed or dimensions(posterior, [site.precision for site in sites[1:]])
        moments = _moments(
            posterior, beta, sites, residuals, normal.variances(posterior.designs), counts
        )
        robust = [posterior.robust, *[False] * len(counts)]
        each = zip(terms, families, last.ahead, moments, robust, strict=True)
        renewed, changes, on_edge = zip(
            *(_renewed(*x, posterior.is_gaussian) for x in each), strict=True
        )
        ahead, streak = _extrapolated(terms, families, last, list(renewed))
        return last._replace(
            beta=beta, residuals=residuals, renewed=list(renewed), ahead=ahead, streak=streak,
            leverage=moments[0].leverage,
            on_edge=jnp.array(on_edge).any(), optimality=jnp.array(changes).max(),
        )  # fmt: skip

    zero = jnp.zeros((), dtype)
    state = _Pass(
        start.beta, posterior.residuals(start.beta), start.leverage, first, first, zero,
        jnp.array(False), zero, zero + np.inf, posterior.status,
    )  # fmt: skip
    found, run = iterate(step, state, options, tol=tol)
    penalties, limit = _concluded(posterior, families, found)
    sites = [factor.site for factor in found.renewed]
    return Approximation(found.beta, sites, penalties, found.leverage, limit, found.optimality, run)


def _moments(
    posterior: Posterior,
    beta: Vector,
    sites: list[Site],
    residuals: ByTerm,
    variances: ByTerm,
    dimensions: list[Scalar],
) -> list[_Moments]:
    terms, counts = posterior.terms, [jnp.sum(posterior.data.weight), *dimensions]
    variances = [
        jnp.where(t.weight > 0, jnp.maximum(v, 0), 0) for t, v in zip(terms, variances, strict=True)
    ]
    sums = jnp.array([
        [t.weight @ x for x in (s.precision * v, s.precision * d.row_norms() ** 2, r * s.slope(r), e)]
        for t, d, s, r, v, e in zip(
            terms, posterior.designs, sites, residuals, variances, posterior.roundings(beta), strict=True
        )
    ])  # fmt: skip
    leverage, stiffness, work, rounding = sums.T
    # The leverages add up to the number of coefficients. Any excess is the stiff terms' rounding.
    excess = jnp.sum(leverage) - jnp.sum(1 - posterior.padding)
    freedom = jnp.array(counts) - leverage + excess * stiffness / jnp.sum(stiffness)
    rounding /= jnp.array([jnp.sum(term.weight) for term in terms]) + TINY
    leverages = [jnp.minimum(s.precision * v, 1) for s, v in zip(sites, variances, strict=True)]
    return list(map(_Moments, residuals, variances, leverages, counts, freedom, work, rounding))


def _renewed(
    term: Term, family: Family, old: _Factor, at: _Moments, robust: bool, gaussian: bool
) -> tuple[_Factor, Scalar, Flag]:
    """Also the optimality residual, and whether its scale is on the edge.

    The residual is the mean square of the changes, which is about what a row has left to gain.
    """
    if robust:
        at = at._replace(freedom=at.freedom - _SPARED)
    theta, share = old.theta, jnp.clip(at.freedom / (at.count + TINY), 0, 1)
    stretch = change = jnp.zeros_like(share)
    on_edge = jnp.array(False)
    if family.has_free_scale:
        stretch, on_edge = _scale_step(family, theta, at)
        change = jnp.where(on_edge, 0, jnp.maximum(stretch**2, gaussian * share * abs(stretch)))
    if family.size > family.has_free_scale:
        _, gradient, hessian = _bound(term, family, theta, at, robust)
        # Newton's step is one of EM, and so takes only this share of the step in the scale.
        gradient = jnp.where(family.scales > 0, -2 * share * stretch, gradient)
        change = jnp.maximum(change, shape_residual(family, theta, gradient) ** 2)
        theta += shape_step(
            family, theta, gradient, Spectrum.of(family, theta, hessian), _RADIUS
        ).change
        stretch *= 1 - share
    # A residual follows its scale as far as its own row determines it. Its site would lag otherwise.
    theta, follows = theta + family.scales * stretch, jnp.exp(stretch * at.leverage)
    site = site_of(family.penalty(theta), at.r * follows, at.variance * follows**2)
    new = _Factor.of(site, theta)
    moved = _product(term, *[jax.tree.map(jnp.subtract, new, old)._replace(theta=theta[:0])] * 2)
    return new, jnp.maximum(change, jnp.where(on_edge, 0, moved)), on_edge


def _product(term: Term, a: _Factor, b: _Factor) -> Scalar:
    """Of two changes. A tilt follows from the same moments as a precision, so it is left out."""
    rows = term.weight @ (a.log_precision * b.log_precision) / (jnp.sum(term.weight) + TINY)
    return rows + a.theta @ b.theta


def _scale_step(family: Family, theta: Coordinates, at: _Moments) -> tuple[Scalar, Flag]:
    """In its logarithm; and whether it rests where it cannot be told from 0.

    That is when the term has all but no freedom left, or its residuals are lost to rounding.
    """
    freedom = jnp.maximum(at.freedom, TINY)
    wanted = jnp.log(jnp.maximum(at.work, TINY) / freedom) / 2
    floor = jnp.maximum(family.floor, _ABOVE_ROUNDING * at.rounding)
    least = jnp.maximum(
        jnp.log(sliver(theta.dtype) / freedom) / 2, jnp.log(floor) - family.scales @ theta
    )
    step = jnp.clip(jnp.maximum(wanted, least), -_LONGEST, _LONGEST)
    return step, (wanted < least) & (abs(least) < _NEAR_EDGE)


def _bound(term: Term, family: Family, theta: Coordinates, at: _Moments, robust: bool) -> Expansion:
    """What θ adds to the bound on minus the log marginal likelihood, for each row."""
    jet, share = Jet.at(family, theta), 1 / (at.count + TINY)

    def loss(penalty: Penalty) -> Scalar:
        prior = ops.prior_cost(penalty, family.template) if robust else 0.0
        return share * (term.weight @ mean_value(penalty, at.r, at.variance) + prior)

    return jet.expand(loss).plus(shape_cost(jet, None))


def _extrapolated(
    terms: tuple[Term, ...], families: list[Family], last: _Pass, renewed: list[_Factor]
) -> tuple[list[_Factor], Scalar]:
    """Where the next pass starts, and the streak. That ends when a pass opposes the momentum."""
    if not all(family.is_box for family in families):
        return renewed, last.streak
    less = lambda a, b: jax.tree.map(jnp.subtract, a, b)
    agreement = sum(map(_product, terms, less(renewed, last.ahead), less(last.ahead, last.renewed)))
    streak = jnp.where(agreement >= 0, last.streak + 1, 0)
    momentum = jnp.maximum(streak - 1, 0) / (streak + 2)
    ahead = jax.tree.map(lambda x, dx: x + momentum * dx, renewed, less(renewed, last.renewed))
    boxed = lambda x, f: x._replace(theta=jnp.clip(x.theta, -f.bounds[::2], f.bounds[1::2]))
    return list(map(boxed, ahead, families)), streak


def _concluded(
    posterior: Posterior, families: list[Family], found: _Pass
) -> tuple[list[Penalty], Int[Array, ""]]:
    """The estimates, and the limit that the noise has reached; or else whether any scale has."""
    penalties, limits = [], []
    for term, family, factor, r in zip(
        posterior.terms, families, found.renewed, found.residuals, strict=True
    ):
        penalty, limit = family.concluded(factor.theta, r.min(), r.max(), jnp.sum(term.weight))
        penalties.append(penalty)
        limits.append(limit)
    return penalties, stopped(found.on_edge & (limits[0] == Limit.NONE), limits[0], Limit.BOUNDARY)
