"""A self-tuning loss for models that are trained by gradient descent."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PyTree

from ..core.arrays import as_numeric, as_operand, fresh, is_count, require_weights
from ..core.labels import require_same_rows
from ..core.precision import cast, edge, epsilon
from ..core.tracing import is_traced
from ..penalties import Penalty, QuantileHuber, as_penalty, density, ops
from ..penalties.coordinates import Coordinates, Family, family_of, slots
from ..penalties.domains import Polyhedron
from ..runtime.devices import on_any_mesh
from . import flax_hooks

_DEFAULT_PENALTY = QuantileHuber()

Frozen = tuple[tuple[tuple[int, ...], tuple[float, ...]], ...]  # each leaf's shape and entries


class AdaptiveLoss(eqx.Module):
    """The mean negative log-likelihood of residuals, with a shape to train beside a model.

    Given parameters are not leaves of the pytree, so no optimiser can move them, not even by weight
    decay.

    Args:
        penalty: the family. The parameters that it leaves out are trained.
        channels: if given, each of this many entries along the last axis has a shape of its own.
        init: a complete penalty of the family to start from. By default the scale starts at 1.

    Attributes:
        raw: the one array leaf, of unconstrained parameters. Any real values map into the family's
            domain.
    """

    raw: Float[Array, "*channels p"]
    _structure: PyTreeDef = eqx.field(static=True)
    _given: Frozen = eqx.field(static=True)

    def __init__(
        self,
        penalty: Penalty = _DEFAULT_PENALTY,
        *,
        channels: int | None = None,
        init: Penalty | None = None,
    ) -> None:
        penalty = as_penalty(penalty, "penalty")
        _check(penalty, channels, init)
        flax_hooks.introduce(type(self))
        self._structure, self._given = _frozen(penalty)
        dtype = jax.dtypes.canonicalize_dtype(float)
        with jax.ensure_compile_time_eval():
            family = self._family(dtype)
            if not family.has_density():
                raise ValueError(
                    f"{penalty!r} is not coercive, so it has no likelihood. Call it on the "
                    "residuals for a fixed loss, or choose a family that grows on both sides."
                )
        theta = family.usual()[0]
        if init is not None:
            # At a limit of the family the gradient vanishes, and training could not leave it.
            theta = family.moderated(family.coordinates(ops.ready(init, dtype)))
        self.raw = theta if channels is None else jnp.tile(theta, (channels, 1))

    @property
    def penalty(self) -> Penalty:
        """The current penalty. With `channels`, each of its leaves has a leading axis of them."""
        raw = self._unboxed()
        return self._at(raw) if raw.ndim == 1 else jax.vmap(self._at)(raw)

    def __call__(self, r: ArrayLike, weights: ArrayLike | None = None) -> Float[Array, ""]:
        """The mean negative log-likelihood of the residuals `r` = y − prediction.

        `weights`, which broadcast to the shape of `r`, make it a weighted mean. An entry of weight
        0 or False is ignored even if it is NaN, and if all are, the loss is 0.
        """
        flax_hooks.introduce(type(self))  # flax may have been imported since this was made
        require_same_rows(r=r, weights=weights)
        r, own = as_operand(r, "`r`")
        r, raw = jnp.asarray(r), self._unboxed()
        if raw.ndim == 2 and r.shape[-1:] != raw.shape[:1]:
            raise ValueError(
                f"The last axis of `r` must hold the {len(raw)} channels, but `r` has shape "
                f"{r.shape}."
            )
        wide = np.float64 in (raw.dtype, own) or (r.weak_type and r.dtype == np.float64)
        dtype = jax.dtypes.canonicalize_dtype("float64" if wide else "float32")

        if weights is not None:
            weights = _as_weights(weights, r.shape, dtype)

        def mean(raw: Array, r: Array, share: Array | None) -> Array:
            penalty, r = cast(self._at(raw), dtype), r.astype(dtype)
            if share is None:
                return jnp.mean(ops.value(penalty, r)) + density.log_normalizer(penalty)
            return -jnp.mean(share * density.log_prob(penalty, jnp.where(share == 0, 0, r)))

        def overall(raw: Array, r: Array, weights: Array | None) -> Array:
            each = mean if raw.ndim == 1 else jax.vmap(mean, (0, -1, -1))
            return jnp.mean(each(raw, r, None if weights is None else _shares(weights, r.shape)))

        return on_any_mesh(overall, fresh(raw), r, weights)

    def __getstate__(self) -> dict[str, PyTree]:
        # A tree structure holds objects of equinox's that do not survive a copy.
        return {"raw": self.raw, "family": self._structure.unflatten(self._leaves())}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "family" in state:
            structure, given = _frozen(state["family"])
        else:  # format 1
            given = state["_given"]
            structure = jax.tree.structure(_rebuilt(state["_structure"]))
        flax_hooks.introduce(type(self))
        vars(self).update(raw=state["raw"], _structure=structure, _given=given)

    def _unboxed(self) -> Array:
        """`raw`, which flax may hold in a variable of its own."""
        return jax.tree.leaves(self.raw)[0]

    def _leaves(self) -> list[np.ndarray]:
        return [np.reshape(values, shape) for shape, values in self._given]

    def _family(self, dtype: DTypeLike) -> Family:
        leaves = [jnp.asarray(leaf, dtype) for leaf in self._leaves()]
        return family_of(self._structure.unflatten(leaves), dtype, floor=epsilon(dtype) ** 2)

    def _at(self, raw: Coordinates) -> Penalty:
        raw = jnp.asarray(fresh(raw))
        raw = raw if raw.dtype.itemsize >= 4 else raw.astype("float32")
        family = self._family(raw.dtype)
        return family.penalty(_folded(family, raw))


def _as_weights(weights: Any, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    weights = as_numeric(weights, "`weights`")
    pairs = zip(weights.shape[::-1], shape[::-1], strict=False)
    if weights.ndim > len(shape) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(
            f"`weights` has shape {weights.shape}, which does not broadcast to the shape {shape} "
            "of `r`. For a weight on each row of a matrix, give weights[:, None]."
        )
    if not is_traced(weights):
        require_weights(weights)
    return jnp.asarray(weights, dtype)


def _shares(weights: Array, shape: tuple[int, ...]) -> Array:
    """The weights over their mean; NaN for a negative one, which a trace cannot refuse."""
    mean = jnp.mean(weights)
    shares = jnp.where(weights < 0, np.nan, weights / jnp.where(mean == 0, 1, mean))
    return jnp.broadcast_to(shares, shape)


def _frozen(penalty: Penalty) -> tuple[PyTreeDef, Frozen]:
    """The penalty's structure, and its leaves as tuples, which can be static."""
    leaves, structure = jax.tree.flatten(penalty)
    return structure, tuple((np.shape(x), tuple(np.ravel(x).tolist())) for x in leaves)


def _rebuilt(structure: PyTree) -> PyTree:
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


def _folded(family: Family, raw: Coordinates) -> Coordinates:
    """`raw` inside the domain, and its mirror image outside: clipping would kill the gradient."""
    pieces, S, s = [raw[:0]], family.faces, family.bounds
    for *_, domain, where in slots(family.template):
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
    return jnp.concatenate(pieces)


def _check(penalty: Penalty, channels: Any, init: Any) -> None:
    if is_traced(penalty):
        raise ValueError(
            "The given parameters of `penalty` must be concrete. Build it outside jit."
        )
    if any(p.value is not None and p.value.size != p.domain.size for p in ops.parameters(penalty)):
        raise ValueError("Each given parameter of `penalty` must be one value, for all channels.")
    if channels is not None and not is_count(channels):
        raise ValueError(f"`channels` must be a positive whole number or None, not {channels!r}.")
    if init is not None and not (isinstance(init, Penalty) and ops.same_kind(init, penalty)):
        raise ValueError(f"`init` must be a penalty of the same family as {penalty!r}.")
