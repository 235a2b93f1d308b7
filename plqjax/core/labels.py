"""Checking that labelled arguments agree.

Arguments are paired by position. Labels are never used to reorder them, but labels that differ
show that the positions do not mean the same, so they are an error.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from .tables import column_labels, row_labels

Labels = Sequence[Any] | None


def column_names(value: Any) -> list[str] | None:
    labels = column_labels(value)
    return None if labels is None else [str(label) for label in labels]


def last_labels(value: Any) -> Labels:
    """The labels along the last axis: a series' index, or a table's columns."""
    return row_labels(value) if getattr(value, "ndim", 2) == 1 else column_labels(value)


def require_same_rows(**arguments: Any) -> None:
    """Raise if two of the arguments have an index, of one length, and the two differ."""
    indexes = {name: row_labels(value) for name, value in arguments.items()}
    labelled = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in labelled[1:]:
        first, reference = labelled[0]
        if len(index) != len(reference) or index.equals(reference):
            continue
        if (row := _first_difference(reference, index)) is not None:
            raise ValueError(
                f"The indexes of `{first}` and `{name}` differ: row {row} is labelled "
                f"{list(reference)[row]!r} in one and {list(index)[row]!r} in the other. Align "
                f"them, as with {name}.reindex({first}.index), or pass {name}.to_numpy() to pair "
                "the rows by position."
            )


def require_same_columns(labels: Mapping[str, Labels]) -> None:
    """Raise if two arguments label the coefficients differently.

    The 0, 1, 2, ... that pandas gives an unlabelled Series clash only with the same numbers in
    another order.
    """
    labelled = [(name, given) for name, given in labels.items() if given is not None]
    for k, (name, these) in enumerate(labelled):
        for other, those in labelled[:k]:
            numbered = list(range(len(these))) in (list(these), list(those))
            if len(these) != len(those) or (numbered and set(these) != set(those)):
                continue
            if (j := _first_difference(list(map(str, those)), list(map(str, these)))) is not None:
                raise ValueError(
                    f"The labels of {other} and {name} differ: entry {j} is {those[j]!r} in one "
                    f"and {these[j]!r} in the other. Put them in one order, or pass a NumPy array "
                    "to pair them by position."
                )


def _first_difference(first: Sequence[Any], second: Sequence[Any]) -> int | None:
    for position, (a, b) in enumerate(zip(first, second, strict=True)):
        # Missing labels equal nothing, not even themselves, but they print alike.
        if repr(a) != repr(b) and (a == b) is not True:
            return position
    return None
