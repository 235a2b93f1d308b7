"""The error of an estimated shape, and how the coefficients follow it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .fitted import Model
from .sample import Sample

_DEPENDENT = 1e-9  # scores whose variances differ by more than this leave a direction unmeasured
_ON_FACE = 1e-3  # in θ
# Curvatures per row that are rounding error, and that a solver leaves on the way to a limit.
_ROUNDING, _FLAT_AT_LIMIT = 1e-12, 1e-5


class ShapeError(NamedTuple):
    """The shape's error as a linear map of the summed scores, and what follows from it."""

    of_scores: Float[np.ndarray, "p n+p"]
    moves_coef: Float[np.ndarray, "n p"]
    determined: bool


def crowded(sample: Sample) -> bool:
    """Whether the shape's bias, of order n/m, rivals its standard error, of order 1/√m."""
    return sample.Q.shape[1] ** 2 > sample.observations


def shape_error(sample: Sample, model: Model, hessian: Float[np.ndarray, "n+p n+p"]) -> ShapeError:
    n = sample.Q.shape[1]
    following = across = hessian[:n, n:]
    if across.any():
        following = np.linalg.lstsq(hessian[:n, :n], across)[0]
    profile = hessian[n:, n:] - across.T @ following
    inverse = _within_domain(profile, model, sample.count)
    of_scores = np.hstack([-following.T, np.eye(len(profile))])
    of_scores = 0 * of_scores if inverse is None else inverse @ of_scores
    if crowded(sample):
        # Only the line's mean height is seen to follow the shape. The rest is noise.
        ones = sample.weights @ sample.Q
        following = np.outer(ones, ones @ following) / sample.count
    return ShapeError(of_scores, -sample.basis @ following, inverse is not None)


def steadied(
    sample: Sample,
    hessian: Float[np.ndarray, "n+p n+p"],
    row_scores: Float[np.ndarray, "m n+p"],
    error: float,
) -> Float[np.ndarray, "n+p n+p"]:
    """`hessian`, with the shape's profile curvature kept clear of 0.

    At a kink that curvature is a difference, one term of which is a density with the relative
    `error`. Within two such errors of 0 it would give standard errors that are infinite, or none.
    So it is raised to that share of the scores' variance, which it equals under the fitted density.
    """
    n = sample.Q.shape[1]
    following = np.linalg.lstsq(hessian[:n, :n], hessian[:n, n:])[0]
    explained = hessian[n:, :n] @ following
    profiled = row_scores[:, n:] - row_scores[:, :n] @ following
    variances, axes = np.linalg.eigh(profiled.T @ (sample.weights[:, None] * profiled))
    if not len(variances) or not variances[0] > _DEPENDENT * variances[-1]:
        return hessian
    whiten = axes / np.sqrt(variances)
    ratios, vectors = np.linalg.eigh(whiten.T @ (hessian[n:, n:] - explained) @ whiten)
    back = (axes * np.sqrt(variances)) @ vectors
    steady = hessian.copy()
    steady[n:, n:] = explained + back * np.maximum(ratios, 2 * error) @ back.T
    return steady


def _within_domain(profile: np.ndarray, model: Model, count: float) -> np.ndarray | None:
    """The inverse of the shape's curvature, along the directions that no limit holds."""
    if not len(profile):
        return profile
    axes = np.diag(model.unit)
    if model.at_limit:
        S, s = model.family.faces, model.family.bounds
        faces = S[s - S @ model.theta < _ON_FACE] * model.unit
        values, vectors = np.linalg.eigh(faces.T @ faces)
        axes = axes @ vectors[:, values <= _ROUNDING * values[-1]]
    values, vectors = np.linalg.eigh(axes.T @ profile @ axes)
    curved = abs(values) > (_FLAT_AT_LIMIT if model.at_limit else _ROUNDING) * count
    if np.any(values[curved] < 0) or not (model.at_limit or curved.all()):
        return None
    axes = axes @ vectors[:, curved]
    return axes / values[curved] @ axes.T
