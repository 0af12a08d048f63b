"""Reading bounds and constraints in SciPy's forms, with no need to import SciPy."""

import sys
from collections.abc import Callable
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


def as_bounds(bounds: Any, layout: Layout) -> Bounds:
    """``bounds`` in our form. SciPy's limits run over the flattened x."""
    if isinstance(bounds, Bounds):
        return bounds
    if _is_scipys(bounds, "Bounds"):
        sides = [bounds.lb, bounds.ub]
    else:
        rows = list(bounds) if np.iterable(bounds) and not isinstance(bounds, dict | str) else []
        pairs = [list(row) for row in rows if np.iterable(row)]
        if len(rows) != layout.size or [len(pair) for pair in pairs] != [2] * layout.size:
            raise ValueError(
                f"bounds must be jaxbfgs.Bounds(lower, upper), SciPy's Bounds, or {layout.size} pairs "
                f"(lower, upper), one for each unknown; got {bounds!r}."
            )
        sides = [list(side) for side in zip(*pairs, strict=True)]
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
    if not isinstance(constraints, list | tuple):
        constraints = () if constraints is None else (constraints,)
    return {f"constraints[{index}]": each for index, each in enumerate(constraints)}


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


def _function(name: str, fun: Any, jac: Any, args: Any, start: Any) -> Callable[..., Any]:
    """As in SciPy it gets only its own ``args``. If JAX cannot trace it, it is called back."""
    if not callable(fun):
        raise TypeError(f"The fun of {name} must be a function; got {fun!r}.")

    def oracle(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, jacobian = np.asarray(fun(x.copy(), *args), float), _dense(jac(x.copy(), *args))
        if jacobian.size != value.size * x.size:
            raise ValueError(
                f"The jac of {name} must have shape {(value.size, x.size)}; got {jacobian.shape}."
            )
        return value, jacobian

    def value(x: Any, *_: Any) -> Any:
        try:
            return fun(x, *args)
        except Exception as error:
            if callable(jac) and start is not None:
                return from_jacobian(oracle, x, oracle(start)[0].shape)
            raise TypeError(
                f"JAX cannot trace {name} ({type(error).__name__}). Write it with jax.numpy, or give "
                "it a function as jac and use scipy_method. Finite differences fail at kinks."
            ) from error

    return value


def as_constraint(name: str, constraint: Any, layout: Layout, start: Any = None) -> Constraint:
    """``constraint``, which messages call ``name``, in our form.

    With a ``start`` at which to learn its shape, it may be NumPy code.
    """
    if isinstance(constraint, Constraint):
        return constraint
    if isinstance(constraint, dict):
        kind, keys = str(constraint.get("type")).lower(), {"type", "fun", "jac", "args"}
        if kind not in ("eq", "ineq") or "fun" not in constraint or constraint.keys() - keys:
            raise ValueError(
                f'{name} must have a "type" of "eq" or "ineq", a "fun", and at most "jac" and "args" '
                f"besides; got {constraint!r}."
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
    if np.any(constraint.keep_feasible):
        raise ValueError(
            f"{name} has keep_feasible set, but only bounds hold at every evaluation. Leave it out."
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
