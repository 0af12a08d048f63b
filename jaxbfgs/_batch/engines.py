"""The two ways to run many trials inside one compiled program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._batch.branches import for_lanes
from jaxbfgs._batch.program import PAUSED, RUNNING, Batch, PerTrial, Program, StagedProgram
from jaxbfgs._numerics.arrays import as_int32, get_row, long_loop, put_row
from jaxbfgs._numerics.devices import on_cpu

# A pause and a refill cost as much for one lane as for all, so the pool lets one in this many of its
# running lanes stop first. At one in two, over a third of the lane steps can be idle.
_IDLE = 3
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
        """Step until some lanes have stopped, or all if none ``refills``; then attend to those."""

        def running(states: Any) -> Array:
            return live & (states.status == RUNNING)

        def brief(states: Any) -> Array:
            return running(states) & jax.vmap(self.program.is_brief)(states)

        def count(states: Any) -> Array:
            return jnp.sum(running(states), dtype=jnp.int32)

        def step(states: Any) -> Any:
            return self.step(own, states, live)

        def handle_one(lane: Any) -> Any:
            return self.program.handle_pause(self.batch.task(lane[0]), *lane[1:])

        def attend(states: Any) -> Any:
            states = self.step(own, states, brief(states))
            for first, handle in self.sections.items():
                behind = jnp.any(brief(states) & (states.phase < first)) if first else np.False_
                states = handle(own, states, live & ~behind)
            return states

        enough = count(states) * (_IDLE - 1) // _IDLE
        if on_cpu():  # which gains nothing from running all lanes through the longest pause
            states = long_loop(lambda states: count(states) > enough, step, states)
            return lax.map(handle_one, (own, states, live))

        # The lanes that iterate wait for those in a pause, so that all pauses stay in step.
        states = long_loop(
            lambda states: (count(states) > refills * enough) & ~jnp.any(brief(states)),
            lambda states: lax.fori_loop(0, _STEPS, lambda _, states: step(states), states),
            states,
        )
        return long_loop(
            lambda states: jnp.any(brief(states) | live & (states.status == PAUSED)), attend, states
        )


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
