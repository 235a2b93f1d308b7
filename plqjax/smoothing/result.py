"""What `smooth` returns."""

import functools
import textwrap
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import is_count, require_one_of, show
from ..core.precision import cast, run_in
from ..core.status import Limit, Status
from ..core.tracing import is_eager, is_traced, namespace
from ..inference.sample import Values
from ..inference.student import check_level, critical
from ..penalties import Huber, Penalty, Quadratic, StudentT, ops
from ..problem.centring import quantiles
from ..problem.record import TIED_KAPPA, Record
from ..problem.solution import picked
from ..runtime.buckets import elementwise
from ..runtime.calls import warn
from ..runtime.stages import stage
from ..storage import stored
from . import between
from .axis import Axis
from .bands import Information, row_variances
from .choice import GAUSSIAN_NU
from .knots import Knots

_MISFIT = 2  # times the given scale: residuals this large make the bands less than half as wide
_FOR_DETAILS = "Call outside jit and vmap for an error that says which."
_SKEWED = (
    "With `tau` estimated, the curve's level is biased towards the long side of the noise, and "
    "these limits do not allow for that. For limits that hold, name a quantile: plq.Quantile(0.5)."
)
_STATUS_TEXT = {
    Status.CONVERGED: "Converged: the optimality conditions hold.",
    Status.MAX_STEPS: "Not converged: the step limit was reached. Raise `max_steps`.",
    Status.STALLED: (
        "Not converged: rounding spoils the answer, as it does if the roughness is very stiff for "
        "its order. Use float64, a lower `order`, a larger scale for it, or fewer points."
    ),
    Status.NONFINITE_INPUT: f"Not solved: `x`, `y` or `weights` is not finite. {_FOR_DETAILS}",
    Status.INVALID_INPUT: (
        f"Not solved: there are too few points, or a weight or parameter is invalid. {_FOR_DETAILS}"
    ),
}
_LIMIT_TEXT = {
    Limit.EXACT_FIT: " The curve fits most points exactly, so there is no noise to estimate.",
    Limit.BOUNDARY: (
        " A scale is as small as can be told from 0: the curve is a polynomial of a degree below "
        "its order, or passes through the points, or is as smooth as rounding allows."
    ),
}


def describe_smooth(status: int, limit: int, tied: bool) -> str:
    remarks = "".join(f" {text}" for text in Record(tied=tied).remarks())
    return _STATUS_TEXT[Status(status)] + _LIMIT_TEXT.get(Limit(limit), "") + remarks


def _for_each(method: Callable[..., Values]) -> Callable[..., Values]:
    """A method of one fit, which a batch maps over its fits."""

    @functools.wraps(method)
    def mapped(self: "Smooth", *args: Any, **options: Any) -> Values:
        if np.ndim(self.status):
            return jax.vmap(lambda one: mapped(one, *args, **options))(self)
        return method(self, *args, **options)

    return mapped


