"""The two ways to run many trials inside one compiled program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.branches import for_lanes
from jaxbfgs._batch.program import PAUSED, RUNNING, Batch, PerTrial, Program, StagedProgram
from jaxbfgs._numerics.arrays import argmax, as_int32, get_row, long_loop, once_if, put_row
from jaxbfgs._numerics.devices import on_cpu

# Serving paused lanes and refilling finished ones costs as much for one lane as for all. So the
# pool waits until one in this many of its running lanes has stopped. With one in two, over a third
# of the lanes' steps can be idle.
_STOPPED_RATIO = 3
# An accelerator takes this many steps for each condition that it hands to the host.
_STEPS = 16


def _zeros(shapes: Any, rows: int) -> Any:
    return jax.tree.map(lambda shape: jnp.zeros((rows, *shape.shape), shape.dtype), shapes)


def in_sequence(program: Program, batch: Batch, trials: Array) -> Any:
    """The first ``trials`` trials, one after another, so that each state stays in the cache."""

    @jax.jit
    def solve(index: Array) -> Any:
        return program.solve(batch.task([get_row(leaf, index) for leaf in batch.given]))

    def store(index: Array, results: Any) -> Any:
        return jax.tree.map(lambda rows, row: put_row(rows, index, row), results, solve(index))

    results = _zeros(jax.eval_shape(solve, as_int32(0)), batch.given[0].shape[0])
    return lax.fori_loop(as_int32(0), as_int32(trials), store, results)


class _Lanes:
    """The moves of a program for many trials at once. Each takes their own leaves first."""

    def __init__(self, program: Program, batch: Batch) -> None:
        def across(move: Any) -> Any:
            return jax.jit(jax.vmap(for_lanes(lambda own, *rest: move(batch.task(own), *rest))))

        self.program, self.batch = program, batch
        self.init, self.step, self.finish = map(
            across, (program.init, program.step, program.finish)
        )
        self.sections = {0: across(program.handle_pause)}  # by their first phase
        if isinstance(program, StagedProgram):
            self.sections = {
                phases[0]: across(functools.partial(program.handle_pause, phases=phases))
                for phases in program.sections()
            }

    def advance(self, own: Any, states: Any, live: Array, refills: Array | bool) -> Any:
        """Step until some lanes have stopped, or all if none ``refills``; then end their pauses."""

        def count(states: Any) -> Array:
            return jnp.sum(live & (states.status == RUNNING), dtype=jnp.int32)

        def going(states: Any) -> Array:
            return (count(states) > enough) & ~jnp.any(live & self._asks(states))

        def step(_: Any, states: Any) -> Any:
            return self.step(own, states, live)

        enough = count(states) * (_STOPPED_RATIO - 1) // _STOPPED_RATIO
        if on_cpu():
            return self._in_turn(own, long_loop(going, functools.partial(step, 0), states), live)
        enough *= refills
        states = long_loop(going, functools.partial(lax.fori_loop, 0, _STEPS, step), states)
        return self._together(own, states, live)

    def _asks(self, states: Any) -> Array:
        return (states.status == RUNNING) & self.program.has_request(states)

    def _waits(self, states: Any) -> Array:
        return (states.status == PAUSED) | self._asks(states)

    def _in_turn(self, own: Any, states: Any, live: Array) -> Any:
        """Serve the paused lanes one after another, as on a CPU all would wait for the longest pause."""

        def attend(task: Any, state: Any) -> Any:
            step = functools.partial(self.program.step, task, live=jnp.asarray(True))
            state = once_if(self._asks(state), step, state)
            return self.program.handle_pause(task, state, jnp.asarray(True))

        def next_lane(states: Any) -> Any:
            lane = argmax(live & self._waits(states))
            given, state = jax.tree.map(lambda rows: get_row(rows, lane), (own, states))
            state = long_loop(self._waits, functools.partial(attend, self.batch.task(given)), state)
            return jax.tree.map(lambda rows, row: put_row(rows, lane, row), states, state)

        return long_loop(lambda states: jnp.any(live & self._waits(states)), next_lane, states)

    def _together(self, own: Any, states: Any, live: Array) -> Any:
        """Serve all paused lanes at once. The others wait, so that their next pauses coincide too."""

        def attend(states: Any) -> Any:
            states = self.step(own, states, live & self._asks(states))
            for first, handle in self.sections.items():
                behind = live & self._asks(states) & (states.phase < first if first else False)
                states = handle(own, states, live & ~jnp.any(behind))
            return states

        return long_loop(lambda states: jnp.any(live & self._waits(states)), attend, states)


def in_pool(program: Program, width: int, batch: Batch, trials: Array) -> Any:
    """The first ``trials`` trials, ``width`` at a time in lock-step, with finished lanes refilled."""
    rows, lanes = batch.given[0].shape[0], _Lanes(program, batch)
    if rows == width:
        own, live = batch.given, lax.iota(jnp.int32, width) < trials
        states = long_loop(
            lambda states: jnp.any(live & (states.status < 0)),
            lambda states: lanes.advance(own, states, live, refills=False),
            lanes.init(own),
        )
        return lanes.finish(own, states)

    def load(numbers: Array) -> list[Array]:
        return [jnp.take(leaf, numbers, axis=0, mode="clip") for leaf in batch.given]

    def round_(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, numbers, vacant, next_trial, results = carry
        numbers = jnp.where(
            vacant, next_trial + jnp.cumsum(as_int32(vacant), dtype=jnp.int32) - 1, numbers
        )
        own, live = load(numbers), numbers < trials
        next_trial += jnp.sum(vacant, dtype=jnp.int32)
        states = jax.vmap(_choose)(vacant, lanes.init(own), states)
        states = lanes.advance(own, states, live, refills=next_trial < trials)
        over = live & (states.status >= 0)
        places, found = jnp.where(over, numbers, rows), lanes.finish(own, states)
        results = jax.tree.map(lambda a, new: a.at[places].set(new, mode="drop"), results, found)
        return states, numbers, over, next_trial, results

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, numbers, vacant, next_trial, _ = carry
        return (next_trial < trials) | jnp.any(~vacant & (numbers < trials))

    numbers = jnp.zeros(width, jnp.int32)
    states = jax.eval_shape(lanes.init, load(numbers))
    shapes = jax.eval_shape(lanes.finish, load(numbers), states)
    results = jax.tree.map(lambda shape: jnp.zeros((rows, *shape.shape[1:]), shape.dtype), shapes)
    states = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), states)
    start = states, numbers, jnp.ones(width, bool), as_int32(0), results
    return lax.while_loop(unfinished, round_, start)[-1]


def in_one_lane(program: Program, task: Any) -> Any:
    """One trial as a pool runs it, which on an accelerator seldom waits for the host."""
    batch = Batch.of(jax.tree.map(lambda leaf: PerTrial(leaf[None]), task))
    return jax.tree.map(lambda leaf: leaf[0], in_pool(program, 1, batch, as_int32(1)))


def _choose(flag: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.select(flag, a, b), chosen, other)
