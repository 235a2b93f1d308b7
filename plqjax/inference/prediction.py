"""Limits for a new y, and for the prediction of one."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.tracing import is_traced, namespace
from ..penalties import Penalty, density, ops
from ..problem.covariates import as_designs, penalty_at
from ..problem.links import ShapeCoefficients
from ..problem.spread import Spread
from ..runtime.stages import stage
from .fitted import Loss, chained
from .sample import Sample, Values, may_hold, ordered
from .student import critical

_SCORES = np.linspace(-5, 5, 201)  # the normal scores at which residuals' quantiles are kept
_WIDTH = 0.05  # the share of the noise on each side of the range that measures its scale
_LEAST_TAIL = 1e-7  # that float32 can tell from 0, beside 1


class NewRows(NamedTuple):
    A: Values
    loss: Loss
    designs: list[Values | None]
    relative: Values  # the scale of each, over the penalty's
    doubt: Values  # the variance of the logarithm of that
    added: Values = 0.0  # to the variance of the fitted line, by what `A` has no column for

    def following(self, spread: Spread, X: Values) -> "NewRows":
        """`X` has the variables that the spread chose among."""
        return self._replace(relative=spread.relative_scale(X), doubt=spread.log_scale_variance(X))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forecast:
    """What a summary keeps for new rows."""

    penalty: Penalty  # without the parameters that vary
    varying: ShapeCoefficients | None
    root: Values  # that of `Covariance`, with 0 for each figure that is withheld
    withheld: Values  # the coefficients that have no standard error
    rough: Values  # for those, the root of a least-squares covariance
    freedom: Values  # of each coefficient
    scale_freedom: Values
    stretch: Values = 1.0  # undoes the bias of the scale; it is NaN if there is no valid interval
    template: Penalty | None = None  # leaves out the parameters that `root` has rows for
    skewed: Values = False  # whether τ was estimated, so that the prediction is the median
    unfit: Values = False  # whether the density is not the noise's, so that `observed` serves
    observed: Values | None = None  # the quantiles of the residuals, over the scale
    spread: Spread | None = None
    columns: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    refusal: str | None = dataclasses.field(default=None, metadata={"static": True})

    def rows(
        self, A: Values, varying: Mapping[str, Any] | None, X: Values = None, added: Values = 0.0
    ) -> NewRows:
        """`X` has the variables of the spread, if they are not the columns of `A`."""
        xp, coef = namespace(A), self.varying or {}
        penalty = penalty_at(self.penalty, coef, varying or {})
        given = {name: xp.asarray(Z, A.dtype) for name, Z in as_designs(varying or {}).items()}
        for Z in given.values():
            if len(Z) != len(A):
                raise ValueError(f"`varying` has {len(Z)} rows, but `A` has {len(A)}.")
        penalty = jax.tree.map(xp.asarray, penalty)
        loss = Loss(penalty if self.template is None else self.template, penalty)
        free = {k: p for k, p in ops.named_parameters(loss.template).items() if p.value is None}
        designs = [given.get(name) for name, p in free.items() for _ in range(p.domain.size)]
        rows = NewRows(A, loss, designs, xp.ones_like(A[:, 0]), xp.zeros_like(A[:, 0]), added)
        return rows if self.spread is None else rows.following(self.spread, A if X is None else X)

    def reach(self, rows: NewRows, level: float, rough: bool) -> Values:
        """Half of the confidence interval of each prediction.

        One that needs a withheld figure is NaN, unless it may be `rough`.
        """
        xp, n, error, added = namespace(rows.A), rows.A.shape[1], 0.0, 0.0
        if rows.loss.size and may_hold(self.skewed & ~self.unfit):
            median, rates = (x[:, 0] for x in rows.loss.on_rows(_median_and_width, rows.relative))
            on = xp.asarray(self.skewed & ~self.unfit)
            error = xp.where(on, chained(rows.designs, rates), 0) @ self.root[n:]
            added = xp.where(on, median**2 * rows.doubt, 0)
        return self.margin(rows.A, level, rough, error, added + rows.added)

    def margin(
        self, A: Values, level: float, rough: bool, error: Values = 0.0, added: Values = 0.0
    ) -> Values:
        """The same for the fitted line, with any further `error` and any `added` variance."""
        xp, n = namespace(A), A.shape[1]
        error = error + A @ self.root[:n]
        # A row has the degrees of freedom of the coefficients that its error comes from.
        parts = A**2 * xp.sum(self.root[:n] ** 2, axis=1)
        total = parts.sum(axis=1)
        freedom = xp.where(total > 0, total / (parts @ (1 / self.freedom)), self.freedom.min())
        stderr = xp.sqrt(xp.sum(error**2, axis=1) + added)
        other = xp.linalg.norm(A @ self.rough, axis=1) if rough else np.nan
        lacking = xp.any((A != 0) & self.withheld, axis=1)
        return xp.where(lacking, other, stderr) * critical(level, freedom)

    def limits(self, rows: NewRows, level: float) -> Values:
        """Those of a new y, less the fitted line.

        The noise's quantiles are taken at Φ(±t) and not at Φ(±z), for the error in its scale.
        """
        from scipy.special import ndtr

        xp, loss, noise = namespace(rows.A), rows.loss, 1 / self.scale_freedom
        if loss.size and may_hold(~xp.asarray(self.unfit)):
            rates = loss.on_rows(_median_and_width, rows.relative)[1][:, 1]
            error = chained(rows.designs, rates) @ self.root[rows.A.shape[1] :]
            noise = xp.fmax(noise, xp.where(self.unfit, 0, 2 * xp.sum(error**2, axis=1)))
        t = critical(level, xp.maximum(1 / (noise + 2 * rows.doubt), 1))
        z = xp.stack([0 * t, -t, t], axis=1)
        found = np.nan * z
        if may_hold(~xp.asarray(self.unfit)) and ops.is_coercive(loss.penalty) is not False:
            tail = xp.maximum((jax.scipy.special.ndtr if is_traced(t) else ndtr)(-t), _LEAST_TAIL)
            found = loss.on_rows(_quantiles, tail)
            if ops.is_quadratic(loss.penalty):
                found = z * xp.reshape(loss.penalty.scale, (-1, 1))
        if self.observed is not None:
            own = xp.interp(z, _SCORES.astype(z.dtype), self.observed)
            scale = xp.reshape(ops.components(loss.penalty)[0].scale, (-1, 1))
            found = xp.where(self.unfit, own * scale, found)
        found = found * rows.relative[:, None]
        noise = (found[:, 1:] - found[:, :1]) * self.stretch
        reach = xp.hypot(noise, self.reach(rows, level, rough=True)[:, None])
        return found[:, :1] + reach * np.array([-1, 1], np.float32)


def residual_quantiles(sample: Sample, scale: Values) -> Values:
    """The k-th of m residuals is taken to be the k/(m + 1) quantile."""
    from scipy.special import ndtr

    values, below = ordered(sample.residual / scale, sample.weights)
    return sample.xp.interp(ndtr(_SCORES).astype(values.dtype) * (sample.count + 1), below, values)


@stage
def _quantiles(loss: Loss, tail: Array) -> Array:
    return density.icdf(loss.penalty, jnp.stack([jnp.full_like(tail, 0.5), tail, 1 - tail])).T


@stage
def _median_and_width(loss: Loss, relative: Array) -> tuple[Array, Array]:
    """The median of each row's noise and the logarithm of its width; and their derivatives in δ."""

    def both(delta: Array) -> tuple[Array, Array]:
        levels = jnp.array([[0.5], [_WIDTH], [1 - _WIDTH]], relative.dtype)
        median, low, high = density.icdf(loss.moved(delta), levels) * relative
        return (jnp.stack([median, jnp.log(high - low)], axis=1),) * 2

    return jax.jacfwd(both, has_aux=True)(jnp.zeros(loss.size, relative.dtype))[::-1]
