"""Rounds of the driver on a penalty function, as a program for the batch layer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, RUNNING, Program
from jaxbfgs._constraints import estimates, steering, watch
from jaxbfgs._constraints.estimates import Scale
from jaxbfgs._constraints.penalty import penalized
from jaxbfgs._constraints.state import OBJECTIVE, Notes
from jaxbfgs._constraints.steering import Decision
from jaxbfgs._driver import certificate, history
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.phases import AFTER_START, Phase
from jaxbfgs._driver.result import Iteration, Result, Status
from jaxbfgs._driver.snapping import snapped
from jaxbfgs._driver.state import (
    Run,
    Support,
    Task,
    count_iteration,
    divergence_factor,
    may_evaluate,
    tie_key,
)
from jaxbfgs._numerics.arrays import Flag, as_int32, both, long_loop, max_abs, select
from jaxbfgs._objective.function import Point


@dataclasses.dataclass(frozen=True)
class ConstrainedDriver(Program):
    """Minimization in a task whose objective is a `Problem`. The state is the driver's, with `Notes`."""

    driver: Driver

    def laid_out(self, task: Task) -> Task:
        laid_out = task.objective.objective.laid_out()
        return task._replace(objective=dataclasses.replace(task.objective, objective=laid_out))

    def init(self, task: Task) -> Run:
        """A blank run that asks for its first round, so that one piece of code begins them all."""
        problem = task.objective
        x0 = problem.inside(task.x0)
        notes = Notes.before(x0, problem.entries)

        def example(task: Task, notes: Notes) -> Run:
            inner = penalized(task, notes)
            return self._start_at(inner, *inner.objective.evaluate(x0, x0, tie_key(inner, 0)))

        run = jax.tree.map(jnp.zeros_like, jax.eval_shape(example, task, notes))
        tally = run.tally._replace(notes=notes._replace(incumbent=run.tally.aux))
        scales = run.scales._replace(start=x0)
        return run._replace(status=as_int32(PAUSED), tally=tally, scales=scales)

    def _start_at(self, inner: Task, point: Point, aux: Any) -> Run:
        run = self.driver.start_at(inner, point, aux)
        if inner.objective.problem.constraints is None:
            return run
        combination, rows = run.evidence.combination, run.samples.rows[: run.samples.slots]
        corral = combination.corral._replace(notes=jnp.zeros_like(rows))
        run = run.noting(combination=combination._replace(corral=corral))
        return run._replace(reviews=run.reviews._replace(support=Support.none(run.samples)))

    def step(self, task: Task, run: Run, live: Array) -> Run:
        inner = penalized(task, run.tally.notes)
        return _watched(inner, run, self.driver.step(inner, run, live), live)

    def is_brief(self, run: Run) -> Array:
        return self.driver.is_brief(run)

    def run_steps(self, task: Task, run: Run, until: Array | None = None) -> Run:
        """As `Driver.run_steps`."""

        def going(run: Run) -> Array:
            return both(until is None or run.nit < until, run.status == RUNNING)

        def iterate(run: Run) -> Run:
            inner = penalized(task, run.tally.notes)
            return _watched(inner, run, self.driver.iterate(inner, run), True)

        return long_loop(going, iterate, run)

    def handle_pause(self, task: Task, run: Run, live: Array) -> Run:
        paused, notes = live & (run.status == PAUSED), run.tally.notes
        # A test that has begun comes to its decision, though it may evaluate no more.
        goes_on = ~notes.interrupted | (run.phase != Phase.SEARCH)
        run = self.driver.handle_pause(penalized(task, notes), run, paused & goes_on, AFTER_START)
        due = paused & (run.phase == Phase.SEARCH) & (notes.interrupted | (run.status >= 0))
        return lax.cond(due, lambda run: self._attend(task, run), lambda run: run, run)

    def _attend(self, task: Task, run: Run) -> Run:
        """Begin a round, or decide what follows one. Both need the constraints' scale."""
        problem, notes, scale = task.objective, run.tally.notes, None
        begins, start = notes.steering.begins, notes.steering.start
        extent = run.scales.extent(start)
        extent = jnp.where(extent > 0, extent, run.scales.radius(start))
        if problem.constraints is not None:
            limits = certificate.limits_at(penalized(task, notes), run.scales, run.tally.best)
            share = estimates.rounding_share(task.settings.tol, limits.eps)
            x = jnp.where(begins, start, run.tally.aux.x)
            size = jnp.where(begins, extent, estimates.resolved_size(run, limits, share))
            scale = estimates.scale_at(problem, x, size, share, limits.eps)

        def decide() -> Run:
            decision = Decision(notes, run.status)
            if scale is not None:
                decision = steering.decide(problem, run, limits, scale)
            return steering.carry_out(problem, task.settings, run, decision)

        return lax.cond(begins, lambda: self._begin(task, run, extent, scale), decide)

    def _begin(self, task: Task, old: Run, extent: Array, scale: Scale | None) -> Run:
        """Start the driver afresh, and carry over what the whole run counts and records."""
        notes, nfev, log = old.tally.notes.with_round(room=extent), old.tally.nfev, old.tally.log
        inner, z, is_first = penalized(task, notes), notes.steering.start, nfev == 0
        still, key, no = jnp.zeros_like(z), tie_key(inner, nfev), jnp.asarray(False)
        point, aux = task.objective.objective.evaluate(inner.objective.locate(z), still, key)
        if scale is not None:
            notes = steering.for_round(notes, scale, point.g)
        start, seen = penalized(task, notes).objective.penalize(z, point, aux, still, key)
        notes = watch.watching(notes.with_round(top=start.f), old.nit, start.f)
        inner = penalized(task, notes)
        run = self._start_at(inner, start, seen)

        # A feasible point need not fall quite as far as the driver's threshold for the penalty.
        floor = start.f - (start.f - run.tally.stop_value) * divergence_factor(start) ** -0.25
        floor = jnp.where(notes.steering.floor > -jnp.inf, notes.steering.floor, floor)
        # A round that begins near the answer must not take the objective to be in small units.
        highest = jnp.fmax(notes.steering.highest, jnp.where(point.f < jnp.inf, point.f, -jnp.inf))
        top = jnp.where(notes.round.goal == OBJECTIVE, jnp.maximum(start.f, highest), start.f)
        notes = notes._replace(incumbent=select(is_first, seen, notes.incumbent), interrupted=no)
        notes = inner.objective.observe(notes, seen, no, True, 0.0).with_steering(
            begins=no, rounds=notes.steering.rounds + 1, resumed=no, floor=floor, highest=highest
        )
        if log is not None:
            matrix = task.solver.hess_inv(run.state) if self.driver.record.spectrum else None
            log = select(is_first, history.start(self.driver.record, point, matrix), log)
            log = history.add_evaluation(log, nfev, point.f, True)
        run = run._replace(
            nit=old.nit,
            tally=run.tally._replace(nfev=nfev + 1, log=log, notes=notes),
            scales=run.scales._replace(start=old.scales.start, top=top),
            reviews=run.reviews._replace(began=old.nit),
        )
        run = count_iteration(inner, run, start, jnp.zeros_like(start.f), ~is_first)
        goes_on = (run.status == RUNNING) & may_evaluate(inner, run.tally)
        goes_on &= run.nit < task.settings.maxiter
        return run._replace(status=as_int32(jnp.where(goes_on, RUNNING, PAUSED)))

    def report(self, task: Task, run: Run) -> Iteration:
        """As `Driver.report`, of the incumbent."""
        best = run.tally.notes.incumbent
        return Iteration(best.x, best.f, best.g, run.nit, run.tally.nfev, best.aux)

    def finish(self, task: Task, run: Run) -> Result:
        slope = run.tally.notes.incumbent.g  # stays, as in the driver
        run = snapped(penalized(task, run.tally.notes), run)
        problem, notes, status = task.objective, run.tally.notes, run.status
        violation, feasible = max_abs(notes.incumbent.excess), notes.has_feasible
        if problem.box is not None:  # traced bounds could not be checked
            crossed = jnp.max(problem.box[0] - problem.box[1])
            violation, feasible = jnp.maximum(violation, crossed), feasible & (crossed <= 0)
            wrong = jnp.where(crossed > 0, as_int32(Status.INFEASIBLE), as_int32(Status.NONFINITE))
            status = jnp.where(crossed <= 0, status, wrong)
        return dataclasses.replace(
            self.driver.result(penalized(task, notes), run._replace(status=status)),
            **self.report(task, run)._replace(jac=slope)._asdict(),
            violation=violation,
            multipliers=problem.split(notes.steering.multipliers),
            feasible=feasible,
        )


def _watched(inner: Task, before: Run, run: Run, live: Flag) -> Run:
    if inner.objective.problem.constraints is None:
        return run
    return watch.after_iteration(inner, run, both(live, run.nit > before.nit))
