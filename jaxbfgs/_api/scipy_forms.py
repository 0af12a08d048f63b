"""Reading bounds and constraints in SciPy's forms, with no need to import SciPy."""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._constraints.forms import Bounds, Constraint
from jaxbfgs._numerics.arrays import matmul
from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.oracles import from_jacobian


def _is_scipys(value: Any, name: str) -> bool:
    module = sys.modules.get("scipy.optimize")
    return module is not None and isinstance(value, getattr(module, name))


def _as_scalar(limit: Any) -> Any:
    return limit.reshape(()) if getattr(limit, "size", None) == 1 else limit


def as_bounds(bounds: Any, layout: Layout) -> Bounds:
    """``bounds`` in our form. SciPy's limits run over the flattened x."""
    if isinstance(bounds, Bounds):
        return bounds
    if _is_scipys(bounds, "Bounds"):
        sides = [bounds.lb, bounds.ub]
    else:
        rows = list(bounds) if np.iterable(bounds) and not isinstance(bounds, dict | str) else []
        pairs = [list(row) for row in rows if np.iterable(row)]
        if len(rows) not in (1, layout.size) or [len(pair) for pair in pairs] != [2] * len(rows):
            raise ValueError(
                f"bounds must be jaxbfgs.Bounds(lower, upper), SciPy's Bounds, or {layout.size} pairs "
                f"(lower, upper), one for each unknown, or a list of one for all; got {bounds!r}."
            )
        pairs *= layout.size // len(pairs)
        sides = [list(map(_as_scalar, side)) for side in zip(*pairs, strict=True)]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in layout.shapes])

    def shaped(side: Any) -> Any:
        if not isinstance(side, list) and side.size != layout.size:
            return side.item() if side.size == 1 else side
        entries = np.fromiter(side if isinstance(side, list) else side.ravel(), object)
        parts = zip(np.split(entries, ends[:-1]), layout.shapes, strict=True)
        return layout.tree.unflatten(part.reshape(shape).tolist() for part, shape in parts)

    return Bounds(*map(shaped, sides))


def named(constraints: Any) -> dict[str, Any]:
    """Each of ``constraints``, which may be a single one or None, by its name in messages."""
    if isinstance(constraints, Mapping | str) or not np.iterable(constraints):
        constraints = () if constraints is None else (constraints,)
    return {f"constraints[{index}]": each for index, each in enumerate(constraints)}


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


def _value_and_jacobian(name: str, fun: Any, jac: Any, x: np.ndarray) -> tuple[Any, Any]:
    value, jacobian = np.asarray(fun(x.copy()), float), _dense(jac(x.copy()))
    if jacobian.size != value.size * x.size:
        raise ValueError(
            f"The jac of {name} must have shape {(value.size, x.size)}; got {jacobian.shape}."
        )
    return value, jacobian


def _function(name: str, fun: Any, jac: Any, args: Any, start: Any) -> Callable[..., Any]:
    """As in SciPy it gets only its own ``args``. With a ``jac`` it is called back, not traced."""
    if not callable(fun):
        raise TypeError(f"The fun of {name} must be a function; got {fun!r}.")

    def traced(x: Any, *_: Any) -> Any:
        try:
            return fun(x, *args)
        except Exception as error:
            raise TypeError(
                f"JAX cannot trace {name} ({type(error).__name__}). Write it with jax.numpy, or give "
                "it a function as jac. Finite differences fail at kinks."
            ) from error

    if not callable(jac) or start is None:
        return traced
    value, jacobian = (functools.partial(_with_args, each, args) for each in (fun, jac))
    oracle = functools.partial(_value_and_jacobian, name, value, jacobian)
    try:
        with jax.ensure_compile_time_eval():
            shape = oracle(start)[0].shape
    except jax.errors.TracerArrayConversionError:  # it reads values that the caller's JAX traces
        return traced
    return lambda x, *_: from_jacobian(oracle, jacobian, x, shape)


def as_constraint(name: str, constraint: Any, layout: Layout, start: Any) -> Constraint:
    """``constraint``, which messages call ``name``, in our form.

    If x is one real array, ``start`` is a point at which to learn the shape of NumPy code.
    """
    if isinstance(constraint, Constraint):
        return constraint
    if isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise ValueError(
                f'{name} must have a "type" of "eq" or "ineq", and a "fun"; got {constraint!r}.'
            )
        own = tuple(constraint.get("args", ()))
        fun = _function(name, constraint["fun"], constraint.get("jac"), own, start)
        return Constraint(fun, 0, 0 if kind == "eq" else None)
    if _is_scipys(constraint, "NonlinearConstraint"):
        fun = _function(name, constraint.fun, constraint.jac, (), start)
    elif _is_scipys(constraint, "LinearConstraint"):
        fun = _linear(name, constraint.A, layout)
    else:
        raise TypeError(
            f"{name} must be jaxbfgs.Constraint(fun, lower, upper), or one of SciPy's: a "
            f"LinearConstraint, a NonlinearConstraint or a dict; got {constraint!r}."
        )
    # As in SciPy, keep_feasible means nothing for an equality.
    if np.any(constraint.keep_feasible & np.not_equal(constraint.lb, constraint.ub)):
        raise ValueError(
            f"{name} has keep_feasible set. Leave it out: bounds hold at every evaluation anyway, and "
            "with the default method so do linear constraints, but no others."
        )
    return Constraint(fun, constraint.lb, constraint.ub)


def _linear(name: str, matrix: Any, layout: Layout) -> Callable[..., Array]:
    matrix = _dense(matrix).astype(layout.dtype)
    if matrix.shape[1] != layout.size:
        raise ValueError(
            f"The matrix of {name} has shape {matrix.shape}; it needs a column for each of the "
            f"{layout.size} unknowns."
        )
    return lambda x, *_: matmul(jnp.asarray(matrix), layout.flatten(jax.tree.leaves(x)))
