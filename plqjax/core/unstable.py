"""Every interface of JAX that it does not promise to keep.

Each is looked up when it is used. Without it plqjax gives the same answers, under plain `jit`.
"""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

Output = TypeVar("Output")
Axes = frozenset[Hashable]

# What is looked up, and where.
MODULES = {
    "Tracer": "jax.core",
    "get_opaque_trace_state": "jax.extend.core",
    "serialize": "jax.experimental.serialize_executable",
    "deserialize_and_load": "jax.experimental.serialize_executable",
    "register_event_listener": "jax.monitoring",
    "unregister_event_listener": "jax.monitoring",
    "eval_jaxpr": "jax.core",
    "sequential_vmap": "jax.custom_batching",
    "custom_vmap": "jax.custom_batching",
    "io_callback": "jax.experimental",
    "set_xla_metadata": "jax.experimental.xla_metadata",
    "get_abstract_mesh": "jax.sharding",
    "use_abstract_mesh": "jax.sharding",
    "auto_axes": "jax.sharding",
    "Primitive": "jax.extend.core",
    "register_lowering": "jax.interpreters.mlir",
    "deflinear2": "jax.interpreters.ad",
    "defvectorized": "jax.interpreters.batching",
    "pcast": "jax.lax",
}
_FROM_JAX_CACHE = "/jax/compilation_cache/cache_hits"
_WIDEST_VECTOR = 512  # bits


def _found(name: str) -> Any:
    try:
        return getattr(importlib.import_module(MODULES[name]), name)
    except (ImportError, AttributeError):
        return None


def _all_found(*names: str) -> bool:
    return all(_found(name) is not None for name in names)


# Tracing


def trace_state() -> Any:
    """What differs between levels of jit, vmap and grad; or None if that cannot be told."""
    return (_found("get_opaque_trace_state") or (lambda: None))()


def any_tracer(leaves: Sequence[Any]) -> bool:
    if (tracer := _found("Tracer")) is None:
        return any(kind.__name__ == "Tracer" for x in leaves for kind in type(x).__mro__)
    return any(isinstance(x, tracer) for x in leaves)


def settings(names: Sequence[str]) -> tuple[Hashable, ...]:
    """The values of those of JAX's options, with None for any that it lacks."""
    values = getattr(jax.config, "values", {})
    return tuple(
        values[name] if name in values else getattr(jax.config, name, None) for name in names
    )


def sequential_vmap(function: Callable[[PyTree], Output]) -> Callable[[PyTree], Output]:
    """`function`, which `vmap` turns into a loop."""
    if (looping := _found("sequential_vmap")) is None:
        return function
    return lambda arrays: looping(_recorded(function, arrays))(arrays)


