"""The arguments of `regress` that have a value for each row: weights, clusters and times."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.labels import require_same_rows
from ..inference.dependence import Dependence
from .frames import Source, as_series, named_columns

_WAYS = ("clusters", "clusters too")


class PerRow(NamedTuple):
    """As they were given: values, or the names of columns."""

    weights: Any
    clusters: Any
    time: Any
    lags: Any

    def named(self, source: Source) -> set[str]:
        """The columns of the table that they take."""
        return {value for value in self._each(source).values() if isinstance(value, str)}

    def read(self, frame: pd.DataFrame, source: Source) -> pd.DataFrame:
        """Indexed from 0."""
        columns = {}
        for key, value in self._each(source).items():
            name = key.removesuffix(" too")
            if isinstance(value, str):
                if value not in frame:
                    two = ' For two ways, give a list, as in ["a", "b"].' * (key == "clusters")
                    raise ValueError(
                        f"`{name}` names the column {value!r}, which the table lacks."
                        + (source.about_index(value) or two * ("+" in value))
                    )
                columns[key] = frame[value].reset_index(drop=True)
            elif value is not None:
                require_same_rows(data=None if source.rows is None else frame, **{name: value})
                columns[key] = as_series(value, f"`{name}`")
                if len(columns[key]) != len(frame):
                    raise ValueError(
                        f"`{name}` must have one entry for each of the {len(frame)} rows, but has "
                        f"{len(columns[key])}."
                    )
        return pd.DataFrame(columns, range(len(frame)))

    def dependence(self, read: pd.DataFrame, source: Source, grouped: bool) -> Dependence | None:
        """Of the complete rows that were `read`. `grouped` ones are no single series."""
        if grouped and self.lags is not None and self.time is None:
            raise ValueError(
                "Beside absorbed or random effects, `lags` needs `time`, the period of each row. "
                "For any dependence within a unit, give the units as `clusters` instead."
            )
        if self.lags is not None or self.time is not None:
            return self._in_time(read)
        given = {key: x for key, x in self._each(source).items() if key in _WAYS and key in read}
        if not given:
            return None
        ways = {key: pd.factorize(read[key])[0] for key in given}
        keys = sorted(ways, key=lambda key: ways[key].max())
        named = all(isinstance(x, str) for x in given.values())
        names = tuple(given[key] for key in keys if named)
        return Dependence(ways[keys[0]], ways[keys[1]] if keys[1:] else None, names=names)

    def _in_time(self, read: pd.DataFrame) -> Dependence:
        if not isinstance(self.lags, numbers.Integral) or self.lags < 0:
            raise ValueError(
                f"`lags` must say over how many periods rows may be dependent, such as 4, and not "
                f"{self.lags!r}."
            )
        if self.clusters is not None:
            raise ValueError(
                "Give `clusters` or `lags`, not both. The rows of a period are a cluster."
            )
        periods = np.arange(len(read))
        if "time" in read:
            if pd.api.types.infer_dtype(read["time"]) in ("string", "mixed", "mixed-integer"):
                raise ValueError(
                    "`time` holds text, whose order is in doubt. Give numbers or dates."
                )
            periods = pd.factorize(read["time"], sort=True)[0]
        if self.lags >= periods.max():
            raise ValueError(f"`lags` is {self.lags}, too many for {periods.max() + 1} periods.")
        return Dependence(periods, lags=int(self.lags))

    def _each(self, source: Source) -> dict[str, Any]:
        ways = zip(_WAYS, self._ways(source), strict=False)
        return {"weights": self.weights, "time": self.time, **dict(ways)}

    def _ways(self, source: Source) -> list[Any]:
        """A list is the rows' own labels if it is as long as the table."""
        given, ways = self.clusters, [self.clusters]
        if isinstance(given, list | tuple):
            if 0 < len(given) < min(source.length(), 4) and all(map(_is_column, given)):
                ways = list(given)
        elif (columns := named_columns(given)) is not None:
            ways = [column for _, column in columns]
        elif np.ndim(given) == 2:
            ways = list(np.asarray(given).T)
        if len(ways) > 2:
            raise ValueError(
                f"`clusters` can be one or two ways of grouping the rows, not {len(ways)}."
            )
        return ways


def _is_column(value: Any) -> bool:
    return isinstance(value, str) or np.ndim(value) > 0
