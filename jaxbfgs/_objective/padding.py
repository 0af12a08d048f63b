"""One function in place of the traces for many lengths of the data.

It has the operations and the shapes of the longest. An axis whose length varies holds the true
entries first, and then padding. Constants that vary, such as the divisor of a mean, come from tables.

No padding reaches a true entry, since an operation that combines entries first replaces it by what
changes nothing. Padding may become NaN on the way. That reaches no gradient, since a selection
discards it wherever a value has spread into padding.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._numerics.arrays import get_row
from jaxbfgs._objective.jaxprs import evaluate_equation
from jaxbfgs._objective.listing import (
    CUMULATIVE,
    ELEMENTWISE,
    REDUCTIONS,
    Listing,
    Step,
    identity_of,
    is_opaque,
    name_of,
)

_COMBINING = REDUCTIONS | CUMULATIVE | set("argmax argmin dot_general logsumexp sort top_k".split())


class Unpaddable(Exception):
    """Padding could change what the function computes."""


def _neutral(name: str, dtype: Any) -> Any:
    """The entry that leaves the operation ``name`` as it is; for a sort, the one that comes last."""
    if name.endswith(("prod", "and")):
        return 1
    falls = name.endswith(("max", "logsumexp", "top_k"))
    if not (falls or name.endswith(("min", "sort"))):
        return 0
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise Unpaddable
    if dtype == np.bool_:
        return not falls
    if jnp.issubdtype(dtype, jnp.integer):
        return jnp.iinfo(dtype).min if falls else jnp.iinfo(dtype).max
    return -np.inf if falls else np.nan if name == "sort" else np.inf


class Padded:
    """The function for these ``listings``, of which the ``template`` has the largest shapes.

    Raises `Unpaddable` unless it computes what each of them does.
    """

    def __init__(self, template: Listing, listings: Sequence[Listing]) -> None:
        self.template, self.listings = template, listings
        if any(each.key != template.key for each in listings):
            raise Unpaddable
        # For each value: its shape in each listing, and the axes along which that varies.
        self.shapes = [
            np.array([each.avals[number].shape for each in listings], int).reshape(
                len(listings), -1
            )
            for number in range(len(template.avals))
        ]
        pairs = list(zip(self.shapes, template.avals, strict=True))
        if any((shapes > aval.shape).any() for shapes, aval in pairs):
            raise Unpaddable
        self.ragged = [np.flatnonzero((s != aval.shape).any(axis=0)).tolist() for s, aval in pairs]
        self.tables = {number: self._table(number) for number in template.constants}
        if not all(self._allows(*each) for each in enumerate(template.steps)):
            raise Unpaddable

    def _table(self, number: int) -> np.ndarray | None:
        """A constant in each listing, unless it is the same in all."""
        first, aval = self.template.constants[number], self.template.avals[number]
        values = [each.constants[number] for each in self.listings]
        if all(each is first or identity_of(each) == identity_of(first) for each in values):
            return None
        if any(map(is_opaque, values)):
            raise Unpaddable
        table = np.zeros((len(values), *aval.shape), aval.dtype)
        for row, value in enumerate(values):
            corner: Any = row, *map(slice, np.shape(value))
            table[corner] = value
        return table

    def _parameters(self, place: int, name: str) -> np.ndarray:
        return np.array([each.steps[place].equation.params[name] for each in self.listings], int)

    def _allows(self, place: int, step: Step) -> bool:
        """Whether `_apply` is right for this step, given which of its axes vary."""
        name, params = step.equation.primitive.name, step.equation.params
        if not any(self.ragged[number] for number in (*step.inputs, *step.outputs)):
            return True
        shapes, result = (
            [self.shapes[number] for number in step.inputs],
            self.shapes[step.outputs[0]],
        )
        axes = [self.ragged[number] for number in step.inputs]

        def spreads(own: np.ndarray, whole: np.ndarray) -> bool:
            return not own.size or bool(((own == whole).all(axis=0) | (own == 1).all(axis=0)).all())

        if step.is_elementwise:
            alike = all(np.array_equal(self.shapes[number], result) for number in step.outputs)
            return alike and all(spreads(each, result) for each in shapes)
        if name == "broadcast_in_dim":
            return spreads(shapes[0], result[:, list(params["broadcast_dimensions"])])
        if name == "reshape":  # the true entries must lead in each block of both shapes
            ends = (step.inputs[0], step.outputs[0])
            blocks = {
                math.prod(self.template.avals[n].shape[:axis])
                for n in ends
                for axis in self.ragged[n]
            }
            one = all(len(self.ragged[number]) == 1 for number in ends)
            return one and len(blocks) == 1 and params["dimensions"] is None
        if name == "concatenate":
            return not any(params["dimension"] in each for each in axes[:-1])
        if name in ("gather", "dynamic_slice"):
            sizes = self._parameters(place, "slice_sizes")
            fixed, whole = (
                (sizes == params["slice_sizes"]).all(axis=0),
                (sizes == shapes[0]).all(axis=0),
            )
            fills = params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP
            if fills and set(axes[0]) & set(params["dimension_numbers"].start_index_map):
                return False
            return bool((fixed | whole).all())
        if name_of(step.equation) in _COMBINING:
            for number in step.inputs[: params.get("num_keys")]:  # raises if there is no such entry
                _neutral(name_of(step.equation), self.template.avals[number].dtype)
        # Any other operation has the same shapes in all, or `Listing` knows it.
        return True

    def __call__(self, kind: Array, inputs: Sequence[Array]) -> list[Any]:
        """The outputs of listing number ``kind``, for ``inputs`` that are padded with anything."""
        self.kind, self.masks, self.zeroed = kind, {}, set()  # type: ignore[var-annotated]
        self.values: dict[int, Any] = {}
        for number, table in self.tables.items():
            self.values[number] = (
                self.template.constants[number] if table is None else self._own(table)
            )
        for number, value in enumerate(inputs):
            self._store(number, value)
        for place, step in enumerate(self.template.steps):
            if step.equation.primitive.name in ELEMENTWISE:
                operands = [self._spread(number, step.outputs[0]) for number in step.inputs]
                outputs = evaluate_equation(step.equation, *operands)
                self.values.update(zip(step.outputs, outputs, strict=True))
                continue
            for number, value in zip(step.outputs, self._apply(place, step), strict=True):
                self._store(number, value)
        return [self.values[number] for number in self.template.outputs]

    def _own(self, table: np.ndarray) -> Array:
        """The row of a table for the listing at hand."""
        return get_row(table, self.kind)  # type: ignore[arg-type]

    def _masked(self, value: Any, number: int, fill: Any = 0) -> Any:
        """``value``, which is shaped like that of this ``number``, with ``fill`` as its padding."""
        for axis in self.ragged[number]:
            lengths = self.shapes[number][:, axis].astype(np.int32)
            if (key := (lengths.tobytes(), value.shape[axis])) not in self.masks:
                self.masks[key] = lax.iota(np.int32, value.shape[axis]) < self._own(lengths)
            mask = lax.broadcast_in_dim(self.masks[key], value.shape, (axis,))
            value = lax.select(mask, value, jnp.full(value.shape, fill, value.dtype))
        return value

    def _store(self, number: int, value: Any) -> None:
        self.values[number] = self._masked(value, number)
        self.zeroed.add(number)

    def _filled(self, number: int, fill: Any = 0) -> Any:
        value = self.values[number]
        return value if fill == 0 and number in self.zeroed else self._masked(value, number, fill)

    def _spread(self, number: int, result: int) -> Any:
        """An operand of an elementwise operation, which may spread it along the ``result``'s padding."""
        value, aval = self.values[number], self.template.avals[number]
        is_literal = number in self.tables and not is_opaque(self.template.constants[number])
        inexact = jnp.issubdtype(aval.dtype, jnp.inexact)
        if self.ragged[number] == self.ragged[result] or is_literal or not inexact:
            return value
        shape = self.template.avals[result].shape
        return self._masked(lax.broadcast_in_dim(value, shape, range(aval.ndim)), result)

    def _apply(self, place: int, step: Step) -> Sequence[Any]:
        """The outputs of any other step than an elementwise primitive. Their padding may be anything."""
        equation, params = step.equation, step.equation.params
        name, operands = name_of(equation), [self.values[number] for number in step.inputs]
        if name in _COMBINING:
            for i, number in enumerate(step.inputs[: params.get("num_keys")]):
                if self.ragged[number]:
                    operands[i] = self._filled(number, _neutral(name, operands[i].dtype))
        if step.is_elementwise:  # a custom rule: its padding repeats a true entry
            for i, (value, number) in enumerate(zip(operands, step.inputs, strict=True)):
                if self.ragged[number]:
                    operands[i] = self._masked(value, number, jnp.ravel(value)[0])
        if name == "sort":  # a true entry that equals the padding must stay before it
            return lax.sort(operands, params["dimension"], True, params["num_keys"])
        if name == "slice":
            starts = self._parameters(place, "start_indices")
            if (starts != params["start_indices"]).any():
                return [self._slice(operands[0], starts, params)]
        if name == "rev":
            value = operands[0]
            for axis in params["dimensions"]:
                last = self._own(self.shapes[step.inputs[0]][:, axis].astype(np.int32) - 1)
                value = jnp.take(
                    value, last - lax.iota(np.int32, value.shape[axis]), axis, mode="clip"
                )
            return [value]
        if name in ("gather", "dynamic_slice") and self.ragged[step.inputs[0]]:
            # JAX moves a slice that is out of range back into the array, and that must be the true one.
            room = self.shapes[step.inputs[0]] - self._parameters(place, "slice_sizes")
            if name == "dynamic_slice":
                most = zip(operands[1:], room.T, strict=True)
                operands[1:] = (self._at_most(start, each) for start, each in most)
            elif params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
                mapped = list(params["dimension_numbers"].start_index_map)
                operands[1] = self._at_most(operands[1], room[:, mapped])
        return evaluate_equation(equation, *operands)

    def _at_most(self, indices: Any, table: np.ndarray) -> Array:
        indices = jnp.asarray(indices)
        most = self._own(np.minimum(table, jnp.iinfo(indices.dtype).max).astype(indices.dtype))
        return lax.min(indices, jnp.broadcast_to(most, indices.shape))

    def _slice(self, value: Any, starts: np.ndarray, params: Any) -> Array:
        """A slice whose start varies."""
        sizes = np.subtract(params["limit_indices"], params["start_indices"]).tolist()
        excess = np.maximum(starts.max(axis=0) + sizes - value.shape, 0).tolist()
        value = jnp.pad(value, [(0, each) for each in excess])
        value = lax.dynamic_slice(value, jnp.unstack(self._own(starts.astype(np.int32))), sizes)
        return lax.slice(value, [0] * len(sizes), sizes, params["strides"])
