"""A model's report, as text and as HTML."""

import html
import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..inference.student import check_level, critical

_WIDTH = 88
_LEAST_P = 1e-4
# MathJax leaves elements of these classes alone, so a $ in a name starts no formula.
_PLAIN = "tex2jax_ignore mathjax_ignore"


class Report(NamedTuple):
    heading: list[str]
    tables: list[tuple[str, pd.DataFrame]]  # each with a caption, which may be empty
    facts: list[str]
    notes: tuple[str, ...]

    def text(self) -> str:
        blocks = ["\n".join(self.heading)]
        for caption, table in self.tables:
            cells = _cells(table)
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines = [
                "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
                for name, *rest in cells
            ]
            blocks.append("\n".join([caption] * bool(caption) + lines))
        blocks.append("\n".join(self.facts))
        bullet = lambda note: textwrap.fill(
            note, _WIDTH, initial_indent="- ", subsequent_indent="  "
        )
        blocks.append("\n".join(map(bullet, self.notes)))
        return "\n\n".join(filter(None, blocks))

    def html(self) -> str:
        tag = lambda name, text: f"<{name}>{html.escape(text)}</{name}>"
        lines = lambda texts: "<p>" + "<br>".join(map(html.escape, texts)) + "</p>"
        parts = [lines(self.heading)]
        for caption, table in self.tables:
            header, *rows = _cells(table)
            head = "".join(tag("th", cell) for cell in header)
            body = "".join(
                "<tr>" + tag("th", name) + "".join(tag("td", cell) for cell in rest) + "</tr>"
                for name, *rest in rows
            )
            title = tag("caption", caption) if caption else ""
            parts.append(
                f"<table>{title}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
            )
        parts += [lines(self.facts), "<ul>", *(tag("li", note) for note in self.notes), "</ul>"]
        return as_plain_html("".join(parts))


def as_plain_html(markup: str) -> str:
    return f'<div class="{_PLAIN}">{markup}</div>'


def coefficient_table(
    index: Any,
    coef: np.ndarray,
    stderr: np.ndarray,
    freedom: Any,
    level: float,
    limits: np.ndarray | None = None,
) -> pd.DataFrame:
    """Unless the `limits` are given, they are those of Student's t at that `level`."""
    if limits is None:
        check_level(level)
        limits = coef[:, None] + np.outer(stderr * critical(level, freedom), [-1, 1])
    t = coef / stderr
    columns = {"estimate": coef, "std. error": stderr, "t": t, "p": 2 * stdtr(freedom, -abs(t))}
    return pd.DataFrame(columns | {"lower": limits[:, 0], "upper": limits[:, 1]}, index)


def printable(table: pd.DataFrame) -> pd.DataFrame:
    """A table at the usual level, with its limits named."""
    return table.rename(columns={"lower": "2.5%", "upper": "97.5%"})


def row_counts(rows: int, weightless: int, aside: int, incomplete: int) -> str:
    counts = {"used": rows - aside - weightless, "of weight 0": weightless}
    counts |= {"set aside": aside, "incomplete": incomplete}
    return ", ".join(f"{k} {name}" for name, k in counts.items() if k)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [[str(name), *map(_number, table.columns, row)] for name, *row in table.itertuples()]
    return [["", *map(str, table.columns)], *rows]


def _number(column: str, value: float) -> str:
    if np.isnan(value):
        return "-"
    if column == "p":
        return f"<{_LEAST_P}" if value < _LEAST_P else f"{value:.4f}"
    return f"{value:.2f}" if column == "t" and abs(value) < 1 / _LEAST_P else f"{value:.5g}"
