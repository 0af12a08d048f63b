"""Subgradient steps with Nesterov's momentum, whose length shrinks slowly and is not searched for.

Where thousands of kinks meet, a step that must descend cannot be longer than the way to the nearest
of them, so a method with a line search and few pairs stalls. These steps cross the kinks instead. The
momentum averages the jumps of the gradient, and what is left moves the point along the kinks.

    m = b m + (1 - b) g,    v = b v + (1 - b) g^2,    x = x - e (b m + (1 - b) g) / v

So ``e`` is the change of value that each coordinate may cause, whatever its unit. The value ends
above the minimum by about ``n e``, if ``e`` has fallen slowly enough.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._methods.protocol import Context, Method, Step
from jaxbfgs._numerics.arrays import Flag, as_int32, both, is_finite, max_abs, select
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point

# With 0.9, fits of 1,000 unknowns ended ten times as far from the minimum.
_MOMENTUM = 0.99
# The iterations in which the first cycle divides e by 2.7: a few times the momentum's memory.
_FIRST_DECAY = 300
# A cycle begins with n e equal to the descent so far. Too large a start costs only its logarithm in
# iterations, while too small a one wastes the cycle. The run may have stalled near its start, so n
# e is at least this share of the value.
_LEAST_DESCENT = 0.1
# A cycle is given up once it lies this many times n e above its start: it cannot catch up.
_MOST_RISE = 100


class _Cycle(NamedTuple):
    point: Point  # the iterate
    seen: Point  # the last evaluation
    move: Array  # to the next trial
    pending: Array  # whether that is still to be evaluated
    mean: Array  # m
    squares: Array  # v
    weight: Array  # of all the gradients in v
    longest: Array  # for each coordinate, the longest move allowed
    change: Array  # e
    decay: Array  # the iterations in which e falls by a factor of 2.7
    began: Array  # the value at the start of the cycle
    top: Array  # and at that of the run
    cycles: Array  # how many have begun


@pytree_dataclass
class Momentum(Method):
    """One cycle of shrinking steps from each restart, as a rule twice as slow as the last."""

    is_dense: ClassVar[bool] = False

    def footprint(self, size: int) -> int:
        return 10 * size

    def init(self, context: Context, point: Point, length: Array) -> _Cycle:
        """A state that waits for its first restart."""
        return _begin(point, point.f, jnp.full_like(length, _FIRST_DECAY), as_int32(0))

    def restart(self, context: Context, state: _Cycle, point: Point, factor: Array) -> _Cycle:
        # The next cycle is slower only if the last one changed the value by more than L-BFGS has
        # since.
        since = jnp.minimum(state.began, state.point.f) - point.f
        slower = (state.cycles > 0) & (since <= jnp.abs(state.began - state.point.f))
        return _begin(point, state.top, jnp.where(slower, 2, 1) * state.decay, state.cycles + 1)

    def iterate(self, state: _Cycle) -> Point:
        return state.point

    def wants_trial(self, state: _Cycle) -> Array:
        return state.pending

    def trial(self, state: _Cycle) -> tuple[Array, Array]:
        return state.point.x + state.move, state.move

    def observe(self, state: _Cycle, point: Point) -> _Cycle:
        return state._replace(seen=point, pending=jnp.asarray(False))

    def advance(self, context: Context, state: _Cycle, active: Flag) -> tuple[_Cycle, Step]:
        finite = is_finite(state.seen.g * state.seen.g) & (state.seen.f < jnp.inf)
        point = select(finite, state.seen, state.point)
        kept = jnp.where(finite, _MOMENTUM, 0).astype(point.f.dtype)
        mean = kept * state.mean + (1 - _MOMENTUM) * point.g
        squares = _MOMENTUM * state.squares + (1 - _MOMENTUM) * point.g**2
        weight = _MOMENTUM * state.weight + (1 - _MOMENTUM)
        change = state.change * jnp.where(finite, 1 - 1 / state.decay, 0.5)
        ahead = _MOMENTUM * mean + (1 - _MOMENTUM) * point.g
        move = jnp.where(squares > 0, -change * weight * ahead / squares, 0)
        # A slope that is tiny by chance would give a huge move, so a move is at most twice the
        # longest before it.
        longest = state.longest * jnp.where(finite, jnp.where(abs(move) > state.longest, 2, 1), 0.5)
        following = state._replace(
            point=point,
            move=jnp.clip(move, -longest, longest),
            pending=jnp.asarray(True),
            mean=mean,
            squares=squares,
            weight=weight,
            longest=longest,
            change=change,
        )
        total, eps = change * point.x.size, jnp.finfo(change.dtype).eps
        failed = total <= eps * jnp.maximum(jnp.abs(point.f), eps * (state.top - point.f))
        failed |= (point.f - state.began > _MOST_RISE * total) & (weight > _MOMENTUM)
        step = Step(jnp.ones_like(change), change, both(active, failed), point)
        return select(active, following, state), step


def _begin(point: Point, top: Array, decay: Array, cycles: Array) -> _Cycle:
    zero, precision = jnp.zeros_like(point.x), jnp.finfo(point.x.dtype)
    descent = jnp.maximum(top - point.f, _LEAST_DESCENT * jnp.abs(point.f))
    size = max_abs(point.x)
    return _Cycle(
        point=point,
        seen=point,
        move=zero,
        pending=jnp.asarray(False),
        mean=zero,
        squares=zero,
        weight=jnp.zeros_like(top),
        longest=zero + precision.eps * jnp.where(size > 0, size, precision.eps),
        change=descent / point.x.size,
        decay=decay,
        began=point.f,
        top=top,
        cycles=cycles,
    )
