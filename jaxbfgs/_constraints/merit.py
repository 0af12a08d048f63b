"""The merit function, which the driver minimizes in place of a constrained objective.

It is the objective plus the weighted violations, taken at the nearest point within the bounds. Within
an entry's tolerance of its limit the multiplier takes the weight's place. So near a solution it is the
Lagrangian, and the rounding of a constraint adds no noise.

For a method that does not linearize the constraints, the function is flat beyond a bound. A coordinate
that is pressed against one then drops out, and a smooth problem stays smooth in the others.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints.problem import Problem, clipped
from jaxbfgs._constraints.state import LEAST_VIOLATION, OBJECTIVE, Cut, Evaluation, Merit, Notes
from jaxbfgs._driver.certificate import CANCELLED_DIGITS
from jaxbfgs._driver.state import Run, Task, default_tol, value_scale
from jaxbfgs._numerics.arrays import argmax, dot, finite_sizes, matmul, max_abs, select

# A violation counts as none if moving the unknowns by this many roundings explains it. A method
# needs that much room to meet several equalities at once.
_ROUNDINGS = 64


def box_of(problem: Problem, notes: Notes) -> tuple[Array, Array] | None:
    """The bounds, a rounding narrower for the coordinates whose functions have no value on them."""
    if problem.box is None:
        return None
    lower, upper = problem.box
    # The fourth root leaves room to square an entry, or to divide by its square.
    eps, least = problem.layout.eps, float(jnp.finfo(lower.dtype).tiny) ** 0.25
    inner = tuple(
        jnp.where(jnp.isfinite(bound), bound + sign * (eps * jnp.abs(bound) + least), bound)
        for bound, sign in ((lower, 1), (upper, -1))
    )
    return select(notes.inset & (inner[0] < inner[1]), inner, (lower, upper))


def evaluate(task: Task, run: Run, z: Array, direction: Array, key: Array | None) -> Evaluation:
    """The user's functions at the point within the bounds that is nearest to ``z``."""
    problem, notes = task.objective, run.tally.notes
    box = box_of(problem, notes)
    x = z if box is None else clipped(z, box)
    (_, f, g), aux = problem.objective.evaluate(x, direction, key)
    none, asked = jnp.zeros(0, x.dtype), z if task.observer.projects else None
    if problem.constraints is None:
        return Evaluation(x, f, g, none, none, none, none, None, asked, aux)
    rows = problem.constraints.evaluate(x, direction, key)[1]
    J, values, (lower, upper) = rows[:, :-1], rows[:, -1], problem.limits
    over = jnp.where(upper < jnp.inf, values - upper, -jnp.inf)
    under = jnp.where(lower > -jnp.inf, lower - values, -jnp.inf)

    # An unknown near zero is not accurate to its own rounding, but only to that of a move that
    # changes the value.
    best, slopes, eps = run.tally.best.f, finite_sizes(J), problem.eps
    reach = value_scale(best, run.scales.top - best) / run.scales.slopes
    reach = jnp.fmin(jnp.where(reach >= 0, reach, 0), notes.sizes.travel)
    if box is not None:
        reach = jnp.where((x > box[0]) & (x < box[1]), reach, 0)
    if box is not None and task.observer.linearizes:  # an infinite slope into a bound is just steep
        steep = max_abs(finite_sizes(g) * notes.sizes.unknowns) / notes.sizes.unknowns
        pressed = (x <= box[0]) & (g == jnp.inf) | (x >= box[1]) & (g == -jnp.inf)
        g = jnp.where(pressed, jnp.sign(g) * jnp.where(steep > 0, steep, 1), g)
    terms = finite_sizes(values) + matmul(slopes, jnp.abs(x))
    moved = jnp.minimum(matmul(slopes, reach), notes.sizes.entries)
    share, tol = eps**CANCELLED_DIGITS, task.settings.tol  # a looser tol widens the share
    share = jnp.clip(share * tol / default_tol(eps), share, jnp.maximum(tol, share))
    rounding = eps * jnp.maximum(terms, moved)
    tolerance = jnp.maximum(min(_ROUNDINGS * eps, eps**CANCELLED_DIGITS) * terms, share * moved)
    return Evaluation(x, f, g, over, under, rounding, tolerance, J, asked, aux)


def penalty(merit: Merit, seen: Evaluation) -> tuple[Array, Array]:
    """The penalty of each entry, and its slope in that entry."""
    near = jnp.where(merit.penalized, 0, merit.multipliers)
    band = jnp.where(merit.penalized, 0, seen.tolerance)
    value, slope = near * seen.distance(near), near
    for other in (jnp.zeros_like(near), merit.weights, -merit.weights):
        candidate = other * seen.distance(other) - jnp.abs(other - near) * band
        slope, value = jnp.where(candidate > value, other, slope), jnp.maximum(candidate, value)
    largest = lax.iota(jnp.int32, near.size) == argmax(seen.violation)
    return select(largest | (merit.goal != LEAST_VIOLATION), (value, slope), (0 * near, 0 * near))


def gradient(merit: Merit, seen: Evaluation, multipliers: Array) -> Array:
    """The Lagrangian's gradient. An entry with no multiplier adds nothing, even if its slope is NaN."""
    own = jnp.where(merit.goal == OBJECTIVE, seen.g, 0)
    return own + matmul(multipliers, jnp.where((multipliers != 0)[:, None], seen.J, 0))


def gradient_terms(merit: Merit, seen: Evaluation) -> Array:
    """For each coordinate, the size of the terms that cancel in the gradient of the Lagrangian."""
    own = jnp.where(merit.goal == OBJECTIVE, finite_sizes(seen.g), 0)
    return own + matmul(jnp.abs(merit.multipliers), finite_sizes(seen.J))


def cut(task: Task, notes: Notes, seen: Evaluation, multipliers: Array | None = None) -> Cut:
    """The merit function at an evaluation; or the Lagrangian, with these ``multipliers``.

    The constraints that are kept stay out of the gradient, as a certificate has their exact normals.
    """
    merit, f, g, slopes = notes.merit, seen.f, seen.g, seen.over
    if seen.J is not None:
        values, slopes = penalty(merit, seen)
        if multipliers is not None:
            slopes = jnp.where(merit.plain | merit.kept, slopes, multipliers)
            values = jnp.where(merit.plain | merit.kept, values, slopes * seen.distance(slopes))
        f = jnp.where(merit.goal == OBJECTIVE, f, 0) + dot(values, jnp.ones_like(values))
        f = jnp.where((f == -jnp.inf) & ~jnp.all(seen.holds), jnp.inf, f)
        slopes = jnp.where(merit.kept & seen.holds, 0, slopes)
        g = gradient(merit, seen, slopes)
    if seen.z is None:
        return Cut(seen.x, f, g, jnp.concatenate([slopes, jnp.zeros_like(g)]))
    lower, upper = box_of(task.objective, notes)  # type: ignore[misc]
    held = (seen.z <= lower) & (g > 0) | (seen.z >= upper) & (g < 0) | (lower >= upper)
    # A held coordinate stays beyond its bound. On the bound itself, any inward part of a step would
    # meet a kink at once.
    room = notes.sizes.unknowns
    x = jnp.where(held, jnp.clip(seen.z, lower - room, upper + room), seen.x)
    pressure = jnp.where(
        held, -jnp.sign(g) * jnp.minimum(jnp.abs(g), jnp.finfo(g.dtype).max ** 0.5), 0
    )
    return Cut(x, f, jnp.where(held, 0, g), jnp.concatenate([slopes, pressure]))