@stored("Smooth")
class Smooth(eqx.Module):
    """The result of `smooth`. It is a pytree, so vmap returns it.

    Attributes:
        fitted: the curve at each point, gaps included, in the order that they came in.
        stderr: its standard error there. It is worked out when it is read.
        edf: the effective degrees of freedom of the curve.
        penalty: the loss, with every parameter filled in.
        roughness: the prior on the differences, likewise.
        order: the order of those differences.
        set_aside: whether each point was left out as an outlier; or None if the loss was named.
        converged: whether the optimality conditions were checked and hold.
        status: why the solver stopped, as a `Status`.
        message: that in words; for a batch, an array of strings.
    """

    fitted: Values
    order: Values
    set_aside: Values | None
    status: Values
    _limit: Values
    _tied: Values
    _penalty: Penalty
    _roughness: Penalty
    # The rest are in order of x, and may be padded.
    _values: Values  # at the knots
    _y: Values
    _weights: Values
    _aside: Values | None
    _knots: Knots
    _information: Information
    _axis: Axis = eqx.field(static=True)
    _orders: tuple[int, ...] = eqx.field(static=True)  # that it might have had
    _skewed: bool = eqx.field(static=True)  # whether the loss's τ was estimated

    @property
    def penalty(self) -> Penalty:
        if self._is_one and self._tied:
            return Huber(TIED_KAPPA, scale=self._penalty.scale)
        return self._penalty

    @property
    def roughness(self) -> Penalty:
        kind = self._roughness
        gaussian = self._is_one and type(kind) is StudentT and kind.nu > GAUSSIAN_NU / 2
        return Quadratic(scale=kind.scale) if gaussian else kind

    @property
    def _is_one(self) -> bool:
        """Whether this is one concrete fit. Only then may a penalty's class depend on its data."""
        return not (is_traced(self) or np.ndim(self.status) or np.isnan(self._penalty.scale))

    @property
    def converged(self) -> Values:
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        if is_traced(self.status):
            raise ValueError("`message` is text, so read it outside jit and vmap; or use `status`.")
        codes = jax.device_get((self.status, self._limit, self._tied))
        return np.vectorize(describe_smooth, otypes=[object])(*codes)[()]

    @property
    @_for_each
    def stderr(self) -> Values:
        errors, unsort = self._at_rows()[0], self._knots.unsort
        return errors if unsort is None else namespace((errors, unsort)).asarray(errors)[unsort]

    @property
    @_for_each
    def edf(self) -> Values:
        return self._at_rows()[1]

    @_for_each
    def predict(self, x: Any, derivative: int = 0) -> Values:
        """The curve at `x`, or that `derivative` of it. For a batch, each fit's."""
        if not (derivative == 0 or is_count(derivative)):
            raise ValueError(f"`derivative` must be 0, 1, 2 or so on, not {derivative!r}.")
        return self._at(x, between.curve, self._values, int(derivative))

    @_for_each
    def interval(
        self, x: Any, level: float = 0.95, kind: Literal["confidence", "prediction"] = "confidence"
    ) -> Values:
        """Lower and upper limits at `x`, along a new last axis.

        Args:
            x: points, of the kind that was fitted.
            level: the coverage. It holds on average along the curve, and is less at a sharp peak.
            kind: "confidence" for the curve, or "prediction" for a new y.
        """
        check_level(level)
        require_one_of(kind, ("confidence", "prediction"), "`kind`")
        variance = self._at(x, between.variances, self._weights, self._information)
        fitted, (_, edf, r), weights = self.predict(x), self._at_rows(), self._weights
        xp = namespace((fitted, variance, edf, r))
        fitted, variance, edf, r, weights = map(xp.asarray, (fitted, variance, edf, r, weights))
        freedom, sides = xp.maximum(weights.sum() - edf, 1), np.array([-1, 1], np.float32)
        r = r * xp.sqrt(weights.sum() / freedom)
        self._check_scale(r, weights)
        t = critical(level, freedom)
        margin = t * xp.sqrt(variance)[..., None]
        if kind == "confidence":
            if self._skewed:
                warn(_SKEWED)
            return fitted[..., None] + margin * sides
        low, middle, high = self._noise_quantiles(t, r, weights)
        reach = xp.stack([middle - low, high - middle])
        return fitted[..., None] + middle + xp.sqrt(reach**2 + margin**2) * sides

    def plot(self, ax: Any = None) -> Any:
        """Draw the data, the curve, its 95% band and the outliers on `ax` or a new figure.

        Returns the axes.
        """
        from .picture import plot_smooth

        if np.ndim(self.status):
            raise ValueError("This is a batch. Pick one fit with smooths[i].")
        return plot_smooth(self, ax)

    def _check_scale(self, r: Values, weights: Values) -> None:
        if self._is_one and ops.is_quadratic(self._penalty):
            ratio = np.sqrt(np.average(r**2, weights=weights)) / self._penalty.scale
            if ratio > _MISFIT:
                warn(
                    f"The residuals are {ratio:.2g} times the scale of `penalty`, so these limits "
                    "are too narrow. Multiply both scales by that, which keeps the curve."
                )

    def _noise_quantiles(self, t: Values, r: Values, weights: Values) -> Values:
        """At 1/2 and at Φ(±t). They are the residuals' own, unless the loss is to be believed."""
        xp = namespace((t, r))
        if ops.is_quadratic(self._penalty):
            return xp.stack([-t, 0 * t, t]) * xp.asarray(self._penalty.scale)
        from scipy.special import ndtr

        levels = (ndtr if xp is np else jax.scipy.special.ndtr)(xp.stack([-t, 0 * t, t]))
        own = quantiles(r, weights, levels)
        if self.set_aside is None:
            return own
        fitted = run_in(self._dtype, lambda: self._penalty.icdf(levels.astype(self._dtype)))
        return xp.where(self._tied, own, fitted)

    @property
    def _dtype(self) -> np.dtype:
        dtype = self._values.dtype
        return dtype if is_eager(self) else jax.dtypes.canonicalize_dtype(dtype)

    @property
    def _sorted_knots(self) -> Knots:
        """Without the one array that is not padded, so that other lengths share the programs."""
        return self._knots._replace(unsort=None)

    def _by_order(self, compute: Callable[[int], Any]) -> Any:
        if not is_traced(self.order):
            return run_in(self._dtype, lambda: compute(int(self.order)))
        pick = lambda *xs: jnp.select([self.order == k for k in self._orders], xs)
        return jax.tree.map(pick, *map(compute, self._orders))

    def _at_rows(self) -> tuple[Values, Values, Values]:
        """The standard errors, the degrees of freedom and the residuals."""
        data = self._values, self._y, self._weights, self._information
        return self._by_order(lambda k: _at_rows(self._sorted_knots, k, *data))

    def _at(self, x: Any, function: Callable[..., Values], *args: Any) -> Values:
        """One of the functions of `between`."""
        x, compute = self._axis.positions(x), lambda k, x: function(self._sorted_knots, k, x, *args)
        if is_eager((self, x)):
            x = np.asarray(x, self._dtype)
            return self._by_order(lambda k: elementwise(lambda x: compute(k, x), x))
        x = cast(x, jax.dtypes.canonicalize_dtype(self._dtype))
        return self._by_order(lambda k: compute(k, x.ravel()).reshape(x.shape))

    def __getitem__(self, index: Any) -> "Smooth":
        """One fit of a batch; or several, for a slice or a mask."""
        return picked(self, index)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Smooth(<traced>)"
        if np.ndim(self.status):
            count = f"{np.sum(self.converged)} of {np.size(self.status)} smooths converged."
            return f"{count} Pick one with smooths[i]."
        aside = "" if self.set_aside is None else f", {np.sum(self.set_aside)} set aside"
        return "\n".join([
            f"A smooth of {len(self.fitted)} points{aside}, with {self.edf:.1f} degrees of freedom",
            f"Noise:     {self.penalty!r}",
            f"Roughness: {self.roughness!r}, on differences of order {show(self.order)}",
            textwrap.fill(self.message, 88),
        ])  # fmt: skip


@stage
def _at_rows(
    knots: Knots, order: int, values: Values, y: Values, weights: Values, known: Information
) -> tuple[Values, Values, Values]:
    # Adding the values' zeros gives a fit that was refused no errors.
    variances = row_variances(knots, order, weights, known) + 0 * values[0]
    r = jnp.where(weights > 0, y - knots.picker(y).mv(values), 0)
    return jnp.sqrt(variances), known.data * weights @ variances, r
