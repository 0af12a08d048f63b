"""A problem with bounds or constraints, as traced functions of one vector."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import generic_vector, norm, unit
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.comparisons import with_consistent_comparisons
from jaxbfgs._objective.function import Objective
from jaxbfgs._objective.graph import Graph
from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.sharding import replicated


def joined_values(graphs: Sequence[Graph], x: Array, data: Sequence[Any]) -> tuple[Array, Array]:
    """The sum of all entries of the constraints, which stands for a value, and the entries."""
    parts = [graph(x, operands).ravel() for graph, operands in zip(graphs, data, strict=True)]
    values = jnp.concatenate(parts)
    return values.sum(), values


def _linearized(graph: Graph, x: Array, operands: Sequence[Any]) -> Array:
    """A row for each entry: its gradient, and then its value."""

    def twice(x: Array) -> tuple[Array, Array]:
        values = graph(x, operands).ravel()
        return values, values

    # Reverse mode cannot pass through a while loop, nor forward mode through a custom_vjp.
    is_tall = graph.jaxpr.outvars[0].aval.size > x.size and not graph.calls_rules
    forward = "while" in graph.primitives or (is_tall and "custom_vjp_call" not in graph.primitives)
    jacobian = (jax.jacfwd if forward else jax.jacrev)(twice, has_aux=True)
    rows, values = with_consistent_comparisons(jacobian, x)
    return jnp.concatenate([replicated(rows), values[:, None]], axis=1)


@pytree_dataclass
class Constraints(Objective):
    """All constraints, with `joined_values` as their graph. An evaluation gives their Jacobian too.

    Each is differentiated apart, so that a NaN in the slope of one does not spread to the others.
    """

    graphs: tuple[Graph, ...] = static(())

    @property
    def aux(self) -> tuple[Any, tuple[Any, ...]]:
        tree, (values,) = super().aux
        return tree, (values.update(shape=(values.size, self.layout.size + 1)),)

    def _rows(self, x: Array) -> Array:
        counts = [graph.constants + len(graph.jaxpr.invars) - 1 for graph in self.graphs]
        operands = iter(self.operands[len(self.operands) - sum(counts) :])
        data = [[next(operands) for _ in range(count)] for count in counts]
        return jnp.concatenate(
            [_linearized(graph, x, own) for graph, own in zip(self.graphs, data, strict=True)]
        )

    def _toward(self, x: Array, direction: Array) -> tuple[Array, Any, Array]:
        rows = self._rows(x)
        if self.ties != "autodiff":  # a few roundings along the direction settle a tie
            along = unit(unit(direction) + 1e-4 * (generic_vector(x.size, x.dtype) - 1))
            beside = x + 16 * self.layout.eps * jnp.where(norm(x) > 0, norm(x), 1) * along
            sided = self._rows(beside if self.box is None else jnp.clip(beside, *self.box))
            rows = jnp.concatenate([sided[:, :-1], rows[:, -1:]], axis=1)
        return jnp.zeros((), x.dtype), rows, jnp.zeros_like(x)


def clipped(x: Array, box: tuple[Array, Array]) -> Array:
    """The nearest point of ``box``. An entry that is NaN goes to the lower bound."""
    x = jnp.where(x > box[0], x, box[0])
    return jnp.where(x < box[1], x, box[1])


@pytree_dataclass
class Problem:
    """What stands for the objective in the task of a constrained run."""

    objective: Objective
    constraints: Objective | None = None
    box: tuple[Any, Any] | None = None  # the lower and the upper bounds
    limits: tuple[Any, Any] | None = None  # the same for the entries of the constraints
    linear: Any = None  # which of those are affine
    shapes: tuple[tuple[int, ...], ...] = static(())  # of each constraint's value

    @property
    def _parts(self) -> list[Objective]:
        return [each for each in (self.objective, self.constraints) if each is not None]

    @property
    def layout(self) -> Layout:
        """The layout of x."""
        return self.objective.layout

    @property
    def ties(self) -> str:
        """The rule for ties."""
        return self.objective.ties

    @property
    def eps(self) -> float:
        """The rounding of the narrowest type on the way from x to any value."""
        return max(each.eps for each in self._parts)

    @property
    def gradient_eps(self) -> float:
        """The rounding of the narrowest type in which x enters any computation."""
        return max(each.gradient_eps for each in self._parts)

    @property
    def has_breakpoints(self) -> bool:
        """As the objective's, but a move to one would nearly always break a constraint."""
        return self.constraints is None and self.objective.has_breakpoints

    def breakpoints(self, x: Array) -> Array:
        """As `Objective.breakpoints`."""
        return self.objective.breakpoints(x)

    def hessian(self, x: Array) -> Array:
        """No method that needs it takes constraints."""
        raise NotImplementedError

    @property
    def entries(self) -> int:
        """How many numbers the constraints have."""
        return 0 if self.constraints is None else self.linear.shape[0]

    @property
    def rows(self) -> int:
        """How many numbers have limits: those entries, and the unknowns if there are bounds."""
        return self.entries + self.layout.size * (self.box is not None)

    @property
    def primitives(self) -> frozenset[str]:
        """The names of the operations in the objective and the constraints."""
        return frozenset().union(*(each.graph.primitives for each in self._parts))

    def inside(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.box is None else clipped(x, self.box)

    def values(self, x: Array) -> Array:
        """The entries of the constraints at ``x``, as a function that JAX can differentiate."""
        assert self.constraints is not None
        return self.constraints.graph(x, self.constraints.operands)[1]  # type: ignore[no-any-return]

    def split(self, entries: Array) -> tuple[Array, ...]:
        """An array for each constraint, from a number for each of their entries."""
        parts, start = [], 0
        for shape in self.shapes:
            parts.append(entries[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return tuple(parts)
