"""Running one trial or a batch: eagerly, under a caller's transformations, or over a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbfgs._batch import memory, threads
from jaxbfgs._batch.engines import in_pool, in_sequence
from jaxbfgs._batch.fusion import Kernel
from jaxbfgs._batch.program import Batch, PerTrial, Program
from jaxbfgs._spec import is_traced

_CHUNK_BYTES = 2**24
_COUNT = jax.ShapeDtypeStruct((), jnp.int32)

# The lanes of the pool for a batch, or 0 to run it in sequence.
Chooser = Callable[[Batch], int]


def _signature(tree: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(jax.typeof, leaves)), jax.enable_x64.value


def _examples(signature: tuple[Any, ...]) -> Any:
    structure, avals, _ = signature
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    return structure.unflatten(shapes)


@jax.custom_jvp
def refuse_derivatives(inputs: Any) -> Any:
    """The identity, with an error in place of a derivative."""
    return inputs


@refuse_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "jaxbfgs cannot differentiate through a solver: at a kink the derivative of its iterations "
        "is not that of the solution. Wrap its inputs in jax.lax.stop_gradient."
    )


@functools.lru_cache(maxsize=64)
def _single(program: Program, signature: tuple[Any, ...]) -> Kernel:
    # A new function for each entry, so that JAX's caches let go when this one does.
    def solve(*leaves: Any) -> Any:
        return program.solve(signature[0].unflatten(leaves))

    return Kernel(solve, *jax.tree.leaves(_examples(signature)))


def run_one(program: Program, task: Any, choose: Chooser) -> Any:
    """One trial. Under ``vmap`` the trials go to a batch engine, not into one wide loop."""
    leaves, tree = jax.tree.flatten(task)
    signature = tree, tuple(map(jax.typeof, leaves)), jax.enable_x64.value
    if not is_traced(*leaves):
        kernel = _single(program, signature)
        try:
            return kernel.compiled(*leaves)
        except ValueError:  # the inputs lie on other devices than the default one
            return kernel.plain(*leaves)
    batched = any(hasattr(leaf, "batch_dim") for leaf in leaves)  # then this solver is never run
    kernel = _single(program, signature)
    solve = custom_vmap(kernel.plain if batched else kernel.staged())

    @solve.def_vmap
    def _(trials: int, mapped: list[bool], *leaves: Any) -> tuple[Any, Any]:
        marked = [
            PerTrial(leaf) if flag else leaf for leaf, flag in zip(leaves, mapped, strict=True)
        ]
        batch = Batch.of(jax.tree.unflatten(tree, marked))
        results = _staged(program, batch, trials, choose(batch))
        return results, jax.tree.map(lambda _: True, results)

    return solve(*refuse_derivatives(leaves))


@functools.lru_cache(maxsize=64)
def _kernel(program: Program, width: int, signature: tuple[Any, ...]) -> Kernel:
    """``(batch, trials) -> results`` for batches of this signature."""
    pool, sequence = (
        functools.partial(in_pool, program, width),
        functools.partial(in_sequence, program),
    )
    return Kernel(pool if width else sequence, _examples(signature), _COUNT, one_core=True)


def _staged(program: Program, batch: Batch, trials: int, width: int) -> Any:
    """The whole batch as part of the caller's computation."""

    @sequential_vmap
    def run(batch: Batch) -> Any:
        batch = batch.drawn(jnp.arange(trials, dtype=jnp.int32))
        return _kernel(program, min(width, trials), _signature(batch)).staged()(
            batch, jnp.int32(trials)
        )

    return run(batch)


def run_many(
    program: Program,
    batch: Batch,
    trials: int,
    width: int,
    trial_bytes: int,
    mesh: Mesh | None,
    progress: bool | None,
) -> Any:
    """All trials. ``trial_bytes`` is about the size of one trial's inputs and results."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {mesh!r}.")
    traced = is_traced(*jax.tree.leaves(batch), jax.lax.stop_gradient(jax.lax.iota(jnp.int32, 1)))
    if traced:
        batch = refuse_derivatives(batch)
    if mesh is not None:
        return _sharded(program, batch, trials, width, mesh, traced)
    if traced:
        return _staged(program, batch, trials, width)
    return _chunked(program, batch, trials, width, trial_bytes, progress)


@functools.lru_cache(maxsize=64)
def _compiled(program: Program, width: int, capacity: int, signature: tuple[Any, ...]) -> Any:
    """The executables that draw a chunk's inputs, if any are drawn, and that solve it."""
    batch, draw = _examples(signature), None
    if batch.draw is not None:

        def drawn(batch: Batch, first: Array) -> Batch:
            return batch.drawn(first + jnp.arange(capacity, dtype=jnp.int32))

        draw = jax.jit(lambda *args: drawn(*args).given).lower(batch, _COUNT).compile()
        batch = jax.eval_shape(drawn, batch, _COUNT)
        leaves, tree = jax.tree.flatten(batch)
        avals = (jax.core.ShapedArray(a.shape, a.dtype, weak_type=a.weak_type) for a in leaves)
        signature = tree, tuple(avals), signature[2]
    return draw, batch.roles, _kernel(program, width, signature).compiled


