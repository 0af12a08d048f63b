"""Checking the limits of bounds and constraints, and giving them the shapes that a task holds."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs._batch.program import PerTrial
from jaxbfgs._constraints.forms import Bounds
from jaxbfgs._numerics.checks import is_traced
from jaxbfgs._objective.foreign import to_numpy
from jaxbfgs._objective.layout import Layout

_SIDES = ("lower", -np.inf), ("upper", np.inf)


def _is_array_like(node: Any) -> bool:
    """Whether ``node`` is None, or a nested list or tuple of numbers in which None may stand."""
    if type(node) in (list, tuple):
        return all(isinstance(item, numbers.Number) or _is_array_like(item) for item in node)
    return node is None


def as_limit(
    name: str, limit: Any, absent: float, shape: tuple[int, ...], trials: int | None
) -> Any:
    """``limit`` as floats of ``shape``, after a leading axis of ``trials`` if it has one more."""
    limit = jax.tree.map(lambda a: absent if a is None else a, limit, is_leaf=lambda a: a is None)
    xp: Any = jnp if is_traced(*jax.tree.leaves(limit)) else np
    try:
        array = xp.asarray(to_numpy(limit))
    except ValueError:  # a ragged list
        array = np.array(None)
    if not (array.dtype.kind in "iuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must be a real number, an array of them, or None; got {limit!r}.")
    if xp is np and np.isnan(array := array.astype(np.float64)).any():
        raise ValueError(f"{name} holds NaN. For no limit, use None or infinity.")
    if array.shape == (1,) and not shape:
        array = array[0]
    full = (trials, *shape) if trials is not None and array.ndim > len(shape) else shape
    try:
        return xp.broadcast_to(array, full)
    except ValueError:
        each = "" if trials is None else f", or {(trials, *shape)} for one in each trial"
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, or an array of shape {shape}{each}."
        ) from None


def as_limits(name: str, given: Any, shape: tuple[int, ...], trials: int | None) -> list[Any]:
    """The lower and the upper limit, as `as_limit` gives them, once some number lies between."""
    lower, upper = (
        as_limit(f"The {side} limit of {name}", limit, absent, shape, trials)
        for (side, absent), limit in zip(_SIDES, given, strict=True)
    )
    if not is_traced(lower, upper):
        low, high = np.broadcast_arrays(lower, upper)
        for place in map(
            tuple, np.argwhere((low > high) | (low == np.inf) | (high == -np.inf))[:1]
        ):
            at = f" at index {list(map(int, place))}" if place else ""
            raise ValueError(
                f"The limits of {name} leave no value{at}: lower is {low[place]} and upper is "
                f"{high[place]}. Swap them, or use None for no limit."
            )
    return [lower, upper]


def _for_each_leaf(side: str, limit: Any, layout: Layout) -> list[Any]:
    """The part of ``limit`` for each leaf of x. One part may stand for a whole branch."""
    tree: Any
    try:
        return layout.tree.flatten_up_to(limit)
    except ValueError:
        parts, tree = jax.tree.flatten(limit, _is_array_like)
    try:
        branches = tree.flatten_up_to(layout.tree.unflatten(range(len(layout.shapes))))
    except ValueError:
        raise ValueError(
            f"The {side} limit of bounds must be a number, or a pytree like x0, {layout.tree}, "
            f"with None where there is no limit; got {tree}."
        ) from None
    return [p for p, branch in zip(parts, branches, strict=True) for _ in jax.tree.leaves(branch)]


def _rounded_inward(dtype: Any, lower: Any, upper: Any) -> list[Any]:
    """The limits as numbers of ``dtype`` that lie between them, if there are any."""
    xp: Any = jnp if is_traced(lower, upper) else np
    with np.errstate(all="ignore"):
        near = [limit.astype(dtype) for limit in (lower, upper)]
    if all(limit.dtype == dtype for limit in (lower, upper)):
        return near

    def next_to(limit: Any, toward: float) -> Any:
        fixed = jax.lax.stop_gradient(limit) if xp is jnp else limit
        with np.errstate(all="ignore"):  # the neighbour of zero underflows
            moved = xp.nextafter(fixed, xp.asarray(toward, dtype))
        # The second term is zero, and carries the limit's derivative.
        return moved + jnp.where(jnp.isfinite(fixed), limit - fixed, 0) if xp is jnp else moved

    low = xp.where(near[0] < lower, next_to(near[0], np.inf), near[0])
    high = xp.where(near[1] > upper, next_to(near[1], -np.inf), near[1])
    return [xp.where(low <= high, inner, own) for inner, own in zip((low, high), near, strict=True)]


def as_box(bounds: Bounds, layout: Layout, trials: int | None) -> tuple[Any, Any]:
    """The bounds as two vectors like the flattened x, marked if they differ by trial."""
    sides = [_for_each_leaf(side, getattr(bounds, side), layout) for side, _ in _SIDES]
    leaves = jax.tree.leaves_with_path(layout.tree.unflatten(range(len(layout.shapes))))
    parts = []
    for (path, index), *given in zip(leaves, *sides, strict=True):
        name = f"bounds for x0{jax.tree_util.keystr(path)}" if path else "bounds"
        shape, dtype = layout.shapes[index], layout.dtypes[index]
        if dtype.kind == "c":
            if any(limit is not None for limit in given):
                raise TypeError(
                    f"The {name} apply to complex numbers, which have no order. Give None there, "
                    "and bound jnp.real or jnp.abs of them by a Constraint."
                )
            shape, dtype = (2, *shape), layout.dtype
        limits = _rounded_inward(dtype, *as_limits(name, given, shape, trials))
        parts.append([each.reshape(*each.shape[: each.ndim - len(shape)], -1) for each in limits])
    lower, upper = (joined(layout.dtype, *side) for side in zip(*parts, strict=True))
    return lower, upper


def joined(dtype: Any, *pieces: Any) -> Any:
    """One vector from ``pieces``, marked if any of them has a leading axis of trials."""
    xp: Any = jnp if is_traced(*pieces) else np
    lead = max(piece.shape[:-1] for piece in pieces)
    parts = [xp.broadcast_to(a, (*lead, a.shape[-1])).astype(dtype) for a in pieces]
    vector = xp.concatenate(parts, axis=-1)
    return PerTrial(vector) if lead else vector
