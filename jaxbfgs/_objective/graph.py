"""Tracing a user's function, once, into a graph whose data are all explicit operands.

New data then reuse the compiled solver, and a closure over a traced value is seen for what it is.
"""

import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.precision import Roundings, roundings
from jaxbfgs._spec import is_traced

_CACHE_SIZE = 64
_DATA = (Array, np.ndarray, np.generic, int, float, complex)


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """A traced ``(x, *operands) -> outputs``. The operands are its constants, then its arguments."""

    jaxpr: Any
    constants: int
    out_tree: Any

    def __call__(self, x: Array, operands: Sequence[Any]) -> Any:
        split = self.constants
        outputs = jax.core.eval_jaxpr(self.jaxpr, operands[:split], x, *operands[split:])
        return self.out_tree.unflatten(outputs)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of all operations in the graph."""
        return frozenset(equation.primitive.name for equation in equations(self.jaxpr))

    @functools.cached_property
    def roundings(self) -> Roundings:
        """The rounding of the narrowest floats that x passes through."""
        return roundings(self.jaxpr)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of ``jaxpr``, those of nested calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jex.jaxprs_in_params(equation.params):
            yield from equations(inner)


def evaluate_equation(equation: Any, *values: Any) -> list[Any]:
    """The outputs of one equation."""
    primitive = equation.primitive
    outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


class _ByIdentity:
    """A cache key for an object that has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def hashable(value: Any) -> Any:
    """``value``, or a stand-in that compares by identity if it has no hash."""
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def is_data(leaf: Any) -> bool:
    """Whether a leaf of ``args`` is traced. Flags, strings, functions and the like are fixed."""
    return isinstance(leaf, _DATA) and not isinstance(leaf, bool | str)


def struct_of(leaf: Any, skip: int = 0) -> jax.ShapeDtypeStruct:
    """The shape and type of ``leaf``, less its first ``skip`` axes."""
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape[skip:], aval.dtype, weak_type=aval.weak_type)


_graphs: OrderedDict[Any, tuple[Graph, tuple[Any, ...]]] = OrderedDict()
_lock = threading.Lock()


def trace(
    fun: Callable[..., Any],
    layout: Layout,
    args: Any,
    finish: Callable[[Any, Layout], Any],
    name: str = "fun",
) -> tuple[Graph, tuple[Any, ...]]:
    """The graph of ``finish(fun(x, *args))`` and its operands.

    A leaf of ``args`` may be a ``ShapeDtypeStruct``; it then stands in the operands as it is.
    """
    if not callable(fun):
        raise TypeError(f"{name} must be a function; got {fun!r}.")
    leaves, tree = jax.tree.flatten(args)
    traced = [isinstance(leaf, jax.ShapeDtypeStruct) or is_data(leaf) for leaf in leaves]
    data = tuple(leaf for leaf, flag in zip(leaves, traced, strict=True) if flag)
    kinds = tuple(
        kind_of(leaf) if flag else hashable(leaf) for leaf, flag in zip(leaves, traced, strict=True)
    )
    key = (hashable(fun), finish, layout, tree, kinds, jax.enable_x64.value)
    with _lock:
        if key in _graphs:
            _graphs.move_to_end(key)
            graph, constants = _graphs[key]
            return graph, constants + data

    def flat(x: Array, *data: Any) -> Any:
        given = iter(data)
        filled = [next(given) if flag else leaf for leaf, flag in zip(leaves, traced, strict=True)]
        return finish(fun(layout.unflatten(x), *jax.tree.unflatten(tree, filled)), layout)

    vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    structs = [d if isinstance(d, jax.ShapeDtypeStruct) else struct_of(d) for d in data]
    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(vector, *structs)
    constants = tuple(closed.consts)
    graph = Graph(closed.jaxpr, len(constants), jax.tree.structure(shapes))
    if not is_traced(*constants):
        with jax.ensure_compile_time_eval():
            constants = tuple(jnp.asarray(constant) for constant in constants)
        with _lock:
            _graphs[key] = graph, constants
            if len(_graphs) > _CACHE_SIZE:
                _graphs.popitem(last=False)
    return graph, constants + data


def kind_of(leaf: Any) -> tuple[Any, ...]:
    """The shape, dtype and weakness of an array, a number or a ``ShapeDtypeStruct``."""
    aval = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type
