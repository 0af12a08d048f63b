"""The certificate of Karush, Kuhn and Tucker, as rows for the driver's stopping test.

Each sample is a `Cut`. To their convex combination the test may add any positive multiple of the
normals of the bounds and constraints, at the price of that multiple of each one's slack. If the sum
cancels at a price within the gap, no feasible point of a convex problem is lower by more than that.
The same weights give the multipliers.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbfgs._constraints import merit
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._constraints.state import (
    LEAST_VIOLATION,
    MARGIN,
    OBJECTIVE,
    KKTTest,
    Notes,
    with_notes,
)
from jaxbfgs._driver import certificate
from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.state import Run, Task
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import dot, finite_sizes, matmul, row_squares, select

# A slack of up to this many roundings counts as zero: twice the margin at which steps aim.
_SLACK_ROUNDINGS = 2 * MARGIN
# A multiplier that reaches this share of its penalty weight shows that the weight is too low.
_WEIGHT_REACHED = 0.9


def row_count(problem: Problem) -> int:
    """How many rows `rows` gives."""
    return 1 + 2 * problem.rows


def _normals(problem: Problem, notes: Notes, units: Array) -> tuple[Array, Array]:
    """The normals of the upper limits in these ``units``, each scaled to be very long; and the factors.

    `hull` scales its weights to sum one. A very long row adds nothing to that sum, so it acts as a
    ray of the normal cone.
    """
    normals = notes.centre.J / units[None]
    if problem.box is not None:
        normals = jnp.concatenate([normals, jnp.diag(1 / units)])
    largest = jnp.max(jnp.abs(normals), axis=1)
    usable = (largest > 0) & (largest < jnp.inf)
    factors = jnp.where(usable, 1 / largest / jnp.finfo(units.dtype).eps, 0)
    return jnp.where(usable[:, None], normals * factors[:, None], 0), factors


def _slacks(problem: Problem, notes: Notes, x: Array) -> tuple[Array, Array]:
    """The slacks at ``x`` to the upper and to the lower limits: of the constraints, then the bounds."""
    at = notes.centre if notes.centre is not None else notes.incumbent
    change = 0 if at.J is None else jnp.where(at.has_slopes, matmul(at.J, x - at.x), 0)
    box = merit.box_of(problem, notes) or (x - jnp.inf, x + jnp.inf)
    upper, lower = (-at.over - change, box[1] - x), (change - at.under, x - box[0])
    return jnp.concatenate(upper), jnp.concatenate(lower)


def rows(task: Task, notes: Notes, limits: Limits, units: Array) -> tuple[Array, Array]:
    """The objective's own cut and the normals, as `certificate.as_rows`; and which of them count."""
    problem, at, own, centre = task.objective, notes.centre, notes.merit, limits.centre
    normals, factors = _normals(problem, notes, units)
    count, zero = len(normals), jnp.zeros_like(centre.x)
    rounding = jnp.concatenate([at.rounding, zero])[:count]
    rounding = jnp.concatenate([rounding, rounding])
    slack = jnp.concatenate([each[:count] for each in _slacks(problem, notes, centre.x)])
    # Rounding counts toward the error too, as it hides the answer once it exceeds `Limits.nearby`.
    price = (
        jnp.maximum(slack - _SLACK_ROUNDINGS * rounding, 0) / limits.gap + rounding / limits.nearby
    )
    price *= jnp.concatenate([factors, factors])
    # While the violation is minimized, the constraints that may be violated limit nothing.
    binds = jnp.concatenate([own.kept | (own.goal == OBJECTIVE), zero == 0])[:count] & (factors > 0)
    usable = jnp.concatenate([binds, binds]) & (price * limits.eps**2 < 1)
    cone = jnp.concatenate([normals, -normals])
    cone = jnp.concatenate([cone, jnp.where(usable, -price, 0)[:, None]], axis=1)
    error = centre.f - at.f - dot(at.g, centre.x - at.x) - certificate.value_rounding(limits, at.g)
    first = jnp.append(at.g / units, 1 - jnp.maximum(error, 0) / limits.gap)
    counts = (own.goal == OBJECTIVE) & (row_squares(first) < jnp.inf)
    first = jnp.where(counts, first, 0)
    return jnp.concatenate([first[None], cone]), jnp.concatenate([counts[None], usable])


def _multipliers(task: Task, run: Run) -> Array:
    combination, stored = run.evidence.combination, run.samples.capacity
    corral: Any = combination.corral
    weights = hull.convex_weights(corral)
    sampled = (corral.tags >= 0) & (corral.tags < stored)
    found = matmul(weights, jnp.where(sampled[:, None], corral.notes, 0))
    if run.tally.notes.centre is None:
        return found
    factors = _normals(task.objective, run.tally.notes, combination.units)[1]
    upper, lower = hull.by_tag(corral.tags - stored - 1, weights, 2 * len(factors)).reshape(2, -1)
    return found + jnp.pad((upper - lower) * factors, (0, found.size - len(factors)))


def with_multipliers(task: Task, run: Run) -> Run:
    """The run with the `KKTTest` of a search for a certificate that has ended.

    A certificate bounds the least value from below. It counts only if a feasible point is that low.
    """
    problem, notes, limits = task.objective, run.tally.notes, run.evidence.limits
    attempt, incumbent, entries = run.evidence.attempt, notes.incumbent, problem.entries
    multipliers = _multipliers(task, run)
    multipliers = jnp.where(jnp.abs(multipliers) < jnp.inf, multipliers, 0)
    sizes = jnp.abs(multipliers[:entries])
    rounding = jnp.minimum(_SLACK_ROUNDINGS * dot(sizes, incumbent.rounding), limits.nearby)
    slack = 2 * limits.gap + certificate.value_rounding(limits, incumbent.g) + rounding
    covered = notes.has_feasible & (incumbent.f <= limits.centre.f + slack)
    covered &= dot(sizes, incumbent.violation) <= slack

    # A limit is active if its slack is a smaller share of the unknowns' reach than its multiplier is
    # of the slopes. At a solution one of the two is zero.
    slopes = limits.with_slopes(attempt.slopes).slopes
    reach = jnp.minimum(limits.scale / slopes, limits.extent)
    J = finite_sizes(run.tally.aux.J) if entries else jnp.zeros((0, reach.size), reach.dtype)
    ranges = jnp.concatenate([matmul(J, reach), reach])
    upper, lower = _slacks(problem, notes, problem.inside(limits.centre.x))
    left = jnp.where(multipliers > 0, upper, lower)
    rounded = jnp.concatenate([incumbent.tolerance, jnp.zeros_like(reach)])
    active = (left <= rounded) | (left / ranges < jnp.abs(multipliers) * ranges / limits.scale)
    tested = KKTTest(multipliers, active & (multipliers != 0), limits.centre.f, slack)
    # While the largest violation is lowered, keep the multipliers that proved the problem
    # infeasible.
    notes = notes._replace(tested=select(notes.merit.goal == LEAST_VIOLATION, notes.tested, tested))

    # If a weight is too low to enforce its constraint, a method other than SQP must start again, so
    # the test ends here.
    too_low = ~run.tally.aux.holds & (sizes > _WEIGHT_REACHED * notes.merit.weights)
    counts = covered | (notes.merit.goal != OBJECTIVE)
    counts |= not task.observer.linearizes and jnp.any(too_low)
    run = run.with_evidence(
        attempt=attempt._replace(shortfall=jnp.where(counts, attempt.shortfall, jnp.inf))
    )
    reviews = run.reviews._replace(bound=jnp.full_like(slack, jnp.inf))
    return with_notes(run._replace(reviews=reviews), notes)
