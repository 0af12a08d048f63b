"""Taking pandas objects as arrays, with no need for pandas itself."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np


def is_table(value: Any) -> bool:
    """Whether ``value`` is a pandas Series, DataFrame or Index of numbers or flags."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(value, pandas.Series | pandas.DataFrame | pandas.Index):
        return False
    return all(dtype.kind in "biufc" for dtype in _dtypes(value))


def _dtypes(table: Any) -> list[Any]:
    return list(table.dtypes) if table.ndim == 2 else [table.dtype]


def to_numpy(value: Any) -> Any:
    """The array of a table, in which a missing entry is NaN; any other value as it is."""
    if not is_table(value):
        return value
    dtype = np.result_type(*(getattr(each, "numpy_dtype", each) for each in _dtypes(value)), bool)
    if np.asarray(value.isna()).any():
        return value.to_numpy(np.result_type(dtype, 0.0), na_value=np.nan)
    return value.to_numpy(dtype)


def as_array(value: Any) -> Any:
    """As `to_numpy`, but a JAX array, which a traced index can address."""
    return jnp.asarray(to_numpy(value)) if is_table(value) else value
