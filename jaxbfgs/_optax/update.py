"""One update of `as_optax`: take up the stored run, and iterate until the loss falls."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxbfgs._api.inputs import UNLIMITED
from jaxbfgs._api.task import lane_bytes, pool_lanes
from jaxbfgs._batch.branches import for_lanes
from jaxbfgs._batch.groups import in_groups
from jaxbfgs._batch.manual import on_each_device
from jaxbfgs._batch.program import PAUSED, RUNNING, Batch
from jaxbfgs._driver.history import Record
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.phases import AFTER_START, Phase
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Reviews, Run, Task, value_scale
from jaxbfgs._numerics.arrays import as_int32, dot, long_loop, once_if, select
from jaxbfgs._objective.comparisons import EXTREMA
from jaxbfgs._objective.function import Point
from jaxbfgs._objective.sharding import varying_axes
from jaxbfgs._optax import frozen
from jaxbfgs._optax.protocol import (
    flat,
    is_complex,
    stored_gradient,
)
from jaxbfgs._optax.state import VERSION, OptaxState, Progress, upgraded

_DRIVER = Driver(keep_hess_inv=False)
# Null steps and restarts leave the parameters alone, which callers take for convergence. So an
# update goes on until the loss falls, but begins no iteration after this many evaluations.
_IDLE_EVALUATIONS = 200
# Lanes in lock-step share the dispatch of each operation, which pays while they fit a CPU's cache.
_GROUP_BYTES = 2**19


class _Given(NamedTuple):
    """The caller's side of an update, flat."""

    point: Point
    updates: Array
    may_be_lost: Any  # whether autodiff may lose the active piece, as `comparisons` explains
    is_masked: Any  # whether an earlier transformation has replaced this leaf, but not all


def first_progress(task: Task, point: Point) -> tuple[Array, ...]:
    """Zeros in the shapes of a run's `Progress`."""
    x = point.x
    blank = jax.eval_shape(lambda: Progress.of(_DRIVER.start_at(task, point, None), x, x))
    return tuple(jnp.zeros(each.shape, each.dtype) for each in jax.tree.leaves(blank))


def make_update(
    task: Task, state: OptaxState, point: Point, updates: Any, grad: Any
) -> tuple[Any, OptaxState]:
    """The move from ``point``, and the next state. Of ``updates``, only the zeros count."""
    layout = task.objective.layout
    tree: Any = jax.tree.structure(grad)
    updates = updates if tree == jax.tree.structure(updates) else grad
    replaced = list(map(operator.is_not, jax.tree.leaves(updates), jax.tree.leaves(grad)))
    kinds = zip(layout.shapes, layout.dtypes, strict=True)
    sizes = [math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in kinds]
    is_masked = np.repeat(replaced, sizes) & (not all(replaced))
    may_be_lost = not EXTREMA.isdisjoint(task.objective.graph.primitives)
    arguments = task, state, _Given(point, flat(layout, updates), np.bool_(may_be_lost), is_masked)
    return on_each_device(_update, *arguments) if varying_axes(arguments) else _step(*arguments)


