"""The code in a term: the columns that it reads, and what it takes from its caller."""

import ast
import builtins
import contextlib
import copy
import importlib
import keyword
import re
import types
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from formulaic import SimpleFormula
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

from ..storage import stored

# The names by which compiled code reaches its evaluator, and the names that a column hides.
CALL, OUTER = "__plqjax_call__", "__plqjax_outer__"
# NumPy and pandas turn a missing value into False in a comparison, so by default a row is dropped
# if a column that a term reads is missing. Code that calls one of these has seen to it itself.
_TESTS = {"isna", "isnull", "isnan", "isfinite", "notna", "notnull"}
_FILLS = {"fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "fmax", "fmin"}
_FILLS |= {"shift", "lag"}
_STRING_OR_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


@stateful_transform
def _bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-splines, continued past the data as R's are."""
    return basis_spline(x, *args, **{"extrapolation": "extend"} | options, _state=_state)


_PROVIDED = TRANSFORMS | {"bs": _bs}


@stored("Scope")
class Scope(NamedTuple):
    """What a formula takes from the place where it was written."""

    values: dict[str, Any]
    modules: dict[str, str]  # by their full names, since a module cannot be pickled

    @classmethod
    def of(cls, names: Collection[str], caller: Mapping[str, Any], rows: int) -> "Scope":
        """An array with a value for each row is left out: it would not follow new rows."""
        values, modules = {}, {}
        for name in (name for name in names if _lends(caller, name)):
            if isinstance(value := caller[name], types.ModuleType):
                modules[name] = value.__name__
            elif callable(value):
                values[name] = value
            elif getattr(value, "shape", ())[:1] != (rows,):
                values[name] = value
                with contextlib.suppress(TypeError, copy.Error):
                    values[name] = copy.deepcopy(value)  # the caller may go on to change it
        return cls(values, modules)

    def context(self) -> dict[str, Any]:
        modules = {name: importlib.import_module(full) for name, full in self.modules.items()}
        return _PROVIDED | modules | self.values


def _lends(caller: Mapping[str, Any], name: str) -> bool:
    """A variable that happens to be called C or scale must not hide the transform."""
    if name not in caller:
        return False
    value = caller[name]
    return name not in TRANSFORMS or callable(value) or isinstance(value, types.ModuleType)


class Lag(NamedTuple):
    of: "Expression"
    shift: types.CodeType  # gives a function of the values


class Expression(NamedTuple):
    """A factor of a formula. Each `lag` in it is cut out, and counts as one more column."""

    text: str  # as in the formula; for what a lag holds, with its number on a further line
    code: types.CodeType | None  # None for a bare column
    columns: dict[str, str]  # by their names in the code
    lags: dict[str, Lag]
    needed: frozenset[str]  # the columns and lags without which a row has no value
    names: frozenset[str]  # all that it looks up beside those
    calls_lag: bool  # a function of the caller's by that name

    @classmethod
    def of(cls, text: str, labels: Collection[str], caller: Mapping[str, Any]) -> "Expression":
        """`labels` are the table's. A column wins over a name of the caller's, unless called."""
        aliases: dict[str, str] = {}
        taken = set(re.findall(r"\w+", _STRING_OR_QUOTED.sub("", text)))
        unquoted = lambda m: m[0] if m[1] is None else f" {_alias(m[1], aliases, taken)} "
        tree = ast.parse(_STRING_OR_QUOTED.sub(unquoted, text).strip(), mode="eval").body
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise ValueError(f"In {text!r}, ^ is not a power. Write ** for that.")
        lent = {name: caller[name] for name in taken if _lends(caller, name)}
        columns = {name: name for name in taken if name in labels} | aliases
        return _Compiler(text, columns, ChainMap(lent, _PROVIDED)).compiled(tree)

    @classmethod
    def lookup(cls, label: str) -> "Expression":
        return cls(label, None, {label: label}, {}, frozenset([label]), frozenset(), False)

    def pieces(self) -> Iterator["Expression"]:
        """It, and all that is lagged in it."""
        yield self
        for lag in self.lags.values():
            yield from lag.of.pieces()

    @property
    def reads(self) -> set[str]:
        return {label for piece in self.pieces() for label in piece.columns.values()}


def expressions(
    side: SimpleFormula, labels: Collection[str], caller: Mapping[str, Any]
) -> dict[str, Expression]:
    found = {}
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found[factor.expr] = Expression.lookup(factor.expr)
        elif factor.eval_method.value == "python":
            found[factor.expr] = Expression.of(factor.expr, labels, caller)
    return found


def _alias(label: str, aliases: dict[str, str], taken: set[str]) -> str:
    """An identifier for a column. Stored models key what a transform learnt by these."""
    name = re.sub(r"^(?=\d)|\W", "_", label)
    clashes = lambda: aliases.get(name, label) != label or (name in taken and name != label)
    while keyword.iskeyword(name) or clashes():
        name += "_"
    aliases[name] = label
    return name


class _Compiler(ast.NodeTransformer):
    """Sends each call through `CALL`, and notes what the code reads."""

    def __init__(self, text: str, columns: dict[str, str], outer: Mapping[str, Any]) -> None:
        self.text, self.columns, self.outer = text, columns, outer
        self.lags: dict[str, Lag] = {}
        self.reads: list[str] = []  # each occurrence
        self.filled: set[int] = set()  # places in that list
        self.tested: set[str] = set()
        self.names: set[str] = set()
        self.nested = self.calls_lag = False

    def compiled(self, tree: ast.expr) -> Expression:
        code = _code(self.visit(tree))
        columns = {name: self.columns[name] for name in self.reads if name not in self.lags}
        needed = {name for k, name in enumerate(self.reads) if k not in self.filled} - self.tested
        found = frozenset(needed), frozenset(self.names), self.calls_lag
        return Expression(self.text, code, columns, self.lags, *found)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """A call within a loop or a function is made many times, so it has no one result."""
        before, self.nested = self.nested, self.nested or isinstance(node, _SCOPES)
        node = super().generic_visit(node)
        self.nested = before
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.columns:
            self.reads.append(node.id)
        else:
            self.names.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = self.outer.get(getattr(node.value, "id", ""))
        if isinstance(owner, types.ModuleType | type) and hasattr(owner, node.attr):
            return ast.Attribute(self._outside(node.value), node.attr, node.ctx)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        key, first = ast.unparse(node), len(self.reads)
        called = getattr(node.func, "id", None) or getattr(node.func, "attr", "")
        function = self.outer.get(called) if isinstance(node.func, ast.Name) else None
        if function is TRANSFORMS["Q"] and node.args:
            return self._quoted(node.args[0])
        if function is TRANSFORMS["lag"] and node.args and not self.nested:
            return self._lagged(node)
        if isinstance(node.func, ast.Name) and (function or hasattr(builtins, called)):
            node.func = self._outside(node.func)
        self.generic_visit(node)

        mentioned = {called, *_names_in(function)}
        self.calls_lag |= called == "lag"
        if mentioned & _TESTS:
            self.tested.update(self.reads[first:])
        if mentioned & _FILLS:
            self.filled.update(range(first, len(self.reads)))
        if not self.nested and len(self.reads) > first:
            node.func = ast.Call(ast.Name(CALL, ast.Load()), [ast.Constant(key), node.func], [])
        return node

    def _outside(self, node: Any) -> ast.expr:
        self.names.add(node.id)
        return ast.parse(f"{OUTER}({node.id!r})", mode="eval").body

    def _quoted(self, argument: ast.expr) -> ast.expr:
        self.names.update(x.id for x in ast.walk(argument) if isinstance(x, ast.Name))
        name = f"{CALL}column{len(self.columns)}"
        self.columns[name] = str(eval(_code(argument), dict(self.outer)))
        return self.visit_Name(ast.Name(name, ast.Load()))

    def _lagged(self, node: ast.Call) -> ast.expr:
        name = f"{CALL}lag{len(self.lags)}"
        inner = _Compiler(f"{self.text}\n{len(self.lags)}", self.columns, self.outer)
        lagged, node.args[0] = inner.compiled(node.args[0]), ast.Name(name, ast.Load())
        self.names.update(x.id for x in ast.walk(node) if isinstance(x, ast.Name))
        self.lags[name] = Lag(lagged, _code(ast.parse(f"lambda {name}: {ast.unparse(node)}")))
        self.reads.append(name)
        return ast.Name(name, ast.Load())


def _names_in(function: Any) -> tuple[str, ...]:
    """Those in a function of the user's own. A library looks for gaps only to refuse them."""
    code = getattr(function, "__code__", None)
    return () if code is None or "-packages" in code.co_filename else code.co_names


def _code(tree: ast.AST) -> types.CodeType:
    return compile(ast.unparse(tree), "<formula>", "eval")
