"""The joint covariance of the coefficients and the shape: H⁻¹ M H⁻¹, for each choice of H and M."""

import warnings
from typing import NamedTuple

import numpy as np

from ..core.status import ConvergenceWarning, Limit
from ..core.tracing import namespace
from ..likelihood.interface import fit
from ..penalties import Quantile, check_loss, ops
from ..problem.centring import quantiles
from ..problem.solution import Solution
from . import bread, meat, scores
from .beside_effects import following_shape, pooled_freedom
from .fitted import FittedLoss, Place, chained
from .observed import Observed
from .sample import Sample, Values, may_hold, negligible, spectrum
from .thin_piece import doubt_in_mode
from .two_way import two_way_root

_FLAT_AT_LIMIT = 0.25  # a curvature in the shape, which a solver leaves on the way to a limit
_ON_KINK = 0.1  # the least jump in the slope that counts, over the mean size of a slope
_FEWEST_BEYOND = 3.5  # with fewer rows beyond the fit it is an extreme value, and far from normal
_ENOUGH_FITTED = 10  # rows on the kink, for a slope to average over as many extreme values
# The τ-quantile of k rows is their least if kτ ≤ 1; this allows for other columns. Near the median
# that does not matter, since the least of one or two rows is also their middle.
_EXTREME, _CENTRAL = 1.05, 0.45


class Covariance(NamedTuple):
    root: Values  # R, with RRᵀ the covariance of the coefficients, and of δ or its coefficients
    freedom: Values  # of Student's t, for each of those
    influence: Values  # from Σ weight · Q · score to the coefficients' error
    unseen: Values  # the entries of the shape that the data leave undetermined
    faults: dict[str, Values]  # what holds of the fit, or of each coefficient; see `account`


class _Parts(NamedTuple):
    """H and M are in the coordinates of Q, and in θ."""

    sample: Sample  # whose Q that is
    hessians: Values  # of each row, in its fitted value and δ
    meat: Values
    freedom: Values
    faults: dict[str, Values]
    doubt: Values = 0.0  # the relative error of the mean curvature
    terms: Values | None = None  # whose squares make the meat, if they are to set a shape's freedom
    bias: Values | None = None  # of the summed scores
    following: Values | None = None  # see `following_shape`


def covariance(given: Observed, sol: Solution, place: Place, kind: str) -> Covariance:
    first, *others = (_one_way(given, way, sol, place, kind) for way in given.sample.ways())
    if not others:
        return first
    second, both = others
    n, roots = len(sol.coef), (first.root, second.root, both.root)
    root, negative = two_way_root(*roots, given.ordinary, kind != "sandwich")
    faults = {name: flag | second.faults[name] for name, flag in first.faults.items()}
    freedom, faults = np.fmin(first.freedom, second.freedom), faults | {"negative": negative[:n]}
    return first._replace(root=root, freedom=freedom, faults=faults)


def _one_way(given: Observed, sample: Sample, sol: Solution, place: Place, kind: str) -> Covariance:
    """`sample` is the one that was `given`, under one of its ways of clustering."""
    model, xp = given.model, sample.xp
    if kind == "model":
        parts = _model_based(sample, model, sol)
    else:
        record = sol._record
        total = xp.where(record.sampling, sample.count, given.weights.sum())
        total = xp.maximum(total, (given.weights > 0).sum() * record.robust)
        shares = (record.marginal * len(sol.coef) / total, record.robust / total)
        rows = scores.observe(sample, model, *(xp.asarray(x, total.dtype) for x in shares))
        kinked = (sol.limit == int(Limit.LAPLACE)) | (sol.limit == int(Limit.ONE_SIDED))
        kinked = kinked | (~record.fell_back & (not ops.is_smooth(model.loss.penalty)))
        if kind == "sandwich":
            parts = _sandwich(given._replace(sample=sample), rows, place, kinked)
        else:
            parts = _textbook(sample, model, rows, kind, kinked, meat.textbook_factor(given))
        parts.faults["silent"] = ~xp.any(sample.weights * rows.scores[:, 0] != 0)

    n, at_limit, owners = len(sol.coef), sol.limit != int(Limit.NONE), model.owners
    shared = ~model.varies
    held = at_limit * place.faces[np.ix_(owners, owners)] * np.outer(shared, shared)
    flat = xp.where(at_limit, _FLAT_AT_LIMIT, negligible(held) * sample.count)
    held = held + xp.diag(~model.free[owners])
    blocks, total = _blocks(parts.sample, model, parts.hessians), parts.meat
    following = np.zeros(len(owners)) if parts.following is None else parts.following
    if priors := parts.sample.prior_rows(following):
        assert sample.elimination is not None
        known = np.sum([x.rows.T @ x.rows for x in priors], axis=0)
        blocks = blocks[0] + known[:n, :n], blocks[1] + known[:n, n:], blocks[2] + known[n:, n:]
        total = total + known * sample.elimination.effects.strength  # the variance of their scores
    inverse = bread.inverted(*blocks, held, flat, parts.doubt)
    errors = xp.vstack([sample.basis @ inverse.matrix[:n], model.basis @ inverse.matrix[n:]])
    bias = xp.zeros(n, errors.dtype)
    if parts.bias is not None:
        bias = sample.basis @ inverse.matrix[:n, :n] @ parts.bias
    shift = doubt_in_mode(sample, model) * (kind in ("sandwich", "model"))
    shifts = xp.stack([bias, shift * (sample.basis @ (sample.weights @ sample.Q))], axis=1)
    root = xp.hstack([errors @ _root(total), xp.pad(shifts, ((0, len(owners)), (0, 0)))])
    freedom = xp.full(len(owners), sample.freedom)
    if parts.terms is not None:
        freedom = xp.fmin(freedom, _effective(sample, parts.terms @ errors[n:].T))
    own = parts.freedom
    if priors:
        own = pooled_freedom(sample, own, priors, errors[:n], root[:n])
    freedom = xp.concatenate([xp.broadcast_to(own, (n,)), freedom])
    size = lambda x: xp.sum(x**2, axis=1)
    unseen = size(model.basis @ inverse.unseen) > 1e-3 * size(model.basis)
    faults = parts.faults | {"flat": inverse.flat, "thin": shift > 0}
    return Covariance(root, freedom, errors[:n, :n], unseen, faults)


