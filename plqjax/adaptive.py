"""A self-tuning loss for models that are trained by gradient descent."""

import dataclasses
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .arrays import as_operand, fresh
from .devices import on_any_mesh
from .penalties import Penalty, QuantileHuber, density
from .penalties.base import as_penalty
from .penalties.domains import Polyhedron
from .penalties.shape import Coordinates, Shape
from .precision import cast, edge, epsilon, is_traced

_DEFAULT_PENALTY = QuantileHuber()


class AdaptiveLoss(eqx.Module):
    """The mean negative log-likelihood of residuals, with a shape to train beside a model.

    Args:
        penalty: the family. The parameters that it leaves out are trained.
        channels: if given, each of this many entries along the last axis has a shape of its own.
        init: a complete penalty of the family to start from. By default the scale starts at 1.

    The one array leaf, `raw`, may take any real values: all of them map into the family's domain.
    Given parameters are not leaves, so no optimiser can move them, not even by weight decay.
    """

    raw: Float[Array, "*channels p"]
    _structure: Any = eqx.field(static=True)
    _given: tuple[tuple[tuple[int, ...], tuple[float, ...]], ...] = eqx.field(static=True)

    def __init__(
        self,
        penalty: Penalty = _DEFAULT_PENALTY,
        *,
        channels: int | None = None,
        init: Penalty | None = None,
    ) -> None:
        penalty = as_penalty(penalty, "penalty")
        _check(penalty, channels, init)
        self._structure, self._given = _frozen(penalty)
        dtype = jax.dtypes.canonicalize_dtype(float)
        with jax.ensure_compile_time_eval():
            shape = self._family(dtype)
            if not shape.has_density():
                raise ValueError(
                    f"{penalty!r} is not coercive, so it has no likelihood. Call it on the "
                    "residuals for a fixed loss, or choose a family that grows on both sides."
                )
        theta = shape.starts()[0]
        if init is not None:
            # At a limit of the family the gradient vanishes, and training could not leave it.
            theta = shape.moderated(shape.coordinates(init._ready(dtype)))
        self.raw = theta if channels is None else jnp.tile(theta, (channels, 1))

    @property
    def penalty(self) -> Penalty:
        """The current penalty. With `channels`, each of its leaves has a leading axis of them."""
        return self._at(self.raw) if self.raw.ndim == 1 else jax.vmap(self._at)(self.raw)

    def __call__(self, r: ArrayLike) -> Float[Array, ""]:
        """The mean negative log-likelihood of the residuals r = y − prediction."""
        r = as_operand(r, "`r`")
        if self.raw.ndim == 2 and r.shape[-1:] != self.raw.shape[:1]:
            raise ValueError(
                f"The last axis of `r` must hold the {len(self.raw)} channels, but `r` has shape "
                f"{r.shape}."
            )
        wide = any(eqx.is_inexact_array(x) and x.dtype.itemsize > 4 for x in (self.raw, r))
        dtype = jax.dtypes.canonicalize_dtype("float64" if wide else "float32")

        def mean(raw: Array, r: Array) -> Array:
            penalty = cast(self._at(raw), dtype)
            return jnp.mean(penalty._value(r.astype(dtype))) + density.log_normalizer(penalty)

        each = mean if self.raw.ndim == 1 else jax.vmap(mean, (0, -1))
        return jnp.mean(on_any_mesh(each, fresh(self.raw), r))

    def __getstate__(self) -> dict[str, Any]:
        # A tree structure holds objects of equinox's that do not survive a copy.
        return {"raw": self.raw, "family": self._structure.unflatten(self._leaves())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "family" in state:
            structure, given = _frozen(state["family"])
        else:  # format 1
            given = state["_given"]
            structure = jax.tree.structure(_rebuilt(state["_structure"]))
        vars(self).update(raw=state["raw"], _structure=structure, _given=given)

    def _leaves(self) -> list[np.ndarray]:
        return [np.reshape(values, shape) for shape, values in self._given]

    def _family(self, dtype: DTypeLike) -> Shape:
        leaves = [jnp.asarray(leaf, dtype) for leaf in self._leaves()]
        return Shape(self._structure.unflatten(leaves), jnp.asarray(epsilon(dtype) ** 2, dtype))

    def _at(self, raw: Coordinates) -> Penalty:
        raw = jnp.asarray(fresh(raw))
        raw = raw if raw.dtype.itemsize >= 4 else raw.astype("float32")
        shape = self._family(raw.dtype)
        return shape.penalty(_folded(shape, raw))


def _frozen(penalty: Penalty) -> tuple[Any, Any]:
    """The penalty's structure, and its leaves as tuples, which can be static."""
    leaves, structure = jax.tree.flatten(penalty)
    return structure, tuple((np.shape(x), tuple(np.ravel(x).tolist())) for x in leaves)


def _rebuilt(structure: Any) -> Any:
    """A tree with the structure that a pickle of format 1 recorded, and 0 for each leaf."""
    if structure.node_data() is None:
        return 0
    (kind, extra), children = structure.node_data(), list(map(_rebuilt, structure.children()))
    if not issubclass(kind, eqx.Module):
        leaves = [jax.tree.structure(0)] * len(children)
        registry = jax.tree_util.default_registry
        return structure.from_node_data_and_children(registry, (kind, extra), leaves).unflatten(
            children
        )
    dynamic, static = iter(children), iter(extra[1:])  # the first entry is equinox's own
    module = object.__new__(kind)
    for field in dataclasses.fields(kind):
        stored = static if field.metadata.get("static") else dynamic
        vars(module)[field.name] = next(stored, field.default)
    return module


def _folded(shape: Shape, raw: Coordinates) -> Coordinates:
    """`raw` inside the domain, and its mirror image outside: clipping would kill the gradient."""
    pieces, (S, s) = [], shape.inequalities()
    for *_, domain, where in shape._slots():
        t = raw[where]
        if isinstance(domain, Polyhedron):
            away = t - domain.centres[0]
            room = (domain.s - domain.centres[0] @ domain.S) * (1 - edge(raw.dtype))
            reach = jnp.max(away @ domain.S / room, initial=1)
            pieces.append(domain.centres[0] + away / reach / reach)
            continue
        side = S[:, where.start]
        low, high = -jnp.sum(jnp.where(side < 0, s, 0)), jnp.sum(jnp.where(side > 0, s, 0))
        mirrored = high - abs((t - low) % (2 * (high - low)) - (high - low))
        pieces.append(jnp.where((t < low) | (t > high), jnp.maximum(mirrored, low), t))
    return shape._join(pieces)


def _check(penalty: Any, channels: Any, init: Any) -> None:
    if is_traced(penalty):
        raise ValueError(
            "The given parameters of `penalty` must be concrete. Build it outside jit."
        )
    sizes = [
        (getattr(p, name), d.size) for p in penalty._parts() for name, d in p._domains().items()
    ]
    if any(value is not None and np.size(value) != size for value, size in sizes):
        raise ValueError("Each given parameter of `penalty` must be one value, for all channels.")
    if channels is not None and (
        isinstance(channels, bool) or not isinstance(channels, numbers.Integral) or channels < 1
    ):
        raise ValueError(f"`channels` must be a positive whole number or None, not {channels!r}.")
    kinds = lambda penalty: [type(part) for part in penalty._parts()]
    if init is not None and not (isinstance(init, Penalty) and kinds(init) == kinds(penalty)):
        raise ValueError(f"`init` must be a penalty of the same family as {penalty!r}.")
