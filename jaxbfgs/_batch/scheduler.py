"""The host's scheduler: it calls each stage of a program on the trials that wait for it."""

import collections
import threading
import time
from typing import Any

import jax
import numpy as np

from jaxbfgs._batch import memory, threads
from jaxbfgs._batch.outputs import Outputs
from jaxbfgs._batch.stages import Stages
from jaxbfgs._batch.table import BEGIN, FINISH, VACANT, code_of
from jaxbfgs._numerics.checks import is_key

# A call of compiled code costs as much as hundreds of visits, so many trials should share it. But a
# table holds only this many seconds of work, so that the threads end together, and soon after
# Ctrl-C.
_SECONDS = 4 * threads.SLICE_SECONDS
# The arrays of the last tables, for reuse. Allocating them would take longer than a small batch
# does.
_spare: collections.deque[tuple[Any, list[Any]]] = collections.deque(maxlen=threads.cores())


class Scheduler:
    """The trials of one thread, which run until they are over or are told to ``stop``."""

    def __init__(
        self, stages: Stages, shared: list[Any], outputs: Outputs, stop: threading.Event
    ) -> None:
        self.stages, self.shared, self.outputs, self.stop = stages, shared, outputs, stop
        self.waits = np.full(stages.slots, VACANT, np.int32)  # what each slot waits for
        self.finished, self.seconds = 0, 0.0  # the trials so far, and the time of all calls
        self.trials = np.zeros(stages.slots, int)
        self.new = np.zeros(stages.slots, bool)  # whether it has yet to end its first steps
        self.long = np.zeros(stages.slots, bool)  # whether its last visit ran out of iterations
        self.rows: dict[int, np.ndarray] = {}  # the given leaves, with a row for each slot
        self.given: dict[int, Any] = {}  # the same on the device
        slots, tables = len(stages.columns.arrays[0]), len(stages.columns.arrays)
        self.plan = np.repeat(np.array([[slots], [VACANT]], np.int32), slots + 1, axis=1)
        shapes = [(a.shape, a.dtype) for a in stages.columns.arrays]
        shapes += [((slots, *a.shape), a.dtype) for a in jax.tree.leaves(stages.result)]
        self.kind = shapes, jax.device_put(0).sharding
        try:
            kind, held = _spare.pop()
        except IndexError:
            kind, held = None, []
        if kind != self.kind:
            held = jax.device_put([np.zeros(*each) for each in shapes], may_alias=False)
        self.arrays, self.results = held[:tables], held[tables:]

    def solve(self, chunk: range, given: list[Any]) -> None:
        """Admit the trials ``chunk``, which have the first rows of ``given``, and take their first steps.

        Those are most of their work, so the time of this call tells how large a chunk should be.
        """
        taken = 0
        while (taken < len(chunk) or self.new.any()) and not self.stop.is_set():
            room = max(int(_SECONDS * self.finished / (self.seconds or 1)), self.stages.lanes)
            vacant = np.flatnonzero(self.waits == VACANT)
            most = min(len(chunk) - taken, max(room - (len(self.waits) - len(vacant)), 0))
            if len(vacant := vacant[:most]):
                self._admit(vacant, given, slice(taken, taken + len(vacant)))
                self.trials[vacant] = np.arange(len(vacant)) + chunk[taken]
                taken += len(vacant)
            self._call()

    def close(self) -> None:
        """Run the remaining trials to their end. After Ctrl-C, only report those that have begun."""
        while (held := self.waits != VACANT).any():
            if self.stop.is_set():
                began = held & (self.long | ~self.new) | (self.waits == FINISH)
                self.waits = np.where(began, FINISH, VACANT)
                if (self.waits == VACANT).all():
                    break
            self._call()
        _spare.append((self.kind, self.arrays + self.results))

    def _admit(self, slots: np.ndarray, given: list[Any], rows: slice) -> None:
        for number, (leaf, shape) in enumerate(zip(given, self.stages.given, strict=True)):
            data = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            if number not in self.rows:
                self.rows[number] = memory.aligned((len(shape), *data.shape[1:]), data.dtype)
            self.rows[number][slots] = data[rows]
            placed = jax.device_put(self.rows[number])
            if is_key(leaf):
                placed = jax.random.wrap_key_data(placed, impl=jax.random.key_impl(leaf))
            self.given[number] = placed
        self.waits[slots], self.new[slots] = BEGIN, True

    def _choose(self, wanted: np.ndarray) -> int:
        """The stage that most trials wait for, new ones first and long ones last.

        So a very long trial delays no other. A stage that is still compiling comes after those that
        are ready.
        """
        calls, held = self.stages.calls, self.waits != VACANT
        first = next(m for m in (held & self.new & ~self.long, held & ~self.long, held) if m.any())
        counts = np.bincount(wanted[first]).tolist()
        ready = {i: calls[i].executable.start().done() for i, count in enumerate(counts) if count}
        return max(ready, key=lambda i: (ready[i], counts[i]))

    def _call(self) -> None:
        wanted, plan = self.stages.call_of[self.waits], self.plan.copy()
        call = self.stages.calls[number := self._choose(wanted)]
        slots, finishes = np.flatnonzero(wanted == number), not call.stage.phases
        plan[0, : len(slots)], plan[1, : len(slots)] = slots, (waited := self.waits[slots])
        inputs = [self.shared[i] for i in call.shared], [self.given[i] for i in call.given]
        executable, began = call.executable.start().result(), time.perf_counter()
        self.arrays[: call.arrays], results, plan = executable(
            self.arrays[: call.arrays], self.results if finishes else [], plan, *inputs
        )
        self.waits[slots] = after = np.asarray(plan)[1, : len(slots)]
        stepped = waited == code_of(0, True)
        self.long[slots] = long = stepped & (after == waited) & (self.stages.lanes == 1)
        self.new[slots] &= (long | ~stepped) & (not finishes)
        self.seconds += time.perf_counter() - began
        if finishes:
            self.finished += len(slots)
            self.results = results
            self.outputs.write(self.trials[slots], results)
