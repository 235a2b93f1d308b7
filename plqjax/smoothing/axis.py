"""x as numbers, whether it came as those or as dates."""

import dataclasses
import datetime
import numbers
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from ..core.arrays import as_floating, as_numeric, is_missing
from ..core.tables import is_a, read_column
from ..core.tracing import is_traced
from ..storage import stored

_DAY = np.timedelta64(1, "D")

Clock = Literal["numbers", "periods", "durations", "days", "month starts", "month ends"]


class Positions(NamedTuple):
    """Values of x that are already as `Axis.positions` gives them."""

    values: np.ndarray


@stored("Axis")
@dataclasses.dataclass(frozen=True)
class Axis:
    """Dates are counted in their median step, so that a regular series has unit spacing.

    Months differ in length, so dates that all start or all end one are counted in months.
    """

    clock: Clock = "numbers"
    origin: float = 0.0
    step: float = 1.0
    frequency: str | None = None  # of periods

    @classmethod
    def of(cls, x: Any) -> "Axis":
        if is_traced(x):
            return cls()
        axis = cls(_clock_of(x), frequency=getattr(getattr(x, "array", x), "freqstr", None))
        counts = axis.positions(x)
        known = np.sort(counts[np.isfinite(counts)], axis=None)
        steps = np.diff(known) if axis.clock != "numbers" else known[:0]
        step = np.median(steps[steps > 0]) if steps.any() else 1.0
        return dataclasses.replace(
            axis, origin=float(known[0]) if len(known) else 0.0, step=float(step)
        )

    def positions(self, x: Any) -> Any:
        """In float64 on the host, if `x` is concrete."""
        if isinstance(x, Positions):
            return x.values
        if self.clock == "numbers":
            x = as_floating(as_numeric(x, "`x`"))
            return (x if is_traced(x) else np.asarray(x, float)) - self.origin
        return (self._counted(x) - self.origin) / self.step

    def _counted(self, x: Any) -> np.ndarray:
        monthly = self.clock in ("month starts", "month ends")
        found = self._periods(x) if self.clock == "periods" else _as_times(x, local=monthly)
        if found is None or (found.dtype.kind == "m") != (self.clock == "durations"):
            kind = self.clock if self.clock in ("durations", "periods") else "dates"
            raise ValueError(f"This series was fitted to {kind}, so `x` must hold {kind} too.")
        if self.clock == "periods":
            return found
        if not monthly:
            return (found if self.clock == "durations" else found - np.datetime64(0, "D")) / _DAY
        times = found + _DAY * (self.clock == "month ends")
        month = times.astype("datetime64[M]")
        start, end = month.astype(times.dtype), (month + np.timedelta64(1, "M")).astype(times.dtype)
        return month.astype(float) + (times - start) / (end - start)

    def _periods(self, x: Any) -> np.ndarray | None:
        import pandas as pd

        if any(isinstance(item, numbers.Number) for item in np.ravel(np.asarray(x, object))[:1]):
            return None
        periods = pd.PeriodIndex(np.ravel(np.asarray(x, object)), freq=self.frequency)
        return np.where(periods.isna(), np.nan, periods.asi8).reshape(np.shape(x))

    def labels(self, positions: np.ndarray) -> np.ndarray:
        """For a plot's axis."""
        counts = positions * self.step + self.origin
        if self.clock == "periods":
            import pandas as pd

            whole = np.round(counts).astype("int64")
            return (
                pd.PeriodIndex.from_ordinals(whole, freq=self.frequency).to_timestamp().to_numpy()
            )
        if self.clock in ("numbers", "durations"):
            return counts
        days = counts if self.clock == "days" else counts * 365.2425 / 12
        return np.datetime64(0, "D") + (days * 86_400e6).astype("timedelta64[us]")


def _as_times(x: Any, local: bool = False) -> np.ndarray | None:
    """NumPy's dates, in UTC unless `local`; or its durations; or None if `x` holds neither."""
    if isinstance(x, jax.Array):
        return None
    values = np.asarray(read_column(x).values)
    if values.dtype.kind in "OU" and values.size:
        if isinstance(first := values.flat[0], datetime.timedelta):
            return values.astype("timedelta64[us]")
        if not isinstance(first, str | datetime.date):
            return None
        try:
            values = np.vectorize(_as_time, ["datetime64[us]"])(values, local)
        except ValueError:
            return None
    if values.dtype.kind not in "mM":
        return None
    coarse = np.datetime_data(values.dtype)[0] in ("Y", "M", "W", "D")
    return values.astype(f"{values.dtype.kind}8[s]") if coarse else values


def _as_time(value: Any, local: bool) -> np.datetime64:
    if is_missing(value):
        return np.datetime64("NaT")
    if getattr(value, "tzinfo", None) is not None:
        value = (value if local else value.astimezone(datetime.UTC)).replace(tzinfo=None)
    return np.datetime64(value, "us")


def _clock_of(x: Any) -> Clock:
    if is_a(getattr(x, "dtype", None), "pandas", "PeriodDtype"):
        return "periods"
    if (times := _as_times(x, local=True)) is None:
        return "numbers"
    if times.dtype.kind == "m":
        return "durations"
    starts = lambda times: np.all(times == times.astype("datetime64[M]"), where=~np.isnat(times))
    return "month starts" if starts(times) else "month ends" if starts(times + _DAY) else "days"