def require_applicable(model: FittedLoss, kind: str) -> None:
    if kind == "nid" and not may_hold(_has_level(model)):
        raise ValueError(
            'covariance="nid" is for quantile regression at a given level, as with Quantile(0.5).'
        )
    if kind in ("HC1", "CR1") and not ops.is_smooth(model.loss.penalty):
        raise ValueError(
            f'covariance="{kind}" needs a Hessian, and this loss has a kink. Use "sandwich", or '
            '"nid" for quantile regression on independent rows.'
        )


def _sandwich(given: Observed, rows: scores.RowDerivatives, place: Place, kinked: Values) -> _Parts:
    sample, model, xp = given.sample, given.model, given.sample.xp
    score = rows.scores[:, 0]
    on = kinked & (rows.jump > _ON_KINK * sample.mean(abs(score))) & (sample.weights > 0)
    # The lesser share of rows on one side of the fit. One on a kink is partly on each.
    tail = 0.5 - abs(sample.mean(xp.where(on, -rows.place, xp.sign(score) / 2)))
    slope = lambda r: scores.slopes(model, r)
    secants, held = bread.secants(sample, slope, place.knots, tail, rows.lean)
    curvature = bread.discounted(sample, secants)
    # A kink that moves with the shape lends it curvature too.
    kink = (curvature - rows.hessians[:, 0, 0])[:, None] * rows.drift
    first = xp.column_stack([curvature, rows.hessians[:, 0, 1:] + kink])
    shape = rows.hessians[:, 1:, 1:] + kink[:, :, None] * rows.drift[:, None]
    first, trust, noise = bread.credible(sample, first)
    in_shape, following = rows.scores[:, 1:], None
    if sample.elimination:
        first, shape, in_shape, following = following_shape(sample, first, shape, rows.scores)

    design = meat.corrected(sample, score, trust)
    variability = 1.0 if ops.is_quadratic(model.loss.penalty) else _variability(sample, score)
    in_shape = chained(model.designs, in_shape) * xp.sqrt(sample.units / sample.freedom)
    centred = sample.recentred(first[:, 0])
    terms = meat.independent(sample, xp.hstack([centred.Q * design.score[:, None], in_shape]))

    doubt, bias = xp.sqrt(noise / sample.count), _bias(sample, secants, score)
    of_meat, of_bread = variability / design.freedom, _bread_variance(sample, design, noise)
    freedom = 1 / xp.maximum(of_meat + of_bread, 1 / sample.freedom)

    few = tail * sample.observations < _FEWEST_BEYOND
    faults = {
        "tied": (on.sum() > sample.columns) & (sample.weights @ on > held),
        "few beyond": kinked & few & (sample.columns < _ENOUGH_FITTED),
        "alone": design.alone,
        "exact rows": design.exact & ~kinked,  # on a kink, a residual of 0 still has a score
        "extreme": kinked & given.indicators & (tail < _CENTRAL) & (design.rows * tail < _EXTREME),
    }
    freedom, hessians = xp.maximum(freedom, 1), _bordered(first, shape)
    return _Parts(
        centred, hessians, terms.T @ terms, freedom, faults, doubt, terms, bias, following
    )


def _variability(sample: Sample, score: Values) -> Values:
    """The relative variance of a squared score or cluster total, over that for normal noise."""
    kurtosis = sample.mean((score**2 / sample.mean(score**2)) ** 2)
    return 1 + (kurtosis - 3) / 2 * sample.units / sample.observations


def _bread_variance(sample: Sample, design: meat.Corrected, noise: Values) -> Values:
    """The relative variance of each coefficient's curvature, if one row's is `noise`."""
    return noise * (design.trust / design.rows + (1 - design.trust) / sample.count)


