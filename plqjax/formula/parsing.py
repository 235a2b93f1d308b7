"""From the text of a formula to formulaic's terms, with errors in plain words."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_GROUPED = re.compile(r"\|+\s*([\w.]+)")
_OFFSET = "offset"


def two_sided(text: str, columns: list[str]) -> tuple[SimpleFormula, SimpleFormula]:
    """`columns` are what a dot stands for."""
    formula = _parsed(text, columns)
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise ValueError(
            f'`formula` must have one response and one right side, as in "y ~ x", not {text!r}.'
            + _about_bars(text)
        )
    return left, right


def without_offsets(
    side: SimpleFormula, caller: Mapping[str, Any]
) -> tuple[SimpleFormula, SimpleFormula]:
    """The other terms; and what each `offset` holds. A caller's function of that name wins."""
    kept, offsets = [], []
    for term in side:
        held = [x.expr.removeprefix(_OFFSET) for x in term.factors if _calls(x, _OFFSET, caller)]
        if held and len(term.factors) > 1:
            raise ValueError(f"An offset cannot be part of an interaction, as it is in '{term}'.")
        offsets += [Term([Factor(code, eval_method="python")]) for code in held]
        kept += [term] * (not held)
    return SimpleFormula(kept), SimpleFormula(offsets)


def _calls(factor: Factor, name: str, caller: Mapping[str, Any]) -> bool:
    is_code = factor.eval_method is Factor.EvalMethod.PYTHON
    return is_code and factor.expr.startswith(f"{name}(") and not callable(caller.get(name))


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
    with reworded(_about_bars(text)):
        return Formula.from_spec(text, context={"__formulaic_variables_available__": columns})


def _about_bars(text: str) -> str:
    if (found := _GROUPED.search(_QUOTED.sub("g", text))) is None:
        return ""
    return (
        f" There are no random or absorbed effects. Write + C({found[1]}) for a level in each "
        f'group, or pass clusters="{found[1]}" to let the rows of a group be dependent.'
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
