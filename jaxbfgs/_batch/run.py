"""Running one trial or a batch: eagerly, under a caller's transformations, or over a mesh."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import Mesh

from jaxbfgs._batch import choice, memory
from jaxbfgs._batch.chunks import run_on_accelerator, run_on_cpu
from jaxbfgs._batch.kernels import batch_kernel, signature_of, single_kernel
from jaxbfgs._batch.manual import on_each_device
from jaxbfgs._batch.marks import own_bytes
from jaxbfgs._batch.program import Batch, Job, PerTrial, Program
from jaxbfgs._batch.sharded import run_sharded
from jaxbfgs._numerics.checks import is_traced
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.sharding import has_explicit_axes, varying_axes

_UNDIFFERENTIABLE = (
    "jaxbfgs cannot differentiate through this solver: at a kink the derivative of its iterations "
    "is not that of the solution. Wrap its inputs in jax.lax.stop_gradient."
)


def refuse_derivatives(inputs: Any, message: str = _UNDIFFERENTIABLE) -> Any:
    """The identity, with an error in place of a derivative."""
    return _identity(message, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(message: str, inputs: Any) -> Any:
    return inputs


@_identity.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(message)


def _width(job: Job, engine: str, batch: Batch) -> int:
    return job.width(engine, batch) if job.width else choice.pool_width(engine, job.lane_bytes)


def run_one(job: Job) -> Any:
    """One trial. Under ``vmap`` the trials go to a batch engine, not into one wide loop."""
    leaves, tree = jax.tree.flatten(job.task)
    if varying_axes(leaves):
        return on_each_device(job.program.solve, refuse_derivatives(job.task))
    in_lane = not on_cpu() and _width(job, "auto", Batch.of(job.task)) > 0
    kernel = single_kernel(job.program, in_lane, signature_of(job.task))
    if not is_traced(*leaves):
        return kernel(*leaves)
    batched = any(hasattr(leaf, "batch_dim") for leaf in leaves)  # then this solver is never run
    solve = custom_vmap(kernel.plain if batched else kernel.staged())

    @solve.def_vmap
    def _(trials: int, mapped: list[bool], *leaves: Any) -> tuple[Any, Any]:
        marked = [
            PerTrial(leaf) if flag else leaf for leaf, flag in zip(leaves, mapped, strict=True)
        ]
        batch = Batch.of(jax.tree.unflatten(tree, marked))
        results = _staged(job.program, batch, trials, _width(job, "auto", batch))
        return results, jax.tree.map(lambda _: True, results)

    return solve(*refuse_derivatives(leaves))


def _staged(program: Program, batch: Batch, trials: int, width: int) -> Any:
    """The whole batch as part of the caller's computation."""

    @sequential_vmap
    def run(batch: Batch) -> Any:
        batch = batch.drawn(0, trials)
        return batch_kernel(program, min(width, trials), signature_of(batch)).staged()(
            batch, jnp.int32(trials)
        )

    return run(batch)


def run_many(
    job: Job, trials: int, engine: str, mesh: Mesh | None, progress: bool | None, draw: Any = None
) -> Any:
    """All trials. ``draw`` maps a trial's number to the leaves that are marked as `Drawn`."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {mesh!r}.")
    processes = 1 if mesh is None else jax.process_count()
    memory.require_batch(job.lane_bytes, trials * job.result_bytes // processes, trials)
    program, batch = job.program, Batch.of(job.task, draw)
    # Under jit even an operation on no inputs is traced.
    traced = is_traced(*jax.tree.leaves(batch), jax.lax.iota(jnp.int32, 1))
    if traced:
        batch = refuse_derivatives(batch)
    if varying_axes(batch):
        batch = batch.drawn(0, trials)
        return jax.lax.map(lambda own: on_each_device(program.solve, batch.task(own)), batch.given)
    width = _width(job, engine, batch)
    if mesh is not None:
        return run_sharded(program, batch, trials, width, mesh, traced)
    if traced or has_explicit_axes():
        return _staged(program, batch, trials, width)
    trial_bytes = job.result_bytes + own_bytes(job.task)
    if not on_cpu():
        return run_on_accelerator(program, batch, trials, width, trial_bytes, progress)
    if engine == "auto" and not program.suits_lanes(job.task):
        engine = "sequence"
    return run_on_cpu(program, batch, trials, width, trial_bytes, progress, engine)
