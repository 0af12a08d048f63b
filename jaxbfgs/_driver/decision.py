"""Whether a run stops, restarts its method or goes on. The manual has the table of decisions."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import RUNNING
from jaxbfgs._driver import flats
from jaxbfgs._driver.phases import Phase, Turn, enter, first_code
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Run, Task, is_far_out, may_evaluate
from jaxbfgs._numerics.arrays import is_finite, max_abs


class Decision(enum.IntEnum):
    """The outcome of a review. Those from `CONFIRM` to `RESTART` restart the method."""

    NONE = 0
    WAIT = 1
    STATIONARY = 2
    UNBOUNDED = 3
    LIMIT = 4
    STALLED = 5
    CONFIRM = 6
    DESCEND = 7
    RESTART = 8
    GO_ON = 9
    RESTORE = 10
    RESUME = 11


REASONS = {
    Decision.WAIT: "go on: the gradient is small, as near a smooth minimum, and a test can wait",
    Decision.STATIONARY: "stop: nearby gradients cancel, and no flat direction leads down",
    Decision.UNBOUNDED: "stop: only the range or the rounding of x has ended the descent",
    Decision.LIMIT: "stop: the run has reached a budget, its target, or a value that is not finite",
    Decision.STALLED: "stop: nearby gradients do not prove a minimum, and nothing gains any more",
    Decision.CONFIRM: "restart beside the point: gradients cancel, but it may be a saddle",
    Decision.DESCEND: "restart lower down: gradients cancel, but a flat direction leads down",
    Decision.RESTART: "restart: nearby gradients do not cancel, and the method has stopped gaining",
    Decision.GO_ON: "go on: nearby gradients do not cancel yet, and the method still gains",
    Decision.RESTORE: "start again on the violation alone: the run has not ended at a feasible point",
    Decision.RESUME: "start again on the objective: the last start did not end at a feasible minimum",
}


def imposed_status(task: Task, run: Run, otherwise: Array | int) -> Array:
    """The status that values and budgets impose, in order of precedence."""
    settings, tally = task.settings, run.tally
    return first_code(
        (~(tally.lowest < jnp.inf), Status.NONFINITE),
        (tally.lowest == -jnp.inf, Status.UNBOUNDED),
        (tally.lowest <= settings.f_target, Status.TARGET_REACHED),
        (tally.lowest <= tally.stop_value, Status.UNBOUNDED),
        (run.nit >= settings.maxiter, Status.MAX_ITER),
        (tally.nfev >= settings.maxfev, Status.MAX_EVALS),
        otherwise=otherwise,
    )


def decide(task: Task, run: Run) -> Run:
    """End the test with the first decision whose condition holds."""
    evidence, best, failures = run.evidence, run.tally.best, run.reviews.failures
    proved, check, no = evidence.proved, evidence.check, jnp.asarray(False)
    settled, exhausted, curves, stuck = proved, run.failed, no, no
    if task.method.safeguards:
        descended, stuck = flats.has_descended(run), evidence.stuck
        # A saddle rises in most directions. Only a run from one of them shows whether it leads back.
        curves = (max_abs(evidence.flats.edge) > 0) & evidence.is_new & ~descended
        curves &= ~task.settings.convex
        settled = proved & ~descended & ~curves & may_evaluate(task, run.tally)
        gained = run.reviews.restarted - best.f > evidence.limits.resolution
        failures = jnp.where(stuck, jnp.where(gained, 0, failures + 1), failures)
        exhausted = stuck & (failures > task.method.stages + 1)
    far_out = is_far_out(run, best.x)
    imposed = imposed_status(task, run, RUNNING)
    decision = first_code(
        (settled & ~check.may_diverge, Decision.STATIONARY),
        (far_out | (settled | exhausted) & check.diverges, Decision.UNBOUNDED),
        (imposed >= 0, Decision.LIMIT),
        (settled | exhausted, Decision.STALLED),
        (curves, Decision.CONFIRM),
        (proved, Decision.DESCEND),
        (stuck, Decision.RESTART),
        otherwise=Decision.GO_ON,
    )
    status = first_code(
        (decision == Decision.STATIONARY, Status.STATIONARY),
        (decision == Decision.UNBOUNDED, Status.UNBOUNDED),
        (decision != Decision.STALLED, imposed),
        (is_finite(best.g), Status.STALLED),
        otherwise=Status.NONFINITE,
    )
    run = run._replace(
        failed=no, reviews=run.reviews._replace(failures=failures, decision=decision)
    )
    restarts = (decision >= Decision.CONFIRM) & (decision <= Decision.RESTART)
    return run.next((restarts, enter(Phase.PERTURB)), otherwise=Turn(status, Phase.SEARCH))
