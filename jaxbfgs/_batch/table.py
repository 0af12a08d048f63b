"""The states of many trials in a few arrays, and the programs that change some of them in place.

A call of compiled code costs time for each array. So the leaves of one type lie side by side in one
array, which has a row, a *slot*, for each trial.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._batch.compiler import Kernel
from jaxbfgs._batch.program import RUNNING, Batch, StagedProgram
from jaxbfgs._batch.substitutes import with_substitutes
from jaxbfgs._numerics.arrays import as_int32, get_row, once_if, put_row
from jaxbfgs._objective.jaxprs import evaluate_equation, opened, replay, split_loop

# What a slot waits for: one of these, or twice the number of its phase, plus one if it is RUNNING.
BEGIN, FINISH, VACANT = -1, -2, -3


class Place(NamedTuple):
    """Where a leaf lies in each slot."""

    array: int
    start: int
    shape: tuple[int, ...]
    is_bulk: bool


class Columns(NamedTuple):
    """The arrays for a state."""

    tree: Any
    places: tuple[Place, ...]
    arrays: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, program: StagedProgram, state: Any, slots: int) -> "Columns":
        """For states of these shapes. The arrays of their common part come first."""
        tree: Any
        leaves, tree = jax.tree.flatten(state)
        numbered = tree.unflatten(range(len(leaves)))
        common, bulk = (jax.tree.leaves(part(numbered)) for part in (program.common, program.bulk))
        widths: dict[tuple[Any, ...], int] = {}
        places = {}
        for number in dict.fromkeys([*common, *range(len(leaves))]):
            leaf, in_common = leaves[number], number in common
            kind = leaf.dtype, in_common, in_common and number in bulk and leaf.dtype.kind == "f"
            start = widths.setdefault(kind, 0)
            places[number] = Place(list(widths).index(kind), start, leaf.shape, number in bulk)
            widths[kind] += math.prod(leaf.shape)
        arrays = (jax.ShapeDtypeStruct((slots, width), kind[0]) for kind, width in widths.items())
        return cls(tree, tuple(places[number] for number in range(len(leaves))), tuple(arrays))


def _load(table: dict[int, Array], place: Place, slot: Array) -> Array:
    corner, size = (slot, np.int32(place.start)), (1, math.prod(place.shape))
    block = lax.dynamic_slice(table[place.array], corner, size, allow_negative_indices=False)
    return lax.reshape(block, place.shape)


def _store(array: Array, start: int, slot: Array, leaves: list[Array]) -> Array:
    block = lax.concatenate([lax.reshape(leaf, (1, leaf.size)) for leaf in leaves], 1)
    corner = slot, np.int32(start)
    return lax.dynamic_update_slice(array, block, corner, allow_negative_indices=False)


def code_of(phase: Any, running: Any) -> Any:
    """What a slot in this phase waits for."""
    return 2 * phase + running


def _waits_for(state: Any) -> Array:
    code = code_of(state.phase, as_int32(state.status == RUNNING))
    return as_int32(jnp.where(state.status >= 0, FINISH, code))


def _used(jaxpr: Any, outputs: Sequence[Any]) -> set[int]:
    """The ids of the variables that ``outputs`` need. A loop may have operands that it never reads."""
    used = set(map(id, outputs))
    for equation in reversed(jaxpr.eqns):
        if not equation.effects and used.isdisjoint(map(id, equation.outvars)):
            continue
        operands = equation.invars
        if equation.primitive.name == "while":
            *fixed, operands = split_loop(equation, operands)
            for name, atoms in zip(("cond_jaxpr", "body_jaxpr"), fixed, strict=True):
                inner = opened(equation.params[name])[0]
                read = _used(inner, inner.outvars)
                used |= {id(a) for a, v in zip(atoms, inner.invars, strict=False) if id(v) in read}
        used.update(map(id, operands))
    return used


def _partial(closed: Any, first: Sequence[Any]) -> Callable[..., list[Any]]:
    """A jaxpr as a function of its other inputs, with all that needs only the ``first`` done now."""
    done: dict[int, list[Any]] = {}

    def ahead(equation: Any, *inputs: Any) -> Sequence[Any]:
        if equation.effects or any(each is None for each in inputs):
            return [None] * len(equation.outvars)
        return done.setdefault(id(equation), evaluate_equation(equation, *inputs))

    def rest(equation: Any, *inputs: Any) -> Sequence[Any]:
        return done.get(id(equation)) or evaluate_equation(equation, *inputs)

    replay(closed, [*first, *[None] * (len(closed.jaxpr.invars) - len(first))], ahead)
    return lambda *others: replay(closed, [*first, *others], rest)


class Visit:
    """A move of some slots, traced for these shapes.

    The move maps a task, a state and what that waits for to a state, or to a result if it
    ``finishes``. A slot that waits for one of the ``brief`` codes keeps its bulk in the table, and the
    move sees another slot's.
    """

    def __init__(
        self,
        move: Callable[..., Any],
        batch: Batch,
        columns: Columns,
        brief: tuple[int, ...],
        finishes: bool,
    ) -> None:
        self.places, self.brief, slots = columns.places, brief, columns.arrays[0].shape[0]

        def flat(shared: list[Any], own: list[Any], code: Array, leaves: list[Array]) -> Any:
            part = Batch(shared, own, None, batch.tree, batch.roles)
            moved = move(part.task(own), columns.tree.unflatten(leaves), code)
            if finishes:
                return leaves, jax.tree.leaves(moved), as_int32(VACANT)
            return jax.tree.leaves(moved), [], _waits_for(moved)

        def like(array: Any, shape: tuple[int, ...]) -> Any:
            return jax.ShapeDtypeStruct(shape, array.dtype, weak_type=array.weak_type)

        plan = jax.ShapeDtypeStruct((2, slots + 1), jnp.int32)
        self.leaves = [like(columns.arrays[place.array], place.shape) for place in self.places]
        own = [like(leaf, leaf.shape[1:]) for leaf in batch.given]
        self.move, (_, results, _) = jax.make_jaxpr(flat, return_shape=True)(
            batch.shared, own, like(plan, ()), self.leaves
        )
        # Only what the move reads is loaded, and only what it changes is stored.
        jaxpr, inputs = self.move.jaxpr, self.move.jaxpr.invars[-len(self.places) :]
        self.changed = [i for i, variable in enumerate(inputs) if jaxpr.outvars[i] is not variable]
        kept = [*(jaxpr.outvars[i] for i in self.changed), *jaxpr.outvars[len(inputs) :]]
        used = _used(jaxpr, kept)
        self.read = [i for i, variable in enumerate(inputs) if id(variable) in used]
        self.written = {self.places[i].array for i in self.changed}

        results = [jax.ShapeDtypeStruct((slots, *a.shape), a.dtype) for a in results]
        self.examples = list(columns.arrays), results, plan, batch.shared, batch.given
        examples = self._split(*self.examples)
        function = with_substitutes(self._in_turn, *examples)
        self.kernel = Kernel(function, *examples, one_core=True, in_place=True)

    def compile(self) -> Any:
        """The executable, from ``(arrays, results, plan, shared, given)`` to the first three anew.

        It takes over the memory of arrays and results. Each column of the ``plan`` holds a slot and
        what it waits for, up to the first that is VACANT. The results are in that order.
        """

        def around(kernel: Callable[..., Any]) -> Any:
            def whole(arrays: list[Array], *rest: Any) -> Any:
                table, results, plan = kernel(*self._split(arrays, *rest))
                return [table.get(k, array) for k, array in enumerate(arrays)], results, plan

            return jax.jit(whole, donate_argnums=(0, 1), keep_unused=True).lower(*self.examples)

        return self.kernel.compile_within(around)

    def _split(self, arrays: Any, results: Any, plan: Any, *inputs: Any) -> tuple[Any, ...]:
        others = {k: array for k, array in enumerate(arrays) if k not in self.written}
        return ({k: arrays[k] for k in self.written}, results, plan), others, *inputs

    def _blank(self) -> dict[int, Any]:
        return {i: np.zeros(leaf.shape, leaf.dtype) for i, leaf in enumerate(self.leaves)}

    def _loaded(self, table: Any, slot: Array, numbers: Any) -> dict[int, Array]:
        return {i: _load(table, self.places[i], slot) for i in numbers}

    def _stored(self, numbers: Any, outputs: list[Array], slot: Array, table: Any) -> Any:
        """Neighbours are stored together, as each store takes XLA a few milliseconds to compile."""
        runs: dict[Any, tuple[int, list[Array]]] = {}  # by the place at which they end
        for place, i in sorted((self.places[i], i) for i in numbers if self.leaves[i].size):
            alone = len(place.shape) > 1 and place.start + 1  # to join a matrix would copy it
            start, leaves = runs.pop((place.array, place.start, alone), (place.start, []))
            end = place.start + math.prod(place.shape)
            runs[place.array, end, alone] = start, [*leaves, outputs[i]]
        for (k, _, _), (start, leaves) in runs.items():
            table = table | {k: _store(table[k], start, slot, leaves)}
        return table

    def _in_turn(self, owned: Any, others: Any, shared: Any, given: Any) -> Any:
        move, bulk = _partial(self.move, shared), [self.brief and p.is_bulk for p in self.places]

        def entry(plan: Array, index: Array) -> tuple[Array, Array]:
            return get_row(plan[0], index), get_row(plan[1], index)

        def visit(carry: Any) -> Any:
            index, (table, results, plan), leaves = carry
            slot, code = entry(plan, index)
            is_full = jnp.all(code != np.array(self.brief, np.int32))
            # A load in a loop of its own cannot be put off past a store, which would copy the table.
            for flag, kind in (code != VACANT, False), (is_full, True):
                if numbers := [i for i in self.read if bool(bulk[i]) == kind]:
                    load = functools.partial(self._loaded, others | table, slot)
                    leaves = leaves | once_if(flag, load, {i: leaves[i] for i in numbers})
            own = [get_row(leaf, slot) for leaf in given]
            *outputs, code = move(*own, code, *(self._blank() | leaves).values())
            table = self._stored([i for i in self.changed if not bulk[i]], outputs, slot, table)
            if numbers := [i for i in self.changed if bulk[i]]:
                store = functools.partial(self._stored, numbers, outputs, slot)
                table = once_if(is_full, store, table)
            found = outputs[len(self.places) :]
            results = [put_row(rows, index, row) for rows, row in zip(results, found, strict=True)]
            plan = lax.dynamic_update_slice(plan, code[None, None], (np.int32(1), index))
            # The move's outputs lend their memory to the next slot.
            return index + 1, (table, results, plan), {i: outputs[i] for i in self.read}

        def visit_all(owned: Any) -> Any:
            start = as_int32(0), owned, {i: a for i, a in self._blank().items() if i in self.read}
            return lax.while_loop(lambda c: entry(c[1][2], c[0])[1] != VACANT, visit, start)[1]

        # Outside all loops, JAX 0.12 would compile and dispatch a kernel to clear each leaf.
        return once_if(owned[2][1, 0] != VACANT, visit_all, owned)
