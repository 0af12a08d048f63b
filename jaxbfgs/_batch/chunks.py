"""An eager batch: chunks of one fixed shape, solved on all cores."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxbfgs._batch import memory, threads
from jaxbfgs._batch.compiler import compile_lowered
from jaxbfgs._batch.kernels import (
    COUNT,
    Signature,
    batch_kernel,
    drawn_signature,
    examples_of,
    signature_of,
)
from jaxbfgs._batch.program import Batch, Program, StagedProgram, padded_rows
from jaxbfgs._batch.scheduler import Scheduler
from jaxbfgs._batch.stages import inherited_settings, stages_for
from jaxbfgs._numerics.caches import cached
from jaxbfgs._numerics.checks import allows_transfers, is_key, unchecked_nans
from jaxbfgs._objective.jaxprs import jaxprs_replay

_CHUNK_BYTES = 2**24


@cached
def _drawer(capacity: int, signature: Signature) -> tuple[Any, Signature]:
    """The executable that draws a chunk's inputs, if any are drawn, and the signature that results."""
    batch = examples_of(signature)
    if batch.draw is None:
        return None, signature
    drawn = jax.jit(lambda batch, first: batch.drawn(first, capacity).given, keep_unused=True)
    return compile_lowered(drawn.lower(batch, COUNT), {}), drawn_signature(batch, capacity)


def run_in_chunks(
    program: Program,
    batch: Batch,
    trials: int,
    width: int,
    trial_bytes: int,
    progress: bool | None,
    fused: bool,
) -> Any:
    """All trials. On a CPU the size of the batch never causes a compilation.

    There a program runs in stages if it has any, unless it is to be ``fused`` into one kernel. So is
    a pool, whose few lanes would not pay for the calls.
    """
    on_cpu = jax.default_backend() == "cpu"
    room = _CHUNK_BYTES if on_cpu else memory.limit() // 16
    capacity = max(min(room // trial_bytes, 32 * width or 1024), width, 1)
    if not on_cpu:  # a pool that fills the device would be mostly padding for a small batch
        capacity = min(capacity, 4 ** -(-trials.bit_length() // 2))
        width = min(width, capacity)
    given = [leaf if is_key(leaf) else np.asarray(leaf) for leaf in batch.given]
    device = jax.device_put(0).sharding  # the default one, wherever the caller's data lie
    shared, draw = jax.device_put((batch.shared, batch.draw), device)
    given = [jax.device_put(leaf, device) if is_key(leaf) else leaf for leaf in given]
    batch = dataclasses.replace(batch, shared=shared, draw=draw)

    def chunk_of(chunk: range) -> Batch:
        rows = padded_rows(chunk.start, capacity, trials)
        return dataclasses.replace(batch, given=[leaf[rows] for leaf in given])

    draw, signature = _drawer(capacity, signature_of(chunk_of(range(1))))
    roles = examples_of(signature).roles
    staged = False
    if on_cpu and not (fused or width) and isinstance(program, StagedProgram) and jaxprs_replay():
        staged = (stages := stages_for(program, signature)).pay
    if staged:
        stages.prepare()
        shapes, tree = jax.tree.flatten(stages.result)
    else:
        kernel = batch_kernel(program, width, signature).compiled
        shapes, tree = jax.tree.flatten(kernel.out_info)
    outputs = [
        memory.aligned((trials, *shape.shape[not staged :]), shape.dtype) for shape in shapes
    ]
    settings = inherited_settings()

    def inputs(chunk: range) -> Batch:
        part = chunk_of(chunk)
        if draw is None:
            return part
        return Batch(part.shared, draw(part, np.int32(chunk.start)), None, part.tree, roles)

    def in_stages(chunks: Iterator[range]) -> None:
        scheduler = Scheduler(stages, shared, outputs)
        for chunk in chunks:
            scheduler.solve(chunk, inputs(chunk).given)
        scheduler.close()

    def in_one_kernel(chunks: Iterator[range]) -> None:
        for chunk in chunks:
            results = jax.tree.leaves(kernel(inputs(chunk), np.int32(len(chunk))))
            for output, result in zip(outputs, results, strict=True):
                output[chunk.start : chunk.stop] = np.asarray(result)[: len(chunk)]

    @allows_transfers
    def work(chunks: Iterator[range]) -> None:
        with settings(), unchecked_nans():
            (in_stages if staged else in_one_kernel)(chunks)

    # A pool's chunks depend on the batch alone, lest a trial's neighbours vary with the cores.
    # Small ones leave lanes idle as they drain, and large ones cores: take the geometric mean.
    size = capacity
    if width and on_cpu:
        size = min(width * max(math.isqrt(trials // width), 1), capacity)
    workers = min(threads.cores() if on_cpu else 1, trials)
    threads.for_each_chunk(work, trials, size, workers, bool(width), progress)
    return jax.tree.unflatten(tree, jax.device_put(outputs))
