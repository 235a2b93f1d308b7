"""The columns of a design, from the values of a formula's factors."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from jaxtyping import Bool, Float

from ..linalg.aliasing import is_estimable
from ..runtime.calls import warn
from ..runtime.devices import host_bytes
from ..storage import stored
from .evaluation import TermValues
from .expressions import Expression, Scope, expressions
from .frames import Source
from .kinds import Kind
from .parsing import reworded
from .recipes import Environment, Recipe

# The peak memory of a fit, in designs and in square matrices: measured at 50 000 rows.
_DESIGN_COPIES, _SQUARE_COPIES = 10, 8
_LEVELS_LISTED = 20


@stored("Terms")
class Terms(NamedTuple):
    """How to make the columns of a design."""

    spec: ModelSpec
    scope: Scope
    kinds: dict[str, Kind]  # of the table's columns that it reads
    recipes: dict[str, Recipe]
    kept: Bool[np.ndarray, " columns"]  # those of `spec` that are not aliased
    aliasing: Float[np.ndarray, "kept aliased"]  # the others, as combinations of those
    offsets: "Terms | None" = None  # whose columns have the coefficient 1

    @property
    def names(self) -> list[str]:
        return [name for name, kept in zip(self.spec.column_names, self.kept, strict=True) if kept]

    @property
    def aliased(self) -> list[str]:
        """With any factor that has only one level, and so no column."""
        empty = [str(term) for term, columns in self.spec.term_indices.items() if not columns]
        return [name for name in self.spec.column_names if name not in self.names] + empty

    @property
    def factors(self) -> tuple[int, ...]:
        """For each column: the number of its term if that has only factors, and otherwise 0."""
        numbers, declared = np.zeros(len(self.kept), int), self.spec.encoder_state
        is_factor = lambda x: declared.get(x.expr, [None])[0] is Factor.Kind.CATEGORICAL
        for term, columns in self.spec.term_indices.items():
            if all(map(is_factor, term.factors)) and np.sum(self.kept[columns]) > 1:
                numbers[columns] = numbers.max() + 1
        return tuple(numbers[self.kept].tolist())

    def values(self, source: Source) -> tuple[dict[str, TermValues], pd.Index, pd.Index]:
        """Those of each factor for new rows; the rows that have them all; and every row's label."""
        if absent := [name for name in self.kinds if name not in source.labels]:
            raise ValueError(f"`data` lacks the column {absent[0]!r}, which the model needs.")
        given = source.read(self.kinds)
        frame = given.reset_index(drop=True)
        for name, kind in self.kinds.items():
            frame[name] = kind.read(frame[name], name)
        environment = Environment(frame, self.scope.context(), self.recipes)
        factors = expressions(self.spec.formula, self.kinds, environment.context)
        return *evaluated(factors, environment, environment.apply), given.index

    def design(self, source: Source) -> pd.DataFrame:
        """The columns for new rows, with NaN in those that have a missing value."""
        values, rows, labels = self.values(source)
        A = np.full((len(labels), len(self.names)), np.nan)
        if len(rows) and self.names:
            columns = encoded(self.spec, values, rows)[0].to_numpy(float)
            A[rows] = columns[:, self.kept]
            if unknown := np.sum(~is_estimable(columns, self.kept, self.aliasing)):
                warn(
                    f"The fit does not determine the prediction for {unknown} of these rows: in "
                    f"them, {', '.join(self.aliased)} no longer follows from the other terms. It "
                    "is ignored."
                )
        return pd.DataFrame(A, labels, copy=False)

    def offset(self, source: Source, rows: int) -> Float[np.ndarray, " rows"]:
        """What the offsets add to the prediction of each of those new `rows`."""
        columns = np.zeros((1, 0)) if self.offsets is None else self.offsets.design(source)
        return np.broadcast_to(np.asarray(columns).sum(axis=1), rows)

    @property
    def columns(self) -> dict[str, list[int]]:
        """The places of each term's columns, among those that are kept."""
        places = np.cumsum(self.kept) - 1
        each = self.spec.term_indices.items()
        return {str(term): [places[j] for j in own if self.kept[j]] for term, own in each}

    def keeping(self, still: Bool[np.ndarray, " kept"]) -> "Terms":
        """Without columns that other effects determine. New rows are not checked against those."""
        kept, relations = self.kept.copy(), np.full((still.sum(), len(self.kept)), np.nan)
        kept[kept] = still
        lost = self.aliasing[~still].any(axis=0)
        relations[:, ~self.kept] = np.where(lost, np.nan, self.aliasing[still])
        return self._replace(kept=kept, aliasing=relations[:, ~kept])

    def with_levels_of(self, other: "Terms") -> "Terms":
        """Commit ec6e2d4 stored a factor's levels only with the first formula that had it."""
        ours = {factor.expr for term in self.spec.formula for factor in term.factors}
        shared = {k: state for k, state in other.spec.encoder_state.items() if k in ours}
        spec = self.spec.update(encoder_state=self.spec.encoder_state | shared)
        kinds = {k: other.kinds.get(k, x) if x.dtype == "any" else x for k, x in self.kinds.items()}
        return self._replace(spec=spec, kinds=kinds)

    @staticmethod
    def _upgraded(fields: dict[str, Any]) -> dict[str, Any]:
        """Commit ec6e2d4 recorded only which columns were numbers, and the transforms' state."""
        if "kinds" not in fields:
            spec, variables = fields["spec"], fields.pop("variables")
            numeric = fields.pop("numeric")
            levels = {factor.expr: x.levels for factor, x in spec.factor_contrasts.items()}
            seen = lambda name: tuple(levels.get(name, levels.get(f"C({name})", ())))
            kind = lambda name: Kind("object", seen(name)) if seen(name) else Kind("any")
            factors = expressions(spec.formula, variables, fields["scope"].context()).values()
            recipe = Recipe(spec.transform_state, None)
            fields["kinds"] = {x: Kind("number") if x in numeric else kind(x) for x in variables}
            fields["recipes"] = {piece.text: recipe for x in factors for piece in x.pieces()}
        return fields


