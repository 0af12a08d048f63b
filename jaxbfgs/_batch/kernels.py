"""The compiled forms of a program, kept for each signature of its inputs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxbfgs._batch.engines import in_pool, in_sequence
from jaxbfgs._batch.fusion import Kernel
from jaxbfgs._batch.program import Program

COUNT = jax.ShapeDtypeStruct((), jnp.int32)


def signature_of(tree: Any) -> tuple[Any, ...]:
    """All that a compiled program depends on, of a pytree of inputs."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(jax.typeof, leaves)), jax.enable_x64.value


def examples_of(signature: tuple[Any, ...]) -> Any:
    """Abstract inputs of this signature."""
    structure, avals, _ = signature
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    return structure.unflatten(shapes)


@functools.lru_cache(maxsize=64)
def single_kernel(program: Program, signature: tuple[Any, ...]) -> Kernel:
    """``(*leaves) -> result`` for one task of this signature."""

    # A new function for each entry, so that JAX's caches let go when this one does.
    def solve(*leaves: Any) -> Any:
        return program.solve(signature[0].unflatten(leaves))

    return Kernel(solve, *jax.tree.leaves(examples_of(signature)))


@functools.lru_cache(maxsize=64)
def batch_kernel(program: Program, width: int, signature: tuple[Any, ...]) -> Kernel:
    """``(batch, trials) -> results`` for batches of this signature."""
    pool, sequence = (
        functools.partial(in_pool, program, width),
        functools.partial(in_sequence, program),
    )
    return Kernel(pool if width else sequence, examples_of(signature), COUNT, one_core=True)
