"""The objective as the solvers see it: a flat vector in, a value and a subgradient out."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics.arrays import generic_vector, is_finite, norm, unit
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.breakpoints import has_breakpoints, nearest_breakpoints
from jaxbfgs._objective.comparisons import with_consistent_comparisons
from jaxbfgs._objective.graph import ORDER, Graph, graph_of, trace
from jaxbfgs._objective.host_arrays import narrowed
from jaxbfgs._objective.interpreter import one_sided
from jaxbfgs._objective.jaxprs import jaxprs_replay
from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.precision import Roundings
from jaxbfgs._objective.products import has_narrow_matrix, with_long_rows
from jaxbfgs._objective.sharding import axes_of, replicated

TIES = ("direction", "autodiff", "first", "random")


class Point(NamedTuple):
    """An evaluated point: the vector, its value and a subgradient."""

    x: Array
    f: Array
    g: Array


@pytree_dataclass
class Objective:
    """A traced function with its data, its rule for ties, and any box that it is confined to."""

    operands: tuple[Any, ...]
    graph: Graph = static()
    layout: Layout = static()
    ties: str = static()
    box: tuple[Any, Any] | None = None

    @property
    def roundings(self) -> Roundings:
        """The machine epsilons of the function as the user wrote it."""
        return self.graph.roundings

    @property
    def aux(self) -> tuple[Any, tuple[Any, ...]]:
        """The structure of the auxiliary output, and the types of its leaves."""
        tree = self.graph.out_tree.children()[1]
        return tree, tuple(v.aval for v in self.graph.jaxpr.outvars[1 : 1 + tree.num_leaves])

    @property
    def eps(self) -> float:
        """The rounding of the narrowest type on the way from x to the value."""
        return max(self.layout.eps, self.roundings.value)

    @property
    def gradient_eps(self) -> float:
        """The rounding of the narrowest type in which x enters the computation."""
        return max(self.layout.eps, self.roundings.gradient)

    @property
    def size(self) -> int:
        """About how many operations a value and a gradient take."""
        return 3 * self.graph.size

    def evaluate(self, x: Array, direction: Array, key: Array | None = None) -> tuple[Point, Any]:
        """The point at ``x`` and the auxiliary output. ``direction`` or ``key`` settles ties."""
        if self.ties == "random":
            assert key is not None
            direction = jax.random.normal(key, x.shape, x.dtype)
        f, aux, g = self._toward(x, direction)
        return Point(x, f, replicated(g)), aux

    def _toward(self, x: Array, direction: Array) -> tuple[Array, Any, Array]:
        """The value, the auxiliary output and the subgradient."""
        if self.ties == "autodiff":
            (f, aux), g = self._autodiff(x)
            return f, aux, g
        second = generic_vector(x.size, x.dtype) - 1
        directions = jnp.stack([direction, second])
        if self.ties == "first":
            directions = jnp.zeros_like(directions)
        f, aux = self.graph(x, self.operands)

        def sided(x: Array) -> Array:
            return one_sided(self.graph, x, self.operands, directions)

        def nearby() -> Array:
            radius = self.layout.eps**0.5 * (norm(x) + 1)
            beside = x + radius * unit(unit(direction) + 1e-4 * second)
            return self._autodiff(beside if self.box is None else jnp.clip(beside, *self.box))[1]

        if "while" in self.graph.primitives or not jaxprs_replay():
            return f, aux, nearby()
        value, g = with_consistent_comparisons(jax.value_and_grad(sided), x)
        # A kink that no rule covers leaves a NaN, and a guard such as x == 0 changes the value.
        trusted = is_finite(g) & (jnp.abs(value - f) <= self.layout.eps**0.5 * (1 + jnp.abs(f)))
        return f, aux, lax.cond(trusted, lambda: g, nearby)

    def differentiated(self, hessian: bool = False) -> "Objective":
        """The objective with its gradient traced, so that it calls none of the user's rules.

        A ``hessian`` needs JAX's own gradient, so under another rule for ties nothing changes.
        """
        if not self.graph.calls_rules or (hessian and self.ties != "autodiff"):
            return self

        def toward(rows: Array, *operands: Any) -> Any:
            x, direction, *box = (rows, rows) if self.ties == "autodiff" else rows
            given = dataclasses.replace(self, operands=operands, box=tuple(box) or None)
            return given._toward(x, direction)

        x, *rest = (variable.aval for variable in self.graph.jaxpr.invars)
        shape = x.shape if self.ties == "autodiff" else (4, *x.shape)
        structs = x.update(shape=shape), *(v.aval for v in self.graph.jaxpr.constvars), *rest
        graph, constants = graph_of(toward, int(hessian), *structs)
        operands = *constants, *self.operands
        return _Differentiated(operands, graph, self.layout, self.ties, self.box, self.roundings)

    @property
    def gains_from_layout(self) -> bool:
        """Whether `laid_out` may change anything."""
        # The rules for ties read the graph as the user wrote it.
        return self.ties == "autodiff" and on_cpu() and has_narrow_matrix(self.graph)

    def laid_out(self) -> "Objective":
        """The objective with its data arranged for many evaluations, one point at a time."""
        if not self.gains_from_layout:
            return self
        graph, operands = with_long_rows(self.graph, self.operands)
        return dataclasses.replace(self, operands=operands, graph=graph)

    @property
    def has_breakpoints(self) -> bool:
        """Whether any kink may lie along one coordinate."""
        return has_breakpoints(self.graph)

    def breakpoints(self, x: Array) -> Array:
        """For each coordinate, the nearest such kink; infinite if there is none."""
        return nearest_breakpoints(self.graph, x, self.operands)

    def hessian(self, x: Array) -> Array:
        """The matrix of second derivatives, by autodiff."""
        return jax.jacfwd(lambda x: self._autodiff(x)[1])(x)

    def _autodiff(self, x: Array) -> tuple[tuple[Array, Any], Array]:
        loops = "while" in self.graph.primitives
        return value_and_gradient(lambda x: self.graph(x, self.operands), x, loops)


@pytree_dataclass
class _Differentiated(Objective):
    """An objective whose graph gives the subgradient too, so that its key covers that."""

    roundings: Roundings = static(None)

    @property
    def size(self) -> int:
        return self.graph.size

    def _toward(self, x: Array, direction: Array) -> tuple[Array, Any, Array]:
        if self.ties != "autodiff":
            x = jnp.stack(jnp.broadcast_arrays(x, direction, *(self.box or (-jnp.inf, jnp.inf))))
        return self.graph(x, self.operands)

    def _autodiff(self, x: Array) -> tuple[tuple[Array, Any], Array]:
        f, aux, g = self._toward(x, x)
        return (f, aux), g


def value_and_gradient(
    function: Callable[[Any], tuple[Array, Any]], x: Any, loops: bool
) -> tuple[tuple[Array, Any], Any]:
    """``jax.value_and_grad`` with ``has_aux``, also for a function that ``loops`` by ``while``."""

    def twice(x: Any) -> tuple[Array, Any]:
        both = function(x)
        return both[0], both

    try:
        return with_consistent_comparisons(jax.value_and_grad(function, has_aux=True), x)
    except ValueError:
        if not loops:
            raise
    # Reverse mode cannot pass through a while loop. Forward mode can, at n times the cost.
    g, both = with_consistent_comparisons(jax.jacfwd(twice, has_aux=True), x)
    return both, g


def parts_of(tree: Any) -> tuple[list[Objective], Callable[[Sequence[Any]], Any]]:
    """The objectives in ``tree``, and a function that rebuilds it with others in their places."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree, lambda node: isinstance(node, Objective))

    def rebuild(parts: Sequence[Any]) -> Any:
        given = iter(parts)
        return structure.unflatten(next(given) if isinstance(a, Objective) else a for a in leaves)

    return [leaf for leaf in leaves if isinstance(leaf, Objective)], rebuild


