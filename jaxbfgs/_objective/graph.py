"""Tracing a user's function into a graph whose data are all explicit operands.

Every call traces anew, so it sees the function as it is now. Graphs of the same structure are
equal, and share compiled code whatever numbers and arrays they closed over.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax import Array, lax

from jaxbfgs._objective.foreign import as_array, is_table
from jaxbfgs._objective.host_arrays import plain, with_current_arrays
from jaxbfgs._objective.jaxprs import equations, is_inexact, jaxprs_replay, opened, replay
from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.precision import Roundings, full_precision, roundings
from jaxbfgs._objective.sharding import axes_of, struct
from jaxbfgs._objective.snapshot import Key, Snapshot, snapshots_tell_apart
from jaxbfgs._objective.stacking import call_on_leaves

_DATA = (Array, np.ndarray, np.generic, int, float, complex)
# Newton's method and the derivative of a solution take second derivatives, and no run takes more.
ORDER = 2


@dataclasses.dataclass(frozen=True)
class Graph:
    """A traced ``(x, *operands) -> outputs``. The operands begin with the jaxpr's constants.

    If it ``calls_rules``, its derivatives call the user's code, and it equals no other graph.
    """

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    out_tree: Any
    key: Key
    calls_rules: bool = False

    def __call__(self, x: Array, operands: Sequence[Any]) -> Any:
        split = self.constants
        outputs = jax.core.eval_jaxpr(self.jaxpr, operands[:split], x, *operands[split:])
        return self.out_tree.unflatten(outputs)

    @property
    def constants(self) -> int:
        """How many of the operands come before x among the jaxpr's inputs."""
        return len(self.jaxpr.constvars)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of all operations in the graph."""
        return frozenset(equation.primitive.name for equation in equations(self.jaxpr))

    @property
    def calls_back(self) -> bool:
        """Whether it prints or calls Python as it runs."""
        return bool(self.jaxpr.effects) or "pure_callback" in self.primitives

    @functools.cached_property
    def size(self) -> int:
        """How many operations it has."""
        return sum(1 for _ in equations(self.jaxpr))

    @functools.cached_property
    def roundings(self) -> Roundings:
        """The rounding of the narrowest floats that x passes through."""
        return roundings(self.jaxpr)


def is_data(leaf: Any) -> bool:
    """Whether a leaf of ``args`` is traced. Flags, strings, functions and the like are fixed."""
    return isinstance(leaf, _DATA) and not isinstance(leaf, bool | str)


def struct_of(leaf: Any, skip: int = 0) -> jax.ShapeDtypeStruct:
    """The shape and type of ``leaf``, less its first ``skip`` axes."""
    aval = jax.typeof(leaf)
    return struct(aval.shape[skip:], aval.dtype, axes_of(aval), aval.weak_type)


def kind_of(leaf: Any) -> tuple[Any, ...]:
    """The shape, dtype and weakness of an array, a number or a ``ShapeDtypeStruct``."""
    aval = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type


def trace(
    fun: Callable[..., Any],
    layout: Layout,
    args: Any,
    finish: Callable[[Any, Layout], Any],
    name: str = "fun",
    order: int = ORDER,
) -> tuple[Graph, tuple[Any, ...]]:
    """The graph of ``finish(fun(x, *args))`` and its operands, which end with the data in ``args``.

    A leaf of ``args`` may be a ``ShapeDtypeStruct``; it then stands in the operands as it is.
    """
    if not callable(fun):
        raise TypeError(f"{name} must be a function; got {fun!r}.")
    leaves, tree = jax.tree.flatten(args)
    flags = [isinstance(leaf, jax.ShapeDtypeStruct) or is_data(leaf) for leaf in leaves]
    data = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    vector = struct((layout.size,), layout.dtype, layout.axes)
    structs = [d if isinstance(d, jax.ShapeDtypeStruct) else struct_of(d) for d in data]

    def traced(convert: Callable[[Any], Any]) -> tuple[Graph, list[Any]]:
        def flat(x: Array, *data: Any) -> Any:
            given = iter(data)
            filled = [next(given) if f else convert(a) for a, f in zip(leaves, flags, strict=True)]
            args = jax.tree.unflatten(tree, filled)
            return call_on_leaves(lambda point: finish(fun(point, *args), layout), layout, x)

        return graph_of(flat, order, vector, *structs)

    try:
        graph, constants = traced(lambda leaf: leaf)
    except Exception:
        # A function written for pandas objects keeps getting them. Any other gets their arrays.
        if not any(map(is_table, leaves)):
            raise
        graph, constants = traced(as_array)
    return graph, (*constants, *data)


@full_precision()
def graph_of(function: Callable[..., Any], order: int, *structs: Any) -> tuple[Graph, list[Any]]:
    """The graph of ``function(x, *data)`` for derivatives up to ``order``, and its other operands."""
    return with_current_arrays(functools.partial(_graph_of, function, order, structs))


def _graph_of(function: Callable[..., Any], order: int, structs: Any) -> tuple[Graph, list[Any]]:
    # JAX keeps a trace as long as its function lives, so it gets a new function.
    closed, shapes = jax.make_jaxpr(functools.partial(function), return_shape=True)(*structs)
    tree, constants = jax.tree.structure(shapes), list(map(plain, closed.consts))
    if not (jaxprs_replay() and snapshots_tell_apart()):
        return Graph(closed.jaxpr, tree, Key(object())), constants
    jaxpr, constants, floats = _with_operands(closed)
    snapshot = Snapshot(jaxpr, order)
    vectors = [np.array(list(map(plain, values)), dtype) for dtype, values in floats.items()]
    graph = Graph(snapshot.jaxpr, tree, snapshot.key(), snapshot.calls_rules)
    return graph, [*map(plain, constants), *vectors]


def _hides_arrays(equation: Any) -> bool:
    """Whether ``equation`` calls a jitted function that closed over an array, at any depth."""
    if equation.primitive.name != "jit":
        return False
    jaxpr, constants = opened(equation.params["jaxpr"])
    return bool(constants) or any(map(_hides_arrays, jaxpr.eqns))


def _with_operands(closed: Any) -> tuple[Any, list[Any], dict[Any, list[Any]]]:
    """An open jaxpr for ``closed``, and what it held: its arrays, and its floats by their type."""
    if any(map(_hides_arrays, closed.eqns)):
        inlined = functools.partial(replay, closed, enters=_hides_arrays)
        closed = jax.make_jaxpr(inlined)(closed.in_avals)
    # An exponent stays in place: the compiler and the rules for ties both read it.
    atoms = [a for e in closed.eqns for a in e.invars[: 1 if e.primitive.name == "pow" else None]]
    floats: dict[Any, list[Any]] = {}
    places = {}
    for atom in [*atoms, *closed.jaxpr.outvars]:
        aval = atom.aval
        if isinstance(atom, jex.Literal) and is_inexact(aval) and not aval.shape:
            places[id(atom)] = len(floats.setdefault(aval.dtype, []))
            floats[aval.dtype].append(atom.val)
    split = len(closed.consts)
    vectors = (jax.ShapeDtypeStruct((len(values),), dtype) for dtype, values in floats.items())
    held = [*map(struct_of, closed.consts), *vectors]

    def explicit(x: Array, *operands: Any) -> list[Any]:
        vectors = dict(zip(floats, operands[split:], strict=False))

        def literal(atom: Any) -> Any:
            if id(atom) not in places:
                return atom.val
            return lax.index_in_dim(vectors[atom.aval.dtype], places[id(atom)], keepdims=False)

        return replay(closed, [*operands[:split], x, *operands[len(held) :]], literal=literal)

    x, *data = closed.in_avals
    again = jax.make_jaxpr(explicit)(x, *held, *data)
    return again.jaxpr, [*again.consts, *closed.consts], floats
