"""What flax must be told of a trainable equinox module. flax itself is never imported here."""

import dataclasses
import functools
import sys
import warnings
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax


@dataclasses.dataclass(frozen=True)
class _Shared:
    """A tree structure holds objects of equinox's that do not survive a copy."""

    structure: Any

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def introduce(kind: type[eqx.Module]) -> None:
    """Register `kind`, whose one leaf is `raw`, with the parts of flax that are in use."""
    for name, register in [("flax.serialization", _serialise), ("flax.nnx", _watch)]:
        if (module := sys.modules.get(name)) is not None:
            register(module, kind)


@functools.cache
def _serialise(serialization: ModuleType, kind: type[eqx.Module]) -> None:
    def restore(like: Any, state: dict[str, Any]) -> Any:
        return jax.tree.map(lambda _: state["raw"], like)

    if not serialization.is_serializable(kind):
        serialization.register_serialization_state(kind, lambda x: {"raw": x.raw}, restore)


@functools.cache
def _watch(nnx: ModuleType, kind: type[eqx.Module]) -> None:
    """nnx trains no bare array, and says nothing of one that it finds inside a module."""

    def flatten(value: Any) -> tuple[list[tuple[str, Any]], Any]:
        if not isinstance(value.raw, nnx.Variable):
            warnings.warn(
                f"nnx will not train this {kind.__name__}, since its `raw` is not a parameter. "
                "Assign nnx.data(jax.tree.map(nnx.Param, loss)), or the same with nnx.Variable to "
                "hold it fixed.",
                stacklevel=1,
            )
        return [("raw", value.raw)], _Shared(jax.tree.structure(value, lambda x: x is not value))

    # This registry is not among the names that flax promises.
    graphs = sys.modules[nnx.split.__module__]
    if register := getattr(graphs, "register_pytree_node_type", None):
        register(kind, flatten, lambda nodes, kept: kept.structure.unflatten(x for _, x in nodes))
