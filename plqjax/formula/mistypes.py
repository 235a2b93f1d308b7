"""Signs that a column was not read as it was meant."""

import re
import unicodedata
from typing import Any

import pandas as pd

from .kinds import TIMES

# A number as people type it: with a bound, a currency, separators of either kind, or a short unit.
_NUMERAL = re.compile(
    r"[\s<>≤≥~$€£¥(]*[-+−]?[\d.,'\s]*\d\.?([eE][-+]?\d+)?\s*(%|\)|[$€£]| \w{1,3})?\s*"
)
_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([T ].*)?")
_QUOTED = 4  # groups of levels, in one note


def hints(frame: pd.DataFrame) -> list[str]:
    """Why code that wants numbers may have failed on these columns."""
    found = ((name, _text_among_numbers(column)) for name, column in frame.items())
    return [f"Column {name!r} {what}." for name, what in found if what]


def accidental_factor(term: str, values: pd.Series) -> str | None:
    """A warning, if a term that was not declared a factor looks like numbers or dates."""
    if values.dtype != object:
        return None
    levels = values.unique()
    is_time = lambda x: isinstance(x, TIMES) or (isinstance(x, str) and _DATE.fullmatch(x))
    if all(map(is_time, levels)):
        what, remedy = f"holds dates or times, such as {levels[0]}", "as days since the first"
    elif what := _text_among_numbers(values):  # type: ignore[assignment]
        remedy = "as with pandas.to_numeric, or read_csv's na_values and decimal"
    else:
        return None
    return (
        f"{term!r} {what}, and was fitted as a factor of {len(levels)} levels. For a trend, "
        f"convert it to numbers, {remedy}. If a factor is meant, wrap it in C()."
    )


def _text_among_numbers(column: pd.Series) -> str | None:
    if column.dtype != object:
        return None
    counts = column.value_counts(sort=False)
    numeral = [bool(_NUMERAL.fullmatch(str(value))) for value in counts.index]
    if 2 * sum(numeral) <= len(counts) and 2 * counts[numeral].sum() <= counts.sum():
        return None
    if faults := [value for value in counts.index if not _is_number(value)]:
        return f"holds numbers as text, since {faults[0]!r} is not a number"
    return f"holds numbers as text, such as {counts.index[0]!r}"


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def doubtful_levels(term: str, levels: list[Any]) -> list[str]:
    """Notes on levels that are blank, or differ only in case or spacing."""
    groups: dict[str, list[str]] = {}
    for level in (str(level) for level in levels if isinstance(level, str)):
        key = "".join(unicodedata.normalize("NFKC", level).casefold().split())
        groups.setdefault(key, []).append(level)
    notes = []
    if blank := groups.pop("", None):
        notes.append(
            f"{term!r} has a blank level, {', '.join(map(repr, blank))}. If that stands for a "
            "missing value, replace it by None."
        )
    if alike := [", ".join(map(repr, group)) for group in groups.values() if len(group) > 1]:
        more = f"; and {len(alike) - _QUOTED} more groups" * (len(alike) > _QUOTED)
        notes.append(
            f"{term!r} has levels that differ only in case or spacing, and each was fitted by "
            f"itself: {'; '.join(alike[:_QUOTED])}{more}."
        )
    return notes
