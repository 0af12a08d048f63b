"""JAX's primitives in NumPy.

A rule takes the types of an equation's inputs, and its parameters. It returns a Python expression
with ``{0}``, ``{1}`` for the inputs, or a function of them. With no rule, or a parameter that the
rule does not know, JAX runs the equation itself. A scalar is always a NumPy scalar.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Code = str | Callable[..., Any]
Rule = Callable[..., Code | None]

_TYPES = {np.dtype(name) for name in ("bool", "int32", "int64", "uint32", "float32", "float64")}
# These parameters change no value on the host.
_IGNORED = {"precision", "sharding", "out_sharding", "weak_type"}


def numpy_code(equation: Any) -> Code | None:
    """The code for ``equation``, if there is any."""
    rule = _RULES.get(equation.primitive.name)
    avals = [atom.aval for atom in [*equation.invars, *equation.outvars]]
    if rule is None or any(aval.dtype not in _TYPES for aval in avals):
        return None
    params = {k: v for k, v in equation.params.items() if v is not None and k not in _IGNORED}
    try:
        return rule(*avals[: len(equation.invars)], **params)
    except TypeError:  # a parameter is new or missing
        return None


def _always(code: Code) -> Rule:
    return lambda *_: code


def _extreme(comparison: str, function: Any) -> Rule:
    # On scalars a comparison takes a tenth of the time of a call. Both pass a NaN on.
    scalar = f"{{0}} if {{0}} {comparison} {{1}} or {{0}} != {{0}} else {{1}}"
    return lambda a, b: function if a.shape or b.shape else scalar


def _divide(a: Any, b: Any) -> Code:
    return "{0} / {1}" if a.dtype.kind == "f" else lambda a, b: (a - np.fmod(a, b)) // b


def _select(flag: Any, *cases: Any) -> Code | None:
    if flag.dtype != bool or len(cases) != 2:
        return None
    return "np.where({0}, {2}, {1})" if flag.shape else "{2} if {0} else {1}"


def _convert(a: Any, *, new_dtype: np.dtype) -> Code | None:
    if a.dtype == new_dtype:
        return "{0}"
    if a.dtype.kind == "f" and new_dtype.kind in "iu":  # they differ on overflow
        return None
    return f"{{0}}.astype(np.{new_dtype.type.__name__})" if a.shape else new_dtype.type


def _reshaped(a: Any, shape: Sequence[int]) -> str:
    if a.shape == tuple(shape):
        return "{0}"
    return f"{{0}}.reshape({_integers(shape)})" if shape else f"{{0}}[{(0,) * a.ndim}]"


def _integers(values: Sequence[int]) -> tuple[int, ...]:
    return tuple(map(int, values))


def _broadcast(a: Any, *, shape: Sequence[int], broadcast_dimensions: Sequence[int]) -> Code | None:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if aligned == tuple(shape):
        return _reshaped(a, shape)

    def broadcast(value: Any) -> np.ndarray:
        full = np.empty(shape, a.dtype)
        full[...] = value.reshape(aligned) if a.shape else value
        return full

    return broadcast


def _squeeze(a: Any, *, dimensions: Sequence[int]) -> Code:
    return _reshaped(a, [size for axis, size in enumerate(a.shape) if axis not in dimensions])


def _slice(a: Any, *, start_indices: Any, limit_indices: Any, strides: Any = None) -> Code:
    index = tuple(map(slice, start_indices, limit_indices, strides or [None] * a.ndim))
    return lambda a: a[index]


def _window(shape: Sequence[int], sizes: Sequence[int], first: int) -> str:
    """An index for ``sizes`` within ``shape``, whose starts are the inputs from ``first`` on."""
    return ", ".join(
        ":"
        if size == whole
        else f"(start := min(max(int({{{number}}}), 0), {whole - size})) : start + {size}"
        for number, (whole, size) in enumerate(zip(shape, sizes, strict=True), first)
    )


def _dynamic_slice(a: Any, *_: Any, slice_sizes: Sequence[int]) -> Code:
    return f"{{0}}[{_window(a.shape, slice_sizes, 1)}]" if a.shape else "{0}"


def _update_slice(a: Any, update: Any, *_: Any) -> Code:
    return (
        f"updated({{0}}, np.s_[{_window(a.shape, update.shape, 2)}], {{1}})" if a.shape else "{1}"
    )


def _updated(a: np.ndarray, index: Any, update: np.ndarray) -> np.ndarray:
    a = a.copy()
    a[index] = update
    return a


def _iota(*, dtype: np.dtype, shape: Sequence[int], dimension: int) -> Code:
    return lambda: np.indices(shape, dtype)[dimension]


def _reduction(function: np.ufunc) -> Rule:
    def rule(a: Any, *, axes: Sequence[int]) -> Code | None:
        return (lambda value: function.reduce(value, tuple(axes), a.dtype)) if a.size else None

    return rule


def _location(function: Callable[..., Any]) -> Rule:
    return lambda _, *, axes, index_dtype: lambda a: function(a, axes[0]).astype(index_dtype)


def _product(
    a: Any, b: Any, *, dimension_numbers: Any, preferred_element_type: Any = None
) -> Code | None:
    (left, right), (batched, _) = dimension_numbers
    same = a.dtype == b.dtype and (
        preferred_element_type is None or preferred_element_type == a.dtype
    )
    if batched or len(left) != 1 or max(a.ndim, b.ndim) > 2 or not same:
        return None
    return f"{{0}}{'.T' * (left[0] != a.ndim - 1)}.dot({{1}}{'.T' * (right[0] != 0)})"


def _split(_: Any, *, sizes: Sequence[int], axis: int) -> Code:
    return lambda a: np.split(a, np.cumsum(sizes[:-1]), axis) if len(sizes) > 1 else [a]


NAMES = {"np": np, "updated": _updated}  # that expressions may use
_OPERATORS = {
    "add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^",
    "eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=",
}  # fmt: skip
_RULES: dict[str, Rule] = {
    **{name: _always(f"{{0}} {symbol} {{1}}") for name, symbol in _OPERATORS.items()},
    "abs": _always("abs({0})"),
    "argmax": _location(np.argmax),
    "argmin": _location(np.argmin),
    "broadcast_in_dim": _broadcast,
    "clamp": _always("np.minimum(np.maximum({1}, {0}), {2})"),
    "concatenate": lambda *_, dimension: lambda *parts: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "div": _divide,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "integer_pow": lambda a, *, y: f"{{0}} ** {int(y)}",
    "iota": _iota,
    "is_finite": _always(np.isfinite),
    "max": _extreme(">=", np.maximum),
    "min": _extreme("<=", np.minimum),
    "neg": _always("-{0}"),
    "not": _always("~{0}"),
    "pow": lambda a, b: np.power if a.dtype == b.dtype else None,
    "reduce_and": _reduction(np.logical_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.logical_or),
    "reduce_sum": _reduction(np.add),
    "rem": _always(np.fmod),
    "reshape": lambda a, *, new_sizes: _reshaped(a, new_sizes),
    "rev": lambda _, *, dimensions: lambda a: np.flip(a, dimensions),
    "rsqrt": _always("np.reciprocal(np.sqrt({0}))"),
    "select_n": _select,
    "shift_right_logical": lambda a, _: "{0} >> {1}" if a.dtype.kind == "u" else None,
    "sign": _always(np.sign),
    "slice": _slice,
    "split": _split,
    "sqrt": _always(np.sqrt),
    "squeeze": _squeeze,
    "stack": lambda *_, axis: lambda *parts: np.stack(parts, axis),
    "transpose": lambda _, *, permutation: f"{{0}}.transpose({_integers(permutation)})",
    "unstack": lambda _, *, axis: lambda a: tuple(np.moveaxis(a, axis, 0)),
}
