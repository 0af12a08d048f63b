"""Checking a user's numbers, matrices and keys, and giving them the types that a task holds."""

from typing import Any

import jax
import numpy as np

from jaxbfgs._numerics.checks import is_key, is_traced, require
from jaxbfgs._objective.layout import Layout

UNLIMITED = 2**31 - 1


def as_array(value: Any, dtype: Any) -> Any:
    """``value`` as an array of ``dtype``, left on the host unless it is traced."""
    return value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)


def as_budget(name: str, value: Any, least: int) -> Any:
    """``value`` as int32, after checking it. Anything too large to count means no limit."""
    require(
        lambda value: (value >= least) & (np.floor(value) == value),
        f"{name} must be a whole number of at least {least}, or None for the default",
        **{name: value},
    )
    return as_array(value if is_traced(value) else np.minimum(value, UNLIMITED), np.int32)


def as_flag(name: str, value: Any) -> Any:
    """``value`` as an array of booleans. Anything else is refused, as ``"no"`` would be true."""
    if (value if is_traced(value) else np.asarray(value)).dtype != bool:
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return as_array(value, bool)


def as_tol(tol: Any, dtype: Any) -> Any:
    """``tol`` as an array of ``dtype``, after checking it."""
    require(lambda tol: (tol >= 0) & (tol < 1), "tol is relative, and must be in [0, 1)", tol=tol)
    return as_array(tol, dtype)


def as_hess_inv0(matrix: Any, layout: Layout, takes_matrix: bool, trials: int | None = None) -> Any:
    """``matrix`` checked and made exactly symmetric. With ``trials`` it may be one for each."""
    if matrix is None:
        return None
    if not takes_matrix:
        raise ValueError("This method has no use for hess_inv0; leave it out, or use 'bfgs'.")
    size, matrix = layout.size, as_array(matrix, layout.dtype)
    if size == 1 and matrix.ndim == 0:
        matrix = matrix.reshape(1, 1)
    shapes = [(size, size)] + ([] if trials is None else [(trials, size, size)])
    if matrix.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(
            f"hess_inv0 must have shape {wanted}, to match the unknowns; got {matrix.shape}."
        )
    transposed = matrix.swapaxes(-1, -2)
    if not is_traced(matrix):
        slack = max(layout.eps**0.5, 1e-6) * np.abs(matrix).max(axis=(-1, -2), keepdims=True)
        if not np.isfinite(matrix).all() or (np.abs(matrix - transposed) > slack).any():
            raise ValueError(
                "hess_inv0 must be finite and symmetric positive definite, like eye(n)."
            )
        try:
            np.linalg.cholesky(matrix.astype(np.float64))
        except np.linalg.LinAlgError:
            raise ValueError(
                "hess_inv0 must be positive definite; add a multiple of the identity to it."
            ) from None
    return (matrix + transposed) / 2


def as_key_data(key: Any) -> Any:
    """Two 32-bit words for a JAX key of either style, or for each of an array; None is key 0."""
    if key is None:
        return np.zeros(2, np.uint32)
    if is_key(key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.ndim == 0:
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}.")
    return key if key.shape[-1] == 2 else key[..., :2] ^ key[..., -2:][..., ::-1]
