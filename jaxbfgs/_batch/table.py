"""The states of many trials in a few arrays, and the programs that change some of them in place.

A call of compiled code costs time for each array. So the leaves of one type lie side by side in one
array, which has a row, a *slot*, for each trial.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._batch.compiler import Kernel
from jaxbfgs._batch.program import RUNNING, Batch, Bulk, StagedProgram
from jaxbfgs._batch.substitutes import with_substitutes
from jaxbfgs._numerics.arrays import as_int32, both, get_row, once_if, put_row
from jaxbfgs._objective.jaxprs import needed_for, partly_applied

# What a slot waits for: one of these, or twice the number of its phase, plus one if it is RUNNING.
BEGIN, FINISH, VACANT = -1, -2, -3


class Place(NamedTuple):
    """Where a leaf lies in each slot."""

    array: int
    start: int
    shape: tuple[int, ...]
    bulk: Bulk | None = None  # without its parts


class Columns(NamedTuple):
    """The arrays for a state."""

    tree: Any
    places: tuple[Place, ...]
    arrays: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, program: StagedProgram, state: Any, slots: int) -> "Columns":
        """The columns for states of these shapes. The arrays of their common part come first."""
        tree: Any
        leaves, tree = jax.tree.flatten(state)
        numbered = tree.unflatten(range(len(leaves)))
        common = jax.tree.leaves(program.common(numbered))
        bulk = {
            number: each._replace(parts=None)
            for each in program.bulk(numbered)
            for number in jax.tree.leaves(each.parts)
            if leaves[number].ndim > 1
        }
        widths: dict[tuple[Any, ...], int] = {}
        places = {}
        for number in dict.fromkeys([*common, *range(len(leaves))]):
            leaf = leaves[number]
            kind = leaf.dtype, number in common, number in bulk
            start = widths.setdefault(kind, 0)
            places[number] = Place(list(widths).index(kind), start, leaf.shape, bulk.get(number))
            widths[kind] += math.prod(leaf.shape)
        arrays = (jax.ShapeDtypeStruct((slots, width), kind[0]) for kind, width in widths.items())
        return cls(tree, tuple(places[number] for number in range(len(leaves))), tuple(arrays))


def _load(array: Array, place: Place, row: Any, _: Any = None) -> Array:
    # The barrier hides the offset, so leaves of one shape share a kernel, which JAX 0.12 compiles
    # once.
    start, size = lax.optimization_barrier(np.int32(place.start)), (1, math.prod(place.shape))
    block = lax.dynamic_slice(array, (row, start), size, allow_negative_indices=False)
    return lax.reshape(block, place.shape)


def _row(array: Array, row: Array, _: Any) -> Array:
    return get_row(array, row)


def _store(leaves: list[Array], start: int, row: Any, array: Array) -> Array:
    block = lax.concatenate([lax.reshape(leaf, (1, leaf.size)) for leaf in leaves], 1)
    corner = row, np.int32(start)
    return lax.dynamic_update_slice(array, block, corner, allow_negative_indices=False)


class _Chain:
    """Accesses to large arrays, each in a loop of one round that waits for the one before.

    JAX 0.12 dispatches each operation on its own, at three times the cost, in a loop that has two
    such accesses which could run at once. And a load that is put off past a store copies the array.
    """

    def __init__(self, code: Array) -> None:
        self.busy = code == VACANT  # false, though XLA cannot tell

    def __call__(self, change: Callable[[Array], Array], array: Array, flag: Any = True) -> Array:
        self.busy, array = lax.while_loop(
            lambda carry: carry[0],
            lambda carry: (jnp.asarray(False), change(carry[1])),
            (both(flag, ~self.busy), array),
        )
        return array


def code_of(phase: Any, running: Any) -> Any:
    """What a slot in this phase waits for."""
    return 2 * phase + running


def _is_among(code: Array, phases: Sequence[int]) -> Array:
    """Whether a slot is in one of these phases."""
    mask = np.int32(sum(1 << phase for phase in phases))
    return (code >= 0) & (lax.shift_right_logical(mask, code >> 1) & 1 == 1)


def _waits_for(state: Any) -> Array:
    code = code_of(state.phase, as_int32(state.status == RUNNING))
    return as_int32(jnp.where(state.status >= 0, FINISH, code))


class Visit:
    """A move of some slots, traced for these shapes.

    The move maps a task, a state and what that waits for to a state, or to a result if it has no
    ``phases``.
    """

    def __init__(
        self, move: Callable[..., Any], batch: Batch, columns: Columns, phases: tuple[int, ...]
    ) -> None:
        self.places, self.phases, slots = columns.places, phases, columns.arrays[0].shape[0]

        def flat(shared: list[Any], own: list[Any], code: Array, leaves: list[Array]) -> Any:
            part = Batch(shared, own, None, batch.tree, batch.roles)
            moved = move(part.task(own), columns.tree.unflatten(leaves), code)
            if not phases:
                return leaves, jax.tree.leaves(moved), as_int32(VACANT)
            return jax.tree.leaves(moved), [], jnp.where(code == VACANT, code, _waits_for(moved))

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
        used = needed_for(jaxpr, kept)
        self.read = [i for i, variable in enumerate(inputs) if id(variable) in used]
        self.taken = [id(each) in used for each in jaxpr.invars[len(batch.shared) :][: len(own)]]
        self.written = {self.places[i].array for i in self.changed}

        results = [jax.ShapeDtypeStruct((slots, *a.shape), a.dtype) for a in results]
        self.examples = list(columns.arrays), results, plan, batch.shared, batch.given

    def compile(self) -> Any:
        """The executable, from ``(arrays, results, plan, shared, given)`` to the first three anew.

        It takes over the memory of arrays and results. Each column of the ``plan`` holds a slot and
        what it waits for, up to the first that is VACANT. The results are in that order.
        """
        raise NotImplementedError


class InTurn(Visit):
    """A visit to one slot after another.

    Where the phases allow, a slot's `Bulk` stays in the table, and the move sees another's.
    """

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        examples = self._split(*self.examples)
        function = with_substitutes(self._in_turn, *examples)
        self.kernel = Kernel(function, *examples, one_core=True, is_stage=True)

    def compile(self) -> Any:
        def around(kernel: Callable[..., Any]) -> Any:
            def whole(arrays: list[Array], *rest: Any) -> Any:
                table, results, plan = kernel(*self._split(arrays, *rest))
                return [table.get(k, array) for k, array in enumerate(arrays)], results, plan

            return jax.jit(whole, donate_argnums=(0, 1), keep_unused=True).lower(*self.examples)

        return self.kernel.compile_within(around)

    def _split(self, arrays: Any, results: Any, plan: Any, *inputs: Any) -> tuple[Any, ...]:
        others = {k: array for k, array in enumerate(arrays) if k not in self.written}
        return ({k: arrays[k] for k in self.written}, results, plan), others, *inputs

    def _runs(self, numbers: Any) -> Any:
        """Neighbours are stored together, as each store takes XLA a few milliseconds to compile."""
        runs: dict[tuple[int, int], tuple[Place, list[int]]] = {}  # by the place at which they end
        for place, i in sorted((self.places[i], i) for i in numbers if self.leaves[i].size):
            first, members = runs.pop((place.array, place.start), (place, []))
            runs[place.array, place.start + math.prod(place.shape)] = first, [*members, i]
        return runs.values()

    def _uses(self, bulk: Bulk, code: Array, kept: bool) -> Any:
        """Whether a visit from ``code`` may come to a phase that uses the bulk, and it is ``kept``."""
        last = max(set(bulk.used) & set(self.phases), default=-1)
        entries = [p for p in range(last + 1) if not kept or p in bulk.kept]
        return _is_among(code, entries) if self.phases else True

    def _in_turn(self, owned: Any, others: Any, shared: Any, given: Any) -> Any:
        move, first = partly_applied(self.move, shared), np.int32(0)
        bulk = {i: place.bulk for i, place in enumerate(self.places) if place.bulk}
        arrays = {self.places[i].array for i in {*self.read, *self.changed} - bulk.keys()}
        whole = {k: Place(k, 0, (1, (others | owned[0])[k].shape[1])) for k in sorted(arrays)}

        def entry(plan: Array, index: Array) -> tuple[Array, Array]:
            return get_row(plan[0], index), get_row(plan[1], index)

        def visit(carry: Any) -> Any:
            index, (table, results, plan), (rows, matrices, own) = carry
            slot, code = entry(plan, index)
            arrays, in_turn = others | table, _Chain(code)
            rows = {k: in_turn(partial(_load, arrays[k], whole[k], slot), rows[k]) for k in rows}
            own = [
                in_turn(partial(_row, leaf, slot), last) if taken else last
                for leaf, last, taken in zip(given, own, self.taken, strict=True)
            ]
            leaves: list[Any] = [np.zeros(leaf.shape, leaf.dtype) for leaf in self.leaves]
            for i, place in ((i, self.places[i]) for i in self.read):
                if place.bulk is None:
                    leaves[i] = _load(rows[place.array], place, first)
                else:
                    load = partial(_load, arrays[place.array], place, slot)
                    leaves[i] = in_turn(load, matrices[i], self._uses(place.bulk, code, kept=True))
            *outputs, after = move(*own, code, *leaves)
            for place, numbers in self._runs(set(self.changed) - bulk.keys()):
                block = [outputs[i] for i in numbers]
                rows[place.array] = _store(block, place.start, first, rows[place.array])
            table = dict(table)
            for k in rows.keys() & table.keys():
                table[k] = in_turn(partial(_store, [rows[k]], 0, slot), table[k])
            for i, place in ((i, self.places[i]) for i in self.changed if i in bulk):
                kept = _is_among(jnp.where(after == FINISH, 0, after), bulk[i].kept)
                flag = self._uses(bulk[i], code, kept=False) & kept
                store = partial(_store, [outputs[i]], place.start, slot)
                table[place.array] = in_turn(store, table[place.array], flag)
            results = [
                in_turn(partial(put_row, index=index, row=row), all_)
                for all_, row in zip(results, outputs[len(self.places) :], strict=True)
            ]
            plan = lax.dynamic_update_slice(plan, after[None, None], (np.int32(1), index))
            # The next slot reuses the memory of the move's outputs.
            return index + 1, (table, results, plan), (rows, {i: outputs[i] for i in matrices}, own)

        def visit_all(owned: Any) -> Any:
            rows = {k: jnp.zeros(p.shape, (others | owned[0])[k].dtype) for k, p in whole.items()}
            matrices = {i: jnp.zeros_like(self.leaves[i]) for i in self.read if i in bulk}
            own = [jnp.zeros(leaf.shape[1:], leaf.dtype) for leaf in given]
            start = as_int32(0), owned, (rows, matrices, own)
            return lax.while_loop(lambda c: entry(c[1][2], c[0])[1] != VACANT, visit, start)[1]

        # Outside all loops, JAX 0.12 would compile and dispatch a kernel to clear each leaf.
        return once_if(owned[2][1, 0] != VACANT, visit_all, owned)
