"""The compiled forms of a program, kept for each signature of its inputs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxbfgs._batch.compiler import Kernel
from jaxbfgs._batch.engines import in_one_lane, in_pool, in_sequence
from jaxbfgs._batch.fusion import as_loop
from jaxbfgs._batch.program import Batch, Program
from jaxbfgs._batch.substitutes import with_substitutes
from jaxbfgs._numerics.caches import cached
from jaxbfgs._objective.graph import kind_of

COUNT = jax.ShapeDtypeStruct((), jnp.int32)
Signature = tuple[Any, ...]


def signature_of(tree: Any) -> Signature:
    """All that a compiled program depends on, of a pytree of inputs or of their shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(kind_of, leaves))


def examples_of(signature: Signature) -> Any:
    """Abstract inputs of this signature."""
    structure, kinds = signature
    return structure.unflatten(jax.ShapeDtypeStruct(s, d, weak_type=w) for s, d, w in kinds)


@cached
def single_kernel(program: Program, in_lane: bool, signature: Signature) -> Kernel:
    """``(*leaves) -> result`` for one task of this signature, alone or ``in_lane`` of a pool."""

    # A new function for each entry, so that JAX's caches let go when this one does.
    def solve(*leaves: Any) -> Any:
        task = signature[0].unflatten(leaves)
        return in_one_lane(program, task) if in_lane else program.solve(task)

    examples = jax.tree.leaves(examples_of(signature))
    return Kernel(as_loop(with_substitutes(solve, *examples), *examples), *examples)


@cached
def batch_kernel(program: Program, width: int, signature: Signature) -> Kernel:
    """``(batch, trials) -> results`` for batches of this signature."""
    examples = examples_of(signature), COUNT
    if width:
        return Kernel(functools.partial(in_pool, program, width), *examples, one_core=True)
    sequence = with_substitutes(functools.partial(in_sequence, program), *examples)
    return Kernel(sequence, *examples, one_core=True)


def drawn_signature(batch: Batch, rows: int) -> Signature:
    """The signature of ``rows`` trials of ``batch``, once their inputs are drawn."""
    batch = examples_of(signature_of(batch))
    given = [
        jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), leaf.dtype, weak_type=leaf.weak_type)
        for leaf in batch.given
    ]
    batch = Batch(batch.shared, given, batch.draw, batch.tree, batch.roles)
    return signature_of(jax.eval_shape(lambda batch: batch.drawn(0, rows), batch))
