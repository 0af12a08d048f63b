"""The units in which a solution is examined: a step for each unknown, and the penalty's weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._numerics.arrays import as_int32, generic_direction, generic_vector, get_row, put_row

# The penalty is measured in this share of the scale of the values, so that a step of 1 stays local.
UNIT = 1 / 64
# A step is extrapolated once its rise is within this factor of 1, and given up after these tries.
_CLOSE, _TRIES = 32.0, 16
# The most by which a try may change the step, as it does where nothing has risen yet.
_LEAP = 1e4
# A step is at least this power of the rounding, times its unknown; the unit grows to match that
# at most this many times.
_SHORTEST_DIGITS, _PASSES = 0.5, 2
# A bound's weight over the steepest slope beside it. Mirroring a step changes it by 1.3 times that.
_BOUND_WEIGHT = 4
# The directions in which the constraints are probed. In one alone the terms of a sum might cancel.
_DIRECTIONS = 3
# A difference of values counts if it is this many roundings of them.
_VISIBLE = 8


class _Search(NamedTuple):
    tries: Array
    step: Array
    last: tuple[Array, Array]  # the logarithms of the step before, and of its rise
    bracket: tuple[Array, Array]  # steps that were too short and too long
    miss: Array  # the least distance of the logarithm of a rise from zero
    best: Array  # the step that gave it
    slopes: Array  # the size of the gradients there


def _step_of(
    penalty: ExactPenalty, x: Array, index: Array, guess: Array
) -> tuple[Array, Array, Array]:
    """The step of one unknown that changes the penalty by about 1.

    Also returns the change if no step that the unknown resolves is that short, and the size of the
    gradients there.
    """
    own, none = get_row(x, index), jnp.zeros_like(guess)
    shortest = penalty.eps**_SHORTEST_DIGITS * jnp.abs(own)

    longest = none + jnp.inf
    if penalty.problem.box is not None:
        width = get_row(penalty.problem.box[1] - penalty.problem.box[0], index)
        longest = jnp.maximum(jnp.where(width > 0, width, guess), shortest)
    guess = jnp.clip(guess, shortest, longest)

    def attempt(search: _Search) -> _Search:
        step = search.step

        def side(sign: Array) -> tuple[Array, Array]:
            cut = penalty.cut(put_row(x, index, own + sign * step))
            return jnp.abs(get_row(cut.g * (cut.x - x), index)) + 0 * cut.f, jnp.abs(cut.g)

        rises, slopes = lax.map(side, jnp.array([1, -1], x.dtype))
        rise = jnp.log(rises[0] + rises[1])
        short = rise < 0  # outside the domain a step is too long
        low, high = search.bracket
        low, high = jnp.where(short, step, low), jnp.where(short, high, step)
        # The rise grows as a power of the step: the first at a kink, and the second elsewhere.
        power = jnp.fmax(jnp.fmin((rise - search.last[1]) / (jnp.log(step) - search.last[0]), 2), 1)
        then = step * jnp.fmin(jnp.fmax(jnp.exp(-rise / power), 1 / _LEAP), _LEAP)
        then = jnp.where((then >= low) & (then <= high), then, jnp.sqrt(low) * jnp.sqrt(high))
        better = jnp.abs(rise) < search.miss
        close, then = jnp.abs(rise) < jnp.log(_CLOSE), jnp.clip(then, shortest, longest)
        over = close | (high < 2 * low) | (high <= shortest) | (low >= longest)
        return _Search(
            jnp.where(over, _TRIES, search.tries + 1),
            then,
            (jnp.log(step), rise),
            (low, high),
            jnp.where(better, jnp.abs(rise), search.miss),
            jnp.where(better, jnp.where(close, then, step), search.best),
            jnp.where(better, jnp.fmax(slopes[0], slopes[1]), search.slopes),
        )

    unknown, far = (none + jnp.nan,) * 2, none + jnp.inf
    start = _Search(
        as_int32(0),
        guess,
        unknown,
        (none, far),
        far,
        guess,
        jnp.zeros_like(x),
    )
    search = lax.while_loop(lambda search: search.tries < _TRIES, attempt, start)
    return search.best, jnp.where(search.best <= shortest, jnp.exp(search.miss), 1), search.slopes


def _changes(problem: Problem, x: Array, steps: Array, eps: float) -> Array:
    """How much each entry of the constraints changes when the unknowns move by their ``steps``.

    That is its slope times the move, unless only the whole move shows a change.
    """
    share = eps**0.25

    def values(number: Array) -> Array:
        move = steps * generic_direction(x.size, x.dtype, number)
        move = jnp.where(problem.inside(x + share * move) == x, -move, move)  # the open way
        t = jnp.where(number > _DIRECTIONS, 1, jnp.where(number > 0, share, 0))
        return problem.values(problem.inside(x + t.astype(x.dtype) * move))

    found = lax.map(values, lax.iota(jnp.int32, _DIRECTIONS + 2))
    changes, size = jnp.abs(found[1:] - found[:1]), jnp.abs(found[0])
    changes = jnp.where(changes < jnp.inf, changes, 0)
    short = changes[:-1].max(axis=0)
    change = jnp.where(short > _VISIBLE * eps * size, short / share, changes[-1])
    return jnp.where(change > 0, change, jnp.where(size > 0, size, 1))


class _Scales(NamedTuple):
    again: Array
    passes: Array
    is_exact: Array  # whether the weights are final
    weights: Array
    unit: Array
    steps: Array
    slopes: Array


def scaled(penalty: ExactPenalty, x: Array, x0: Array) -> tuple[ExactPenalty, Array]:
    """The penalty with weights that make it exact, and the step of each unknown.

    It comes with twice the multipliers for weights. A constraint may bind with none, so each gets
    in addition the weight that makes it as steep as the objective.
    """
    problem, eps = penalty.problem, penalty.eps
    # A norm has no gradient where it is exactly zero.
    least = float(jnp.finfo(x.dtype).tiny) ** 0.25
    beside = x + (4 * eps * jnp.abs(x) + least) * generic_vector(x.size, x.dtype)
    travel = jnp.maximum(jnp.abs(x), jnp.abs(x - x0))

    def measure(old: _Scales) -> _Scales:
        weighted = penalty._replace(weights=old.weights, unit=old.unit)

        def one(index: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step, rise, slopes = _step_of(weighted, beside, index, get_row(old.steps, index))
            return (
                put_row(found[0], index, step),
                jnp.fmax(found[1], rise),
                jnp.fmax(found[2], slopes),
            )

        start = old.steps, jnp.ones_like(old.unit), jnp.zeros_like(x)
        steps, rise, slopes = lax.fori_loop(as_int32(0), as_int32(x.size), one, start)
        # From a start at a least value of zero, the values show no scale that x can resolve.
        unit = jnp.where(rise > _CLOSE, rise, 1) * old.unit
        weights, again = old.weights, (rise > _CLOSE) & (old.passes < _PASSES)
        if problem.constraints is not None:
            change = _changes(problem, x, steps, eps)
            due = ~again & ~old.is_exact
            weights, again = jnp.where(due, weights + unit / change, weights), again | due
            old = old._replace(is_exact=old.is_exact | due)
        return _Scales(again, old.passes + 1, old.is_exact, weights, unit, steps, old.unit * slopes)

    guess, yes = jnp.where(travel > least, travel, 1) / 8, jnp.asarray(True)
    start = _Scales(yes, as_int32(0), ~yes, penalty.weights, penalty.unit, guess, guess)
    *_, weights, unit, steps, slopes = lax.while_loop(lambda scales: scales.again, measure, start)
    bound_weights = _BOUND_WEIGHT * jnp.where(slopes < jnp.inf, slopes, 0) + unit / steps
    return ExactPenalty(problem, weights, bound_weights, unit), steps