def _chunked(
    program: Program, batch: Batch, trials: int, width: int, trial_bytes: int, progress: bool | None
) -> Any:
    """The batch in chunks of one fixed shape, so that its size never causes a compilation."""
    on_cpu = jax.default_backend() == "cpu"
    room = _CHUNK_BYTES if on_cpu else memory.limit() // 16
    capacity = max(min(room // trial_bytes, 32 * width or 1024), width, 1)
    given = [np.asarray(leaf) for leaf in batch.given]
    batch = dataclasses.replace(batch, shared=jax.device_put(batch.shared))

    def chunk_of(chunk: range) -> Batch:
        rows = np.minimum(np.arange(chunk.start, chunk.start + capacity), trials - 1)
        whole = chunk.start + capacity <= trials
        parts = [
            leaf[chunk.start : chunk.start + capacity] if whole else leaf[rows] for leaf in given
        ]
        return dataclasses.replace(batch, given=parts)

    draw, roles, kernel = _compiled(program, width, capacity, _signature(chunk_of(range(1))))
    shapes, tree = jax.tree.flatten(kernel.out_info)
    outputs = [_aligned((trials, *shape.shape[1:]), shape.dtype) for shape in shapes]
    x64 = jax.enable_x64.value

    def work(chunk: range) -> None:
        with jax.enable_x64(x64):  # the caller may have set it for its own thread only
            part = chunk_of(chunk)
            if draw is not None:
                part = Batch(part.shared, draw(part, np.int32(chunk.start)), None, part.tree, roles)
            results = jax.tree.leaves(kernel(part, np.int32(len(chunk))))
        for output, result in zip(outputs, results, strict=True):
            output[chunk.start : chunk.stop] = np.asarray(result)[: len(chunk)]

    # A pool's chunks depend on the batch alone, lest a trial's neighbours vary with the cores.
    size = min(max(-(-trials // 16), 8 * width), capacity) if width and on_cpu else capacity
    workers = min(threads.cores() if on_cpu else 1, trials)
    threads.for_each_chunk(work, trials, size, workers, bool(width), progress)
    return jax.tree.unflatten(tree, jax.device_put(outputs))


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that the CPU backend can adopt without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _sharded(
    program: Program, batch: Batch, trials: int, width: int, mesh: Mesh, traced: bool
) -> Any:
    """An equal share of the trials on each device, with no communication until all are over."""
    mesh = Mesh(mesh.devices, mesh.axis_names)  # the same devices, with shardings left to XLA
    share = -(-trials // mesh.size)
    spread, whole = (
        NamedSharding(mesh, s) for s in (PartitionSpec(mesh.axis_names), PartitionSpec())
    )

    def place(leaf: Any, sharding: NamedSharding) -> Any:
        if traced or (isinstance(leaf, Array) and not leaf.is_fully_addressable):
            return leaf
        values = np.asarray(leaf, jax.typeof(leaf).dtype)
        if sharding is spread:
            values = values[np.minimum(np.arange(share * mesh.size), trials - 1)]
        return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

    common = jax.tree.map(lambda leaf: place(leaf, whole), dataclasses.replace(batch, given=[]))
    given = [place(leaf, spread) for leaf in batch.given]
    return _over_mesh(program, min(width, share), mesh, trials)(common, given)


@functools.lru_cache(maxsize=64)
def _over_mesh(program: Program, width: int, mesh: Mesh, trials: int) -> Any:
    share, spread = -(-trials // mesh.size), PartitionSpec(mesh.axis_names)

    def on_device(common: Batch, given: list[Array]) -> Any:
        first = jax.lax.axis_index(mesh.axis_names) * share
        batch = dataclasses.replace(common, given=given)
        batch = batch.drawn(first + jnp.arange(share, dtype=jnp.int32))
        mine = jnp.clip(trials - first, 0, share)
        return _kernel(program, width, _signature(batch)).staged(per_device=True)(batch, mine)

    def run(common: Batch, given: list[Array]) -> Any:
        given = [
            jnp.pad(leaf, [(0, share * mesh.size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1))
            for leaf in given
        ]
        results = jax.shard_map(
            on_device,
            mesh=mesh,
            check_vma=False,
            in_specs=(PartitionSpec(), spread),
            out_specs=spread,
        )(common, given)
        return jax.tree.map(lambda leaf: leaf[:trials], results)

    return jax.jit(run)
