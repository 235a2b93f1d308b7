"""Running inside `jax.shard_map`, which records in each value's type whether shards differ in it.

A loop may not turn a constant into a value that varies, and all of ours do. But nothing in them
crosses shards, so the record can be dropped on the way in and put back on the way out.
"""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Output = TypeVar("Output")
Axes = frozenset[Hashable]

# The identity, between types that vary over the mesh axes `before` and `after`.
_retype = Primitive("plqjax_retype")
_retype.def_impl(lambda x, before, after: x)
_retype.def_abstract_eval(
    lambda x, before, after: x.update(manual_axis_type=x.manual_axis_type.update(varying=after))
)
mlir.register_lowering(_retype, lambda _, x, before, after: [x])
ad.deflinear2(_retype, lambda x, _, before, after: [_retype.bind(x, before=after, after=before)])
batching.defvectorized(_retype)


def varying_axes(x: Array) -> Axes:
    return jax.typeof(x).manual_axis_type.varying


def on_each_shard(run: Callable[[PyTree], Output], arrays: PyTree, axes: Axes) -> Output:
    """`run(arrays)`, with every output marked as varying over `axes`."""

    def enter(x: Array) -> Array:
        # The derivative in a value that shards share is then summed over them, as it must be.
        shared = tuple(axes - varying_axes(x))
        x = jax.lax.pcast(x, shared, to="varying") if shared else x
        return _retype.bind(x, before=axes, after=frozenset())

    def whole(arrays: PyTree) -> Output:
        outputs = run(jax.tree.map(enter, arrays))
        return jax.tree.map(lambda x: _retype.bind(x, before=frozenset(), after=axes), outputs)

    # An unmarked value must not get out, or one shard's would be taken for all. So this is a single
    # program, and reverse mode recomputes it rather than keep anything from it.
    return jax.jit(jax.checkpoint(whole))(arrays)
