"""Starting the method afresh, in the metric of the samples. That counts as an iteration."""

import jax.numpy as jnp

from jaxbfgs._batch.program import RUNNING
from jaxbfgs._driver import metric, review
from jaxbfgs._driver.decision import Decision, imposed_status
from jaxbfgs._driver.phases import Phase, Request, Turn, ask, enter
from jaxbfgs._driver.state import Run, Task, count_iteration, is_finite_point
from jaxbfgs._numerics.arrays import select
from jaxbfgs._objective.function import Point

# After each restart that gains nothing, the next begins this many times as high above the best point.
_RESTART_SPREAD = 100


def perturb(task: Task, run: Run) -> Run:
    """Ask for a restart point beside the best one, unless the test has just found a lower point."""
    evidence, best, limits = run.evidence, run.tally.best, run.evidence.limits
    confirms = run.reviews.decision == Decision.CONFIRM
    # From a kink itself the first search would fail.
    spread = _RESTART_SPREAD ** run.reviews.failures.astype(best.f.dtype)
    aside = limits.nearby / best.x.size * spread * limits.generic_move(run.tally.nfev)
    move = jnp.where(confirms, evidence.flats.edge, jnp.clip(aside, -limits.extent, limits.extent))
    run = run._replace(request=Request.beside(best.x, move), answer=best)
    moves = confirms | evidence.stuck & ~evidence.attempt.descended
    return run.next((moves, ask(Phase.RESTART)), otherwise=enter(Phase.RESTART))


def restart(task: Task, run: Run) -> Run:
    """Start the method at that point, or at the best one if it is not finite."""
    best, confirms = run.tally.best, run.reviews.decision == Decision.CONFIRM
    point = select(is_finite_point(run.answer), run.answer, best)
    factor = metric.restart_factor(run.evidence.limits, run.evidence.whitening)
    reviews = run.reviews._replace(
        deadline=review.deadline_after_restart(task, run, confirms),
        value=jnp.full_like(point.f, jnp.inf),
        began=run.nit,
        restarted=best.f,
        confirming=confirms,
    )
    run = run._replace(
        state=task.solver.restart(task.context(), run.state, Point(*point[:3]), factor),
        hess_inv=None if run.hess_inv is None else task.solver.hess_inv(run.state),
        samples=run.samples.add(point),
        scales=run.scales._replace(top=jnp.maximum(run.scales.top, point.f)),
        reviews=reviews,
    )
    run = count_iteration(task, run, best, jnp.zeros_like(point.f), jnp.asarray(True))
    return run.next(otherwise=Turn(imposed_status(task, run, RUNNING), Phase.SEARCH))
