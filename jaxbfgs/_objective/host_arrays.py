"""Reading NumPy arrays as they are now, when JAX narrows them to 32 bits.

JAX remembers the narrow copy of an array for as long as anything holds that copy, as a jitted
function does that closed over it. Later traces get the same copy, even if the array has changed.
"""

import gc
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# For the id of each copy that has been looked up, the array that it is from, if any.
_sources: dict[int, weakref.ref[np.ndarray] | None] = {}


def narrowed(value: Any) -> Any:
    """A NumPy array in the type that JAX would give it; any other value as it is."""
    if type(value) is not np.ndarray or value.dtype.kind not in "iufc":
        return value
    return value.astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False)


def refresh(constants: list[Any]) -> None:
    """Replace the host arrays among the ``constants`` of a trace by plain and current ones.

    The list must be all that is left of the trace: a copy that outlives it is older than it.
    """
    for index in range(len(constants)):
        if isinstance(constants[index], np.ndarray) and type(constants[index]) is not np.ndarray:
            copy, constants[index] = weakref.ref(constants[index]), np.asarray(constants[index])
            if not jax.enable_x64.value and (source := _source_of(copy())) is not None:
                constants[index] = source.astype(constants[index].dtype)


def _source_of(copy: np.ndarray | None) -> np.ndarray | None:
    if copy is None:
        return None
    if id(copy) not in _sources:
        # JAX refers to each source weakly, and the collector knows all weak references.
        referred = (each() for each in gc.get_objects() if type(each) is weakref.ref)
        found = next((each for each in referred if _is_source(each, copy)), None)
        _sources[id(copy)] = None if found is None else weakref.ref(found)
        weakref.finalize(copy, _sources.pop, id(copy), None)
    reference = _sources[id(copy)]
    return None if reference is None else reference()


def _is_source(array: Any, copy: np.ndarray) -> bool:
    if type(array) is not np.ndarray or array.shape != copy.shape or array.dtype == copy.dtype:
        return False
    if jax.dtypes.canonicalize_dtype(array.dtype) != copy.dtype:
        return False
    return any(each is copy for each in jax.make_jaxpr(lambda: jnp.negative(array))().consts)
