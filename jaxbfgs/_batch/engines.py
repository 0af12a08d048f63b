"""The two ways to run many trials inside one compiled program."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import RUNNING, Batch, Program
from jaxbfgs._numerics.arrays import as_int32, get_row, long_loop, put_row

# A pause and a refill cost as much for one lane as for all, so the pool lets one in this many of its
# running lanes stop first. At one in two, over a third of the lane steps can be idle.
_IDLE = 3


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


def _until_some_stop(step: Any, states: Any, live: Array) -> Any:
    def running(states: Any) -> Array:
        return jnp.sum(live & (states.status == RUNNING), dtype=jnp.int32)

    enough = running(states) * (_IDLE - 1) // _IDLE
    return long_loop(lambda states: running(states) > enough, step, states)


def in_pool(program: Program, width: int, batch: Batch, trials: Array) -> Any:
    """The first ``trials`` trials, ``width`` at a time in lock-step, with finished lanes refilled."""
    rows = batch.given[0].shape[0]

    def across(move: Any) -> Any:
        return jax.jit(jax.vmap(lambda own, *rest: move(batch.task(own), *rest)))

    def load(numbers: Array) -> list[Array]:
        return [jnp.take(leaf, numbers, axis=0, mode="clip") for leaf in batch.given]

    def handle_in_turn(*lanes: Any) -> Any:
        return lax.map(lambda lane: program.handle_pause(batch.task(lane[0]), *lane[1:]), lanes)

    init, step, handle_together, finish = map(
        across, (program.init, program.step, program.handle_pause, program.finish)
    )

    def round_(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, numbers, vacant, next_trial, results = carry
        numbers = jnp.where(
            vacant, next_trial + jnp.cumsum(as_int32(vacant), dtype=jnp.int32) - 1, numbers
        )
        own, live = load(numbers), numbers < trials
        states = jax.vmap(_choose)(vacant, init(own), states)
        states = _until_some_stop(lambda states: step(own, states, live), states, live)
        # Handling a pause is a nest of loops. A CPU gains nothing from running all lanes through the longest.
        states = lax.platform_dependent(
            own, states, live, cpu=handle_in_turn, default=handle_together
        )
        over = live & (states.status >= 0)
        places = jnp.where(over, numbers, rows)
        results = jax.tree.map(
            lambda all_, new: all_.at[places].set(new, mode="drop"), results, finish(own, states)
        )
        return states, numbers, over, next_trial + jnp.sum(vacant, dtype=jnp.int32), results

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, numbers, vacant, next_trial, _ = carry
        return (next_trial < trials) | jnp.any(~vacant & (numbers < trials))

    numbers = jnp.zeros(width, jnp.int32)
    states = jax.eval_shape(init, load(numbers))
    shapes = jax.eval_shape(finish, load(numbers), states)
    results = jax.tree.map(lambda shape: jnp.zeros((rows, *shape.shape[1:]), shape.dtype), shapes)
    states = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), states)
    start = states, numbers, jnp.ones(width, bool), as_int32(0), results
    return lax.while_loop(unfinished, round_, start)[-1]


def _choose(flag: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.select(flag, a, b), chosen, other)
