"""Calling a function of many small leaves, with like operations on them done as one on a stack.

XLA compiles a kernel for each leaf that is cut from the vector, at a hundredth of a second apiece.
Each entry still goes through the operations that the user wrote, and a chain of sums keeps its order.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._objective.host_arrays import plain
from jaxbfgs._objective.jaxprs import evaluate_equation, jaxprs_replay
from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.listing import REDUCTIONS, Listing, Step

# Leaves are stacked if at least the first number have one shape, with at most the second number of
# entries. Fewer compile quickly anyway, and larger ones cost more to copy than stacking saves.
_MANY, _SMALL = 32, 256
_MOVES = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}


def call_on_leaves(function: Callable[[Any], Any], layout: Layout, x: Array) -> Any:
    """``function(layout.unflatten(x))``."""
    kinds = defaultdict(list)
    for number, kind in enumerate(zip(layout.shapes, layout.dtypes, strict=True)):
        kinds[kind].append(number)
    many = {k: v for k, v in kinds.items() if len(v) >= _MANY and 0 < math.prod(k[0]) <= _SMALL}
    is_real = all(dtype.kind != "c" for _, dtype in kinds)
    if not (many and is_real and jaxprs_replay()) or layout.axes:
        return function(layout.unflatten(x))
    structs = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
    trace = jax.make_jaxpr(lambda *a: function(layout.tree.unflatten(a)), return_shape=True)
    closed, outputs = trace(*structs)
    values = _Values(listing := Listing(closed))
    starts = np.cumsum([0, *map(math.prod, layout.shapes)], dtype=np.int32)
    for (shape, dtype), numbers in kinds.items():
        for part in [numbers] if (shape, dtype) in many else np.reshape(numbers, (-1, 1)).tolist():
            entries = starts[part][:, None] + np.arange(math.prod(shape), dtype=np.int32)
            values.put(part, _taken(x, entries.ravel()).reshape(len(part), *shape).astype(dtype))
    for steps in _like_steps(listing):
        values.apply(steps)
    return jax.tree.unflatten(jax.tree.structure(outputs), map(values.get, listing.outputs))


def _taken(rows: Array, numbers: Any) -> Array:
    """``rows[numbers]``, as a slice if it is one."""
    first = int(numbers[0]) if len(numbers) else 0
    is_range = np.array_equal(numbers, first + np.arange(len(numbers)))
    return rows[first : first + len(numbers)] if is_range else rows[np.asarray(numbers, np.int32)]


def _like_steps(listing: Listing) -> list[list[Step]]:
    """All steps, in an order that works, with those together that can be done as one."""
    depths: dict[int, int] = defaultdict(int)
    groups, last_effect = defaultdict(list), 0
    for place, (step, (primitive, *_, params)) in enumerate(
        zip(listing.steps, listing.key[-1], strict=True)
    ):
        depth = 1 + max((depths[number] for number in step.inputs), default=0)
        if step.equation.effects:
            depth = last_effect = max(depth, last_effect + 1)
        depths.update(dict.fromkeys(step.outputs, depth))
        avals = tuple(listing.avals[number] for number in (*step.inputs, *step.outputs))
        # An exponent must stay a literal, and each custom rule is a function of its own.
        name, is_small = primitive.name, all(aval.size <= _SMALL for aval in avals)
        is_plain = (
            step.is_elementwise and name != "pow" and "call_jaxpr" not in step.equation.params
        )
        stacks = is_small and (is_plain or name in REDUCTIONS or name in _MOVES)
        own = tuple(step.equation.params.items()) if name in _MOVES else params
        groups[depth, (primitive, own, avals) if stacks else place].append(step)
    ordered = (groups[key] for key in sorted(groups, key=lambda key: key[0]))
    return [part for s in ordered for part in ([s] if len(s) >= _MANY else ([each] for each in s))]


class _Values:
    """The values of a listing. One that is a row of a stack is cut from it only when needed."""

    def __init__(self, listing: Listing) -> None:
        self.listing, self.single = listing, dict(listing.constants)
        self.rows: dict[int, tuple[Array, Sequence[int], int]] = {}

    def put(self, numbers: Sequence[int], stack: Array) -> None:
        self.rows |= {number: (stack, numbers, row) for row, number in enumerate(numbers)}

    def get(self, number: int) -> Any:
        if number not in self.single:
            stack, numbers, _ = self.rows[number]
            self.single.update(zip(numbers, jnp.unstack(stack), strict=True))
        return self.single[number]

    def _stack(self, numbers: Sequence[int]) -> Any:
        stacks, _, rows = zip(*(self.rows.get(n, (None, (), 0)) for n in numbers), strict=True)
        if stacks[0] is not None and all(each is stacks[0] for each in stacks):
            return _taken(stacks[0], rows)
        parts, dtype = list(map(self.get, numbers)), self.listing.avals[numbers[0]].dtype
        if all(isinstance(each, int | float | np.generic | np.ndarray) for each in parts):
            return np.array(list(map(plain, parts)), dtype)
        return jnp.stack(parts, dtype=dtype)

    def apply(self, steps: list[Step]) -> None:
        bind = functools.partial(evaluate_equation, steps[0].equation)
        if len(steps) == 1:
            outputs = bind(*map(self.get, steps[0].inputs))
            self.single.update(zip(steps[0].outputs, outputs, strict=True))
            return
        columns = list(zip(*(step.inputs for step in steps), strict=True))
        axes = tuple(None if len(set(each)) == 1 else 0 for each in columns)
        operands = [self.get(c[0]) if len(set(c)) == 1 else self._stack(c) for c in columns]
        (stack,) = jax.vmap(bind, axes, axis_size=len(steps))(*operands)
        self.put([step.outputs[0] for step in steps], stack)
