"""A batch spread over the devices of a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbfgs._batch.kernels import (
    Signature,
    batch_kernel,
    drawn_signature,
    examples_of,
    signature_of,
)
from jaxbfgs._batch.program import Batch, Program, padded_rows
from jaxbfgs._numerics.caches import cached
from jaxbfgs._numerics.checks import is_key, unchecked_nans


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
            values = values[padded_rows(0, share * mesh.size, trials)]
        return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

    common = jax.tree.map(lambda leaf: place(leaf, whole), dataclasses.replace(batch, given=[]))
    given = [place(leaf, spread) for leaf in batch.given]
    batch = dataclasses.replace(common, given=given)
    plan = _plan(program, min(width, share), mesh, trials, signature_of(batch))
    return plan.staged(batch) if traced else plan(batch)


class _Plan:
    """The sharded program for batches of one signature."""

    def __init__(
        self, program: Program, width: int, mesh: Mesh, trials: int, signature: Signature
    ) -> None:
        self.mesh, self.trials, self.share = mesh, trials, -(-trials // mesh.size)
        own = drawn_signature(examples_of(signature), self.share)
        self.kernel = batch_kernel(program, width, own)
        self.signature, self.executable = signature, functools.cache(self._compile)

    def around(self, solve: Callable[[Batch, Array], Any]) -> Any:
        """The jitted function of a whole batch, in which each device calls ``solve``."""
        mesh, trials, share = self.mesh, self.trials, self.share
        spread, rows = PartitionSpec(mesh.axis_names), share * mesh.size

        def on_device(common: Batch, given: list[Array]) -> Any:
            first = jax.lax.axis_index(mesh.axis_names) * share
            batch = dataclasses.replace(common, given=given).drawn(first, share)
            return solve(batch, jnp.clip(trials - first, 0, share))

        def run(batch: Batch) -> Any:
            given = [a if len(a) == rows else a[padded_rows(0, rows, trials)] for a in batch.given]
            results = jax.shard_map(
                on_device,
                mesh=mesh,
                check_vma=False,
                in_specs=(PartitionSpec(), spread),
                out_specs=spread,
            )(dataclasses.replace(batch, given=[]), given)
            return jax.tree.map(lambda leaf: leaf[:trials], results)

        return jax.jit(run)

    @functools.cached_property
    def staged(self) -> Any:
        """The form to call inside another computation."""
        return self.around(self.kernel.staged(per_device=True))

    def _compile(self, *placement: Any) -> Any:
        tree, kinds = self.signature
        batch = tree.unflatten(
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak, sharding=sharding)
            for (shape, dtype, weak), sharding in zip(kinds, placement, strict=True)
        )
        return self.kernel.compile_within(lambda solve: self.around(solve).lower(batch))

    def __call__(self, batch: Batch) -> Any:
        # An uncommitted key may go wherever the program wants it.
        placement = (a.sharding if a.committed else None for a in jax.tree.leaves(batch))
        executable = self.executable(*placement)
        with unchecked_nans():
            return executable(batch)


@cached
def _plan(program: Program, width: int, mesh: Mesh, trials: int, signature: Signature) -> _Plan:
    return _Plan(program, width, mesh, trials, signature)
