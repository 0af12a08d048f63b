"""Keeping the requests of the driver's phases on the linear constraints, and the answer on its limits."""

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import RUNNING
from jaxbfgs._constraints import merit, subproblem
from jaxbfgs._constraints.problem import clipped
from jaxbfgs._constraints.state import Evaluation, Notes
from jaxbfgs._driver.phases import Phase, Turn
from jaxbfgs._driver.state import Run, Task
from jaxbfgs._numerics.arrays import finite_sizes, matmul, max_abs, select

# In a projection, the scale of a coordinate that is on a bound shrinks by this factor, so that it
# stays there.
_SCALE_ON_BOUND = 1e-3
# A ray ends once a projection shortens its move by this factor.
_MOST_SHORTENING = 16
# The estimate of an equality's rounding is an upper bound. The answer aims at this share of it.
_EQUALITY_SHARE = 0.125


def pinned(task: Task, notes: Notes) -> tuple[Array, Array]:
    """The bounds, with both limits on each one that is active."""
    lower, upper = merit.box_of(task.objective, notes)  # type: ignore[misc]
    pressure, active = (each[task.objective.entries :] for each in notes.tested[:2])
    active &= ~notes.inset  # a function with no value on the bound seldom has its minimum there
    at_upper, at_lower = active & (pressure > 0), active & (pressure < 0)
    return jnp.where(at_upper, upper, lower), jnp.where(at_lower, lower, upper)


def lacks_margin(at: Evaluation) -> Array:
    """Whether a projection would bring an inequality clearly inside, or an equality nearer."""
    return jnp.any(at.excess > jnp.where(at.is_wide, -1, _EQUALITY_SHARE) * at.rounding)


def leaves_linear(task: Task, run: Run) -> Array:
    """Whether the run's request, once within the bounds, would violate a constraint that is kept."""
    at, notes, x = run.tally.aux, run.tally.notes, run.request.x
    excess = at.shifted(matmul(at.J, x - at.x)).excess
    allowed = jnp.where(at.is_wide, -at.rounding / 2, at.tolerance / 2)
    outside = jnp.any(task.objective.inside(x) != x)
    return jnp.any(notes.merit.kept) & outside | jnp.any(notes.merit.kept & (excess > allowed))


def project(task: Task, run: Run) -> Run:
    """Move the request to the nearest point that meets the linear constraints, and ask for that."""
    problem, notes, at, x = task.objective, run.tally.notes, run.tally.aux, run.request.x
    phase, box, sizes = notes.starts.pending, merit.box_of(problem, notes), notes.sizes.unknowns
    if box is not None:
        box = select(phase == Phase.SNAP, pinned(task, notes), box)
        x = clipped(x, box)
        sizes = jnp.where((x <= box[0]) | (x >= box[1]), _SCALE_ON_BOUND, 1) * sizes
    used = jnp.where(phase == Phase.START, problem.linear, notes.merit.kept | (phase == Phase.SNAP))
    used &= at.has_slopes
    rounding = jnp.maximum(at.rounding, problem.eps * matmul(finite_sizes(at.J), jnp.abs(x)))
    rounding = jnp.where((phase == Phase.SNAP) & ~at.is_wide, _EQUALITY_SHARE * rounding, rounding)
    there = at.shifted(matmul(at.J, x - at.x))._replace(x=x, rounding=rounding)
    step = subproblem.solve(jnp.diag(sizes), jnp.zeros_like(x), there, used, box)
    x = jnp.where((step.share == 1) & (max_abs(step.d) < jnp.inf), x + step.d, at.x)
    # If the projection removes most of a move, longer steps on that ray would give much the same
    # point.
    ray, limits = run.evidence.ray, run.evidence.limits
    asked, made = (
        max_abs((each - limits.centre.x) / limits.rounding) for each in (run.request.x, x)
    )
    run = run.with_evidence(
        ray=ray._replace(
            longest=jnp.where(asked > _MOST_SHORTENING * (made + 1), ray.t, ray.longest)
        )
    )
    return run._replace(request=run.request._replace(x=x)).next(otherwise=Turn(RUNNING, phase))
