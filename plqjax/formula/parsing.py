"""From the text of a formula to formulaic's terms, with errors in plain words."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_GROUPED = re.compile(r"\(([^()|]*)\|+\s*([\w.]+)")
_NESTED = re.compile(r"\bre\([^()]*:")


def two_sided(
    text: str, columns: list[str]
) -> tuple[SimpleFormula, SimpleFormula, SimpleFormula | None]:
    """The response, the right side, and what follows any bar. A dot stands for `columns`."""
    formula = _parsed(text, columns)
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    right, after, *more = right if isinstance(right, tuple) else (right, None)
    if more or not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise ValueError(
            f'`formula` must have one response and one right side, as in "y ~ x", not {text!r}.'
            + _advice(text)
        )
    return left, right, after


def one_sided(varying: Any, columns: list[str]) -> dict[str, SimpleFormula]:
    example = 'as in {"scale": "~ x"}'
    if not isinstance(varying, Mapping | None):
        raise ValueError(f"`varying` must map parameters to formulas, {example}.")
    formulas = {}
    for name, text in (varying or {}).items():
        formulas[name] = _parsed(text, columns) if isinstance(text, str) else None
        if not isinstance(formulas[name], SimpleFormula):
            raise ValueError(
                f"`varying[{name!r}]` must be a formula with no response, {example}. For a design "
                "that is an array, use plq.fit_robust or plq.fit."
            )
    return formulas


def _parsed(text: str, columns: list[str]) -> Any:
    with reworded(_advice(text)):
        return Formula.from_spec(text, context={"__formulaic_variables_available__": columns})


def _advice(text: str) -> str:
    """On the syntax of other packages."""
    text = _QUOTED.sub("g", text)
    if text.count("~") > 1 or text.count("|") > 1 and "(" not in text:
        return " There are no instruments. After one bar come the absorbed factors: y ~ x | a + b."
    if found := _GROUPED.search(text):
        slopes = " There are no random slopes." * (found[1].strip() != "1")
        return f"{slopes} For a random intercept in each group, write re({found[2]})."
    if "|" in text and "^" in text.partition("|")[2]:
        return " To absorb each combination of two factors, write a:b."
    return " For re() of two factors' combinations, make those a column." * bool(
        _NESTED.search(text)
    )


@contextlib.contextmanager
def reworded(advice: str = "") -> Iterator[None]:
    """formulaic's errors as `ValueError`s, without the codes that colour a terminal."""
    try:
        yield
    except (FormulaicError, SyntaxError, TypeError) as error:
        cause = _COLOUR.sub("", str(error))
        end = f"\n{advice.strip()}" if advice else ""
        raise ValueError(f"The formula cannot be evaluated. {cause}{end}") from None
