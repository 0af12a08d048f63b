"""Reading NumPy arrays as they are now, when JAX narrows them to 32 bits.

JAX remembers the narrow copy of an array for as long as anything holds that copy, as a jitted
function does that closed over it. Later traces get the same copy, even if the array has changed.
"""

import contextvars
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs._numerics.caches import CheckedOnce

Traced = TypeVar("Traced")
_NARROW = ("float32", "int32", "uint32", "complex64")
# The narrow copies that the trace in hand has read.
_copies: contextvars.ContextVar[list[weakref.ref[np.ndarray]]] = contextvars.ContextVar("copies")


def narrowed(value: Any) -> Any:
    """A NumPy array in the type that JAX would give it; any other value as it is."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iufc":
        return value
    return np.asarray(value).astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False)


def plain(constant: Any) -> Any:
    """A constant of a trace, in a form that does not keep JAX's copy alive."""
    if not isinstance(constant, np.ndarray):
        return constant
    # A copy that JAX remembers is a subclass, to which its table refers weakly.
    is_copy = type(constant) is not np.ndarray and weakref.getweakrefcount(constant)
    if is_copy and constant.dtype.name in _NARROW:
        _copies.get([]).append(weakref.ref(constant))
    return np.asarray(constant)


def with_current_arrays(trace: Callable[[], Traced]) -> Traced:
    """``trace()``, which must keep its constants only through `plain`.

    A copy that outlives the trace may be older than it. Then JAX is made to forget that copy, and
    the trace is repeated.
    """
    token = _copies.set(copies := [])  # type: ignore[var-annotated]
    try:
        traced = trace()
        if all(copy() is None for copy in copies):
            return traced
    except TypeError:  # once float64 is on, an old float32 copy does not fit the types of the trace
        if not copies:
            raise
    finally:
        _copies.reset(token)
    if copies_are_forgotten():
        for copy in copies:
            _forget(copy())
    else:
        jax.clear_caches()
    return trace()


def _forget(copy: np.ndarray | None) -> None:
    """Drop the entry of JAX's table, by the callback that would run when the copy dies."""
    for reference in weakref.getweakrefs(copy):
        if reference.__callback__ is not None:
            reference.__callback__(reference)


@CheckedOnce
def copies_are_forgotten() -> bool:
    """Whether an array that was edited is read anew once its copy is forgotten."""
    source = np.zeros(2)

    def copy() -> Any:
        return jax.make_jaxpr(lambda: jnp.negative(source))().consts[0]

    with jax.enable_x64(False):
        old = copy()
        source += 1
        _forget(old)
        return bool(copy().all())
