"""The host's scheduler: it calls each stage of a program on the trials that wait for it."""

import collections
from typing import Any

import jax
import numpy as np

from jaxbfgs._batch import threads
from jaxbfgs._batch.stages import Stages
from jaxbfgs._batch.table import BEGIN, FINISH, VACANT
from jaxbfgs._numerics.checks import is_key

# A call costs as much as a hundred visits. So the slowest of a chunk, up to one in this many, wait
# to share their calls with the next chunk.
_STRAGGLERS = 2
# The memory of the last tables. To get it anew would take longer than a small batch does.
_spare: collections.deque[tuple[Any, list[Any]]] = collections.deque(maxlen=threads.cores())


class Scheduler:
    """The trials of one thread. It writes the leaves of each result to a row of the ``outputs``."""

    def __init__(self, stages: Stages, shared: list[Any], outputs: list[np.ndarray]) -> None:
        self.stages, self.shared, self.outputs = stages, shared, outputs
        self.waits, self.trials = np.full(stages.slots, VACANT), np.zeros(stages.slots, int)
        self.rows: list[np.ndarray] = []  # the given leaves, with a row for each slot
        self.given: list[Any] = []
        slots, tables = len(stages.columns.arrays[0]), len(stages.columns.arrays)
        self.plan = np.repeat(np.int32([[slots], [VACANT]]), slots + 1, axis=1)
        shapes = [(a.shape, a.dtype) for a in stages.columns.arrays]
        shapes += [((slots, *a.shape), a.dtype) for a in jax.tree.leaves(stages.result)]
        self.kind = shapes, jax.device_put(0).sharding
        try:
            kind, memory = _spare.pop()
        except IndexError:
            kind, memory = None, []
        if kind != self.kind or stages.lockstep:  # where idle lanes would read another problem's x
            memory = jax.device_put([np.zeros(*each) for each in shapes], may_alias=False)
        self.arrays, self.results = memory[:tables], memory[tables:]

    def solve(self, chunk: range, given: list[Any]) -> None:
        """Run the trials ``chunk``, which have the first rows of ``given``, until most are over."""
        given, taken = [np.asarray(jax.random.key_data(a) if is_key(a) else a) for a in given], 0
        left = 0 if self.stages.lockstep else min(len(chunk), self.stages.slots) // _STRAGGLERS
        while True:
            vacant = np.flatnonzero(self.waits == VACANT)
            if taken == len(chunk) and self.stages.slots - len(vacant) <= left:
                return
            if len(vacant := vacant[: len(chunk) - taken]):
                self._admit(vacant, [leaf[taken : taken + len(vacant)] for leaf in given])
                self.trials[vacant] = chunk[taken : taken + len(vacant)]
                taken += len(vacant)
            self._call()

    def close(self) -> None:
        """Run the remaining trials to their end."""
        self.solve(range(0), [])
        _spare.append((self.kind, self.arrays + self.results))

    def _admit(self, slots: np.ndarray, given: list[np.ndarray]) -> None:
        shapes = self.stages.given
        self.rows = self.rows or [
            np.repeat(leaf[:1], len(shape), axis=0) for leaf, shape in zip(given, shapes, strict=True)
        ]
        for rows, leaf in zip(self.rows, given, strict=True):
            rows[slots] = leaf
        self.given = [
            jax.random.wrap_key_data(rows, impl=shape.dtype._impl) if is_key(shape) else rows
            for rows, shape in zip(jax.device_put(self.rows), shapes, strict=True)
        ]
        self.waits[slots] = BEGIN

    def _call(self) -> None:
        """Call the stage that most trials wait for. One that is still compiling comes last."""
        calls, wanted = self.stages.calls, self.stages.call_of[self.waits]
        counts = np.bincount(wanted, minlength=len(calls))[: len(calls)].tolist()
        if self.stages.lockstep:  # the steps cost as much for one lane as for all
            counts[0] /= 2 * self.stages.slots
        futures = {i: calls[i].executable.start() for i, count in enumerate(counts) if count}
        number = max(futures, key=lambda i: (futures[i].done() or self.stages.lockstep, counts[i]))
        call, slots, plan = calls[number], np.flatnonzero(wanted == number), self.plan.copy()
        plan[0, : len(slots)], plan[1, : len(slots)] = slots, self.waits[slots]
        inputs = [self.shared[i] for i in call.shared], [self.given[i] for i in call.given]
        finishes = FINISH in call.stage.phases
        self.arrays[: call.arrays], results, plan = futures[number].result()(
            self.arrays[: call.arrays], self.results if finishes else [], plan, *inputs
        )
        self.waits[slots] = np.asarray(plan)[1, : len(slots)]
        if finishes:
            self.results, trials = results, self.trials[slots]
            for output, result in zip(self.outputs, results, strict=True):
                output[trials] = np.asarray(result)[: len(slots)]