def evaluated(
    factors: Mapping[str, Expression], environment: Environment, evaluate: Any, usable: Any = True
) -> tuple[dict[str, TermValues], pd.Index]:
    """Each factor's values, and the rows in which all have one. Only `usable` rows are tried."""
    complete = np.full(len(environment.frame), True) & usable
    for expression in factors.values():
        complete &= environment.complete(expression)
    rows = environment.frame.index[complete]
    if not len(rows):
        return {}, rows
    values = {text: evaluate(expression, rows) for text, expression in factors.items()}
    for found in values.values():
        rows = rows.intersection(found.present())
    return values, rows


def encoded(
    spec: ModelSpec, values: Mapping[str, TermValues], rows: pd.Index
) -> tuple[pd.DataFrame, ModelSpec]:
    """The model matrix of those rows, and `spec` with its levels. `spec` itself is not changed."""
    looked_up = lambda x: Factor(x.expr, eval_method="lookup") if x.expr in values else x
    formula = SimpleFormula([Term(map(looked_up, term.factors)) for term in spec.formula])
    used = {factor.expr for term in formula for factor in term.factors} & set(values)
    found = {text: _as_recorded(spec, text, values[text].at(rows)) for text in used}
    context = {text: x.for_formulaic() for text, x in found.items()}
    private = dataclasses.replace(
        spec, formula=formula, encoder_state=copy.deepcopy(spec.encoder_state), transform_state={}
    )
    with reworded(), warnings.catch_warnings(action="ignore"):
        matrix = PandasMaterializer(pd.DataFrame(index=range(len(rows))), context).get_model_matrix(
            private
        )
    for text in used - set(spec.encoder_state):  # C(g, levels=...) may have left some out
        _as_recorded(matrix.model_spec, text, found[text])
    return pd.DataFrame(matrix), matrix.model_spec.update(formula=spec.formula)


def _as_recorded(spec: ModelSpec, text: str, values: TermValues) -> TermValues:
    """A factor in the levels of `spec`. formulaic would take any other value for the first."""
    kind, state = spec.encoder_state.get(text, (None, {}))
    if kind is Factor.Kind.NUMERICAL and values.is_factor:
        raise ValueError(f"{text!r} must give numbers, as it did in the fit.")
    if "categories" not in state:
        return values
    levels, (codes, distinct) = state["categories"], pd.factorize(values.data)
    place = {level: k for k, level in enumerate(levels)}
    if unseen := [value for value in distinct.tolist() if value not in place]:
        raise unseen_level(text, unseen[0], levels)
    codes = np.array([place[value] for value in distinct.tolist()])[codes]
    data = pd.Series(pd.Categorical.from_codes(codes, levels), values.data.index)
    return values._replace(data=data)


def unseen_level(text: str, level: Any, levels: Sequence) -> ValueError:
    shown = pd.Index(levels[:_LEVELS_LISTED]).tolist()
    return ValueError(
        f"{text!r} has the level {level!r}, which is not among the model's: "
        f"{shown}{' and more' * (len(levels) > len(shown))}."
    )


def require_small_design(
    side: SimpleFormula, values: Mapping[str, TermValues], rows: pd.Index
) -> None:
    """Refuse a design that cannot be fitted in memory, before any of it is made."""

    def width(found: TermValues) -> int:
        data = found.data.loc[rows]
        return data.shape[1] if data.ndim == 2 else data.nunique() if found.is_factor else 1

    widths = {text: width(found) for text, found in values.items()}
    columns = {str(term): math.prod(widths.get(x.expr, 1) for x in term.factors) for term in side}
    require_room_for_columns(columns, len(rows))


def require_room_for_columns(columns: Mapping[str, int], rows: int) -> None:
    """For terms that make so many dense columns."""
    n = sum(columns.values())
    needed = 8 * n * (_DESIGN_COPIES * rows + _SQUARE_COPIES * n)
    if needed > host_bytes():
        widest = max(columns, key=columns.__getitem__)
        raise ValueError(
            f"The term {widest!r} makes {columns[widest]} columns, and a fit to {rows} rows "
            f"would need about {needed / 2**30:.0f} GiB of memory, where there are "
            f"{host_bytes() / 2**30:.0f}. If it is a number that was read as text, convert it. "
            "Otherwise merge its rare levels; or absorb it, as in y ~ x | g, which makes no "
            "columns for the largest factor; or pass a sparse design to plq.fit."
        )
