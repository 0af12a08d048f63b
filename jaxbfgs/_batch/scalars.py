"""A jaxpr on small arrays, written out as operations on single numbers.

An array is then a NumPy array of the numbers of those operations, so that to move its entries costs
nothing. Such a program has no loop and no branch, and can run on a vector of trials at once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxbfgs._batch.branches import runs_once
from jaxbfgs._objective.jaxprs import CALLS, CUSTOM_RULES, callee, replay, split_loop

_TYPES = {"bool", "int32", "int64", "uint32", "float32", "float64"}
# XLA has vector instructions for these, and emits them as they are.
_ELEMENTWISE = set(
    """
    abs add add_any and clamp convert_element_type div eq exp expm1 ge gt integer_pow is_finite le
    log log1p logistic lt max min mul ne neg not one_minus_square or rem rsqrt select_n
    shift_right_logical sign sqrt square sub tanh xor
    """.split()
)
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_COMBINE: dict[str, Callable[..., Any]] = {"and": lax.bitwise_and, "or": lax.bitwise_or}


class Unsuitable(Exception):
    """The jaxpr is too large, or has an operation that cannot be written out."""


class Operation(NamedTuple):
    """``function`` of earlier operations. One with a name in its place is a leaf."""

    function: Any  # or "input", "constant" or "stored"
    params: Any
    operands: tuple[int, ...] = ()


class Input(NamedTuple):
    """An argument of the jaxpr. If rows of it are replaced, it stays in memory, with these ``writes``."""

    number: int
    shape: tuple[int, ...]
    writes: tuple[tuple[int, tuple[int, ...]], ...] = ()  # the first entry, or -1 for none; values


def _spread(a: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(a: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _pad(a: Any, fill: Any, padding_config: Any) -> Any:
    if any(min(widths) < 0 for widths in padding_config) or not a.size:
        raise Unsuitable
    spans = [(n - 1) * (gap + 1) + 1 for n, (*_, gap) in zip(a.shape, padding_config, strict=True)]
    ends = list(zip(spans, padding_config, strict=True))
    padded = np.full([low + span + high for span, (low, high, _) in ends], fill)
    padded[tuple(slice(low, low + span, gap + 1) for span, (low, _, gap) in ends)] = a
    return padded


_MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "copy_p", "jaxbfgs_store", "stop_gradient"), lambda a: a),
    "broadcast_in_dim": _spread,
    "concatenate": lambda *a, dimension: np.concatenate(a, dimension),
    "pad": _pad,
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "rev": lambda a, dimensions: np.flip(a, axis=dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "stack": lambda *a, axis: np.stack(a, axis),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}


class Scalars:
    """The ``operations`` of a jaxpr, of which there may be so ``many``, and its ``outputs``."""

    def __init__(self, closed: Any, many: int) -> None:
        self.operations: list[Operation] = []
        self.numbers: dict[Operation, int] = {}
        self.many = many
        inputs = [Input(i, aval.shape) for i, aval in enumerate(closed.in_avals)]
        self.outputs = self._run(closed, inputs)

    def add(self, function: Any, *operands: Any, params: Any = None) -> int:
        """The number of an operation, which is the same each time."""
        operation = Operation(function, params, tuple(map(int, operands)))
        if operation not in self.numbers:
            if len(self.operations) >= self.many:
                raise Unsuitable
            self.numbers[operation] = len(self.operations)
            self.operations.append(operation)
        return self.numbers[operation]

    def entries(self, value: Any) -> np.ndarray:
        """The operation for each entry of an array."""
        if not isinstance(value, Input):
            return np.asarray(value)
        if value.writes:
            raise Unsuitable
        size = math.prod(value.shape)
        numbers = [self.add("input", params=(value.number, i)) for i in range(size)]
        return np.array(numbers, int).reshape(value.shape)

    def _constant(self, value: Any, dtype: Any = np.int32) -> Any:
        array = np.asarray(value, dtype)
        numbers = [self.add("constant", params=(a.tobytes(), a.dtype)) for a in array.ravel()]
        return np.array(numbers, int).reshape(array.shape)

    def _run(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        constants = [self._constant(c, c.dtype) for c in getattr(jaxpr, "consts", ())]

        def literal(atom: Any) -> Any:
            return self._constant(atom.val, atom.aval.dtype)

        return replay(jaxpr, [*constants, *inputs], self._apply, literal)

    def _each(self, function: Callable[..., int], *arrays: Any) -> Any:
        entries = np.broadcast(*map(self.entries, arrays))
        return np.array([function(*each) for each in entries], int).reshape(entries.shape)

    def _choose(self, flag: int, other: int, chosen: int) -> int:
        return other if other == chosen else self.add(lax.select_n, flag, other, chosen)

    def _select(self, flag: Any, other: Any, chosen: Any) -> Any:
        if other is chosen:
            return other
        pair = other, chosen
        if not any(isinstance(each, Input) and each.writes for each in pair):
            return self._each(self._choose, flag, other, chosen)
        if not all(isinstance(each, Input) for each in pair) or other[:2] != chosen[:2]:
            raise Unsuitable
        (flag, *others), done = set(self.entries(flag).flat), len(other.writes)
        if others or chosen.writes[:done] != other.writes:
            raise Unsuitable
        more = [(self._choose(flag, self._constant(-1), at), row) for at, row in chosen.writes]
        return other._replace(writes=(*other.writes, *more[done:]))

    def _fold(self, name: str, terms: Any, axes: Sequence[int]) -> Any:
        """Combine in pairs, which is more accurate than in turn and lets a CPU overlap the work."""
        combine = functools.partial(self.add, _COMBINE.get(name) or getattr(lax, name))
        moved = np.moveaxis(terms, axes, range(len(axes)))
        if not moved.size:
            raise Unsuitable
        parts = list(moved.reshape(-1, *moved.shape[len(axes) :]))
        while len(parts) > 1:
            parts.append(self._each(combine, parts.pop(0), parts.pop(0)))
        return parts[0]

    def _product(self, a: Any, b: Any, dimension_numbers: Any, **_: Any) -> Any:
        (summed, shared), sides = dimension_numbers, []
        for side, each in enumerate(map(self.entries, (a, b))):
            leading = [*summed[side], *shared[side]]
            sides.append(np.moveaxis(each, leading, range(len(leading))))
        a, b = sides[0].reshape(*sides[0].shape, *[1] * (sides[1].ndim - len(leading))), sides[1]
        b = np.expand_dims(b, tuple(range(len(leading), sides[0].ndim)))
        terms = self._each(functools.partial(self.add, lax.mul), a, b)
        return self._fold("add", terms, range(len(summed[0])))

    def _first_entry(self, array: Any, shape: tuple[int, ...], index: Any) -> int:
        """The flat position at which one row of an argument begins."""
        if not isinstance(array, Input) or shape != (1, *array.shape[1:]):
            raise Unsuitable
        last, width = self._constant([array.shape[0] - 1, math.prod(shape)])
        row = self.add(lax.convert_element_type, self.entries(index), params=np.int32)
        return self.add(lax.mul, self.add(lax.clamp, self._constant(0), row, last), width)

    def _write(self, array: Any, row: Any, index: Any, *_: Any) -> Input:
        """A row that is selected against the one that it replaces is written only if chosen."""
        first = self._first_entry(array, row.shape, index)
        values = self.entries(row).ravel().tolist()
        old = self.numbers.get(Operation("stored", (array, first)))
        parts = [self.operations[value] for value in values]
        flags = {p.operands[:2] if p.function is lax.select_n else () for p in parts}
        if len(flags) == 1 and (pair := [*flags.pop()])[1:] == [old]:
            first = self._choose(pair[0], self._constant(-1), first)
            values = [part.operands[2] for part in parts]
        return array._replace(writes=(*array.writes, (first, tuple(values))))  # type: ignore[no-any-return]

    def _apply(self, equation: Any, *inputs: Any) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        types = [str(atom.aval.dtype) for atom in (*equation.invars, *equation.outvars)]
        if equation.effects or not _TYPES.issuperset(types):
            raise Unsuitable
        if name in CUSTOM_RULES or name in CALLS:
            return self._run(callee(equation), inputs)
        if runs_once(equation):
            _, fixed, carry = split_loop(equation, inputs)
            changed = self._run(params["body_jaxpr"], [*fixed, *carry])
            return [self._select(carry[0], *pair) for pair in zip(carry, changed, strict=True)]
        shape = equation.outvars[0].aval.shape
        if math.prod(shape) > self.many and name != "dynamic_update_slice":
            raise Unsuitable
        if name in _MOVES:
            result = _MOVES[name](*map(self.entries, inputs), **params)
        elif name == "select_n" and types[0] == "bool":
            result = self._select(*inputs)
        elif name in _ELEMENTWISE:
            operation = functools.partial(self.add, equation.primitive, params=(*params.items(),))
            result = self._each(operation, *inputs)
        elif name.removeprefix("reduce_") in _REDUCTIONS:
            result = self._fold(_REDUCTIONS[name[7:]], self.entries(inputs[0]), params["axes"])
        elif name == "dot_general" and set(types) in ({"float32"}, {"float64"}):
            result = self._product(*inputs, **params)
        elif name == "iota":
            result = self._constant(np.indices(shape)[params["dimension"]], types[0])
        elif name == "dynamic_update_slice":
            result = self._write(*inputs)
        elif name == "dynamic_slice":
            first = self._first_entry(inputs[0], shape, inputs[1])
            result = np.full(shape, self.add("stored", params=(inputs[0], first)))
        else:
            raise Unsuitable
        return result if equation.primitive.multiple_results else [result]  # type: ignore[no-any-return]

    def needed_for(self, outputs: Sequence[int]) -> list[int]:
        """The operations that these need, in order."""
        needed = set(outputs)
        for number in reversed(range(len(self.operations))):
            if number in needed:
                needed.update(self.operations[number].operands)
        if any(self.operations[number].function == "stored" for number in needed):
            raise Unsuitable
        return sorted(needed)

    def inputs_of(self, outputs: Sequence[int]) -> list[tuple[int, int]]:
        """The argument and the entry of each input that these operations need."""
        needed = (self.operations[number] for number in self.needed_for(outputs))
        return [operation.params for operation in needed if operation.function == "input"]

    def evaluate(self, outputs: Sequence[int], inputs: dict[Any, Any], lanes: int) -> list[Any]:
        """These operations, given a vector of ``lanes`` for each argument's number and entry."""
        values: dict[int, Any] = {}
        for number in self.needed_for(outputs):
            function, params, operands = self.operations[number]
            vectors = [values[operand] for operand in operands]
            if function == "input":
                values[number] = inputs[params]
            elif function == "constant":
                values[number] = lax.broadcast(np.frombuffer(*params)[0], (lanes,))
            elif hasattr(function, "bind"):
                values[number] = function.bind(*vectors, **dict(params))
            else:
                values[number] = function(*vectors, *[params] * (params is not None))
        return [values[number] for number in outputs]
