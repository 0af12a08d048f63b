"""The driver, as a program for the batch layer."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._arrays import Flag, both, count, is_finite, peak, put_row, select
from jaxbfgs._batch.program import RUNNING, WAITING, Program
from jaxbfgs._driver import evidence, history
from jaxbfgs._driver.result import Result, Status
from jaxbfgs._driver.state import (
    Run,
    Tally,
    Task,
    Watch,
    as_sample,
    count_iteration,
    evaluate,
    may_evaluate,
    measure,
)
from jaxbfgs._objective.function import Point


@dataclasses.dataclass(frozen=True)
class Driver(Program):
    """Minimization by any method."""

    record: history.Record = dataclasses.field(default_factory=history.Record)
    keep_hess_inv: bool = True

    def solve(self, task: Task) -> Result:
        return super().solve(task._replace(objective=task.objective.laid_out()))

    def init(self, task: Task) -> Run:
        x0 = task.objective.layout.flatten(task.x0)
        return self.start_at(task, *evaluate(task, x0, jnp.zeros_like(x0), count(0)))

    def start_at(self, task: Task, point: Point, aux: object) -> Run:
        """The state of a run whose first evaluation gave ``point``."""
        method, eps, size = task.method, task.objective.layout.eps, point.x.size
        radius, steep = evidence.extent(point.x, point.x), _finite_or_zero(peak(point.g))
        state = method.init(task.context(), point, _first_length(point, radius, eps))
        matrix = method.hess_inv(state) if self.record.spectrum else None
        tally = Tally(point, aux, point.f, count(1), history.start(self.record, point, matrix))
        abyss = point.f - (1 + jnp.abs(point.f) + steep * radius) * _far(point)
        halt = jnp.maximum(task.settings.f_target, abyss)
        unknown = jnp.full_like(point.f, jnp.inf)
        watch = Watch(point.x, point.f, steep, halt, count(0), unknown, point.f, count(0), unknown)
        rows = evidence.sample_rows(size, method.is_dense) + 1
        samples = jnp.zeros((rows, 2 * size + 1), point.x.dtype)
        run = Run(count(RUNNING), jnp.asarray(False), count(0), state, tally, samples, watch)
        return run._replace(status=_ending(task, run, RUNNING))

    def step(self, task: Task, run: Run, live: Array) -> Run:
        running = live & (run.status == RUNNING)
        run = _try_point(task, run, running & task.method.wants_trial(run.state))
        return _advance(task, run, running, ~task.method.wants_trial(run.state))

    def sprint(self, task: Task, run: Run) -> Run:
        return lax.while_loop(
            lambda run: run.status == RUNNING, lambda r: self.iterate(task, r), run
        )

    def iterate(self, task: Task, run: Run) -> Run:
        """One whole iteration of a running trial."""

        def searching(run: Run) -> Array:
            return task.method.wants_trial(run.state) & may_evaluate(task, run.watch, run.tally)

        run = lax.while_loop(searching, lambda run: _try_point(task, run, True), run)
        return _advance(task, run, True, ~task.method.wants_trial(run.state))

    def service(self, task: Task, run: Run, live: Array) -> Run:
        waiting = live & (run.status == WAITING)
        status = _ending(task, run, WAITING)
        # A search that the target cut short still made a step.
        cut = (status == Status.TARGET_REACHED) & task.method.wants_trial(run.state)
        best, origin = run.tally.best, task.method.iterate(run.state)
        t = peak(best.x - origin.x) / peak(task.method.trial(run.state)[1])
        run = count_iteration(task, run, best, t, waiting & cut & (best.f < origin.f))
        run = run._replace(status=jnp.where(waiting, status, run.status))
        active = waiting & (status == WAITING)
        return lax.cond(active, lambda run: _judge(task, run, active), lambda run: run, run)

    def finish(self, task: Task, run: Run) -> Result:
        layout, best, watch = task.objective.layout, run.tally.best, run.watch
        # Untested, the gradient alone gives the figure; but a zero gradient may be autodiff's error.
        steep = peak(best.g)
        alone = (
            task.settings.tol * steep / evidence.limits_at(task, watch, best, steep, False).slope
        )
        alone = jnp.where(alone > 0, alone, jnp.inf)
        tested = (run.status == Status.STATIONARY) | (run.status == Status.STALLED)
        rows = None if run.tally.log is None else run.tally.log.rows
        return Result(
            x=layout.unflatten(best.x),
            fun=best.f,
            jac=layout.unflatten(best.g),
            hess_inv=task.method.hess_inv(run.state) if self.keep_hess_inv else None,
            nit=run.nit,
            nfev=run.tally.nfev,
            status=run.status,
            success=run.status <= Status.TARGET_REACHED,
            stationarity=jnp.where(tested, watch.stationarity, alone),
            aux=run.tally.aux,
            history=None if rows is None else rows._replace(x=jax.vmap(layout.unflatten)(rows.x)),
        )


def _far(point: Point) -> float:
    """The factor by which a run must outgrow its start to count as unbounded."""
    return float(jnp.finfo(point.x.dtype).eps) ** -2


def _finite_or_zero(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def _first_length(point: Point, radius: Array, eps: float) -> Array:
    """A fraction of the radius, but enough for the value to change by more than its rounding.

    A round fraction would land exactly on the kinks of symmetric problems.
    """
    return jnp.maximum(
        0.3819 * radius, _finite_or_zero(eps**0.75 * jnp.abs(point.f) / peak(point.g))
    )


def _ending(task: Task, run: Run, otherwise: Array | int) -> Array:
    """The status that values and budgets impose, in order of precedence."""
    settings, tally = task.settings, run.tally
    endings = (
        (~(tally.lowest < jnp.inf), Status.NONFINITE),
        (tally.lowest == -jnp.inf, Status.UNBOUNDED),
        (tally.lowest <= settings.f_target, Status.TARGET_REACHED),
        (tally.lowest <= run.watch.halt, Status.UNBOUNDED),
        (run.nit >= settings.maxiter, Status.MAX_ITER),
        (tally.nfev >= settings.maxfev, Status.MAX_EVALS),
    )
    status = count(otherwise)
    for holds, code in reversed(endings):
        status = jnp.where(holds, count(code), status)
    return status


def _try_point(task: Task, run: Run, active: Flag) -> Run:
    tally, point = measure(task, run.tally, *task.method.trial(run.state), active)
    state = select(active, task.method.observe(run.state, point), run.state)
    return run._replace(state=state, tally=tally)


def _advance(task: Task, run: Run, running: Flag, due: Array) -> Run:
    """End the iteration if it is ``due``, and pause the run if it needs attention."""
    settings, watch = task.settings, run.watch
    due = both(running, due)
    state, step = task.method.advance(task.context(), run.state, due)
    made, failed = due & ~step.failed, due & step.failed
    capacity = run.samples.shape[0] - 1
    place = jnp.where(made, lax.rem(run.nit, count(capacity)), capacity)
    run = run._replace(state=state, samples=put_row(run.samples, place, as_sample(step.sample)))
    run = count_iteration(task, run, task.method.iterate(state), step.t, made)

    f = run.tally.lowest
    scale = evidence.value_scale(f, watch.top - f)
    quiet = (step.gain < settings.trigger * scale) & (
        f - settings.f_target > settings.grace * scale
    )
    pause = failed | (made & quiet & (run.nit >= watch.due)) | (run.nit >= settings.maxiter)
    pause = both(running, pause | ~may_evaluate(task, watch, run.tally))
    return run._replace(status=jnp.where(pause, WAITING, run.status), failed=run.failed | failed)


def _judge(task: Task, run: Run, active: Array) -> Run:
    """Run the stopping test, and then stop, restart the method or let it go on."""
    method, watch = task.method, run.watch
    finding = evidence.examine(task, run, active)
    best = finding.tally.best
    radius = evidence.extent(best.x, watch.x0)
    gained = watch.restarted - best.f > finding.limits.value
    fruitless = jnp.where(
        finding.probed, jnp.where(gained, 0, watch.fruitless + 1), watch.fruitless
    )
    gives_up = finding.probed & (fruitless > method.patience) if method.safeguards else run.failed

    run = run._replace(tally=finding.tally, failed=jnp.asarray(False))
    stalled = jnp.where(is_finite(best.g), count(Status.STALLED), count(Status.NONFINITE))
    status = _ending(task, run, jnp.where(gives_up, stalled, RUNNING))
    runaway = radius > _far(best) * jnp.maximum(peak(watch.x0), 1)
    status = jnp.where(runaway & finding.probed, count(Status.UNBOUNDED), status)
    status = jnp.where(finding.length <= 1, count(Status.STATIONARY), status)

    watch = watch._replace(tested=method.iterate(run.state).f)
    if method.safeguards:
        restart = finding.probed & (status == RUNNING)
        escape = select(evidence.is_sound(finding.escape), finding.escape, best)
        length = _first_length(escape, radius, task.objective.layout.eps)
        state = lax.cond(
            restart,
            lambda s: method.restart(task.context(), s, escape, length),
            lambda s: s,
            run.state,
        )
        place = jnp.where(restart, run.nit % (run.samples.shape[0] - 1), run.samples.shape[0] - 1)
        run = run._replace(state=state, samples=put_row(run.samples, place, as_sample(escape)))
        run = count_iteration(task, run, best, jnp.zeros_like(best.f), restart)
        status = jnp.where(restart, _ending(task, run, RUNNING), status)
        afresh = watch._replace(
            top=jnp.maximum(watch.top, escape.f),
            steepest=jnp.maximum(watch.steepest, _finite_or_zero(peak(escape.g))),
            tested=jnp.full_like(best.f, jnp.inf),
            restarted=best.f,
        )
        watch = select(restart, afresh, watch)
    watch = watch._replace(
        due=run.nit + 1 + run.nit // 16,
        fruitless=fruitless,
        stationarity=task.settings.tol * finding.length,
    )
    return run._replace(status=status, watch=watch)
