"""The stopping test: a short vector in the convex hull of nearby subgradients.

A subgradient ``g_i`` from ``x_i`` has the linearization error ``e_i = f(x) - f(x_i) - g_i.(x - x_i)``
at the best point ``x``. If some convex combination ``(g, e)`` of these pairs is short, a convex f
obeys ``f(z) >= f(x) - e - |g| |z - x|`` everywhere.

When the method has failed, its recent subgradients may not be enough. The test then probes against
the shortest vector so far: each probe either finds descent or brings a subgradient that shortens it.
So one loop proves stationarity and escapes from kinks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs import _hull
from jaxbfgs._arrays import (
    Flag,
    count,
    dot,
    generic,
    length,
    matmul,
    peak,
    put_row,
    row_squares,
    select,
)
from jaxbfgs._driver.state import Run, Tally, Task, Watch, as_sample, may_evaluate, measure
from jaxbfgs._objective.function import Point

# A sample whose error is this many times the limit could get only a negligible weight.
_USELESS = 1e4


class Limits(NamedTuple):
    """What counts as small at a point, in the units of the problem."""

    value: Array  # for a linearization error
    slope: Array  # for the shortest vector
    distance: Array  # for "nearby"


class Finding(NamedTuple):
    """The outcome of the test."""

    tally: Tally
    length: Array  # of the shortest vector, in units of the limits: at most 1 is proof
    probed: Array  # whether the method was given up
    escape: Point  # if it was, where to start afresh
    limits: Limits


def sample_rows(size: int, dense: bool) -> int:
    """How many evaluations to keep. A kink of codimension k needs k + 1 of them at the least."""
    return min(2 * size + 8, max(8, 2 ** (21 if dense else 17) // size))


def extent(x: Array, x0: Array) -> Array:
    """The length scale of the problem, as far as the run has seen it."""
    radius = length(jnp.maximum(jnp.abs(x), jnp.abs(x - x0)))
    return jnp.where(radius > 0, radius, 1)


def is_sound(point: Point) -> Array:
    """Whether the value and the gradient are finite."""
    return peak(point.g) + jnp.abs(point.f) < jnp.inf


def value_scale(f: Array, span: Array) -> Array:
    """``1 + |f|``, but with less than 1 if the values seen span less, as f is then in small units.

    A far start makes the span many times those units, so a small span counts for only a fraction.
    """
    return jnp.abs(f) + jnp.minimum(
        span * jnp.maximum(span, float(jnp.finfo(f.dtype).eps) ** 0.2), 1
    )


def limits_at(task: Task, watch: Watch, point: Point, steep: Array, failed: Flag) -> Limits:
    """The limits at ``point``, where entries of the gradient are up to ``steep``.

    Once the method has ``failed``, rounding is the likely cause, and gets a wider berth.
    """
    tol, eps = task.settings.tol, task.objective.layout.eps
    tiny = jnp.finfo(point.f.dtype).tiny
    radius = extent(point.x, watch.x0)
    scale = value_scale(point.f, jnp.maximum(watch.top - point.f, steep * radius))
    noise = eps * (jnp.abs(point.f) + dot(jnp.abs(point.g), jnp.abs(point.x)))
    noise *= jnp.where(failed, 32, 4)
    # A smooth minimum fixes the gradient to fewer digits than the value, hence the powers of tol.
    # No sum of gradients can cancel to the last digit, so the limit has a floor.
    # The second bound is free of units: the radius may be far too small at the start of a run.
    root = jnp.sqrt(tol)
    slope = root * jnp.minimum(jnp.sqrt(root) * scale / radius, jnp.maximum(watch.steepest, steep))
    return Limits(tol / 4 * scale + noise + tiny, slope + eps**0.72 * steep + tiny, root * radius)


def _errors(samples: Array, centre: Point, limits: Limits) -> Array:
    """Each sample's linearization error, or its squared distance if larger, over its limit."""
    size = centre.x.size
    away, g, f = samples[:, :size] - centre.x[None], samples[:, size:-1], samples[:, -1]
    rise = matmul(g * away, jnp.ones_like(centre.x))
    # A negative error shows that f is not convex, and then the bound above is weaker. The second
    # expression bounds the first for a convex f, and is free of the rounding in values.
    errors = centre.f - f + rise, rise - matmul(away, centre.g)
    error = jnp.minimum(*(jnp.maximum(error, -16 * error) for error in errors))
    return jnp.maximum(error / limits.value, row_squares(away / limits.distance))


def _longest_row(rows: Array) -> Array:
    """Its length, or 1 if that is more. A reduction over all entries would not fit one CPU kernel."""
    bound = jnp.maximum(peak(matmul(jnp.abs(rows), jnp.ones(rows.shape[1], rows.dtype))), 1)
    return jnp.maximum(bound * jnp.sqrt(peak(row_squares(rows / bound))), 1)


class _Scene(NamedTuple):
    """What stays fixed while the test runs."""

    centre: Point  # the best point, with the witness's gradient
    limits: Limits
    scale: Array  # divides the rows, whose gradients are then of length one at the most
    nudge: Array  # a distance of a few roundings
    reach: Array  # how far the probes for evidence may go
    kick: Array  # how far to move for a restart, if they find neither proof nor descent
    budget: int


class _Probing(NamedTuple):
    tally: Tally
    corral: _hull.Corral
    rows: Array  # the gradient and the error of each sample, over their limits
    usable: Array
    length: Array
    radius: Array
    probes: Array
    last: Point
    sliding: Array  # whether the probes have found a way down, and are following it
    going: Array


