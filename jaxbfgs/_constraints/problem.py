"""A problem with bounds or constraints, as traced functions of one vector."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Objective
from jaxbfgs._objective.graph import Graph
from jaxbfgs._objective.layout import Layout


class Traced(NamedTuple):
    """The data of one constraint, whose graph maps them and x to its value."""

    operands: tuple[Any, ...]
    lower: Any
    upper: Any


class Values(NamedTuple):
    """Of all constraints, with an entry for each of theirs."""

    value: Array
    excess: Array  # over the upper limit if positive, and under the lower if negative
    size: Array  # the largest finite magnitude of the value and the limits


def weighted_violation(
    graphs: Sequence[Graph], x: Array, data: Sequence[Traced], weights: Array
) -> tuple[Array, Array]:
    """The penalty, and the stacked `Values`.

    ``weights`` has one for each entry's violation, and a last one for the largest of them.
    """
    parts = []
    for graph, (operands, lower, upper) in zip(graphs, data, strict=True):
        value = graph(x, operands)
        parts.append(
            [jnp.broadcast_to(each, value.shape).ravel() for each in (value, lower, upper)]
        )
    value, lower, upper = (jnp.concatenate(each) for each in zip(*parts, strict=True))
    # Choosing by comparisons leaves a constraint that is exactly at its limit out of the gradient.
    above = (value > upper) & ~(lower - value > value - upper)
    holds = (value >= lower) & (value <= upper)
    violation = jnp.where(holds, 0, jnp.where(above, value - upper, lower - value))
    sizes = (jnp.where(jnp.isfinite(each), jnp.abs(each), 0) for each in (value, lower, upper))
    values = Values(
        value, jnp.where(above, violation, -violation), functools.reduce(jnp.maximum, sizes)
    )
    return jnp.sum(weights[:-1] * violation) + weights[-1] * violation.max(), jnp.stack(values)


def clipped(x: Array, box: tuple[Array, Array]) -> Array:
    """The nearest point of ``box``. An entry that is NaN goes to the lower bound."""
    x = jnp.where(x > box[0], x, box[0])
    return jnp.where(x < box[1], x, box[1])


@pytree_dataclass
class Problem:
    """What stands for the objective in the task of a constrained run."""

    objective: Objective
    constraints: Objective | None  # `weighted_violation`, whose last operand is the weights
    box: tuple[Any, Any] | None  # the lower and the upper bounds
    shapes: tuple[tuple[int, ...], ...] = static()  # of each constraint's value

    @property
    def layout(self) -> Layout:
        """That of x."""
        return self.objective.layout

    @property
    def entries(self) -> int:
        """How many numbers the constraints have; with none, one that always holds."""
        return max(sum(map(math.prod, self.shapes)), 1)

    def inside(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.box is None else clipped(x, self.box)

    def values(self, x: Array) -> Values:
        """Those of the constraints at ``x``, once that is moved within the bounds."""
        assert self.constraints is not None
        x, weights = self.inside(x), jnp.zeros(self.entries + 1, x.dtype)
        key = jax.random.key(0) if self.constraints.ties == "random" else None
        return Values(*self.constraints.evaluate(x, x, key, weights)[1])

    def split(self, entries: Array) -> tuple[Array, ...]:
        """An array for each constraint, from a number for each of their entries."""
        parts, start = [], 0
        for shape in self.shapes:
            parts.append(entries[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return tuple(parts)
