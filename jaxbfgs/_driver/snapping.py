"""Putting the coordinates of an answer exactly on the kinks that they have converged to."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver import certificate, iteration
from jaxbfgs._driver.phases import Request
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Run, Tally, Task
from jaxbfgs._numerics.arrays import as_int32, max_abs

# If the value rises, the next try moves only the coordinates that are this many times nearer to
# their kinks than the farthest was. So many tries cover the range from `Limits.nearby` down to the
# tolerance.
_NARROWING, _TRIES = 4, 8


def snaps(task: Task) -> bool:
    """Whether `snapped` has anything to do. The papers' algorithms return their own iterates."""
    return task.method.safeguards and task.objective.has_breakpoints  # type: ignore[no-any-return]


def snapped(task: Task, run: Run) -> Run:
    """A run that is over, with the nearby breakpoints as its best point if the value is no worse.

    The gradient stays that of the point under test, as autodiff's on a kink need be no subgradient.
    """
    if not snaps(task):
        return run
    best = run.tally.best
    limits, places = (
        certificate.limits_at(task, run.scales, best),
        task.objective.breakpoints(best.x),
    )
    slack = certificate.own_rounding(limits) + jnp.finfo(best.f.dtype).tiny
    converged = (run.status == Status.STATIONARY) | (run.status == Status.STALLED)

    def distances(tally: Tally, reach: Array) -> Array:
        """In units of the value, and zero for a coordinate that is out of reach."""
        distance = jnp.abs(places - tally.best.x) * limits.slopes
        return jnp.where(distance <= reach, distance, 0)

    def going(carry: tuple[Tally, Array, Array]) -> Array:
        tally, reach, tries = carry
        may = converged & (tries < _TRIES) & (tally.nfev < task.settings.maxfev)
        return may & (max_abs(distances(tally, reach)) > 0)

    def attempt(carry: tuple[Tally, Array, Array]) -> tuple[Tally, Array, Array]:
        tally, reach, tries = carry
        distance = distances(tally, reach)
        x = jnp.where(distance > 0, places, tally.best.x)
        request = Request(x, x - best.x, -slack)
        tally = iteration.evaluate(
            task, run._replace(tally=tally, request=request), True, True
        ).tally
        return tally, max_abs(distance) / _NARROWING, tries + 1

    tally = lax.while_loop(going, attempt, (run.tally, limits.nearby, as_int32(0)))[0]
    return run._replace(tally=tally._replace(best=tally.best._replace(g=best.g)))
