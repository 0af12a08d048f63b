"""The states of many trials in a few arrays, and the programs that change some of them in place.

A call of compiled code costs time for each array. So the leaves of one type lie side by side in one
array, which has a row, a *slot*, for each trial.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._batch.compiler import Kernel
from jaxbfgs._batch.program import RUNNING, Batch
from jaxbfgs._batch.substitutes import with_substitutes
from jaxbfgs._numerics.arrays import as_int32, get_row, put_row
from jaxbfgs._objective.jaxprs import replay

# What a slot waits for, if it is not the move of a phase. Phases are not negative.
EVALUATION, FINISH, VACANT, BEGIN = -1, -2, -3, -4


class Place(NamedTuple):
    """Where a leaf lies in each slot."""

    array: int
    start: int
    shape: tuple[int, ...]


class Columns(NamedTuple):
    """The arrays for a state."""

    tree: Any
    places: tuple[Place, ...]
    arrays: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, state: Any, common: Callable[[Any], Any], slots: int) -> "Columns":
        """For states of these shapes. The arrays of the ``common`` part come first."""
        leaves, tree = jax.tree.flatten(state)
        first = jax.tree.leaves(common(tree.unflatten(range(len(leaves)))))
        widths: dict[tuple[bool, Any], int] = {}
        places = {}
        for number in dict.fromkeys([*first, *range(len(leaves))]):
            leaf = leaves[number]
            start = widths.setdefault(kind := (number in first, leaf.dtype), 0)
            places[number] = Place(list(widths).index(kind), start, leaf.shape)
            widths[kind] += math.prod(leaf.shape)
        arrays = (jax.ShapeDtypeStruct((slots, width), kind[1]) for kind, width in widths.items())
        return cls(tree, tuple(places[number] for number in range(len(leaves))), tuple(arrays))


def _load(arrays: Sequence[Array], place: Place, slot: Array, lanes: tuple[int, ...]) -> Array:
    corner, size = (slot, np.int32(place.start)), (math.prod(lanes), math.prod(place.shape))
    block = lax.dynamic_slice(arrays[place.array], corner, size, allow_negative_indices=False)
    return lax.reshape(block, (*lanes, *place.shape))


def _store(array: Array, place: Place, slot: Array, lanes: tuple[int, ...], leaf: Array) -> Array:
    block = lax.reshape(leaf, (math.prod(lanes), math.prod(place.shape)))
    corner = slot, np.int32(place.start)
    return lax.dynamic_update_slice(array, block, corner, allow_negative_indices=False)


def _waits_for(state: Any) -> Array:
    paused = jnp.where(state.status == RUNNING, EVALUATION, state.phase)
    return as_int32(jnp.where(state.status >= 0, FINISH, paused))


class Visit(NamedTuple):
    """A move of some slots, and the shapes that it works on.

    In sequence the move maps a task and a state to a state, or to a result if it ``finishes``. In
    ``lockstep`` it maps the batch of all slots, their states and a mask of the live ones to states.
    """

    move: Callable[..., Any]
    batch: Batch
    columns: Columns
    finishes: bool = False
    lockstep: bool = False

    def trace(self) -> Callable[[], Any]:
        """Trace the visit, and return a function that compiles it.

        The executable maps ``(arrays, shared, given, results, plan)`` to new arrays, new results and
        what each slot that it visited now waits for. It takes over the memory of arrays and results.
        The ``plan`` has three rows: the count, the slots to visit, and each slot's row in ``given``.
        """
        (tree, places, arrays), batch = self.columns, self.batch
        slots = arrays[0].shape[0]
        lanes = (slots,) * self.lockstep

        def move(shared: list[Any], own: list[Any], live: Array, leaves: list[Array]) -> Any:
            part, state = Batch(shared, own, None, batch.tree, batch.roles), tree.unflatten(leaves)
            if self.lockstep:
                state = self.move(part, state, live)
                return jax.tree.leaves(state), [], _waits_for(state)
            moved = self.move(part.task(own), state)
            if self.finishes:
                return leaves, jax.tree.leaves(moved), as_int32(VACANT)
            return jax.tree.leaves(moved), [], _waits_for(moved)

        own = [
            jax.ShapeDtypeStruct((*lanes, *a.shape[1:]), a.dtype, weak_type=a.weak_type)
            for a in batch.given
        ]
        leaves = [jax.ShapeDtypeStruct((*lanes, *p.shape), arrays[p.array].dtype) for p in places]
        live = jax.ShapeDtypeStruct(lanes, bool)
        closed, (_, results, _) = jax.make_jaxpr(move, return_shape=True)(
            batch.shared, own, live, leaves
        )
        # Only what the move reads is loaded, and only what it changes is stored.
        jaxpr, inputs = closed.jaxpr, closed.jaxpr.invars[-len(places) :]
        changed = [i for i, variable in enumerate(inputs) if jaxpr.outvars[i] is not variable]
        kept = [*(jaxpr.outvars[i] for i in changed), *jaxpr.outvars[len(places) :]]
        read = set(map(id, [*kept, *(atom for each in jaxpr.eqns for atom in each.invars)]))
        written = sorted({places[i].array for i in changed})

        def visit_all(owned: Any, others: Any, shared: Any, given: Any, plan: Array) -> Any:
            count, chosen, rows = plan[0, 0], plan[1], plan[2]

            def visit(slot: Array, own: list[Array], live: Array, owned: Any) -> Any:
                table = others | owned[0]
                loaded = [
                    _load(table, place, slot, lanes) if id(variable) in read else None
                    for place, variable in zip(places, inputs, strict=True)
                ]
                *outputs, code = replay(closed, [*shared, *own, live, *loaded])
                for i in changed:
                    table[places[i].array] = _store(
                        table[places[i].array], places[i], slot, lanes, outputs[i]
                    )
                return {k: table[k] for k in written}, outputs[len(places) :], code

            def in_turn(index: Array, carry: Any) -> Any:
                owned, codes = carry
                slot = get_row(chosen, index)
                row = get_row(rows, slot)
                table, found, code = visit(
                    slot, [get_row(a, row) for a in given], jnp.asarray(True), owned
                )
                results = [put_row(a, row, b) for a, b in zip(owned[1], found, strict=True)]
                return (table, results), put_row(codes, slot, code)

            if not self.lockstep:
                return lax.fori_loop(np.int32(0), count, in_turn, (owned, chosen))
            numbers = lax.iota(jnp.int32, slots)
            live = jnp.any((numbers[:, None] == chosen[None]) & (numbers < count)[None], axis=1)
            table, _, codes = visit(as_int32(0), [a[rows] for a in given], live, owned)
            return (table, []), codes

        capacity = batch.given[0].shape[0] if self.finishes else 0
        results = [jax.ShapeDtypeStruct((capacity, *a.shape), a.dtype) for a in results]
        plan = jax.ShapeDtypeStruct((3, slots), jnp.int32)

        def split(arrays: Any, shared: Any, given: Any, results: Any, plan: Any) -> tuple[Any, ...]:
            others = {k: array for k, array in enumerate(arrays) if k not in written}
            return ({k: arrays[k] for k in written}, results), others, shared, given, plan

        examples = list(arrays), batch.shared, batch.given, results, plan
        function = visit_all if self.lockstep else with_substitutes(visit_all, *split(*examples))

        def around(kernel: Callable[..., Any]) -> Any:
            def whole(arrays: list[Array], *rest: Any) -> Any:
                (table, results), codes = kernel(*split(arrays, *rest))
                return [table.get(k, array) for k, array in enumerate(arrays)], results, codes

            return jax.jit(whole, donate_argnums=(0, 3), keep_unused=True).lower(*examples)

        kernel = Kernel(function, *split(*examples), one_core=True, in_place=True)
        return lambda: kernel.compile_within(around)
