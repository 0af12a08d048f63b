"""Marking which of a user's inputs differ from trial to trial."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbfgs._batch import memory
from jaxbfgs._batch.program import Drawn, PerTrial
from jaxbfgs._objective.foreign import to_numpy
from jaxbfgs._objective.function import as_args
from jaxbfgs._objective.graph import is_data, struct_of
from jaxbfgs._objective.ragged import is_ragged


def per_trial(name: str, values: Any, trials: int, rank: int | None = None) -> PerTrial:
    """``values`` marked as per-trial, after checking its leading axis."""
    shape = np.shape(values)
    if shape[:1] != (trials,) or (rank is not None and len(shape) != rank):
        raise ValueError(
            f"{name} has shape {shape}, but there are {trials} trials. Give it a leading axis of "
            f"{trials}, or share one value among all (None in in_axes, for args)."
            + " Wrap a list of data sets of different lengths in Ragged, and pass shared_x0=True if x0 is "
            "one start for all." * name.startswith("args")
        )
    return PerTrial(values)


def _mapped_args(args: Any, in_axes: Any, change: Callable[[str, Any], Any]) -> tuple[Any, ...]:
    """``args`` with ``change(name, leaf)`` for each array or `Ragged` that differs by trial."""
    args = as_args(args)
    axes = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * len(args)
    if len(axes) != len(args) or not all(a is None or (type(a) is int and a == 0) for a in axes):
        raise ValueError(
            f"in_axes must have one entry, 0 or None, for each of the {len(args)} elements of args; "
            f"got {in_axes!r}."
        )

    def mapped(position: int, arg: Any) -> Any:
        def changed(leaf: Any) -> Any:
            differs = is_ragged(leaf) or (axes[position] == 0 and is_data(leaf))
            return change(f"args[{position}]", leaf) if differs else leaf

        if axes[position] is None:
            return jax.tree.map(changed, arg)
        if type(arg) is list and arg and all(np.isscalar(item) for item in arg):
            arg = np.asarray(arg)
        return jax.tree.map(changed, jax.tree.map(to_numpy, arg))

    return tuple(mapped(*each) for each in enumerate(args))


def count_in(args: Any, in_axes: Any) -> int | None:
    """How many trials the first per-trial leaf of ``args`` has, if there is one."""
    counts: list[int] = []
    _mapped_args(
        args, in_axes, lambda _, a: counts.extend([len(a)] if is_ragged(a) else np.shape(a)[:1])
    )
    return counts[0] if counts else None


def mark_args(args: Any, in_axes: Any, trials: int) -> tuple[Any, ...]:
    """``args`` with the per-trial arrays marked. A `Ragged` is only checked."""

    def mark(name: str, leaf: Any) -> Any:
        if is_ragged(leaf) and len(leaf) != trials:
            raise ValueError(
                f"{name} has {len(leaf)} groups, but there are {trials} trials. Give it one for each."
            )
        return leaf if is_ragged(leaf) else per_trial(name, leaf, trials)

    return _mapped_args(args, in_axes, mark)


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
