"""Rounds of the driver on a penalty function, as a program for the batch layer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, RUNNING, Program
from jaxbfgs._constraints import estimates, steering
from jaxbfgs._constraints.estimates import Scale
from jaxbfgs._constraints.penalty import (
    FEASIBILITY,
    OBJECTIVE,
    Notes,
    Penalty,
    Round,
    cost,
)
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._constraints.steering import Decision, Steering
from jaxbfgs._driver import certificate, history
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.result import Iteration, Result, Status
from jaxbfgs._driver.state import (
    Run,
    Scales,
    Support,
    Task,
    count_iteration,
    default_tol,
    divergence_factor,
    may_evaluate,
    value_scale,
)
from jaxbfgs._numerics.arrays import as_int32, as_key, dot, max_abs, norm, select


@dataclasses.dataclass(frozen=True)
class ConstrainedDriver(Program):
    """Minimization of a `Problem`. The state is the driver's, with `Notes` in its tally."""

    driver: Driver

    def solve(self, task: Task) -> Result:
        problem = _problem(task)
        problem = dataclasses.replace(problem, objective=problem.objective.laid_out())
        return super().solve(task._replace(objective=problem))  # type: ignore[arg-type]

    def init(self, task: Task) -> Run:
        """A run that asks for its first round, so that one piece of code begins them all."""
        problem = _problem(task)
        x0 = problem.inside(problem.layout.flatten(task.x0))
        zero, entries = jnp.zeros((), x0.dtype), jnp.zeros(problem.entries, x0.dtype)
        count, yes, inf = as_int32(0), jnp.asarray(True), zero + jnp.inf
        own = Steering(
            yes, x0, count, entries, entries, count, inf, inf, yes, ~yes, ~yes,
            count, inf, count, count, -inf, entries + inf,
        )  # fmt: skip
        round_ = Round(as_int32(OBJECTIVE), 0 * x0, entries, entries + inf, entries)
        notes = Notes(None, inf, yes, ~yes, round_, own)  # type: ignore[arg-type]

        def first_run(task: Task, notes: Notes) -> Run:
            inner = Penalty.task(task, notes)
            run = self.driver.start_at(inner, *inner.objective.evaluate(x0, x0, _key(task, count)))
            return _with_support(problem, run)

        run = jax.tree.map(jnp.zeros_like, jax.eval_shape(first_run, task, notes))
        tally = run.tally._replace(notes=notes._replace(incumbent=run.tally.aux))
        return run._replace(status=as_int32(PAUSED), tally=tally, scales=Scales(x0, zero, 0 * x0))

    def step(self, task: Task, run: Run, live: Array) -> Run:
        running = live & (run.status == RUNNING)
        return _watch(task, self.driver.step(_inner(task, run), run, live), running)

    def run_steps(self, task: Task, run: Run, until: Array | None = None) -> Run:
        """As `Driver.run_steps`."""

        def going(run: Run) -> Array:
            return (run.status == RUNNING) & (until is None or run.nit < until)

        def iterate(run: Run) -> Run:
            return _watch(task, self.driver.iterate(_inner(task, run), run), jnp.asarray(True))

        return lax.while_loop(going, iterate, run)

    def handle_pause(self, task: Task, run: Run, live: Array) -> Run:
        paused = live & (run.status == PAUSED)
        reviewed = paused & ~run.tally.notes.interrupted
        run = self.driver.handle_pause(_inner(task, run), run, reviewed)
        due = paused & (run.tally.notes.interrupted | (run.status >= 0))
        return lax.cond(due, lambda run: self._attend(task, run), lambda run: run, run)

    def _attend(self, task: Task, run: Run) -> Run:
        """Begin a round, or decide what follows one. Both need the constraints' scale."""
        problem, inner, own = _problem(task), _inner(task, run), run.tally.notes.steering
        if problem.constraints is None:
            return lax.cond(
                own.begins,
                lambda: self._begin(task, run, None),
                lambda: steering.within_limits(task, run, _without_constraints(task, run)),
            )
        limits = certificate.limits_at(inner, run.scales, run.tally.best)
        x = jnp.where(own.begins, own.start, run.tally.aux.x)
        size = jnp.where(own.begins, _extent(run), limits.size)
        loosened = jnp.maximum(task.settings.tol / default_tol(limits.eps), 1)
        share = jnp.minimum(limits.eps**0.75 * loosened, task.settings.tol)
        scale = estimates.scale_at(
            problem, x, size, jnp.maximum(share, limits.eps**0.75), limits.eps
        )
        return lax.cond(
            own.begins,
            lambda: self._begin(task, run, scale),
            lambda: steering.within_limits(task, run, steering.decide(task, run, limits, scale)),
        )

    def _begin(self, task: Task, old: Run, scale: Scale | None) -> Run:
        """Start the driver afresh, and carry over what the whole run counts and records."""
        problem, notes, nfev = _problem(task), old.tally.notes, old.tally.nfev
        own, is_first = notes.steering, notes.steering.rounds == 0
        z, still, key = own.start, jnp.zeros_like(own.start), _key(task, nfev)
        penalty: Any = _inner(task, old).objective
        point, aux = problem.objective.evaluate(penalty.locate(z), still, key)
        notes = notes._replace(round=notes.round._replace(room=_extent(old)))
        if scale is not None:
            change = norm(point.g * _extent(old))
            change = jnp.where((change > 0) & (change < jnp.inf), change, 1)
            weights = jnp.where(
                own.weights > 0, own.weights, steering.MARGIN * change / scale.slope
            )
            own, goal = own._replace(weights=weights), notes.round.goal
            violations = jnp.abs(scale.excess)
            relative = 1 / (scale.slope * dot(violations, 1 / scale.slope))
            alone = jnp.where(goal == FEASIBILITY, relative, 1 / max_abs(violations))
            ceiling = steering.CEILING * jnp.maximum(scale.slope, violations)
            round_ = Round(
                goal,
                notes.round.room,
                jnp.where(goal == OBJECTIVE, weights, jnp.where(alone < jnp.inf, alone, 1)),
                jnp.minimum(scale.rounding, own.worth),
                jnp.where(goal == OBJECTIVE, ceiling, jnp.inf),
            )
            notes = notes._replace(round=round_)
        inner = Penalty.task(task, notes)
        penalty = inner.objective
        start, seen = penalty.penalize(z, point, aux, still, key)
        run = _with_support(problem, self.driver.start_at(inner, start, seen))

        size = z.size
        interval = jnp.where(is_first, 20 + 5 * size, own.interval)
        floor = point.f - (point.f - run.tally.stop_value) * divergence_factor(start) ** -0.25
        own = own._replace(
            begins=jnp.asarray(False),
            rounds=own.rounds + 1,
            waits=jnp.asarray(True),
            resumed=jnp.asarray(False),
            window_end=old.nit + _window(size),
            window_value=start.f,
            estimate_at=old.nit + interval,
            interval=interval,
            floor=jnp.where(own.floor > -jnp.inf, own.floor, floor),
        )
        incumbent = select(is_first, seen, notes.incumbent)
        notes = notes._replace(incumbent=incumbent, interrupted=jnp.asarray(False), steering=own)
        notes = penalty.observe(notes, seen, jnp.asarray(False), True, 0.0)
        log = old.tally.log
        if log is not None:
            spectrum = task.solver.hess_inv(run.state) if self.driver.record.spectrum else None
            log = select(is_first, history.start(self.driver.record, point, spectrum), log)
            log = history.add_evaluation(log, nfev, point.f, True)
        run = run._replace(
            nit=old.nit,
            tally=run.tally._replace(nfev=nfev + 1, log=log, notes=notes),
            scales=run.scales._replace(start=old.scales.start),
            reviews=run.reviews._replace(began=old.nit),
        )
        run = count_iteration(inner, run, start, jnp.zeros_like(start.f), ~is_first)
        goes_on = (run.status == RUNNING) & may_evaluate(inner, run.tally)
        goes_on &= run.nit < task.settings.maxiter
        return run._replace(status=as_int32(jnp.where(goes_on, RUNNING, PAUSED)))

    def report(self, task: Task, run: Run) -> Iteration:
        """As `Driver.report`."""
        best, unflatten = run.tally.notes.incumbent, task.objective.layout.unflatten
        x, jac = unflatten(best.x), unflatten(best.g)
        return Iteration(x, best.f, jac, run.nit, run.tally.nfev, best.aux)

    def finish(self, task: Task, run: Run) -> Result:
        problem, notes = _problem(task), run.tally.notes
        violation, status = max_abs(notes.incumbent.excess), run.status
        feasible = notes.violation == 0
        if problem.box is not None:  # traced bounds could not be checked
            crossed = jnp.max(problem.box[0] - problem.box[1])
            violation, feasible = jnp.maximum(violation, crossed), feasible & (crossed <= 0)
            wrong = jnp.where(crossed > 0, as_int32(Status.INFEASIBLE), as_int32(Status.NONFINITE))
            status = jnp.where(crossed <= 0, status, wrong)
        return dataclasses.replace(
            self.driver.finish(_inner(task, run), run._replace(status=status)),
            **self.report(task, run)._asdict(),
            violation=violation,
            multipliers=problem.split(notes.steering.multipliers),
            feasible=feasible,
        )


