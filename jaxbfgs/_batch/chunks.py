"""An eager batch: chunks of one fixed shape, solved on all cores or on an accelerator."""

import dataclasses
import functools
import math
import threading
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
from jaxbfgs._batch.outputs import Outputs
from jaxbfgs._batch.program import Batch, Program, StagedProgram, padded_rows
from jaxbfgs._batch.scheduler import Scheduler
from jaxbfgs._batch.stages import inherited_settings, stages_for
from jaxbfgs._numerics.caches import cached
from jaxbfgs._numerics.checks import allows_transfers, is_key, unchecked_nans
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.jaxprs import jaxprs_replay

_CHUNK_BYTES = 2**24
# A chunk holds this many trials for each lane of a pool, so that lanes are idle only at its end.
_REFILLS = 32


@cached
def _drawer(capacity: int, signature: Signature) -> tuple[Any, Signature]:
    """The executable that draws a chunk's inputs, if any are drawn, and the signature that results."""
    batch = examples_of(signature)
    if batch.draw is None:
        return None, signature
    drawn = jax.jit(lambda batch, first: batch.drawn(first, capacity).given, keep_unused=True)
    return compile_lowered(drawn.lower(batch, COUNT), {}), drawn_signature(batch, capacity)


class _Chunks:
    """The inputs of any range of trials, in arrays of ``capacity`` rows on the default device."""

    def __init__(self, batch: Batch, trials: int, capacity: int) -> None:
        device = jax.device_put(0).sharding  # wherever the caller's data lie
        shared, draw = jax.device_put((batch.shared, batch.draw), device)

        def placed(leaf: Any) -> Any:
            stays = is_key(leaf) or (isinstance(leaf, jax.Array) and not on_cpu())
            return jax.device_put(leaf, device) if stays else np.asarray(leaf)

        given = list(map(placed, batch.given))
        self.batch = dataclasses.replace(batch, shared=shared, given=given, draw=draw)
        self.trials, self.capacity = trials, capacity
        self.draw, self.signature = _drawer(capacity, signature_of(self._given(0)))
        self.roles = examples_of(self.signature).roles

    def _given(self, first: int) -> Batch:
        rows = padded_rows(first, self.capacity, self.trials)
        return dataclasses.replace(self.batch, given=[leaf[rows] for leaf in self.batch.given])

    def inputs(self, chunk: range) -> Batch:
        part = self._given(chunk.start)
        if self.draw is None:
            return part
        drawn = self.draw(part, np.int32(chunk.start))
        return Batch(part.shared, drawn, None, part.tree, self.roles)


def _in_threads(work: threads.Work, *plan: Any) -> None:
    """As `threads.for_each_chunk`, with the caller's settings in each thread."""
    settings = inherited_settings()

    @allows_transfers
    def settled(chunks: Iterator[range], stop: threading.Event) -> None:
        with settings(), unchecked_nans():
            work(chunks, stop)

    threads.for_each_chunk(settled, *plan)


def run_on_cpu(
    program: Program,
    batch: Batch,
    trials: int,
    width: int,
    trial_bytes: int,
    progress: bool | None,
    engine: str,
) -> Any:
    """Solve all trials on the CPU's cores. The size of the batch never causes a compilation.

    A program that has stages runs in them, unless the engine is "fused" or the pool, whose few
    lanes would not pay for the calls. If the ``engine`` is still "auto", the stages take their
    steps in `Lanes` where they can.
    """
    size = capacity = max(min(_CHUNK_BYTES // trial_bytes, _REFILLS * width or 1024), width, 1)
    source = _Chunks(batch, trials, capacity)
    least = 1
    if (
        isinstance(program, StagedProgram)
        and not (engine == "fused" or width)
        and jaxprs_replay()
        and (stages := stages_for(program, source.signature, engine == "auto")).are_suitable
    ):
        least = min(stages.lanes, capacity)
        outputs = Outputs(stages.result, trials, skip=0)

        def work(chunks: Iterator[range], stop: threading.Event) -> None:
            scheduler = Scheduler(stages, source.batch.shared, outputs, stop)
            for chunk in chunks:
                scheduler.solve(chunk, source.inputs(chunk).given)
            scheduler.close()

    else:
        kernel = batch_kernel(program, width, source.signature).compiled
        outputs = Outputs(kernel.out_info, trials, skip=1)

        def work(chunks: Iterator[range], stop: threading.Event) -> None:
            for chunk in chunks:
                results = jax.tree.leaves(kernel(source.inputs(chunk), np.int32(len(chunk))))
                outputs.write(chunk, results)

    # The size of a pool's chunks must not depend on the number of cores, or the results would.
    # Small chunks leave lanes idle and large ones leave cores idle, so take the geometric mean.
    if width:
        least = size = min(width * max(math.isqrt(trials // width), 1), capacity)
    workers = min(threads.cores(), -(-trials // least))
    try:
        _in_threads(work, trials, least, size, workers, progress)
    except KeyboardInterrupt as interrupt:
        outputs.hand_over(interrupt)
        raise
    return jax.device_put(outputs.results)


def run_on_accelerator(
    program: Program, batch: Batch, trials: int, width: int, trial_bytes: int, progress: bool | None
) -> Any:
    """Solve all trials, and leave their inputs and results on the device."""
    most = max(min(memory.limit() // 16 // trial_bytes, _REFILLS * width or 1024), width, 1)
    # Batches of about one size share a program: to round up to three bits adds a quarter at most.
    unit = 1 << max(trials.bit_length() - 3, 0)
    capacity = min(most, -(-trials // unit) * unit)
    source, parts = _Chunks(batch, trials, capacity), []
    kernel = batch_kernel(program, min(width, capacity), source.signature).compiled

    def work(chunks: Iterator[range], stop: threading.Event) -> None:
        for chunk in chunks:
            parts.append(jax.block_until_ready(kernel(source.inputs(chunk), np.int32(len(chunk)))))

    try:
        _in_threads(work, trials, capacity, capacity, 1, progress)
    except KeyboardInterrupt as interrupt:
        outputs = Outputs(kernel.out_info, trials, skip=1)
        for first, part in zip(range(0, trials, capacity), parts[:], strict=False):
            outputs.write(range(first, min(first + capacity, trials)), jax.tree.leaves(part))
        outputs.hand_over(interrupt)
        raise
    with unchecked_nans():
        return _joined(parts, trials)


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[Any], trials: int) -> Any:
    return jax.tree.map(lambda *leaves: jax.lax.concatenate(leaves, 0)[:trials], *parts)
