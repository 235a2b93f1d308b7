"""What a term learns in the fit, so that a row gets the same value whatever rows come with it."""

import contextlib
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..storage import stored
from .evaluation import EvaluationError, Evaluator, Inputs, Memory, NotLearnt, TermValues, can_widen
from .expressions import Expression
from .frames import fits_floats, numpy_backed
from .mistypes import hints

_PROBED = 200  # rows; any number above a few shows a rank or a mean
_SAME = 1e-6  # a function of the caller's may compute in float32


@stored("Recipe")
class Recipe(NamedTuple):
    memory: Memory
    widened: bool | None  # see `Evaluator`; None if it is to be found from the rows
    # If a row's value depends on the other rows: a digest of the one table that it is known for.
    only_for: str | None = None


class Environment(NamedTuple):
    """A table indexed from 0, in which terms are evaluated. `learn` fills in the recipes."""

    frame: pd.DataFrame
    context: Mapping[str, Any]
    recipes: dict[str, Recipe]

    def complete(self, expression: Expression) -> np.ndarray:
        """Whether each row has the columns that the expression cannot do without."""
        labels = {label for k, label in expression.columns.items() if k in expression.needed}
        return self.frame[list(labels)].notna().all(axis=1).to_numpy()

    def learn(self, expression: Expression, rows: pd.Index) -> TermValues:
        """The values in those of `rows` that have its inputs.

        Means, knots and the like are those of these rows. But a term that fills gaps, or reads
        other rows as a rank or a running sum does, sees the whole table.
        """
        inputs = self._inputs(expression, self.learn)
        rows = rows if expression.needed >= set(inputs) else self.frame.index
        rows = _having(expression, inputs, rows)
        with self._explained(expression):
            evaluate, values = _chosen(expression, self.context, inputs, rows)
            only_for = None
            if expression.calls_lag or not _is_by_row(evaluate, inputs, values):
                evaluate = evaluate._replace(memory={})
                values = self._as_a_whole(evaluate, inputs, rows, learning=True)
                only_for = None if expression.calls_lag else _digest(inputs)
        self.recipes[expression.text] = Recipe(evaluate.memory, evaluate.widened, only_for)
        return values

    def apply(self, expression: Expression, rows: pd.Index) -> TermValues:
        """The same for new rows, by what was learnt.

        They are probed too: a gap that the fit's table lacked may be filled from another row.
        """
        inputs = self._inputs(expression, self.apply)
        rows = _having(expression, inputs, rows)
        memory, widened, only_for = self.recipes[expression.text]
        evaluate = Evaluator(expression, self.context, memory, bool(widened))
        with self._explained(expression), contextlib.suppress(NotLearnt):
            if not len(rows):
                return TermValues(pd.Series(np.zeros(0), rows), None)
            if expression.calls_lag or (only_for is not None and only_for == _digest(inputs)):
                return self._as_a_whole(evaluate, inputs, rows, learning=False)
            if only_for is None:
                if widened is None:
                    evaluate, values = _chosen(expression, self.context, inputs, rows, memory)
                else:
                    values = evaluate(inputs, rows)
                if _is_by_row(evaluate, inputs, values):
                    return values
        raise ValueError(
            f"The term {_name(expression)!r} cannot be predicted from: its value in one row "
            "depends on the other rows. Compute it as a column of both tables, and fit again. Or "
            "use center(), scale(), poly(), bs() or lag(), or cut at fixed points."
        )

    def _inputs(self, expression: Expression, evaluate: Any) -> Inputs:
        inputs: Inputs = {name: self.frame[label] for name, label in expression.columns.items()}
        for name, (lagged, shift) in expression.lags.items():
            values = evaluate(lagged, self.frame.index)
            data = values.data.astype("category") if values.is_declared_factor else values.data
            data = data.astype(object) if data.ndim == 1 and data.dtype.kind == "b" else data
            data, move = data.reindex(self.frame.index), eval(shift, dict(self.context))
            with self._explained(expression, Exception):
                inputs[name] = move(data) if data.ndim == 1 else data.apply(move)
        return inputs

    def _as_a_whole(
        self, evaluate: Evaluator, inputs: Inputs, rows: pd.Index, learning: bool
    ) -> TermValues:
        """On every row; or, if the code cannot take gaps, on those that have its inputs."""
        every = self.frame.index
        with contextlib.suppress(EvaluationError):
            if len((values := evaluate(inputs, every, learning).at(rows)).present()):
                return values
        if learning:
            evaluate.memory.clear()
        return evaluate(inputs, _having(evaluate.expression, inputs, every), learning).at(rows)

    @contextlib.contextmanager
    def _explained(
        self, expression: Expression, kind: type[Exception] = EvaluationError
    ) -> Iterator[None]:
        try:
            yield
        except kind as error:
            likely = hints(self.frame[sorted(expression.reads)])
            message = f"The term {_name(expression)!r} cannot be evaluated. {error}"
            raise ValueError(" ".join([message.rstrip(".") + ".", *likely])) from error.__cause__


