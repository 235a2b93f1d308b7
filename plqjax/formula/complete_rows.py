"""The values of a model's formulas, in the rows that have them all."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from jaxtyping import Bool, Float

from ..linalg.aliasing import independent_columns
from .evaluation import TermValues
from .expressions import Expression, Scope, expressions
from .frames import Source
from .kinds import Kind
from .mistypes import accidental_factor, doubtful_levels, hints
from .parsing import reworded
from .per_row import PerRow
from .recipes import Environment
from .terms import Terms, encoded, evaluated, require_small_design


def read_by(factors: Mapping[str, Expression]) -> set[str]:
    return {label for expression in factors.values() for label in expression.reads}


class CompleteRows(NamedTuple):
    factors: dict[str, Expression]
    values: dict[str, TermValues]
    rows: pd.Index  # their positions
    index: pd.Index  # their labels
    extras: pd.DataFrame  # what `PerRow` read
    environment: Environment
    scope: Scope
    kinds: dict[str, Kind]

    @classmethod
    def of(
        cls, sides: list[SimpleFormula], source: Source, per_row: PerRow, caller: Mapping[str, Any]
    ) -> "CompleteRows":
        with reworded():
            each = [expressions(side, source.labels, caller) for side in sides]
        factors = {text: expression for found in each for text, expression in found.items()}
        if absent := sorted(read_by(factors).difference(source.labels)):
            advice = source.about_index(absent[0]) or f" It has {source.labels}."
            raise ValueError(f"`data` has no column {absent[0]!r}.{advice}")
        given = source.read(read_by(factors) | per_row.named(source))
        extras, frame = per_row.read(given, source), given.reset_index(drop=True)
        kinds = {name: Kind.of(column) for name, column in frame.items()}
        frame = frame.astype({k: float for k, kind in kinds.items() if kind.dtype == "float64"})

        names = {name for x in factors.values() for piece in x.pieces() for name in piece.names}
        scope = Scope.of(names, caller, len(frame))
        environment = Environment(frame, scope.context(), {})
        usable = extras.notna().all(axis=1).to_numpy()
        values, rows = evaluated(factors, environment, environment.learn, usable)
        return cls(
            factors, values, rows, given.index[rows], extras.loc[rows], environment, scope, kinds
        )

    @property
    def incomplete(self) -> int:
        return len(self.environment.frame) - len(self.rows)

    def of_side(self, side: SimpleFormula) -> dict[str, TermValues]:
        texts = (factor.expr for term in side for factor in term.factors)
        return {text: self.values[text] for text in texts if text in self.values}

    def require_usable(self, labels: Collection[str]) -> None:
        """Values that serve only as `labels` may be of any kind."""
        for text, found in self.values.items():
            if text == "Intercept":
                raise ValueError("A column is named 'Intercept'. Drop it: regress adds its own.")
            is_time = found.data.ndim == 1 and found.data.dtype.kind in "mM"
            if is_time and not (found.is_factor or text in labels):
                raise ValueError(
                    f"{text!r} holds dates or durations. Convert it to numbers, or wrap it in C()."
                )
            if not len(found.present()):
                raise ValueError(
                    f"{text!r} gives a missing value in every row. Inside a transform such as "
                    "scale() or bs(), one missing value does that: drop its row first."
                )
        if not len(self.rows):
            raise ValueError("No row is complete: each lacks a value that the model needs.")

    def doubts(self, labels: Collection[str]) -> tuple[list[str], list[str]]:
        """Warnings on columns that may have been misread, and notes on their levels."""
        warnings, notes = [], []
        for text, found in self.values.items():
            if found.is_factor and text not in labels and found.data.ndim == 1:
                data = found.data.loc[self.rows]
                if not found.is_declared_factor and (warning := accidental_factor(text, data)):
                    warnings.append(warning)
                notes += doubtful_levels(text, data.unique().tolist())
        return warnings, notes

    def response(self, side: SimpleFormula) -> pd.Series:
        values, frame = self.of_side(side), self.environment.frame
        if not any(found.is_factor for found in values.values()):
            matrix = encoded(ModelSpec(side), values, self.rows)[0]
            if matrix.shape[1] == 1:
                return pd.Series(self._finite(matrix)[:, 0], self.index, name=str(side))
        likely = hints(frame[[text for text in values if text in frame]])
        message = f"The response must be one numeric column, and {str(side)!r} is not."
        raise ValueError(" ".join([message, *likely]))

    def terms(self, side: SimpleFormula) -> Terms:
        """They can give the values of new rows, but no columns yet."""
        own = {text: self.factors[text] for text in self.of_side(side)}
        kinds = {label: kind for label, kind in self.kinds.items() if label in read_by(own)}
        pieces = (x.text for expression in own.values() for x in expression.pieces())
        recipes = {text: self.environment.recipes[text] for text in pieces}
        return Terms(
            ModelSpec(side), self.scope, kinds, recipes, np.zeros(0, bool), np.zeros((0, 0))
        )

    def design(
        self, side: SimpleFormula, live: Bool[np.ndarray, " m"] | None
    ) -> tuple[Terms, Float[np.ndarray, "m n"]]:
        """Without the columns that are aliased in the `live` rows, if those are given."""
        require_small_design(side, values := self.of_side(side), self.rows)
        matrix, spec = encoded(ModelSpec(side), values, self.rows)
        columns = self._finite(matrix)
        kept, aliasing = np.full(columns.shape[1], True), np.zeros((columns.shape[1], 0))
        if live is not None:
            kept, aliasing = independent_columns(columns if live.all() else columns[live])
        return self.terms(side)._replace(spec=spec, kept=kept, aliasing=aliasing), columns[:, kept]

    def _finite(self, matrix: pd.DataFrame) -> Float[np.ndarray, "m n"]:
        array = matrix.to_numpy(float)
        if not np.isfinite(array).all():
            row, column = np.argwhere(~np.isfinite(array))[0]
            raise ValueError(
                f"{matrix.columns[column]!r} is {array[row, column]} in row "
                f"{self.index.tolist()[row]!r}. Drop that row, or change the term."
            )
        return array