def _plain(output: Any, layout: Layout) -> tuple[Array, Any]:
    if isinstance(output, tuple | list | dict) or output is None:
        raise TypeError(
            f"fun must return one real scalar; got a {type(output).__name__}. "
            "If it returns (value, aux), pass has_aux=True."
        )
    value = jnp.asarray(output)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar; got shape {value.shape}. Reduce it, say with jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real value; got a complex one. Use jnp.abs or jnp.real.")
    return value.reshape(()).astype(layout.dtype), None


def _with_aux(output: Any, layout: Layout) -> tuple[Array, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError("With has_aux=True, fun must return a pair (value, aux); or drop has_aux.")
    return _plain(output[0], layout)[0], jax.tree.map(jnp.asarray, output[1])


def check_ties(ties: str) -> None:
    """Raise unless ``ties`` names a rule."""
    if ties not in TIES:
        raise ValueError(f"ties must be one of {', '.join(map(repr, TIES))}; got {ties!r}.")


def as_args(args: Any) -> tuple[Any, ...]:
    """``args`` as a tuple. As in SciPy, anything but a tuple is one argument."""
    return jax.tree.map(narrowed, args if type(args) is tuple else (args,))


def make_objective(
    fun: Callable[..., Any],
    layout: Layout,
    args: Any,
    has_aux: bool = False,
    ties: str = "autodiff",
    order: int = ORDER,
) -> Objective:
    """Trace and check ``fun(x, *args)``."""
    check_ties(ties)
    finish = _with_aux if has_aux else _plain
    graph, operands = trace(fun, layout, as_args(args), finish, order=order)
    if more := axes_of(graph.jaxpr.outvars[0].aval) - layout.axes:
        # Each device has a problem of its own. With a shared x, autodiff would sum their gradients.
        layout = dataclasses.replace(layout, axes=layout.axes | more)
        graph, operands = trace(fun, layout, as_args(args), finish, order=order)
    return Objective(operands, graph, layout, ties)
