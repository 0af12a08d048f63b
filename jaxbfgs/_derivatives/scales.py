"""The units in which a solution is examined: a step for each unknown, and the penalty's weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints import estimates
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._numerics.arrays import as_int32, generic_vector, get_row, put_row

# A step is found once its rise is within this factor of the unit, or after this many tries.
_CLOSE, _TRIES = 4.0, 16
# The most by which a try may change the step, as it does where nothing has risen yet.
_LEAP = 1e4
# A bound's weight over the steepest slope beside it. Mirroring a step changes it by 1.3 times that.
_BOUND_WEIGHT = 4


class _Search(NamedTuple):
    tries: Array
    step: Array
    last: tuple[Array, Array]  # the logarithms of the step before, and of its rise
    bracket: tuple[Array, Array]  # steps that were too short and too long
    miss: Array  # the least distance of the logarithm of a rise from zero
    best: Array  # the step that gave it
    slopes: Array  # the size of the gradients there


def _step_of(penalty: ExactPenalty, x: Array, index: Array, guess: Array) -> tuple[Array, Array]:
    """The step of one unknown that changes the penalty by about 1, and the gradients' size there."""
    own, none = get_row(x, index), jnp.zeros_like(guess)
    shortest = penalty.eps**0.5 * jnp.abs(own)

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
        then = jnp.where((then > low) & (then < high), then, jnp.sqrt(low) * jnp.sqrt(high))
        better = jnp.abs(rise) < search.miss
        over = (jnp.abs(rise) < jnp.log(_CLOSE)) | (high < 2 * jnp.maximum(low, shortest))
        return _Search(
            jnp.where(over, _TRIES, search.tries + 1),
            jnp.maximum(then, shortest),
            (jnp.log(step), rise),
            (low, high),
            jnp.where(better, jnp.abs(rise), search.miss),
            jnp.where(better, step, search.best),
            jnp.where(better, jnp.fmax(slopes[0], slopes[1]), search.slopes),
        )

    unknown, far = (none + jnp.nan,) * 2, none + jnp.inf
    start = _Search(as_int32(0), guess, unknown, (none, far), far, guess, jnp.zeros_like(x))
    search = lax.while_loop(lambda search: search.tries < _TRIES, attempt, start)
    return search.best, search.slopes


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

    def measure(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, steps, _ = carry

        def one(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            weighted = penalty._replace(weights=weights)
            step, slopes = _step_of(weighted, beside, index, get_row(steps, index))
            return put_row(found[0], index, step), jnp.fmax(found[1], slopes)

        steps, slopes = lax.fori_loop(as_int32(0), as_int32(x.size), one, (steps, 0 * steps))
        if problem.constraints is not None:
            change = estimates.scale_at(problem, x, steps, jnp.asarray(eps**0.25, x.dtype), eps)
            weights = jnp.where(number == 0, weights + penalty.unit / change.slope, weights)
        return weights, steps, slopes

    guess = jnp.where(travel > least, travel, 1) / 256
    rounds = as_int32(1 if problem.constraints is None else 2)
    weights, steps, slopes = lax.fori_loop(
        as_int32(0), rounds, measure, (penalty.weights, guess, guess)
    )
    bound_weights = penalty.unit * (_BOUND_WEIGHT * jnp.where(slopes < jnp.inf, slopes, 0) + 1 / steps)
    return penalty._replace(weights=weights, bound_weights=bound_weights), steps
