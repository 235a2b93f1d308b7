"""The user's function, and the places of its parameters in one vector of coefficients."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..core.arrays import as_floating, as_numeric
from ..core.tables import is_a
from ..core.tracing import namespace
from ..problem.task import Vector
from ..storage import stored

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


@stored("Span")
@dataclasses.dataclass(frozen=True)
class Span:
    """The coefficients that make up one array among the parameters."""

    start: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def of(self, coef: Any) -> Any:
        return coef[..., self.start : self.start + self.size].reshape(coef.shape[:-1] + self.shape)


@stored("Signature")
@dataclasses.dataclass(frozen=True, eq=False)
class Signature:
    """How to call `f`."""

    f: Callable[..., Any]
    skeleton: PyTree  # p0, with a `Span` in the place of each parameter
    names: tuple[str, ...]

    def __eq__(self, other: object) -> bool:
        parts = lambda x: (x.f, x.skeleton, x.names)
        return isinstance(other, Signature) and bool(eqx.tree_equal(parts(self), parts(other)))

    def __hash__(self) -> int:
        return hash(self.names)

    def params(self, coef: Any) -> PyTree:
        """In the structure of p0. Any leading axes of `coef` are kept."""
        return _mapped(lambda x: x.of(coef)[()] if isinstance(x, Span) else x, self.skeleton)

    def __call__(self, x: PyTree, coef: Vector) -> Any:
        if isinstance(params := self.params(coef), Mapping):
            return self.f(x, **params)
        return self.f(x, *_positional(params))

    def bounds(self, bounds: Any) -> Any:
        """Each side as a scalar or a vector, if it came by name or in the structure of p0."""
        bounds = (bounds.lb, bounds.ub) if is_a(bounds, "scipy.optimize", "Bounds") else bounds
        if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            return bounds
        return self._side(bounds[0], -np.inf), self._side(bounds[1], np.inf)

    def _side(self, side: Any, far: float) -> Any:
        arguments = _arguments(self.f, self.params(np.zeros(len(self.names))))
        if isinstance(side, Mapping):
            if unknown := side.keys() - arguments.keys():
                raise ValueError(
                    f"`bounds` names {min(unknown)!r}, but the parameters are "
                    f"{', '.join(arguments)}."
                )
            side = [side.get(name) for name in arguments]
        if not (isinstance(side, tuple | list) and len(side) == len(arguments)):
            return side[0] if np.shape(side) == (1,) else side
        parts = []
        for given, argument in zip(side, arguments.values(), strict=True):
            shapes = [np.shape(x) for _, x in _estimated(argument)]
            limits = [x for _, x in _estimated(given)] or [far]
            limits = limits * len(shapes) if len(limits) == 1 else limits
            try:
                pairs = zip(limits, shapes, strict=True)
                parts += [namespace(x).broadcast_to(x, shape) for x, shape in pairs]
            except ValueError:
                raise ValueError("`bounds` must be scalars, or have the shapes of `p0`.") from None
        return _joined(parts)


def as_signature(f: Any, p0: Any) -> tuple[Signature, Vector]:
    """And p0 as a vector."""
    if not callable(f):
        raise ValueError(f"`f` must be a function such as f(x, a, b), not {type(f).__name__}.")
    if is_a(p0, "pandas", "Series"):
        p0 = p0.to_numpy()
    values: list[Any] = []

    def spanned(leaf: Any, in_module: bool = False) -> Any:
        if isinstance(leaf, eqx.Module):
            return jax.tree.map(lambda x: spanned(x, True), leaf)
        if in_module and not _is_real(leaf):
            return leaf
        value, start = as_floating(as_numeric(leaf, "`p0`")), sum(x.size for x in values)
        values.append(value)
        return Span(start, value.shape)

    skeleton = _mapped(spanned, p0, lambda x: isinstance(x, eqx.Module))
    if not sum(x.size for x in values):
        raise ValueError("`p0` has no parameters. Give a starting value for each.")
    start = _joined(values)
    arguments = _arguments(f, Signature(f, skeleton, ()).params(np.zeros(len(start))))
    names = [name for key, argument in arguments.items() for name in _names(key, argument)]
    return Signature(f, skeleton, tuple(names)), start


def _mapped(function: Callable[[Any], Any], tree: PyTree, is_leaf: Any = None) -> PyTree:
    """`jax.tree.map`, but in the order in which an outer dict was written."""
    if isinstance(tree, Mapping):
        return {key: jax.tree.map(function, x, is_leaf=is_leaf) for key, x in tree.items()}
    return jax.tree.map(function, tree, is_leaf=is_leaf)


def _positional(params: PyTree) -> list[PyTree]:
    unpacks = isinstance(params, tuple | list) or (eqx.is_array(params) and params.ndim)
    return list(params) if unpacks else [params]


def _is_real(leaf: Any) -> bool:
    """Inside an equinox module, only these are estimated."""
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float)


def _estimated(tree: PyTree, in_module: bool = False) -> Iterator[tuple[str, Any]]:
    """The leaves that are parameters, with their paths."""
    stops = lambda x: isinstance(x, eqx.Module) and not in_module
    for path, leaf in jax.tree.leaves_with_path(tree, stops):
        if stops(leaf):
            yield from ((jax.tree_util.keystr(path) + k, x) for k, x in _estimated(leaf, True))
        elif _is_real(leaf) or not in_module:
            yield jax.tree_util.keystr(path), leaf


def _names(name: str, argument: PyTree) -> Iterator[str]:
    for path, leaf in _estimated(argument):
        yield from (f"{name}{path}{list(k) or ''}" for k in np.ndindex(np.shape(leaf)))


def _arguments(f: Callable[..., Any], params: PyTree) -> dict[str, PyTree]:
    """By the names that `f` has for them."""
    by_name = dict(params) if isinstance(params, Mapping) else {}
    in_order = [] if by_name else _positional(params)
    try:
        signature = inspect.signature(f)
    except ValueError:  # it is built in
        return by_name or {f"p[{k}]": x for k, x in enumerate(in_order)}
    try:
        signature.bind(None, *in_order, **by_name)
    except TypeError as error:
        given = ", ".join(by_name) or f"{len(in_order)} starting value{'s' * (len(in_order) > 1)}"
        raise ValueError(f"`p0` has {given}, but `f` takes {signature}: {error}.") from None
    named = [p.name for p in signature.parameters.values() if p.kind in _POSITIONAL][1:]
    rest = [p.name for p in signature.parameters.values() if p.kind is p.VAR_POSITIONAL]
    named += [f"{name}[{k}]" for name in rest for k in range(len(in_order))]
    return by_name or dict(zip(named, in_order, strict=False))


def _joined(arrays: list[Any]) -> Vector:
    xp = namespace(arrays)
    return xp.concatenate([xp.ravel(x) for x in arrays])