def _probe(task: Task, scene: _Scene, first_row: Array, now: _Probing) -> _Probing:
    """Evaluate once, against the shortest vector."""
    centre, limits = scene.centre, scene.limits
    size = centre.x.size
    shortest = _hull.nearest(now.corral)[:size]
    wobble = generic(size, centre.x.dtype, now.tally.nfev) - 1
    steepness = length(shortest)
    direction = jnp.where(steepness > 0, -shortest / steepness, wobble / size**0.5)
    move = now.radius * direction + jnp.minimum(scene.nudge, 1e-3 * now.radius) * wobble
    final = now.probes >= scene.budget
    move = jnp.where(final, scene.kick / size**0.5 * wobble, move)
    tally, point = measure(task, now.tally, centre.x + move, move)

    error = _errors(as_sample(point)[None], centre, limits)[0]
    row = jnp.concatenate([point.g / limits.slope, error[None]]) / scene.scale
    sound = is_sound(point)
    downhill = sound & (dot(row[:size], direction) < -0.5 * steepness) & (point.f <= centre.f)
    descended = tally.best.f < centre.f - limits.value
    # A way down is followed to its end, however far: the run may not know the scale of x yet.
    sliding = downhill & (descended | (now.radius >= scene.reach)) & task.method.safeguards
    shrink = jnp.where(error < jnp.inf, jnp.clip(0.5 * lax.rsqrt(error), 0.01, 0.5), 0.25)
    factor = jnp.where(sound & (error <= 0.5), jnp.where(downhill, 3, 1), shrink)
    place = (first_row + now.probes) % (now.usable.size - 1)
    return now._replace(
        tally=tally,
        rows=put_row(now.rows, place, row),
        usable=put_row(now.usable, place, sound & (error < _USELESS)),
        radius=jnp.where(sliding, 4 * now.radius, jnp.minimum(factor * now.radius, scene.reach)),
        probes=jnp.where(now.sliding & ~sliding, scene.budget, now.probes + 1),
        last=select(sound, point, now.last),
        sliding=sliding,
        going=~final & (sliding | ~descended),
    )


def examine(task: Task, run: Run, active: Array) -> Finding:
    """Test the best point of ``run``. Lanes that are not ``active`` skip the loops."""
    best, watch, eps = run.tally.best, run.watch, task.objective.layout.eps
    size, dtype = best.x.size, best.x.dtype
    radius = extent(best.x, watch.x0)

    # On a kink autodiff may report a gradient that is no subgradient at all. A witness a few
    # roundings away is off the kink: if it disagrees, nothing gathered so far is trusted.
    nudge = min(32 * eps, eps**0.75) * jnp.where(peak(best.x) > 0, peak(best.x), radius)
    offset = generic(size, dtype)
    tally, witness = measure(task, run.tally, best.x + nudge * offset, offset, active)
    sound = is_sound(witness)
    centre = best._replace(g=jnp.where(sound, witness.g, 0))
    steep = jnp.where(sound, peak(witness.g), 0)
    limits = limits_at(task, watch, centre, steep, run.failed)
    on_kink = ~(peak(witness.g - best.g) <= limits.slope + eps**0.5 * steep)
    stagnant = jnp.abs(watch.tested - task.method.iterate(run.state).f) <= limits.value / 16

    def given_up(now: _Probing) -> Array:
        # Near a smooth minimum the value settles long before the gradient does.
        closing_in = (now.probes == 0) & (task.settings.tol * now.length < 0.9 * watch.stationarity)
        return run.failed | on_kink | (stagnant & ~closing_in)

    capacity = run.samples.shape[0] - 1
    samples = put_row(run.samples, capacity, as_sample(witness))
    errors = _errors(samples, centre, limits)
    slot = lax.iota(jnp.int32, capacity + 1)
    usable = (errors < _USELESS) & jnp.where(slot == capacity, sound, ~on_kink & (slot < run.nit))
    gradients = jnp.where(usable[:, None], samples[:, size:-1] / limits.slope, 0)
    scale = _longest_row(gradients)
    rows = jnp.concatenate([gradients, errors[:, None]], axis=1) / scale

    # The papers' algorithms may not escape, so their probes stay within rounding of the point.
    reach = kick = eps**0.75 * radius
    if task.method.safeguards:
        reach = limits.distance / 2
        kick = jnp.minimum(reach * (1 + 30 * watch.fruitless.astype(dtype)) ** 2, radius)
    scene = _Scene(centre, limits, scale, nudge, reach, kick, 2 * capacity + 24)

    def cycle(now: _Probing) -> _Probing:
        solving = now.going & ~now.sliding
        corral = _hull.shorten(now.corral, now.rows, now.usable, 0.5 / scale, solving)
        found = scale * length(_hull.combination(corral))
        found = jnp.where(jnp.isnan(found), jnp.inf, found)
        now = now._replace(corral=corral, length=found)
        going = now.going & given_up(now) & (found > 1) & may_evaluate(task, watch, now.tally)
        now = now._replace(going=going)
        return lax.cond(going, lambda now: _probe(task, scene, run.nit, now), lambda now: now, now)

    corral = _hull.empty(min(size + 2, capacity + 1), size + 1, dtype)
    never = jnp.asarray(False)
    start = _Probing(tally, corral, rows, usable, scale, reach, count(0), witness, never, active)
    end = lax.while_loop(lambda now: now.going, cycle, start)
    found = end.tally.best
    found = found._replace(g=jnp.where((on_kink & sound) & (found.f == best.f), witness.g, found.g))
    return Finding(end.tally._replace(best=found), end.length, given_up(end), end.last, limits)
