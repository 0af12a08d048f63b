"""The driver, as a program for the batch layer."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, RUNNING, Program
from jaxbfgs._driver import certificate, decision, history
from jaxbfgs._driver.result import Iteration, Result, Status
from jaxbfgs._driver.samples import Samples
from jaxbfgs._driver.state import (
    Reviews,
    Run,
    Scales,
    Tally,
    Task,
    count_iteration,
    divergence_factor,
    evaluate,
    evaluate_and_count,
    may_evaluate,
    value_scale,
)
from jaxbfgs._numerics.arrays import Flag, as_int32, both, max_abs, select
from jaxbfgs._objective.function import Point

# The first step, over the length of x0. A round fraction would land on the kinks of symmetric problems.
_FIRST_STEP = 0.3819


@dataclasses.dataclass(frozen=True)
class Driver(Program):
    """Minimization by any method."""

    record: history.Record = dataclasses.field(default_factory=history.Record)
    keep_hess_inv: bool = True

    def solve(self, task: Task) -> Result:
        return super().solve(task._replace(objective=task.objective.laid_out()))

    def init(self, task: Task) -> Run:
        x0 = task.objective.layout.flatten(task.x0)
        return self.start_at(task, *evaluate(task, x0, jnp.zeros_like(x0), as_int32(0)))

    def start_at(self, task: Task, point: Point, aux: object) -> Run:
        """The state of a run whose first evaluation gave ``point``."""
        method = task.solver
        scales = Scales(point.x, point.f, jnp.zeros_like(point.x), point.f).with_slope(point.g)
        radius = scales.radius(point.x)
        length = _first_length(point, radius, task.objective.layout.eps)
        state = method.init(task.context(), point, length)
        log = history.start(
            self.record, point, method.hess_inv(state) if self.record.spectrum else None
        )
        size = 1 + jnp.abs(point.f) + max_abs(scales.slopes) * radius
        stop_value = jnp.maximum(task.settings.f_target, point.f - size * divergence_factor(point))
        tally = Tally(point, aux, point.f, stop_value, as_int32(1), log)
        kept = self.keep_hess_inv and task.method.has_matrix and task.method.safeguards
        reviews = Reviews.none(
            point.f, jnp.zeros(2 * point.x.shape, point.x.dtype) if kept else None
        )
        samples = Samples.of(point, task.method.is_dense)
        run = Run(
            as_int32(RUNNING),
            jnp.asarray(False),
            as_int32(0),
            state,
            tally,
            samples,
            scales,
            reviews,
        )
        return run._replace(status=decision.imposed_status(task, run, RUNNING))

    def step(self, task: Task, run: Run, live: Array) -> Run:
        running = live & (run.status == RUNNING)
        run = _try_point(task, run, running & task.solver.wants_trial(run.state))
        return _advance(task, run, running, ~task.solver.wants_trial(run.state))

    def run_steps(self, task: Task, run: Run, until: Array | None = None) -> Run:
        """All iterations until the trial stops RUNNING, or has made ``until`` of them."""

        def going(run: Run) -> Array:
            return both(until is None or run.nit < until, run.status == RUNNING)

        return lax.while_loop(going, lambda run: self.iterate(task, run), run)

    def iterate(self, task: Task, run: Run) -> Run:
        """One whole iteration of a running trial."""

        def searching(run: Run) -> Array:
            return task.solver.wants_trial(run.state) & may_evaluate(task, run.tally)

        run = lax.while_loop(searching, lambda run: _try_point(task, run, True), run)
        return _advance(task, run, True, ~task.solver.wants_trial(run.state))

    def handle_pause(self, task: Task, run: Run, live: Array) -> Run:
        paused = live & (run.status == PAUSED)
        status = decision.imposed_status(task, run, PAUSED)
        # A search that the target cut short still made a step.
        cut = (status == Status.TARGET_REACHED) & task.solver.wants_trial(run.state)
        best, origin = run.tally.best, task.solver.iterate(run.state)
        t = max_abs(best.x - origin.x) / max_abs(task.solver.trial(run.state)[1])
        run = count_iteration(task, run, best, t, paused & cut & (best.f < origin.f))
        run = run._replace(status=jnp.where(paused, status, run.status))
        active = paused & (status == PAUSED)
        return lax.cond(
            active, lambda run: decision.review(task, run, active), lambda run: run, run
        )

    def report(self, task: Task, run: Run) -> Iteration:
        """What a callback sees of a run."""
        best, unflatten = run.tally.best, task.objective.layout.unflatten
        return Iteration(
            unflatten(best.x), best.f, unflatten(best.g), run.nit, run.tally.nfev, run.tally.aux
        )

    def finish(self, task: Task, run: Run) -> Result:
        layout, best = task.objective.layout, run.tally.best
        # Untested, the gradient alone gives the figure; but a zero gradient may be autodiff's error.
        alone = certificate.shortfall_alone(certificate.limits_at(task, run.scales, best), best.g)
        tested = (run.status == Status.STATIONARY) | (run.status == Status.STALLED)
        shortfall = jnp.where(tested, run.reviews.shortfall, jnp.where(alone > 0, alone, jnp.inf))
        kept = self.keep_hess_inv and task.method.has_matrix
        hess_inv = task.solver.hess_inv(run.state) if kept else None
        if run.reviews.hess_inv is not None:
            confirmed = run.reviews.confirming & decision.is_certified(run)
            hess_inv = select(confirmed, run.reviews.hess_inv, hess_inv)
        rows = None if run.tally.log is None else run.tally.log.rows
        return Result(
            x=layout.unflatten(best.x),
            fun=best.f,
            jac=layout.unflatten(best.g),
            hess_inv=hess_inv,
            nit=run.nit,
            nfev=run.tally.nfev,
            status=run.status,
            success=run.status <= Status.TARGET_REACHED,
            stationarity=task.settings.tol * shortfall,
            aux=run.tally.aux,
            history=None if rows is None else rows._replace(x=jax.vmap(layout.unflatten)(rows.x)),
        )


def _finite_or_zero(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def _first_length(point: Point, radius: Array, eps: float) -> Array:
    """A fraction of the radius, but enough for the value to change by more than its rounding."""
    visible = _finite_or_zero(eps**0.75 * jnp.abs(point.f) / max_abs(point.g))
    return jnp.maximum(_FIRST_STEP * radius, visible)


def _try_point(task: Task, run: Run, active: Flag) -> Run:
    tally, point = evaluate_and_count(task, run.tally, *task.solver.trial(run.state), active)
    state = select(active, task.solver.observe(run.state, point), run.state)
    return run._replace(state=state, tally=tally)


def _advance(task: Task, run: Run, running: Flag, due: Array) -> Run:
    """End the iteration if it is ``due``, and pause the run if it needs attention."""
    method, tally = task.solver, run.tally
    due, before = both(running, due), method.iterate(run.state)
    state, step = method.advance(task.context(), run.state, due)
    made, failed, after = due & ~step.failed, due & step.failed, method.iterate(state)
    # Slopes fade with the values, as a parabola's do, or after a far start all would look flat.
    scale = value_scale(tally.lowest, run.scales.top - tally.lowest)
    change = jnp.abs(before.f - after.f)
    scales = run.scales.with_slope(
        tally.best.g, jnp.where(change > 0, jnp.sqrt(scale / (scale + change)), 1)
    )
    run = run._replace(
        state=state,
        samples=run.samples.add(step.sample, made),
        scales=select(made, scales, run.scales),
    )
    run = count_iteration(task, run, after, step.t, made)

    failed |= made & decision.restart_has_failed(task, run)
    pause = failed | (made & decision.wants_review(task, run, step, scale))
    pause = both(running, pause | (run.nit >= task.settings.maxiter) | ~may_evaluate(task, tally))
    return run._replace(status=jnp.where(pause, PAUSED, run.status), failed=run.failed | failed)
