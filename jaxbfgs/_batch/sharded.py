"""A batch spread over the devices of a mesh."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbfgs._batch.kernels import batch_kernel, signature_of
from jaxbfgs._batch.program import Batch, Program
from jaxbfgs._spec import is_key


def run_sharded(
    program: Program, batch: Batch, trials: int, width: int, mesh: Mesh, traced: bool
) -> Any:
    """An equal share of the trials on each device, with no communication until all are over."""
    mesh = Mesh(mesh.devices, mesh.axis_names)  # the same devices, with shardings left to XLA
    share = -(-trials // mesh.size)
    spread, whole = (
        NamedSharding(mesh, s) for s in (PartitionSpec(mesh.axis_names), PartitionSpec())
    )

    def place(leaf: Any, sharding: NamedSharding) -> Any:
        if traced or is_key(leaf) or (isinstance(leaf, Array) and not leaf.is_fully_addressable):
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
        return batch_kernel(program, width, signature_of(batch)).staged()(batch, mine)

    def run(common: Batch, given: list[Array]) -> Any:
        padded = np.minimum(np.arange(share * mesh.size), trials - 1)
        given = [leaf if len(leaf) == len(padded) else leaf[padded] for leaf in given]
        results = jax.shard_map(
            on_device,
            mesh=mesh,
            check_vma=False,
            in_specs=(PartitionSpec(), spread),
            out_specs=spread,
        )(common, given)
        return jax.tree.map(lambda leaf: leaf[:trials], results)

    return jax.jit(run)
