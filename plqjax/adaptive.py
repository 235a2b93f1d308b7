"""A self-tuning loss for models that are trained by gradient descent."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .penalties import Penalty, QuantileHuber, density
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
        _check(penalty, channels, init)
        leaves, self._structure = jax.tree.flatten(penalty)
        self._given = tuple((np.shape(x), tuple(np.ravel(x).tolist())) for x in leaves)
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
        r = jnp.asarray(r)
        if self.raw.ndim == 2 and r.shape[-1:] != self.raw.shape[:1]:
            raise ValueError(
                f"The last axis of `r` must hold the {len(self.raw)} channels, but `r` has shape "
                f"{r.shape}."
            )
        dtype = jnp.promote_types(self.raw.dtype, r.dtype if eqx.is_inexact_array(r) else "float32")

        def mean(raw: Array, r: Array) -> Array:
            penalty = cast(self._at(raw), dtype)
            return jnp.mean(penalty._value(r.astype(dtype))) + density.log_normalizer(penalty)

        if self.raw.ndim == 1:
            return mean(self.raw, r)
        return jnp.mean(jax.vmap(mean, (0, -1))(self.raw, r))

    def _family(self, dtype: DTypeLike) -> Shape:
        leaves = [jnp.asarray(np.reshape(values, shape), dtype) for shape, values in self._given]
        return Shape(self._structure.unflatten(leaves), jnp.asarray(epsilon(dtype) ** 2, dtype))

    def _at(self, raw: Coordinates) -> Penalty:
        raw = raw.astype(jnp.promote_types(raw.dtype, "float32"))
        shape = self._family(raw.dtype)
        return shape.penalty(_folded(shape, raw))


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
    if not isinstance(penalty, Penalty):
        raise ValueError(f"`penalty` must be a penalty, such as plq.Huber(), not {penalty!r}.")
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
