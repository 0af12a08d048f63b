"""Loops of plain arithmetic in place of the operations that XLA leaves to a library.

One such operation anywhere keeps a whole solver from compiling into one CPU kernel. The program is
rewritten after autodiff, so every subgradient is the one that JAX's own rules pick. Each rule states the
types and sizes in which it is as exact as JAX's operation; any other keeps that operation.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch import fusion
from jaxbfgs._numerics import jacobi, sorting
from jaxbfgs._numerics.arrays import FULL_SINGLE, as_int32, get_row, outer, put_row
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.jaxprs import (
    evaluate_equation,
    expansion,
    jaxprs_replay,
    replay,
    replay_within,
)

Substitute = Callable[..., Sequence[Array]]

# Past these sizes the library gains more than one kernel saves.
_COMPARISONS = 2**16  # in all the sorts of one operation
_EIGEN_ORDER, _EIGEN_WORK = 6, 2**9  # of one matrix; its cube, times the number of matrices
_SCATTERED = 2**14
_MULTIPLICATIONS = 2**14
_FLOATS = ("float32", "float64")
_INTEGERS = tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
_ORDERED = (*_FLOATS, *_INTEGERS, "bool")
_SUMMED = (*_FLOATS, *_INTEGERS, "complex64", "complex128")


def _has_types(equation: Any, names: Sequence[str]) -> bool:
    return all(str(each.aval.dtype) in names for each in (*equation.invars, *equation.outvars))


def _sort(equation: Any) -> Substitute | None:
    """A sort of real numbers, in the order of JAX's ``sort`` or ``top_k``."""
    aval, params = equation.invars[0].aval, equation.params
    axis = params.get("dimension", params.get("axis", aval.ndim - 1))
    if not _has_types(equation, _ORDERED) or aval.size * aval.shape[axis] > _COMPARISONS:
        return None
    if equation.primitive.name == "top_k":
        return lambda values: sorting.top_k(values, params["k"], axis)
    return lambda *operands: sorting.sort(operands, axis, params["num_keys"])


def _each(function: Callable[..., Any], axes: int, *stacks: Array) -> Any:
    """``function`` of each entry along the first ``axes`` of the ``stacks``, in turn."""
    if not axes:
        return function(*stacks)
    return lax.map(lambda entries: _each(function, axes - 1, *entries), stacks)


def _eigh(equation: Any) -> Substitute | None:
    """For real matrices. The vectors' signs are not LAPACK's, so it serves only ``eigvalsh``."""
    aval, params = equation.invars[0].aval, equation.params
    order = aval.shape[-1]
    whole = params["subset_by_index"] in (None, (0, order))
    small = order <= _EIGEN_ORDER and aval.size * order <= _EIGEN_WORK
    if not (whole and small and aval.dtype in _FLOATS):
        return None
    solve = functools.partial(jacobi.eigh, lower=params["lower"])
    return functools.partial(_each, solve, aval.ndim - 2)


def _product(equation: Any) -> Substitute | None:
    """A product of matrices, as a sum of outer products. JAX sums narrower floats in float32."""
    avals, result = [atom.aval for atom in equation.invars], equation.outvars[0].aval
    contracted, batched = equation.params["dimension_numbers"]
    terms = math.prod(avals[0].shape[axis] for axis in contracted[0])
    precision = equation.params["precision"]
    is_single = precision is FULL_SINGLE and _has_types(equation, ["float32"])
    is_plain = is_single or isinstance(precision, tuple | None)  # and names no other algorithm
    small = terms * result.size <= _MULTIPLICATIONS and terms < fusion.LARGE_REDUCTION
    if not (is_plain and small and _has_types(equation, _SUMMED)):
        return None

    def as_stack(side: int, operand: Array) -> Array:
        leading = [*contracted[side], *batched[side]]
        moved = jnp.moveaxis(operand.astype(result.dtype), leading, range(len(leading)))
        return moved.reshape(terms, math.prod(result.shape[: len(batched[0])]), -1)

    def multiply(*operands: Array) -> list[Array]:
        a, b = (as_stack(side, operand) for side, operand in enumerate(operands))

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + jax.vmap(outer)(*pair), None

        zero = jnp.zeros((*a.shape[1:], b.shape[2]), result.dtype)
        return [lax.scan(add, zero, (a, b))[0].reshape(result.shape)]

    return multiply


