"""What a column was in the fit, and reading new rows as that.

A container, or a trip through a file, may hand the same values over in another dtype: the levels
4, 6 and 8 of a factor as integers, a flag as text, a date as its ISO spelling.
"""

import contextlib
import datetime
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ..runtime.calls import warn
from ..storage import stored
from .frames import EXACT_IN_FLOATS, as_series, fits_floats

TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
# Text that readers of CSV files take for a missing value.
_READ_AS_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "NULL", "null")
_FLAGS = {"true": True, "false": False}


@stored("Kind")
class Kind(NamedTuple):
    """A column of the fit."""

    dtype: str  # one that `as_series` gives; or in older files, "number" or "any"
    levels: tuple[Hashable, ...] = ()  # the distinct values of categories or of objects

    @classmethod
    def of(cls, column: pd.Series) -> "Kind":
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls("category", tuple(column.cat.categories))
        if column.dtype == object:
            return cls("object", tuple(column.dropna().unique()))
        # NumPy and pandas hold integers with gaps as floats, and every container must agree.
        if column.dtype.kind in "iu" and column.hasnans and fits_floats(column):
            return cls("float64")
        return cls(str(column.dtype))

    def read(self, column: pd.Series, name: str) -> pd.Series:
        """`column`, which is indexed from 0, as this kind."""
        if self.dtype == "any":
            return column
        if self.dtype in ("category", "object"):
            return self._as_levels(column, name)
        if self.dtype.startswith(("datetime", "timedelta")):
            if column.dtype.kind != np.dtype(self.dtype).kind:
                example = pd.Series([0]).astype(self.dtype)[0]
                column = _mapped(column, lambda value: _as_time(value, example, name))
            return column.astype(self.dtype)
        if column.dtype.kind not in "iubf":
            column = as_series(_mapped(column, lambda value: _as_number(value, name)), name)
        return column if self.dtype == "number" else self._as_numbers(column)

    def _as_numbers(self, column: pd.Series) -> pd.Series:
        """A fraction stays one: the prediction at 2.5 children, or half a flag, has a meaning."""
        flags, reals = self.dtype == "boolean", column.astype(float)
        if self.dtype == "float64":
            return reals
        if column.dtype.kind in ("b" if flags else "iu"):
            return column
        known = reals.dropna()
        whole = known.isin([0, 1]) if flags else (known % 1 == 0) & (abs(known) < EXACT_IN_FLOATS)
        return reals.astype("boolean" if flags else "Int64") if whole.all() else reals

    def _as_levels(self, column: pd.Series, name: str) -> pd.Series:
        lost = [level for level in _READ_AS_MISSING if level in self.levels]
        if lost and column.hasnans and not column.isin(lost).any():
            warn(
                f"Column {name!r} has missing values, which get no prediction. If it was read from "
                f"a CSV file, they may be its level {lost[0]!r}: pass keep_default_na=False."
            )
        known, spelled = {level: level for level in self.levels}, self._by_spelling(column)
        values = _mapped(
            column, lambda x: known[x] if x in known else self._level(x, spelled, name)
        )
        if self.dtype == "object":
            return values
        others = [value for value in values.dropna().unique() if value not in known]
        return pd.Series(pd.Categorical(values, [*self.levels, *others]))

    def _by_spelling(self, column: pd.Series) -> dict[Hashable, list[Hashable]]:
        found: dict[Hashable, list[Hashable]] = {}
        if not set(column.dropna().unique()) <= set(self.levels):
            for level in self.levels:
                found.setdefault(_spelling(level), []).append(level)
        return found

    def _level(self, value: Any, spelled: dict[Hashable, list[Hashable]], name: str) -> Hashable:
        """The level that a value of another type spells. A new level is left to the terms."""
        text = all(isinstance(level, str) for level in self.levels)
        if isinstance(value, str) and text:
            return value
        alike = spelled.get(_spelling(value), [])
        if len(alike) == 1:
            return alike[0]
        if alike or (text and self.levels):
            which = f"may be any of {alike}" if alike else "is none of its values in the fit"
            raise ValueError(
                f"Column {name!r} holds {value!r}, which {which}. Read that column as text."
            )
        times = self.levels and all(isinstance(level, TIMES) for level in self.levels)
        return _as_time(value, self.levels[0], name) if times else value


def _mapped(column: pd.Series, convert: Any) -> pd.Series:
    """Objects, by one call for each distinct value. None marks those that are missing."""
    codes, distinct = pd.factorize(column)
    values = np.fromiter([*map(convert, distinct.tolist()), None], object)
    return pd.Series(values[codes], dtype=object)


def _spelling(value: Any) -> Hashable:
    """A key that is the same for a value, and for what a file of text gives back for it."""
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, numbers.Number | np.bool_):
        real = float(value)  # type: ignore[arg-type]
        return value if real.is_integer() else float(np.float32(real))  # a parser may round
    text = str(value).strip()
    for parse in (int, float, datetime.datetime.fromisoformat):
        with contextlib.suppress(ValueError):
            return _spelling(parse(text))
    return _FLAGS.get(text.lower(), text)


def _as_number(value: Any, name: str) -> Any:
    if isinstance(value, numbers.Number | np.bool_):
        return value
    if isinstance(value, str):
        for parse in (int, float, lambda text: _FLAGS[text.strip().lower()]):
            with contextlib.suppress(ValueError, KeyError):
                return parse(value)
    _refuse(name, "numbers", value)


def _as_time(value: Any, example: Any, name: str) -> Any:
    """`value` in the type of `example`. Text must be in ISO 8601: 01/02/2024 has two readings."""
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(example, datetime.timedelta) and not isinstance(value, numbers.Number):
            return pd.Timedelta(value)
        if isinstance(example, datetime.time):
            return datetime.time.fromisoformat(str(value))
        if isinstance(example, pd.Period) and str(pd.Period(value, example.freq)) == str(value):
            return pd.Period(value, example.freq)
        moment = pd.to_datetime(str(value), format="ISO8601")
        zone = getattr(example, "tzinfo", None)
        if (zone is None) == (moment.tzinfo is None) and not isinstance(value, numbers.Number):
            if isinstance(example, datetime.datetime):
                return moment if zone is None else moment.tz_convert(zone)
            if isinstance(example, datetime.date) and moment == moment.normalize():
                return moment.date()
    _refuse(name, f"times such as {example}", value)


def _refuse(name: str, held: str, value: Any) -> NoReturn:
    raise ValueError(f"Column {name!r} must hold {held}, as it did in the fit, but has {value!r}.")
