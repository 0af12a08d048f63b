"""A key that two jaxprs share only if they compute the same function of their inputs.

Whatever is not understood compares by identity. That may cost a compilation, never a stale answer.
"""

import dataclasses
import functools
import hashlib
import types
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax import Array, lax

from jaxbfgs._numerics.caches import checked_once
from jaxbfgs._objective.jaxprs import opened

# These hold their rules for derivatives as Python functions, which are new in every trace.
CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class Key:
    """A value that is slow to hash, hashed once."""

    def __init__(self, value: Any) -> None:
        self.value, self.hash = value, hash(value)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.hash == other.hash and self.value == other.value


class _ByIdentity:
    """Stands for an object, and keeps it alive so that its address stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def fingerprint(jaxpr: Any) -> tuple[Any, ...]:
    """The structure of ``jaxpr`` and the values that it holds, but not its custom rules."""
    jaxpr, constants = opened(jaxpr)
    numbers: dict[Any, int] = {}

    def declare(variables: Any) -> tuple[Any, ...]:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def read(atom: Any) -> Any:
        return (atom.aval, _array(atom.val)) if isinstance(atom, jex.Literal) else numbers[atom]

    parts: list[Any] = [tuple(map(_array, constants)), declare([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        skipped = _RULES if equation.primitive.name in CUSTOM_RULES else ()
        params = tuple((k, _describe(v)) for k, v in equation.params.items() if k not in skipped)
        inputs = tuple(map(read, equation.invars))
        parts.append((equation.primitive, params, inputs, declare(equation.outvars)))
    return (*parts, tuple(map(read, jaxpr.outvars)))


def _array(value: Any) -> Any:
    if isinstance(value, Array):  # it cannot change
        return _ByIdentity(value)
    values = np.asarray(value, order="C")
    digest = hashlib.sha256(values.reshape(-1).view(np.uint8).data).digest()
    return values.shape, values.dtype, digest


def _describe(value: Any) -> Any:
    """A hashable stand-in for a parameter of an equation."""
    if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return type(value), *map(_describe, value)
    if isinstance(value, dict):
        return dict, *map(_describe, value.items())
    if isinstance(value, Array | np.ndarray | np.number | float | complex):
        return _array(value)
    if callable(value) and not isinstance(value, type):
        return _callback(value)
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return type(value), value


def _callback(function: Any) -> Any:
    """A function that runs on the host. Each trace defines it anew, and JAX wraps it anew."""
    is_wrapper = (getattr(function, "__module__", None) or "").startswith(("jax.", "jaxbfgs."))
    if isinstance(function, types.FunctionType):
        cells = function.__closure__ or ()
        # A user's variable may be assigned again, so it must be the same variable.
        held = [_describe(c.cell_contents) if is_wrapper else _ByIdentity(c) for c in cells]
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        return *map(_ByIdentity, (function.__code__, function.__globals__, *defaults)), *held
    if isinstance(function, types.MethodType):
        return _ByIdentity(function.__self__), _callback(function.__func__)
    if isinstance(function, types.BuiltinMethodType):  # these compare their objects by identity
        return function
    if isinstance(function, functools.partial):
        given = [*function.args, *function.keywords.values()]
        return _callback(function.func), *function.keywords, *map(_ByIdentity, given)
    if is_wrapper and dataclasses.is_dataclass(function):
        fields = (getattr(function, field.name) for field in dataclasses.fields(function))
        return type(function), *map(_describe, fields)
    return _ByIdentity(function)


@checked_once
def fingerprints_tell_apart() -> bool:
    """Whether a change deep inside a jaxpr changes its fingerprint, and a new trace does not."""

    def key(number: float, entry: float, power: int) -> Any:
        inner = jax.jit(lambda x: x * np.full(2, entry, np.float32))

        def example(x: Array) -> Array:
            return lax.fori_loop(0, 2, lambda _, x: inner(x * number) ** power, x)

        return fingerprint(jax.make_jaxpr(example)(np.ones(2, np.float32)))

    return len({key(2, 2, 2), key(2, 2, 2), key(3, 2, 2), key(2, 3, 2), key(2, 2, 3)}) == 4