def _name(expression: Expression) -> str:
    return expression.text.partition("\n")[0]


def _having(expression: Expression, inputs: Inputs, rows: pd.Index) -> pd.Index:
    for name in expression.needed:
        gaps = inputs[name].isna().to_numpy()
        rows = rows[~gaps.reshape(len(gaps), -1).any(axis=1)[rows]]
    return rows


def _chosen(
    expression: Expression,
    context: Mapping[str, Any],
    inputs: Inputs,
    rows: pd.Index,
    memory: Memory | None = None,
) -> tuple[Evaluator, TermValues]:
    """Whether to widen the inputs, and the values. With no `memory`, one is learnt.

    Floats cannot wrap, so they are used unless only integers can serve: in an index or a bitwise
    operation, to name the levels of a factor, or as identifiers too long for floats.
    """

    def attempt(widened: bool) -> tuple[Evaluator, TermValues]:
        evaluate = Evaluator(expression, context, {} if memory is None else memory, widened)
        return evaluate, evaluate(inputs, rows, learning=memory is None)

    if expression.code is None or not any(map(can_widen, inputs.values())):
        return attempt(False)
    try:
        wide = attempt(True)
    except EvaluationError:
        return attempt(False)
    data, lossless = wide[1].data, all(fits_floats(x) for x in inputs.values() if x.ndim == 1)
    if not wide[1].is_factor and (lossless or _is_beyond_integers(data)):
        return wide
    try:
        exact = attempt(False)
    except EvaluationError:
        return wide
    groups = lambda values: pd.factorize(values)[0]
    wrapped = lossless and not np.array_equal(groups(data), groups(exact[1].data))
    return wide if wrapped else exact


def _is_beyond_integers(data: pd.Series | pd.DataFrame) -> bool:
    numeric = pd.DataFrame(data).select_dtypes("floating")
    return bool((numeric.abs() > np.iinfo("int64").max).any(axis=None))


def _is_by_row(evaluate: Evaluator, inputs: Inputs, values: TermValues) -> bool:
    """Whether some of the rows keep their values when they are taken alone, or in another order."""
    rows = values.data.index
    if evaluate.expression.code is None or len(rows) < 2:
        return True
    some = rows[np.linspace(0, len(rows) - 1, min(len(rows), _PROBED)).astype(int)]
    alone = {rows[0], rows[-1]}
    for column in (numpy_backed(x.loc[rows]) for x in inputs.values() if x.ndim == 1):
        alone.update(column.index[column.isna()][:1])
        if column.dtype.kind in "iuf" and column.notna().any():
            alone.update([column.idxmin(), column.idxmax()])
            some = column.loc[some].sort_values(kind="stable").index
    halves = some[: len(some) // 2], some[len(some) // 2 :][::-1]
    for subset in (*halves, *(pd.Index([row]) for row in sorted(alone))):
        try:
            if not _agree(evaluate(inputs, subset).data, values.data.loc[subset]):
                return False
        except EvaluationError:
            if len(subset) > 1:  # to fail on one row is to give no wrong number
                return False
    return True


def _agree(first: pd.Series | pd.DataFrame, second: pd.Series | pd.DataFrame) -> bool:
    if first.ndim != second.ndim or (first.ndim == 2 and list(first) != list(second)):
        return False
    if first.ndim == 2:
        return all(_agree(first[name], second[name]) for name in first)
    if first.dtype.kind in "iubf" and second.dtype.kind in "iubf":
        a, b = first.astype(float).to_numpy(), second.astype(float).to_numpy()
        size = np.max(abs(b), initial=0, where=np.isfinite(b))
        return np.allclose(a, b, _SAME, _SAME**2 * size, equal_nan=True)
    labels = lambda column: column.astype(object).where(column.notna(), None).tolist()
    return labels(first) == labels(second)


def _digest(inputs: Inputs) -> str:
    hashes = (pd.util.hash_pandas_object(x, index=False).to_numpy() for x in inputs.values())
    return hashlib.sha256(b"".join(x.tobytes() for x in hashes)).hexdigest()