def chunked_vmap(function: Callable[[PyTree], Output], size: int) -> Callable[[PyTree], Output]:
    """`function`, which `vmap` turns into a loop over vectorised chunks of at most that size."""
    if (custom_vmap := _found("custom_vmap")) is None:
        return function

    def rule(
        function: Callable[[PyTree], Output], count: int, batched: list[PyTree], arrays: PyTree
    ) -> tuple[Output, PyTree]:
        # The last chunk is filled with repeats, so that one program serves them all.
        chunks = max(-(-count // size), 1)
        places = np.resize(np.arange(count), (chunks, -(-count // chunks)))
        pick = lambda k, mapped, x: jax.numpy.asarray(x)[k] if mapped else x
        one = lambda k: function(jax.tree.map(functools.partial(pick, k), batched[0], arrays))
        outputs = jax.lax.map(jax.vmap(one), places)
        joined = jax.tree.map(lambda x: x.reshape(places.size, *x.shape[2:])[:count], outputs)
        return joined, jax.tree.map(lambda _: True, joined)

    def chunked(arrays: PyTree) -> Output:
        wrapped = custom_vmap(recorded := _recorded(function, arrays))
        wrapped.def_vmap(functools.partial(rule, recorded))
        return wrapped(arrays)

    return chunked


def _recorded(function: Callable[[PyTree], Output], like: PyTree) -> Callable[[PyTree], Output]:
    """`function`, traced once for all arguments `like` these. Each `vmap` would trace it again."""
    if (evaluate := _found("eval_jaxpr")) is None:
        return function
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    if any_tracer(closed.consts):  # as a bar's handle is, whose trace may be over by then
        return function
    outputs = lambda arrays: evaluate(closed.jaxpr, closed.consts, *jax.tree.leaves(arrays))
    return lambda arrays: jax.tree.unflatten(jax.tree.structure(shapes), outputs(arrays))


def opened(function: Callable[..., Any], *args: PyTree) -> tuple[Callable, list[Array], Hashable]:
    """A new `function` that takes the arrays that it closed over, and then its flattened `args`.

    Also those arrays; and a key that is the same only for functions that do the same to them.
    """
    structure = jax.tree.structure(args)
    flat = lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
    closed = jax.make_jaxpr(flat)(*jax.tree.leaves(args))
    key: Hashable = object()
    if (evaluate := _found("eval_jaxpr")) is None:
        return (lambda _, *leaves: flat(*leaves)), [], key
    with contextlib.suppress(AttributeError, TypeError):
        # Some versions of JAX keep the constants' values in the jaxpr itself.
        key = _outline(closed.jaxpr)[:-1]  # type: ignore[index]
    return functools.partial(evaluate, closed.jaxpr), list(closed.consts), key


def _outline(part: Any) -> Hashable:
    """A jaxpr, or a part of one, by its contents. What cannot be read stands for itself."""
    if isinstance(part, tuple | list):
        return tuple(map(_outline, part))
    if isinstance(part, np.ndarray | np.generic | jax.Array | float):
        return np.shape(part), np.asarray(part).dtype, np.asarray(part).tobytes()
    if not hasattr(part, "eqns"):
        hash(part)
        return part
    program = getattr(part, "jaxpr", part)
    numbers: dict[Any, int] = {}
    name = lambda x: _outline(x.val) if hasattr(x, "val") else numbers.setdefault(x, len(numbers))
    names = lambda *variables: tuple((name(x), x.aval) for x in variables)
    inputs = names(*program.constvars, *program.invars)
    steps = tuple(
        (step.primitive, names(*step.invars, *step.outvars), _outline([*step.params.items()]))
        for step in program.eqns
    )
    return inputs, steps, names(*program.outvars), _outline(getattr(part, "consts", ()))


def called_on_host(function: Callable[[], Any], like: jax.ShapeDtypeStruct) -> Array:
    """`function()`, anew in each run of the program."""
    return (_found("io_callback") or jax.pure_callback)(function, like)


# Compiled programs


def as_one_kernel(loop: Callable[..., Output], *args: PyTree) -> Output:
    """`loop(*args)`, as one function in machine code if this is a CPU.

    XLA does that for a loop with a very short body. In any other it launches each operation of each
    step by itself, which takes a loop on scalars 20 times as long.
    """
    if (annotated := _found("set_xla_metadata")) is None or jax.default_backend() != "cpu":
        return loop(*args)
    leaves, structure = jax.tree.flatten(jax.jit(loop)(*args))
    return jax.tree.unflatten(
        structure, annotated(leaves, xla_cpu_small_call="true", inlineable="false")
    )


def unhoisted(outputs: Output) -> Output:
    """The outputs of a `while_loop`, out of which XLA is not to move any work.

    That gains nothing if the loop seldom repeats, and XLA's search for such work is slow.
    """
    if (annotated := _found("set_xla_metadata")) is None:
        return outputs
    return annotated(outputs, _xla_disable_loop_instr_hoisting="true")


def compiled(traced: Any, small: bool) -> tuple[jax.stages.Compiled, bool]:
    """An executable for a CPU, and whether it can be stored.

    A callback, as for a progress bar, is into this process. An executable that came from JAX's own
    cache is serialised without its kernels, and fails only when it is run.
    """
    lowered = traced.lower()
    with _events() as events:
        try:
            executable = lowered.compile(_compiler_options(small))
        except jax.errors.JaxRuntimeError:  # as for an option that this XLA does not know
            executable = lowered.compile()
    effects = getattr(traced.jaxpr, "effects", True)
    return executable, not effects and events is not None and _FROM_JAX_CACHE not in events


def _compiler_options(small: bool) -> dict[str, int | bool]:
    """Small problems run as fast from a compilation that takes half as long.

    Large ones use the widest vector registers that the processor has, which XLA would leave idle.
    The code is cut into a piece for each core, and not XLA's 32, since each piece has its overhead.
    """
    options: dict[str, int | bool] = {"xla_cpu_prefer_vector_width": _WIDEST_VECTOR}
    if small:
        options = {"xla_backend_optimization_level": 1}
        if jax.__version_info__[:2] == (0, 10):
            options["xla_cpu_use_fusion_emitters"] = False
    options["xla_cpu_parallel_codegen_split_count"] = os.cpu_count() or 1
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen}


@contextlib.contextmanager
def _events() -> Iterator[list[str] | None]:
    if not _all_found("register_event_listener", "unregister_event_listener"):
        yield None
        return
    events: list[str] = []
    note = lambda event, **_: events.append(event)
    _found("register_event_listener")(note)
    try:
        yield events
    finally:
        _found("unregister_event_listener")(note)


def serialized(executable: jax.stages.Compiled) -> Any:
    """What pickles, and `deserialized` takes. Both may raise anything."""
    return _found("serialize")(executable)


def deserialized(stored: Any) -> jax.stages.Compiled:
    return _found("deserialize_and_load")(*stored)


# Meshes


def in_mesh() -> bool:
    """Whether the caller has set a mesh."""
    return (current := _found("get_abstract_mesh")) is not None and not current().empty


def explicit_sharding(x: Array) -> Any:
    """That in its type, if that is over explicit axes; and otherwise None."""
    with contextlib.suppress(AttributeError):
        if (sharding := jax.typeof(x).sharding).mesh.explicit_axes:
            return sharding
    return None


def on_automatic_axes(
    run: Callable[[PyTree], Output], arrays: PyTree, mesh: Any, spec: Any
) -> Output:
    """`run(arrays)`, with the sharding of all but its outputs left to the compiler."""
    if not _all_found("use_abstract_mesh", "auto_axes"):
        return run(arrays)
    with _found("use_abstract_mesh")(mesh):
        return _found("auto_axes")(run, out_sharding=spec)(arrays)


def varying_axes(x: Array) -> Axes:
    """Inside `jax.shard_map`, the axes along which the shards differ in `x`."""
    with contextlib.suppress(AttributeError):
        return jax.typeof(x).manual_axis_type.varying
    return frozenset()


def on_each_shard(run: Callable[[PyTree], Output], arrays: PyTree, axes: Axes) -> Output:
    """`run(arrays)`, with every output marked as varying over `axes`.

    A loop may not turn a constant into a value that varies, and all of ours do. But nothing in them
    crosses shards, so the marks can be dropped on the way in and put back on the way out.
    """
    if not _all_found("Primitive", "register_lowering", "deflinear2", "defvectorized", "pcast"):
        return run(arrays)  # which then needs shard_map's check_vma=False
    retype = _retyping().bind

    def enter(x: Array) -> Array:
        # The derivative in a value that shards share is then summed over them, as it must be.
        shared = tuple(axes - varying_axes(x))
        x = _found("pcast")(x, shared, to="varying") if shared else x
        return retype(x, before=axes, after=frozenset())

    def whole(arrays: PyTree) -> Output:
        outputs = run(jax.tree.map(enter, arrays))
        return jax.tree.map(lambda x: retype(x, before=frozenset(), after=axes), outputs)

    # An unmarked value must not get out, or one shard's would be taken for all. So this is a single
    # program, and reverse mode recomputes it rather than keep anything from it.
    return jax.jit(jax.checkpoint(whole))(arrays)


@functools.cache
def _retyping() -> Any:
    """The identity, between types that vary over the mesh axes `before` and `after`."""
    retype = _found("Primitive")("plqjax_retype")
    retype.def_impl(lambda x, before, after: x)
    retype.def_abstract_eval(
        lambda x, before, after: x.update(manual_axis_type=x.manual_axis_type.update(varying=after))
    )
    _found("register_lowering")(retype, lambda _, x, before, after: [x])
    transposed = lambda x, _, before, after: [retype.bind(x, before=after, after=before)]
    _found("deflinear2")(retype, transposed)
    _found("defvectorized")(retype)
    return retype
