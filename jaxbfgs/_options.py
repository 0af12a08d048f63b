"""Checking the options of the minimizers, and turning them into a task."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbfgs._batch import memory
from jaxbfgs._driver import samples
from jaxbfgs._driver.history import Record
from jaxbfgs._driver.state import Settings, default_tol
from jaxbfgs._methods import as_method
from jaxbfgs._methods.base import Method
from jaxbfgs._methods.rescaled import restartable
from jaxbfgs._objective.layout import Layout
from jaxbfgs._spec import is_key, is_traced, require

UNLIMITED = 2**31 - 1
# The stopping test runs once an iteration gains this share of the tolerance.
_TRIGGER = 0.002
# At a kink an iteration gains about 1/n of the gap, so the share is also at most this over n.
_TRIGGER_BY_SIZE = 0.1


def default_iterations(size: int) -> int:
    """The budget of a run with ``size`` unknowns."""
    return min(10_000 + 200 * size, 100_000)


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


def as_tol(tol: Any, dtype: Any) -> Any:
    """``tol`` as an array of ``dtype``, after checking it."""
    require(lambda tol: (tol >= 0) & (tol < 1), "tol is relative, and must be in [0, 1)", tol=tol)
    return as_array(tol, dtype)


def resolve(
    layout: Layout, method: Any, tol: Any, f_target: Any, maxiter: Any, maxfev: Any
) -> tuple[Method, Settings]:
    """The method and the settings, checked and as arrays."""
    method, dtype = as_method(method), layout.dtype
    iterations = method.effort * default_iterations(layout.size)
    if maxfev is None:
        maxfev = 10 * iterations if maxiter is None else UNLIMITED
    elif maxiter is None:
        maxiter = as_budget("maxfev", maxfev, 1)
    maxiter = as_budget("maxiter", iterations if maxiter is None else maxiter, 0)
    default = default_tol(layout.eps)
    given = as_tol(default if tol is None else tol, dtype)
    f_target = -np.inf if f_target is None else f_target
    require(lambda f: f == f, "f_target must be a number or None", f_target=f_target)  # noqa: PLR0124
    settings = Settings(
        tol=as_array(given + as_array(given == 0, dtype) * default, dtype),
        trigger=as_array(min(_TRIGGER, _TRIGGER_BY_SIZE / layout.size) * given, dtype),
        f_target=as_array(f_target, dtype),
        grace=as_array(100 * default if tol is None else 0, dtype),
        maxiter=maxiter,
        maxfev=as_budget("maxfev", maxfev, 1),
    )
    leaves, tree = jax.tree.flatten(method.fitted(maxiter), is_leaf=lambda node: type(node) is list)
    return jax.tree.unflatten(tree, [as_array(leaf, dtype) for leaf in leaves]), settings


def map_options(options: tuple[Method, Settings], change: Callable[[str, Any], Any]) -> Any:
    """Replace each option that is not a scalar by ``change(name, value)``."""

    def visit(path: Any, leaf: Any) -> Any:
        name = {"trigger": "tol"}.get(path[-1].name, path[-1].name)
        return change(name, leaf) if leaf.ndim else leaf

    if not any(leaf.ndim for leaf in jax.tree.leaves(options)):
        return options
    return jax.tree.map_with_path(visit, options)


def as_record(history: int | Record, method: Method) -> Record:
    """What to record."""
    record = history if isinstance(history, Record) else Record(history)
    if record.spectrum and not method.has_matrix:
        raise ValueError(
            f"history asks for the spectrum, but {type(method).__name__} has no matrix."
        )
    return record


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
    mirror = matrix.swapaxes(-1, -2)
    if not is_traced(matrix):
        slack = max(layout.eps**0.5, 1e-6) * np.abs(matrix).max(axis=(-1, -2), keepdims=True)
        if not np.isfinite(matrix).all() or (np.abs(matrix - mirror) > slack).any():
            raise ValueError(
                "hess_inv0 must be finite and symmetric positive definite, like eye(n)."
            )
        try:
            np.linalg.cholesky(matrix.astype(np.float64))
        except np.linalg.LinAlgError:
            raise ValueError(
                "hess_inv0 must be positive definite; add a multiple of the identity to it."
            ) from None
    return (matrix + mirror) / 2


def as_key_data(key: Any) -> Any:
    """Two 32-bit words for a JAX key of either style, or for each of an array; None is key 0."""
    if key is None:
        return np.zeros(2, np.uint32)
    if is_key(key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.ndim == 0:
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}.")
    return key if key.shape[-1] == 2 else key[..., :2] ^ key[..., -2:][..., ::-1]


def lane_bytes(layout: Layout, method: Method, record: Record) -> tuple[int, int]:
    """The bytes that one running trial takes, and those of its history; refuses what cannot fit."""
    size, item = layout.size, layout.dtype.itemsize
    rows = samples.capacity(size, method.is_dense)
    running = item * (restartable(method).footprint(size) + (8 * rows + 24) * size)
    cure = "Use method='lbfgs', which needs O(n)." if method.is_dense else "Lower LBFGS's memory."
    memory.require(running, f"{type(method).__name__} on an x0 of {size:,} numbers", cure)
    kept = item * (record.iterations * ((1 + record.spectrum) * size + 3) + record.evaluations)
    memory.require(running + 2 * kept, "This history", "Ask for a shorter one.")
    return running + 2 * kept, kept