def _continued(task: Task, state: OptaxState, given: _Given) -> tuple[Task, Run, Array, Array]:
    """The task without its frozen coordinates, the run, their roles, and whether any is new.

    The run is the stored one; or, if the point or the loss is not the one it left, one from there.
    """
    objective, point, state = task.objective, given.point, upgraded(state)
    shapes = jax.eval_shape(_DRIVER.start_at, task, point, None).state
    structure: Any = jax.tree.structure(Progress._make([*[point.f] * 5, shapes]))
    if len(state.solver) != structure.num_leaves:
        raise ValueError(
            "state is from another method, or from an earlier release. For the latter, pass "
            "jaxbfgs.restore_state(optimizer, params, jax.tree.leaves(state))."
        )
    past = structure.unflatten(state.solver)
    _, before, previous = past.rows()
    noise = 64 * objective.eps * (jnp.abs(point.f) + dot(jnp.abs(point.g), jnp.abs(point.x)))
    noise = jnp.where(jnp.isnan(noise), 0, noise)
    same = jnp.all(point.x == state.position) & (jnp.abs(point.f - state.value) <= noise)

    # A complex gradient may be conjugated or not, and a zero may stand for a frozen parameter.
    is_doubtful = given.may_be_lost | is_complex(objective.layout)
    evaluates = ~same & (is_doubtful | jnp.any((before != frozen.FREE) & (point.g == 0)))
    true = jnp.where(same, flat(objective.layout, state.grad, conjugate=True), point.g)
    true = once_if(evaluates, lambda g: objective.evaluate(point.x, -g)[0].g, true)
    shown = jnp.where(given.may_be_lost & jnp.all(point.g == 0), 0, true)
    roles = frozen.after_move(
        before, previous, state.position, point.x, point.f > state.value + noise
    )
    roles = frozen.after_gradients(
        objective.layout, roles, given.updates, point.g, shown, given.is_masked
    )
    roles = jnp.where(state.count == 0, frozen.at_first(objective.layout, roles), roles)
    changed = jnp.any(frozen.is_held(roles) != frozen.is_held(before))

    task = task._replace(objective=frozen.Restricted(objective, frozen.is_held(roles), point.x))
    point, whole = task.objective.restrict(point._replace(g=true))
    fresh = _DRIVER.start_at(task, point, whole)
    nfev = jnp.minimum(past.nfev, UNLIMITED // 2) + as_int32(~same) + as_int32(evaluates)
    fresh = fresh._replace(tally=fresh.tally._replace(nfev=nfev))
    stored = past.into(fresh)._replace(status=jnp.where(state.done, state.status, fresh.status))
    resumed = task.solver.resume(task.context(), stored.state, point)
    # The matrix of a run that has ended is singular or broken, so such a run starts with a new one.
    fresh = fresh._replace(state=select((state.count > 0) & ~state.done, resumed, fresh.state))
    return task, select(same & ~changed, stored, fresh), roles, changed


@jax.jit
def _update(task: Task, state: OptaxState, given: _Given) -> tuple[Any, OptaxState]:
    task, before, roles, changed = _continued(task, state, given)
    layout, point, held = task.objective.layout, before.tally.best, task.objective.held

    def has_gained(run: Run) -> Array:
        # Samples are not kept between updates. So after a stopping test, an update goes on until it
        # has gained the tolerance.
        reviewed, f = run.reviews.due > 0, run.tally.best.f
        needed = jnp.where(reviewed, task.settings.tol * value_scale(f, run.scales.top - f), 0)
        return (f < point.f - needed) & (run.nit > before.nit)

    def idle(run: Run) -> Array:
        spent = run.tally.nfev - before.tally.nfev
        return (run.status < 0) & ~has_gained(run) & (spent < _IDLE_EVALUATIONS) & ~jnp.all(held)

    def test(run: Run) -> Run:
        """Run the stopping test. Few updates need it, so its matrices are allocated only here."""

        def attend(run: Run) -> Run:
            answered = once_if(run.status == RUNNING, functools.partial(_DRIVER.answer, task), run)
            return _DRIVER.handle_pause(task, answered, True, AFTER_START)

        def testing(run: Run) -> Array:
            return (run.status == PAUSED) | (run.phase != Phase.SEARCH)

        run = run._replace(evidence=jax.tree.map(jnp.zeros_like, before.evidence))
        return long_loop(testing, attend, run)._replace(evidence=None)  # type: ignore[arg-type]

    def iterate(run: Run) -> Run:
        run = _DRIVER.iterate(task, run)
        return once_if(run.status == PAUSED, test, run)

    run = lax.while_loop(idle, iterate, before._replace(evidence=None))  # type: ignore[arg-type]
    # Without such a gain, the next update goes on with the same round of tests and restarts.
    run = run._replace(reviews=select(has_gained(run), Reviews.none(run.tally.best.f), run.reviews))
    best, start = run.tally.best, (point, before.tally.aux)
    move = jnp.where((best.f < point.f) & ~held, best.x - point.x, 0)
    # params + updates may round to a neighbour of the best point, across a kink.
    x = layout.add(point.x, move)
    known = select(jnp.all(x == best.x), (best, run.tally.aux), start)
    is_new = jnp.any(x != known[0].x)
    tried = once_if(is_new, lambda _: task.objective.evaluate(x, move), known)
    move, (landed, g) = select(tried[0].f <= point.f, (move, tried), (jnp.zeros_like(x), start))
    run = run._replace(tally=run.tally._replace(nfev=run.tally.nfev + as_int32(is_new)))
    # The run does not end until the next update has shown the same coordinates to be frozen.
    running = (run.status < 0) | changed & jnp.any(held)
    return layout.unflatten(move + frozen.trial_move(layout, roles, point.x)), OptaxState(
        optax.safe_increment(state.count),
        landed.f,
        stored_gradient(layout, g, state.gradient),
        jnp.where(running, as_int32(Status.MAX_ITER), run.status),
        jnp.full_like(state.version, VERSION),
        landed.x,
        tuple(jax.tree.leaves(Progress.of(run, roles, point.x))),
    )


def _update_in_lanes(task: Task, state: OptaxState, given: _Given) -> Any:
    """`_update`, such that ``vmap`` does not copy the data that a branch reads."""
    branches = "cond" in task.objective.graph.primitives or task.objective.ties != "autodiff"
    return (for_lanes(_update, selects=False) if branches else _update)(task, state, given)


def _width(task: Task, *_: Any) -> int:
    lane = lane_bytes(task.objective.layout, task.method, Record())[0]
    return max(pool_lanes(lane, "auto", Batch.of(task)), _GROUP_BYTES // lane, 1)


_step = jax.jit(in_groups(_update, _update_in_lanes, _width))