def _bias(sample: Sample, secants: Values, score: Values) -> Values:
    """That of the summed scores, to first order, under an asymmetric loss."""
    curved = sample.mean(secants * score) / sample.mean(secants)
    return curved * (sample.weights * sample.leverage @ sample.Q)


def _textbook(
    sample: Sample,
    model: FittedLoss,
    rows: scores.RowDerivatives,
    kind: str,
    kinked: Values,
    factor: Values,
) -> _Parts:
    """HC1 or CR1; or for quantile regression, Hendricks and Koenker's sandwich."""
    xp, score, hessians = sample.xp, rows.scores[:, 0], rows.hessians
    faults = {"kinked": kinked}
    if kind == "nid":
        tau = check_loss.level(model.typical.penalty)
        jump = 1 / check_loss.sigma(model.typical.penalty)  # type: ignore[operator]
        height, tied = _from_nearby_fits(sample, tau)
        first = xp.column_stack([jump * height, xp.zeros_like(hessians[:, 0, 1:])])
        hessians = _bordered(first, hessians[:, 1:, 1:])
        known = jump * xp.sqrt(tau * (1 - tau) / factor) * xp.where(score < 0, -1, 1)  # type: ignore[operator]
        score = xp.where(sample.unequal, score, known)
        faults = {"no level": ~_has_level(model), "tied": tied}
    sample = sample.recentred(hessians[:, 0, 0])
    terms = xp.hstack([sample.Q * score[:, None], chained(model.designs, rows.scores[:, 1:])])
    terms = meat.independent(sample, terms)
    return _Parts(sample, hessians, factor * terms.T @ terms, sample.freedom, faults)


def _model_based(sample: Sample, model: FittedLoss, sol: Solution) -> _Parts:
    """Fisher's information under the fitted density."""
    xp, share = sample.xp, sample.mean(sample.leverage)
    share = xp.where(sample.unequal, share, sample.columns / sample.count)
    fisher, secant = scores.information(sample, model, share)
    within, across, shape = _blocks(sample, model, fisher * sample.factor[:, None, None])
    total = xp.block([[within, across], [across.T, shape]])
    hessians = _bordered(xp.column_stack([secant, fisher[:, 0, 1:]]), fisher[:, 1:, 1:])
    shrunk = model.estimates_scale & ~sol._record.marginal
    freedom = xp.maximum(sample.count * (1 - share), 1)
    faults = {"no density": ~scores.fit_has_density(model)}
    return _Parts(sample, hessians, total / (1 - shrunk * share), freedom, faults)


def _from_nearby_fits(sample: Sample, tau: Values) -> tuple[Values, Values]:
    """The density in each row, from the distance between two quantile fits; and if they tie."""
    xp, reach = sample.xp, bread.bandwidth_within(tau, sample.count)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        low, high = (
            fit(sample.Q, sample.residual, Quantile(nearby), weights=sample.weights)
            for nearby in (tau - reach, tau + reach)
        )
    gap = sample.Q @ (xp.asarray(high.coef) - xp.asarray(low.coef))
    usual = quantiles(gap, sample.weights, 0.5)
    apart = xp.asarray(low.converged) & xp.asarray(high.converged) & (usual > sample.resolution)
    # Where the two fits all but cross, one row would otherwise seem to carry all information.
    return xp.where(gap > sample.resolution, 2 * reach / xp.maximum(gap, usual / 10), 0), ~apart


def _has_level(model: FittedLoss) -> Values:
    """Whether this is quantile regression at a given level."""
    return ~model.estimates("tau") if check_loss.is_check_loss(model.loss.penalty) else np.False_


def _bordered(first: Values, rest: Values) -> Values:
    """Symmetric matrices, from their first rows and their other entries."""
    xp = namespace((first, rest))
    return xp.concatenate([first[:, None], xp.concatenate([first[:, 1:, None], rest], 2)], 1)


def _blocks(sample: Sample, model: FittedLoss, rows: Values) -> tuple[Values, Values, Values]:
    """The sum over rows of matrices in (fitted value, δ), as blocks in (coefficients, θ)."""
    weights, xp = sample.weights, sample.xp
    across = sample.Q.T @ (weights[:, None] * chained(model.designs, rows[:, 0, 1:]))
    bands = [
        (weights[None] if Z is None else Z.T * weights) @ chained(model.designs, rows[:, j, 1:])
        for j, Z in enumerate(model.designs, 1)
    ]
    return sample.gram(rows[:, 0, 0]), across, xp.vstack([across[:0], *bands])


def _root(matrix: Values) -> Values:
    xp = namespace(matrix)
    size = xp.sqrt(xp.diag(matrix))
    unit = xp.where(size > 0, size, 1)
    values, vectors = spectrum(matrix / unit / unit[:, None])
    return size[:, None] * vectors * xp.sqrt(xp.maximum(values, 0))


def _effective(sample: Sample, terms: Values) -> Values:
    """How many equal terms would make a sum of squares as uneven as each column's."""
    xp, share = sample.xp, terms**2 / (terms**2).sum(axis=0)
    copies = xp.maximum(sample.copies, 1)[:, None] if sample.clusters is None else 1
    return 1 / xp.sum(share**2 / copies, axis=0)