def _problem(task: Task) -> Problem:
    return task.objective  # type: ignore[return-value]


def _inner(task: Task, run: Run) -> Task:
    return Penalty.task(task, run.tally.notes)


def _key(task: Task, nfev: Array) -> Array | None:
    if _problem(task).objective.ties != "random":
        return None
    return jax.random.fold_in(as_key(task.key, task.number), nfev)


def _with_support(problem: Problem, run: Run) -> Run:
    if problem.constraints is None:
        return run
    return run._replace(reviews=run.reviews._replace(support=Support.none(run.samples)))


def _extent(run: Run) -> Array:
    """The size of each unknown at the start of the next round."""
    x = run.tally.notes.steering.start
    extent = run.scales.extent(x)
    return jnp.where(extent > 0, extent, run.scales.radius(x))


def _window(size: int) -> int:
    return 5 + 2 * size


def _watch(task: Task, run: Run, active: Array) -> Run:
    """Interrupt a round whose weights are in doubt, and hold back a test that would come too early."""
    if _problem(task).constraints is None:
        return run
    notes, tally, settings = run.tally.notes, run.tally, task.settings
    own, value = notes.steering, run.tally.best.f
    active &= (notes.round.goal == OBJECTIVE) & ~run.failed & (run.nit < settings.maxiter)
    active &= may_evaluate(_inner(task, run), tally)
    scale = value_scale(value, run.scales.top - value)
    settled = (notes.violation == 0) & (notes.incumbent.f - value <= 0.1 * settings.tol * scale)
    waits = active & (run.status == PAUSED) & own.waits & ~settled
    penalty = cost(notes.round.weights, tally.aux)
    outside = waits & (penalty > jnp.sqrt(settings.tol) * scale)
    measures, estimates = (
        active & (run.nit >= own.window_end),
        active & (run.nit >= own.estimate_at),
    )
    stagnant = outside | measures & ~settled & (own.window_value - value < 0.1 * penalty)
    interval = jnp.where(estimates, 2 * own.interval, own.interval)
    own = own._replace(
        window_end=jnp.where(measures, run.nit + _window(tally.best.x.size), own.window_end),
        window_value=jnp.where(measures | outside, value, own.window_value),
        estimate_at=jnp.where(estimates, run.nit + interval, own.estimate_at),
        interval=interval,
        stagnant=jnp.where(active, stagnant, own.stagnant),
    )
    interrupts = stagnant | estimates
    notes = notes._replace(steering=own, interrupted=notes.interrupted | interrupts)
    status = jnp.where(interrupts, PAUSED, jnp.where(waits, RUNNING, run.status))
    return run._replace(status=status, tally=tally._replace(notes=notes))


def _without_constraints(task: Task, run: Run) -> Decision:
    notes = run.tally.notes
    return Decision(notes, run.status)
