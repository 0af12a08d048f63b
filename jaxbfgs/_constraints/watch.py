"""The cheap look at each iteration, which interrupts a round whose weights are in doubt."""

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import PAUSED, RUNNING
from jaxbfgs._constraints.state import LEAST_VIOLATION, OBJECTIVE, Notes
from jaxbfgs._driver.state import Run, Task, may_evaluate, value_scale
from jaxbfgs._numerics.arrays import max_abs

# A round is stagnant if a window gains less than this share of what the violation costs. With
# weights that suffice that cost is part of the gap, and falls with it.
_STAGNANT = 0.1
# The stopping test waits until a feasible point is within this share of the tolerance of the best.
_SETTLED = 0.1


def _window(size: int) -> int:
    """Enough iterations to learn a new kink in each direction."""
    return 5 + 2 * size


def watching(notes: Notes, nit: Array, value: Array) -> Notes:
    """The notes for a round that begins at iteration ``nit``, with ``value``."""
    window, no = _window(notes.steering.start.size), jnp.asarray(False)
    interval = jnp.maximum(notes.watch.interval, 3 * window)
    # The last round only improves a point that is known to be infeasible, so it gets a set length.
    length = jnp.where(notes.round.goal == LEAST_VIOLATION, 20 * window, interval)
    return notes.with_watch(
        waits=~no,
        window_end=nit + window,
        window_value=value,
        deadline=nit + length,
        interval=interval,
    )


def after_iteration(task: Task, run: Run, active: Array) -> Run:
    """Interrupt the run, or hold back a stopping test that would come too early, if ``active``.

    ``task`` is the driver's.
    """
    tally, settings, nit = run.tally, task.settings, run.nit
    notes, watch, value = tally.notes, tally.notes.watch, tally.best.f
    window, counts = _window(tally.best.x.size), active
    active &= (nit < settings.maxiter) & may_evaluate(task, tally)
    overdue = active & (nit >= watch.deadline)
    active &= (notes.round.goal == OBJECTIVE) & ~run.failed
    scale, cost = value_scale(value, run.scales.top - value), tally.aux.cost(notes.round.weights)
    settled = notes.has_feasible & (notes.incumbent.f - value <= _SETTLED * settings.tol * scale)
    # Success does not depend on a constraint's units, but a reader of the violation does.
    settled &= max_abs(notes.incumbent.excess) <= settings.tol
    waits = active & (run.status == PAUSED) & watch.waits & ~settled
    measures = active & (nit >= watch.window_end)
    stagnant = waits & (cost > jnp.sqrt(settings.tol) * scale)
    stagnant |= measures & ~settled & (watch.window_value - value < _STAGNANT * cost)
    interval = jnp.where(overdue, 2 * watch.interval, watch.interval)
    notes = notes._replace(interrupted=notes.interrupted | stagnant | overdue).with_watch(
        stagnant=watch.stagnant | stagnant,
        overdue=watch.overdue | overdue,
        window_end=jnp.where(measures, nit + window, watch.window_end),
        window_value=jnp.where(measures, value, watch.window_value),
        deadline=jnp.where(overdue, nit + interval, watch.deadline),
        interval=interval,
        touched=watch.touched * jnp.where(counts, 1 - 1 / window, 1).astype(value.dtype),
        travel=jnp.fmax(watch.travel, jnp.abs(tally.aux.x - run.scales.start)),
    )
    status = jnp.where(stagnant | overdue, PAUSED, jnp.where(waits, RUNNING, run.status))
    return run._replace(status=status, tally=tally._replace(notes=notes))
