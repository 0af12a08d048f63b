"""Marking which of a user's inputs differ from trial to trial."""

from typing import Any

import jax
import numpy as np

from jaxbfgs._batch import memory
from jaxbfgs._batch.program import Drawn, PerTrial
from jaxbfgs._objective.foreign import to_numpy
from jaxbfgs._objective.function import as_args
from jaxbfgs._objective.graph import is_data, struct_of


def per_trial(name: str, values: Any, trials: int, rank: int | None = None) -> PerTrial:
    """``values`` marked as per-trial, after checking its leading axis."""
    shape = np.shape(values)
    if shape[:1] != (trials,) or (rank is not None and len(shape) != rank):
        raise ValueError(
            f"{name} has shape {shape}, but there are {trials} trials. Give it a leading axis of "
            f"{trials}, or share one value among all (None in in_axes, for args)."
        )
    return PerTrial(values)


def mark_args(args: Any, in_axes: Any, trials: int) -> tuple[Any, ...]:
    """``args`` with the per-trial leaves marked."""
    args = as_args(args)
    axes = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * len(args)
    if len(axes) != len(args) or not all(a is None or (type(a) is int and a == 0) for a in axes):
        raise ValueError(
            f"in_axes must have one entry, 0 or None, for each of the {len(args)} elements of args; "
            f"got {in_axes!r}."
        )

    def mark(position: int, arg: Any) -> Any:
        if type(arg) is list and arg and all(np.isscalar(item) for item in arg):
            arg = np.asarray(arg)
        name, arg = f"args[{position}]", jax.tree.map(to_numpy, arg)
        return jax.tree.map(lambda a: per_trial(name, a, trials) if is_data(a) else a, arg)

    return tuple(arg if axes[i] is None else mark(i, arg) for i, arg in enumerate(args))


def shape_of(leaf: Any) -> Any:
    """What one trial sees of a marked leaf, as a shape; any other leaf is returned as it is."""
    if isinstance(leaf, PerTrial):
        return struct_of(leaf.values, skip=1)
    return leaf.shape if isinstance(leaf, Drawn) else leaf


def marked_operands(operands: tuple[Any, ...], args: Any) -> tuple[Any, ...]:
    """The operands of a graph that was traced on the shapes of ``args``, with the marks back."""
    leaves = [a for a in jax.tree.leaves(args) if isinstance(a, PerTrial | Drawn) or is_data(a)]
    return (*operands[: len(operands) - len(leaves)], *leaves)


def own_bytes(task: Any) -> int:
    """The size of the inputs that one trial does not share."""
    own = [leaf for leaf in jax.tree.leaves(task) if isinstance(leaf, PerTrial | Drawn)]
    return memory.size_of([shape_of(leaf) for leaf in own])