def _scatter(equation: Any) -> Substitute | None:
    """One entry at a time, each to the place from which the same indices would gather."""
    (operand, _, updates), params = (atom.aval for atom in equation.invars), equation.params
    if max(operand.size, updates.size) > _SCATTERED or not _has_types(equation, (*_SUMMED, "bool")):
        return None
    windows, inserted, mapped, *batching = params["dimension_numbers"]
    numbers = lax.GatherDimensionNumbers(windows, inserted, mapped, *batching)
    widths = iter(updates.shape[axis] for axis in windows)
    sizes = [1 if a in (*inserted, *batching[0]) else next(widths) for a in range(operand.ndim)]
    mode = "clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill"

    def combine(old: Array, new: Array) -> Array:
        if params["update_jaxpr"] is None:
            return new
        return replay(params["update_jaxpr"], [*params["update_consts"], old, new])[0]

    def scatter(operand: Array, indices: Array, updates: Array) -> list[Array]:
        places = lax.iota(jnp.int32, operand.size).reshape(operand.shape)
        places = lax.gather(places, indices, numbers, sizes, mode=mode, fill_value=operand.size)

        def update(i: Array, entries: Array) -> Array:
            place, new = get_row(places.ravel(), i), get_row(updates.ravel(), i)
            return put_row(entries, place, combine(get_row(entries, place), new))

        entries = jnp.pad(operand.ravel(), (0, 1))  # the last takes what is out of range
        entries = lax.fori_loop(as_int32(0), as_int32(updates.size), update, entries)
        return [entries[:-1].reshape(operand.shape)]

    return scatter


_RULES = {"sort": _sort, "top_k": _sort, "eigh": _eigh, "dot_general": _product}
_RULES |= dict.fromkeys(fusion.SCATTERS, _scatter)


def _substitute(equation: Any, in_eigvalsh: bool) -> Substitute | None:
    rule = _RULES.get(equation.primitive.name)
    if rule is not None:
        applies = all(v.aval.size for v in equation.invars) and (in_eigvalsh or rule is not _eigh)
        return rule(equation) if applies else None
    if (expanded := expansion(equation)) is not None and can_fit(expanded):
        return lambda *inputs: _rewritten(expanded, *inputs)
    return None


def _is_eigvalsh(equation: Any) -> bool:
    return equation.params.get("name") == "eigvalsh"  # type: ignore[no-any-return]


def can_fit(jaxpr: Any, in_eigvalsh: bool = False) -> bool:
    """Whether ``jaxpr`` fits one kernel, if need be with substitutes."""

    def fits(equation: Any) -> bool:
        if not fusion.is_safe(equation):
            return jaxprs_replay() and _substitute(equation, in_eigvalsh) is not None
        inner = jex.jaxprs_in_params(equation.params)
        if equation.primitive.name == "jaxbfgs_double":  # it has had its own substitutes
            return all(map(fusion.fits_one_kernel, inner))
        return all(can_fit(each, in_eigvalsh or _is_eigvalsh(equation)) for each in inner)

    return all(map(fits, jaxpr.eqns))


def _rewritten(jaxpr: Any, *inputs: Any) -> list[Any]:
    return replay(jaxpr, inputs, _apply)


def _apply(equation: Any, *inputs: Any) -> Sequence[Any]:
    """One equation of a jaxpr that `can_fit`."""
    if not fusion.is_safe(equation):
        return _substitute(equation, True)(*map(jnp.asarray, inputs))  # type: ignore[misc]
    if all(map(fusion.fits_one_kernel, jex.jaxprs_in_params(equation.params))):
        return evaluate_equation(equation, *inputs)
    return replay_within(equation, inputs, _apply)


def with_substitutes(function: Callable[..., Any], *examples: Any) -> Any:
    """``function`` jitted, and rewritten if on a CPU that makes it fit one kernel."""
    function = jax.jit(function)
    if not on_cpu():
        return function
    traced = function.trace(*examples)
    jaxpr = traced.jaxpr
    if fusion.fits_one_kernel(jaxpr) or not (fusion.suits_one_kernel(jaxpr) and can_fit(jaxpr)):
        return function
    tree = jax.tree.structure(traced.out_info)

    @jax.jit
    def rewritten(*args: Any) -> Any:
        return jax.tree.unflatten(tree, _rewritten(jaxpr, *jax.tree.leaves(args)))

    return rewritten if fusion.suits_one_kernel(rewritten.trace(*examples).jaxpr) else function
