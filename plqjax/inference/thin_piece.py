"""Huber families at and near their Laplace limit, where the usual asymptotics set in slowly.

With tails check(r)/σ, the quadratic piece is w = κ²σ wide. Integrating the squared difference of
the two penalties shows that m rows tell it from no piece at all by ν standard errors, where

    ν² = m τ(1 − τ) κ⁶ / 320.

So it is κ³, not κ, whose estimate is about normal. The data fix the middle of the piece well, and
the fitted line, which follows the mode, lies (½ − τ)w from there.
"""

import dataclasses
import math

import numpy as np

from ..core.status import Limit
from ..model.links import of_scale
from ..penalties import Quantile, check_loss, ops
from .fitted import Model
from .sample import Sample


def vanishing(model: Model) -> tuple[str, ...]:
    """The estimated parameters that go to 0 together at the Laplace limit, if it is in reach."""
    return ("kappa", "scale") if check_loss.has_laplace_limit(model.family.template) else ()


def simplest(sample: Sample, model: Model, limit: int) -> tuple[Sample, Model]:
    """At the Laplace or one-sided limit, the quantile regression that the model has become."""
    template, penalty = model.family.template, model.penalty
    if limit not in (Limit.LAPLACE, Limit.ONE_SIDED) or not isinstance(
        template, check_loss.CheckLoss
    ):
        return sample, model
    designs = {} if model.varied is None else model.varied.given
    if "kappa" in designs:
        return sample, model  # σ is then not linear in any one of the designs
    if not check_loss.is_check_loss(template):
        tau, _, sigma = _tails(model)
        # The rows in what is left of the quadratic piece are the ones on the kink.
        (low, high), r = (model.by_row or model).breakpoints, sample.residual
        sample = dataclasses.replace(sample, residual=np.where((low <= r) & (r <= high), 0, r))
        penalty = Quantile(tau, scale=sigma)
    level = check_loss.level(penalty if limit == Limit.ONE_SIDED else template)
    if level is not None:
        designs = of_scale(designs) or {}
    elif model.by_row is not None:
        penalty = ops.replaced(penalty, tau=check_loss.level(model.by_row.penalty))
    return sample, Model.of(Quantile(level), penalty, model.marginal, False, sample, designs)


def doubt_in_mode(model: Model, count: float) -> float:
    """A standard error for the shift of the line over the widths that the data allow.

    It fades out between ν = 2 and 4, past which the curvature at the estimate accounts for it.
    """
    if not vanishing(model):
        return 0.0
    tau, kappa, sigma = _tails(model)
    per_cube = math.sqrt(count * tau * (1 - tau) / 320)
    nu = per_cube * kappa**3
    width = lambda nu: sigma * (max(nu, 0) / per_cube) ** (2 / 3)
    reach = max(width(nu + 2) - width(nu), width(nu) - width(nu - 2))
    return abs(tau - 0.5) * reach / 2 * _fading(nu)


def doubt_at_gaussian_tail(sample: Sample, model: Model, objective: float) -> float:
    """The same where one tail came out Gaussian, so that κ says nothing of the piece's width.

    Then ν is the root of the likelihood ratio statistic against the best asymmetric Laplace law for
    the residuals, and the line may lie as far away as that law's mode.
    """
    if not (vanishing(model) and model.skew_estimated):
        return 0.0
    order = np.argsort(sample.residual)
    r, weight = sample.residual[order], sample.weights[order] / sample.count
    # With its mode at each residual in turn: the mean distances below and above, and the objective.
    below = np.maximum(r * np.cumsum(weight) - np.cumsum(weight * r), 0)
    above = np.maximum(below + weight @ r - r, 0)
    laplace = 1 + 2 * np.log(np.sqrt(below) + np.sqrt(above))
    best = np.argmin(laplace)
    nu = math.sqrt(2 * sample.count * max(laplace[best] - objective / sample.given_weight, 0))
    return abs(r[best]) / 2 * _fading(nu)


def _fading(nu: float) -> float:
    return min(max(2 - nu / 2, 0), 1)


def _tails(model: Model) -> tuple[float, float, float]:
    """τ, κ and σ, as in a quantile Huber penalty."""
    scale = float(model.penalty.scale)
    low, high = model.breakpoints / scale
    return high / (high - low), high - low, scale / (high - low)
