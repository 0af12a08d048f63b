"""Reading NumPy arrays as they are now, when JAX narrows them to 32 bits.

JAX remembers the narrow copy of an array for as long as anything holds that copy, as a jitted
function does that closed over it. Later traces get the same copy, even if the array has changed.
"""

import functools
import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# For the id of each copy that has been looked up, the array that it is from, if any.
_sources: dict[int, weakref.ref[np.ndarray] | None] = {}


def narrowed(value: Any) -> Any:
    """A NumPy array in the type that JAX would give it; any other value as it is."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iufc":
        return value
    return np.asarray(value).astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False)


def refresh(*lists: list[Any]) -> None:
    """Replace the host arrays in the ``lists`` of a trace's constants by plain and current ones.

    The lists should be all that is left of the trace: only a copy that outlives it can be old.
    """
    copies = []
    for constants in lists:
        for index in range(len(constants)):
            if not isinstance(constants[index], np.ndarray):
                continue
            # A copy that JAX remembers is a subclass, to which its table refers weakly.
            if type(constants[index]) is not np.ndarray and weakref.getweakrefs(constants[index]):
                copies.append((weakref.ref(constants[index]), constants, index))
            constants[index] = np.asarray(constants[index])

    @functools.cache
    def candidates() -> list[Any]:
        # JAX refers to each source weakly, and the collector knows all weak references.
        referred = (each() for each in gc.get_objects() if type(each) is weakref.ref)
        return [each for each in referred if issubclass(type(each), np.ndarray)]

    for copy, constants, index in () if jax.enable_x64.value else copies:
        if (source := _source_of(copy(), candidates)) is not None:
            constants[index] = np.asarray(source).astype(constants[index].dtype)


def _source_of(copy: Any, candidates: Callable[[], list[np.ndarray]]) -> np.ndarray | None:
    if copy is None:
        return None
    if id(copy) not in _sources:
        found = next((each for each in candidates() if _is_source(each, copy)), None)
        _sources[id(copy)] = None if found is None else weakref.ref(found)
        weakref.finalize(copy, _sources.pop, id(copy), None)
    reference = _sources[id(copy)]
    return None if reference is None else reference()


def _is_source(array: Any, copy: np.ndarray) -> bool:
    if array.shape != copy.shape or array.dtype == copy.dtype:
        return False
    if array.dtype.kind not in "iufc" or jax.dtypes.canonicalize_dtype(array.dtype) != copy.dtype:
        return False
    closed = jax.make_jaxpr(lambda: jnp.negative(array))()
    literals = (getattr(atom, "val", None) for each in closed.eqns for atom in each.invars)
    return any(each is copy for each in (*closed.consts, *literals))
