"""The loop of all separation methods, as a program for the batch layer."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs import sets
from jaxbfgs._batch.program import RUNNING, Program
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import (
    as_int32,
    as_key,
    dot,
    generic_vector,
    is_finite,
    length,
    norm,
    put_if_room,
    put_row,
    select,
    unit,
)
from jaxbfgs._separation.methods import Context, Model, Shor
from jaxbfgs._separation.result import Separation, SeparationHistory, SeparationStatus


class Task(NamedTuple):
    """The inputs of one separation."""

    convex_set: sets.ConvexSet
    start: Array | None
    hess_inv0: Array | None
    tol: Array
    maxiter: Array
    beta: Array
    key: Array | None
    number: Any  # the trial's, in a batch


class _State(NamedTuple):
    status: Array
    nit: Array
    model: Model
    normal: Array
    # Every point seen is offered to the corral, in these units and scaled to length one. Neither
    # scaling changes whether the hull contains zero, and they make the test independent of the
    # units and of the sizes of the points.
    units: Array
    corral: hull.Corral
    points: Array  # the corral's points as they came
    sizes: Array
    history: SeparationHistory | None


@dataclasses.dataclass(frozen=True)
class Separator(Program):
    """Separation by any method."""

    method: Shor
    history: int

    def init(self, task: Task) -> _State:
        size, dtype = task.convex_set.size, task.tol.dtype
        start, toward = task.start, jnp.zeros(size, dtype)
        if start is None:
            toward = generic_vector(size, dtype) - 1
            if task.key is not None:
                key = jax.random.fold_in(as_key(task.key, task.number), 2**31 - 1)
                toward = jax.random.normal(key, (size,), dtype)
            start = task.convex_set.lowest(toward)[0]
        matrix = (
            jnp.eye(size, dtype=dtype)
            if task.hess_inv0 is None
            else self.method.start(task.hess_inv0)
        )
        zero, rows = jnp.zeros(size, dtype), jnp.full(self.history + 1, jnp.nan, dtype)
        return _State(
            as_int32(
                jnp.where(_is_finite(task.convex_set), RUNNING, SeparationStatus.NONFINITE.value)
            ),
            as_int32(0),
            Model(matrix, jnp.zeros((), dtype), start, zero),
            toward,
            _units(task.convex_set._sizes()),
            hull.empty(size + 1, size, dtype),
            jnp.zeros((size + 1, size), dtype),
            jnp.zeros(size + 1, dtype),
            SeparationHistory(rows, rows, rows) if self.history else None,
        )

    def step(self, task: Task, state: _State, live: Array) -> _State:
        live &= state.status == RUNNING
        key = None if task.key is None else as_key(task.key, task.number)
        nearest = jnp.where(state.nit > 0, hull.nearest(state.corral) / state.units, 0)
        context = Context(
            state.nit, nearest, lambda d: task.convex_set.lowest(d)[0], key, task.beta
        )
        model, trial = self.method.propose(state.model, context)
        finite = is_finite(trial)
        # If the start is zero itself, ask again for it, so that it becomes evidence.
        normal = unit(jnp.where(norm(model.g) == 0, state.normal, jnp.where(finite, trial, 0)))
        point, tag = task.convex_set.lowest(normal)
        separated = lax.cond(
            dot(point, normal) > 0,
            lambda: task.convex_set._floor(normal) > 0,
            lambda: jnp.asarray(False),
        )

        slot = hull.vacancy(state.corral)
        # A point that is in the corral already can seem to help by a rounding error, and ruin it.
        residual = length(state.corral.residual)
        least_gain = (0.01 * residual + 64 * jnp.finfo(point.dtype).eps) * residual
        lifted = hull.lift(unit(point / state.units))
        helps = hull.improves(state.corral, lifted) > least_gain
        corral, taken = hull.admit(state.corral, lifted, tag, live & helps)
        contains = (length(hull.combination(corral)) < task.tol) | (norm(point) == 0) & taken
        status = as_int32(RUNNING)
        for holds, code in (
            (~finite | (state.nit >= task.maxiter), SeparationStatus.UNDECIDED),
            (contains, SeparationStatus.CONTAINS_ZERO),
            (separated, SeparationStatus.SEPARATED),
            (~is_finite(point) & (norm(normal) > 0), SeparationStatus.NONFINITE),
        ):
            status = jnp.where(holds, as_int32(code), status)

        history = state.history
        if history is not None:
            row = self.method.describe(model, trial, point)
            history = SeparationHistory(
                *(put_if_room(a, state.nit, b) for a, b in zip(history, row, strict=True))
            )
        following = _State(
            status,
            state.nit + as_int32(status == RUNNING),
            self.method.update(model, context, trial, point),
            normal,
            state.units,
            corral,
            put_row(state.points, slot, point, taken),
            put_row(state.sizes, slot, norm(point / state.units), taken),
            history,
        )
        return select(live, following, state)

    def finish(self, task: Task, state: _State) -> Separation:
        separated = state.status == SeparationStatus.SEPARATED
        shares = hull.convex_weights(state.corral)
        # Undo the scaling to length one. A point that is zero itself takes all the weight.
        is_zero = (state.sizes == 0) & (state.corral.tags != hull.FREE)
        weights = jnp.where(shares > 0, shares / state.sizes, 0)
        weights = jnp.where(jnp.any(is_zero), is_zero.astype(weights.dtype), weights)
        points, weights = state.points, weights / jnp.sum(weights)
        if isinstance(task.convex_set, sets.Polytope):
            points = task.convex_set.points
            weights = hull.by_tag(state.corral.tags, weights, points.shape[0])
        normal = jnp.where(separated, state.normal, 0)
        return Separation(
            separated, normal, state.nit, state.status, points, weights, state.history
        )


def _units(sizes: Array) -> Array:
    """The sizes of the coordinates to a factor of four, so that a round set stays round."""
    units = 4.0 ** jnp.ceil(jnp.log2(sizes / jnp.max(sizes)) / 2)
    return jnp.where(units > 0, units, 1)


def _is_finite(convex_set: Any) -> Array:
    """Whether the arrays that define a set are finite. The data of an oracle are not checked."""
    leaves = jax.tree.leaves(convex_set, is_leaf=lambda node: isinstance(node, sets.TracedOracle))
    flags = [is_finite(leaf) for leaf in leaves if not isinstance(leaf, sets.TracedOracle)]
    return jnp.all(jnp.asarray([True, *flags]))
