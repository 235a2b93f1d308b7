"""Several models side by side, as a paper sets them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..penalties import ops
from ..problem.solution import as_posed
from ..storage import stored
from .display import as_plain_html
from .effects import FittedEffects
from .model import Model
from .quantile_model import QuantileModel

_DIGITS = 3  # of a standard error. Its estimate has as many decimals
_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)
_MARKDOWN = str.maketrans({char: f"\\{char}" for char in "|<$"})


@stored("Comparison")
class Comparison(pd.DataFrame):
    """A frame of text, which stays text in LaTeX, Markdown and a notebook."""

    @property
    def _constructor(self) -> type["Comparison"]:
        return Comparison

    def to_latex(self, *args: Any, escape: bool = True, **options: Any) -> str | None:
        frame = self._translated(_LATEX if escape else {})
        aligned = {"column_format": "l" * frame.index.nlevels + "r" * frame.shape[1]}
        return frame.to_latex(*args, escape=False, **aligned | options)

    def to_markdown(self, *args: Any, **options: Any) -> str | None:
        frame = self._translated(_MARKDOWN)
        return frame.to_markdown(*args, **{"disable_numparse": True} | options)

    def _repr_html_(self) -> str:
        return as_plain_html(self.to_html())

    def _translated(self, table: Mapping[int, str]) -> pd.DataFrame:
        text = lambda value: str(value).translate(table)
        return pd.DataFrame(self).map(text).rename(index=text, columns=text)


class _Column(NamedTuple):
    title: str
    coef: pd.Series
    stderr: pd.Series
    effects: dict[str, str]  # a word on each term that has no coefficient
    facts: dict[str, str]


def compared(models: Any) -> Comparison:
    if isinstance(models, list | tuple):
        models = {f"({k})": model for k, model in enumerate(models, 1)}
    if not (isinstance(models, Mapping) and models):
        raise ValueError("`models` must be a list of the results of regress, or a dict of them.")
    columns = [x for title, model in models.items() for x in _columns(str(title), model)]
    labels: list[str] = []
    rows: list[tuple[str, ...]] = []
    for term in dict.fromkeys(term for column in columns for term in column.coef.index):
        cells = [
            _cells(x.coef[term], x.stderr[term]) if term in x.coef else ("", "") for x in columns
        ]
        labels += [term, ""]
        rows += zip(*cells, strict=True)
    for term in dict.fromkeys(term for column in columns for term in column.effects):
        labels.append(term)
        rows.append(tuple(column.effects.get(term, "") for column in columns))
    for fact in columns[0].facts:
        labels.append(fact)
        rows.append(tuple(column.facts[fact] for column in columns))
    return Comparison(rows, labels, [column.title for column in columns])


def _columns(title: str, model: Any) -> Iterator[_Column]:
    if not isinstance(model, Model | QuantileModel):
        raise ValueError(f"Model {title} is a {type(model).__name__}, and not a result of regress.")

    def facts(loss: str) -> dict[str, str]:
        rows, errors = str(len(model.residuals)), model._errors or model._summary._written().method
        return {"Response": model._response, "Loss": loss, "Rows": rows, "Errors": errors}

    if isinstance(model, Model):
        posed = as_posed(model._fitted)
        given = [p.value for p in ops.parameters(posed) if p.name != "scale" and p.shape == ()]
        loss = " ".join([type(posed).__name__, *(f"{x:g}" for x in given if x is not None)])
        yield _Column(title, model.coef, model.stderr, _words(model._effects), facts(loss))
        return
    for k, (tau, coef) in enumerate(model.coef.items()):
        own = _words(model._effects[k] if model._effects else None), facts(f"Quantile {tau:g}")
        yield _Column(f"{title} {tau:g}", coef, model.stderr[tau], *own)


def _words(effects: FittedEffects | None) -> dict[str, str]:
    if effects is None:
        return {}
    edf, layout = effects.edf(), effects.layout
    found = {x.label: f"{edf[x.label]:.1f} df" for x in layout.smooths}
    kind = lambda grouping: "random" if grouping.random else "fixed"
    return found | {f"{':'.join(x.texts)} effects": kind(x) for x in layout.groupings}


def _cells(estimate: float, stderr: float) -> tuple[str, str]:
    if not 0 < stderr < np.inf:
        return f"{estimate:.{_DIGITS + 1}g}", "(-)"
    decimals = max(_DIGITS - 1 - math.floor(math.log10(stderr)), 0)
    return f"{estimate:.{decimals}f}", f"({stderr:.{decimals}f})"
