"""Picking trials from the results of a batch, and blanking those that were not run."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs._batch.report import to_host
from jaxbfgs._numerics.checks import allows_transfers, is_key, is_traced, unchecked_nans


def checked_index(index: Any, shape: tuple[int, ...], name: str) -> Any:
    """``index`` as a tuple for NumPy, once it is known to suit trials of this ``shape``."""
    parts = index if isinstance(index, tuple) else (index,)
    if is_traced(*parts):
        return parts
    parts = tuple(part if isinstance(part, slice) else _as_array(part) for part in parts)
    try:
        if any(
            not isinstance(part, slice) and part.dtype == bool and not part.ndim for part in parts
        ):
            raise IndexError("a mask needs an entry for each trial")
        np.broadcast_to(0, shape)[parts]
    except (IndexError, TypeError) as error:
        raise IndexError(
            f"{name} must be a number, a slice, a list of numbers or a mask, for "
            f"{math.prod(shape):,} trials; got {index!r} ({error})."
        ) from None
    return parts


def _as_array(part: Any) -> np.ndarray:
    array = to_host(part)
    return array if array.size else array.astype(int)


class Selectable:
    """Indexing for a pytree of results, whose every leaf begins with the axes of its ``status``."""

    status: Any

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("This is the result of one run. Only a batch has a length or an index.")
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    @allows_transfers
    def __getitem__(self, index: Any) -> Self:
        len(self)
        parts, leaves = checked_index(index, self.status.shape, "The index"), jax.tree.leaves(self)
        if is_traced(*parts, *leaves) or any(map(is_key, leaves)):
            with unchecked_nans():
                return jax.tree.map(lambda leaf: jnp.asarray(leaf)[parts], self)  # type: ignore[no-any-return]
        # JAX would compile for each leaf and each count of trials.
        return jax.device_put(jax.tree.map(lambda leaf: to_host(leaf)[parts], self))  # type: ignore[no-any-return]


def where_trials(mask: Any, chosen: Any, leaf: Any) -> Any:
    """``leaf``, with ``chosen`` for the trials of ``mask``."""
    xp: Any = jnp if is_traced(chosen, leaf) else np
    leaf, chosen = (each if is_traced(each) else to_host(each) for each in (leaf, chosen))
    return xp.where(mask.reshape(-1, *[1] * (leaf.ndim - 1)), chosen.astype(leaf.dtype), leaf)


def blank_for(leaf: Any) -> Any:
    """What a trial with no result has in this leaf: NaN, 0 or False."""
    return np.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
