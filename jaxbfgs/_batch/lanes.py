"""The steps of small trials in lock-step on a CPU, with each number as a vector across the trials."""

from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._batch.scalars import Input, Scalars, Unsuitable
from jaxbfgs._batch.table import BEGIN, VACANT, Visit
from jaxbfgs._batch.vector_loop import compile_vector_loops, vector_loop
from jaxbfgs._numerics.arrays import as_int32

# The trials in a group. Fewer do not pay for the dispatch of a step, and more leave a small batch
# mostly idle. This number fills whole vector registers, so all lanes run the same code, and unlike
# a power of two it avoids collisions in the processor's cache.
LANES = 48
# The most scalar operations in a step. A longer one no longer fits the L1 cache, and the compiler
# then vectorizes within each trial anyway.
_OPERATIONS = 2000
# A group stops when only one in this many of its trials still runs. Those join a later group.
_REGROUP_RATIO = 4
# It also stops after this many steps, which take a fiftieth of a second at the most.
_STEPS = 2048

Entry = tuple[int, int]  # the number of an argument of the move, and a place in its flat form
_ROW = lax.ScatterDimensionNumbers((1,), (), (0,))


def _is_running(code: Array) -> Array:
    return (code == BEGIN) | (code >= 0) & (code & 1 == 1)


def _row(rows: Array, number: int) -> Array:
    return lax.index_in_dim(rows, number, keepdims=False)


class Lanes(Visit):
    """A visit whose move is one step, and which repeats it on groups of slots at once.

    Raises `Unsuitable` unless that step can be written out in few operations on single numbers.
    """

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.scalars = Scalars(self.move, _OPERATIONS)
        shared, given = map(len, self.examples[3:])
        self.shared, self.code = shared, (shared + given, 0)
        *leaves, after = self.scalars.outputs
        self.updates: dict[Entry, int] = {self.code: int(after)}
        self.writes = []  # the argument, the first entry and the values of each row that is replaced
        for number, leaf in enumerate(leaves, self.code[0] + 1):
            if isinstance(leaf, Input) and leaf.number == number:
                self.writes += [(number, *write) for write in leaf.writes]
                continue
            for place, value in enumerate(self.scalars.entries(leaf).flat):
                if self.scalars.operations[value][:2] != ("input", (number, place)):
                    self.updates[number, place] = int(value)
        rows = [value for _, first, row in self.writes for value in (first, *row)]
        self.outputs = [*self.updates.values(), *rows]
        read = self.scalars.inputs_of(self.outputs)
        if {number for number, _ in read} & {number for number, *_ in self.writes}:
            raise Unsuitable
        self.constants = [entry for entry in read if entry[0] < shared]
        self.loaded = self._by_array({*read, *self.updates} - {*self.constants, self.code})

    def _column(self, entry: Entry) -> tuple[int, int]:
        """Which array holds an entry, among those of the table and then the given ones; and where."""
        if entry[0] < self.code[0]:
            return len(self.examples[0]) + entry[0] - self.shared, entry[1]
        place = self.places[entry[0] - self.code[0] - 1]
        return place.array, place.start + entry[1]

    def _by_array(self, entries: set[Entry]) -> dict[int, list[Entry]]:
        grouped = defaultdict(list)
        for entry in sorted(entries):
            grouped[self._column(entry)[0]].append(entry)
        return grouped

    def compile(self) -> Any:
        whole = jax.jit(self._in_groups, donate_argnums=(0, 1), keep_unused=True)
        return compile_vector_loops(whole.lower(*self.examples))

    def _vectors(self, blocks: dict[int, Array], entries: list[Entry]) -> list[Array]:
        """The row for each of these, from a block for each array that holds any."""
        rows = {e: (k, i) for k in blocks for i, e in enumerate(self.loaded[k])}
        return [_row(blocks[k], i) for k, i in map(rows.__getitem__, entries)]

    def _step(self, state: list[Array], blocks: dict[int, Array], shared: list[Array]) -> Any:
        fixed = [e for entries in self.loaded.values() for e in entries if e not in self.updates]
        known = [*self.updates, *fixed], [*state, *self._vectors(blocks, fixed)]
        vectors = dict(zip(*known, strict=True))
        for number, place in self.constants:
            vectors[number, place] = lax.broadcast(_row(jnp.ravel(shared[number]), place), (LANES,))
        return self.scalars.evaluate(self.outputs, vectors, LANES)

    def _in_groups(
        self, table: list[Array], results: Any, plan: Array, shared: Any, given: Any
    ) -> Any:
        """For each group of the plan: gather its entries, repeat the step, and scatter what changed."""
        widths = [array.size // len(array) for array in (*table, *given)]
        shared = {number: shared[number] for number, _ in self.constants}

        def indices(slots: Array, k: int, entries: list[Entry]) -> Array:
            columns = np.array([self._column(entry)[1] for entry in entries], np.int32)
            return slots[None] * widths[k] + columns[:, None]

        def group(carry: Any) -> Any:
            first, flat, plan = carry
            slots, codes = lax.dynamic_slice_in_dim(plan, first, LANES, 1)
            arrays = [*flat, *given]
            blocks = {
                k: jnp.take(arrays[k], indices(slots, k, entries), mode="clip")
                for k, entries in self.loaded.items()
            }
            leaves = list(self.updates)[1:]
            state = vector_loop(lambda blocks: self._vectors(blocks, leaves), blocks)

            def running(codes: Array) -> Array:
                return jnp.sum(_is_running(codes), dtype=jnp.int32)

            def going(carry: Any) -> Array:
                return (running(carry[1][0]) > enough) & (carry[0] < _STEPS)

            def step(carry: Any) -> Any:
                steps, state, flat = carry
                outputs, flat = iter(vector_loop(self._step, state, blocks, shared)), [*flat]
                state = [next(outputs) for _ in state]
                for number, _, row in self.writes:
                    (k, start), at = self._column((number, 0)), next(outputs)
                    at = jnp.where(at < 0, -1, slots * widths[k] + start + at)
                    values = jnp.stack([next(outputs) for _ in row], 1)
                    flat[k] = lax.scatter(flat[k], at[:, None], values, _ROW, mode="drop")
                return steps + 1, state, flat

            enough = jnp.where(is_alone, 0, running(codes) // _REGROUP_RATIO)
            _, state, flat = lax.while_loop(going, step, (as_int32(0), [codes, *state], flat))
            vectors = dict(zip(self.updates, state, strict=True))
            for k, entries in self._by_array(set(leaves)).items():
                at, values = indices(slots, k, entries), jnp.stack([vectors[e] for e in entries])
                flat[k] = lax.scatter(
                    flat[k], at.reshape(-1, 1), values.reshape(-1, 1), _ROW, mode="drop"
                )
            plan = lax.dynamic_update_slice(plan, state[0][None], (np.int32(1), first))
            return first + LANES, flat, plan

        # The last column of a plan is VACANT, with a slot that is out of range.
        padded = jnp.concatenate([plan, jnp.broadcast_to(plan[:, -1:], (2, LANES))], 1)
        is_alone = padded[1, LANES] == VACANT
        start = as_int32(0), [array.ravel() for array in table], padded
        _, flat, padded = lax.while_loop(lambda c: c[2][1, c[0]] != VACANT, group, start)
        table = [new.reshape(old.shape) for new, old in zip(flat, table, strict=True)]
        return table, results, padded[:, :-LANES]
