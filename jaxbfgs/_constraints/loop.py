"""The driver on a merit function, as a program for the batch layer."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, RUNNING, Bulk, Stage
from jaxbfgs._constraints import direction, ending, kkt, merit, projection, starts
from jaxbfgs._constraints.state import (
    OBJECTIVE,
    Cut,
    Evaluation,
    KKTTest,
    Merit,
    Notes,
    Sizes,
    Starts,
    with_notes,
)
from jaxbfgs._driver import centre, decision, iteration, proof, review
from jaxbfgs._driver.decision import Decision
from jaxbfgs._driver.loop import Driver, Move
from jaxbfgs._driver.phases import Phase, Turn, ask, enter
from jaxbfgs._driver.result import Active, Iteration, Result, Status
from jaxbfgs._driver.snapping import snapped, snaps
from jaxbfgs._driver.state import NEVER, Run, Task
from jaxbfgs._numerics.arrays import Flag, as_int32, both, is_finite, once_if, select
from jaxbfgs._objective.placeholder import Placeholder

_OWN = Phase.CONCLUDE, Phase.SNAP, Phase.PROJECT


def _review(task: Task, run: Run) -> Run:
    notes = run.tally.notes._replace(centre=run.tally.aux._replace(aux=None))
    return review.review(task, with_notes(run, notes))


def _settle(task: Task, run: Run) -> Run:
    """If autodiff's gradient at the point under test fails its check, so does its Jacobian."""
    notes = run.tally.notes
    trusted = run.evidence.check.between | ~is_finite(notes.last.g)
    notes = notes._replace(centre=select(trusted, notes.centre, notes.last._replace(aux=None)))
    return centre.settle(task, with_notes(run, notes))


def _decide(task: Task, run: Run) -> Run:
    """The driver's decision; but a method that fails before any feasible point goes to restoration."""
    run, notes = decision.decide(task, run), run.tally.notes
    needs_restoration = (run.reviews.decision == Decision.RESTART) & ~notes.has_feasible
    stalled = Turn(as_int32(Status.STALLED), Phase.SEARCH)
    needs_restoration &= notes.merit.goal == OBJECTIVE
    return run.next((needs_restoration, stalled), otherwise=Turn(run.status, run.phase))


def _with_line(task: Task, run: Run, live: Flag = True) -> Run:
    due = both(live, (run.status == RUNNING) & (run.phase == Phase.SEARCH) & ~run.state.has_line)
    return once_if(due, functools.partial(direction.next_line, task), run)


def _advance(task: Task, run: Run) -> Run:
    """All of an iteration that needs no evaluation."""
    run = iteration.advance(task, run.next(otherwise=ask(Phase.SEARCH)), run.state.has_line)
    return _with_line(
        task, once_if(run.status == PAUSED, functools.partial(iteration.pause, task), run)
    )


def _combine(task: Task, run: Run) -> Run:
    run = proof.combine(task, run)
    return once_if(run.phase == Phase.ASSESS, functools.partial(kkt.with_multipliers, task), run)


@dataclasses.dataclass(frozen=True)
class ConstrainedDriver(Driver):
    """Minimization in a task whose objective is a `Problem`. The state is the driver's, with `Notes`."""

    def moves(self, task: Task) -> dict[Phase, Move]:
        moves: dict[Phase, Any] = super().moves(task) | {
            Phase.START: functools.partial(starts.start, self),
            Phase.COMBINE: _combine,
            Phase.CONCLUDE: ending.conclude,
            Phase.SNAP: ending.snapped,
        }
        if not task.observer.linearizes:
            return moves
        return moves | {
            Phase.REVIEW: _review,
            Phase.SETTLE: _settle,
            Phase.DECIDE: _decide,
            Phase.RESTART: starts.restart_sqp,
            Phase.PROJECT: projection.project,
            Phase.ADVANCE: _advance,
        }

    def stages(self, task: Task) -> list[Stage]:
        problem, observer = task.objective, task.observer
        unseen = problem.constraints and Placeholder.of(1, problem.constraints).flat()

        def around(part: Task, multipliers: Any = None, shapes: Any = ()) -> Task:
            """The constrained task, with ``part`` as all that the stage reads of the objective."""
            changes = {"objective": part.objective, "constraints": unseen, "shapes": shapes}
            return part._replace(
                objective=dataclasses.replace(problem, **changes),
                observer=dataclasses.replace(observer, multipliers=multipliers),
            )

        plain = task._replace(objective=problem.objective)
        own, bare = plain.without_objective(), around(plain.bare())
        steps, _, start, *others = super().stages(plain)
        stages = [
            steps._replace(task=task),
            Stage((), task if snaps(task) else around(own, shapes=problem.shapes), usual=True),
            start._replace(task=around(own, observer.multipliers)),
            *(each._replace(task=around(each.task)) for each in others),
            Stage((Phase.CONCLUDE, Phase.SNAP), bare, common=True, usual=True),
        ]
        if not observer.linearizes:
            return stages
        if not observer.is_smooth:
            return [*stages, Stage((Phase.PROJECT,), bare, common=True)]
        # A smooth problem takes few iterations, so each may go to another stage. The objective's
        # then only evaluates, and compiles in half the time.
        evaluates = task._replace(observer=dataclasses.replace(observer, pauses=True))
        return [
            Stage((Phase.SEARCH,), evaluates, usual=True),
            *stages[1:],
            Stage((Phase.ADVANCE,), around(own), usual=True),
            Stage((Phase.CHECK, Phase.FLAT, Phase.PROJECT), bare, common=True, usual=True),
        ]

    def suits_lanes(self, task: Task) -> bool:
        return False

    def common(self, run: Run) -> Run:
        def stripped(node: Any) -> Any:
            return node._replace(aux=None) if isinstance(node, Evaluation) else node

        tally = jax.tree.map(stripped, run.tally, is_leaf=lambda a: isinstance(a, Evaluation))
        return run._replace(state=None, hess_inv=None, tally=tally._replace(log=None))

    def bulk(self, run: Run) -> list[Bulk]:
        method, samples, *others = (
            each._replace(kept=(*each.kept, *_OWN)) for each in super().bulk(run)
        )
        return [
            method._replace(used=(*method.used, Phase.ADVANCE)),
            # The certificate's multipliers come from those of the samples that it combines.
            samples._replace(used=(*samples.used, Phase.ADVANCE, Phase.COMBINE)),
            *others,
        ]

    def laid_out(self, task: Task) -> Task:
        laid_out = task.objective.objective.laid_out()
        return task._replace(objective=dataclasses.replace(task.objective, objective=laid_out))

    def start_at(self, task: Task, point: Any, aux: object) -> Run:
        rows = kkt.row_count(task.objective) * task.observer.linearizes
        return iteration.start_at(task, point, aux, self.record, self.keep_hess_inv, rows)

    def init(self, task: Task) -> Run:
        problem, linearizes = task.objective, task.observer.linearizes
        size, entries, (tree, avals) = problem.layout.size, problem.entries, problem.objective.aux

        def blank() -> Run:
            x, f, each, both = (
                jnp.zeros(shape, problem.layout.dtype)
                for shape in (size, (), entries, entries + size)
            )
            aux = tree.unflatten(jnp.zeros(each.shape, each.dtype) for each in avals)
            J = jnp.zeros((entries, size), x.dtype) if entries else None
            z = x if task.observer.projects else None
            seen = Evaluation(x, f, x, each, each, each, each, J, z, aux)
            kept = (seen, seen, seen._replace(aux=None)) if linearizes else (None,) * 3
            notes = Notes(seen._replace(J=None, z=None), f, *kept, *[None] * 5)
            return with_notes(self.start_at(task, Cut(x, f, x, both), seen), notes)

        shapes = jax.eval_shape(blank)
        return self.begin(task, jax.tree.map(lambda a: lax.full(a.shape, 0, a.dtype), shapes))

    def begin(self, task: Task, run: Run) -> Run:
        x, each = jnp.zeros_like(task.x0), jnp.zeros(task.objective.entries, task.x0.dtype)
        count, no, inf = as_int32(0), jnp.asarray(False), jnp.asarray(jnp.inf, x.dtype)
        both = jnp.concatenate([each, x])
        notes = run.tally.notes._replace(
            inset=x != 0,
            merit=Merit(as_int32(OBJECTIVE), each, each, ~no, each != 0),
            sizes=Sizes(x + 1, each, x, inf, -inf),
            tested=KKTTest(both, both != 0, inf, inf),
            starts=Starts(count, no, no, -inf, count, as_int32(NEVER), each),
        )
        return super().begin(task, with_notes(run, notes))

    def step(self, task: Task, run: Run, live: Array, is_request: bool | None = None) -> Run:
        run = _with_line(task, run, live) if task.observer.linearizes else run
        return super().step(task, run, live, is_request)

    def iterate(self, task: Task, run: Run) -> Run:
        if not task.observer.pauses:
            return super().iterate(task, _with_line(task, run) if task.observer.linearizes else run)
        run = self.search(task, run)
        searched = run.status == RUNNING
        return run.next((searched, enter(Phase.ADVANCE)), otherwise=Turn(run.status, run.phase))

    def handle_pause(self, task: Task, run: Run, live: Flag, phases: Any = None) -> Run:
        """The driver's moves. Then an ending goes to `CONCLUDE`, and an infeasible request to `PROJECT`."""
        if task.observer.pauses:
            return run
        paused, phases = both(live, run.status == PAUSED), phases or tuple(Phase)
        if drivers := [phase for phase in phases if phase not in _OWN]:
            run = super().handle_pause(task, run, live, drivers)
            notes, ends = run.tally.notes, paused & (run.status >= 0)
            is_outside = paused & (run.status == RUNNING) & (run.phase != Phase.SEARCH)
            is_outside &= task.observer.linearizes and projection.leaves_linear(task, run)
            pending = jnp.where(
                ends, run.status, jnp.where(is_outside, run.phase, notes.starts.pending)
            )
            run = with_notes(run, notes.with_starts(pending=pending)).next(
                (ends, enter(Phase.CONCLUDE)),
                (is_outside, enter(Phase.PROJECT)),
                otherwise=Turn(run.status, run.phase),
            )
        own = [phase for phase in phases if phase in _OWN]
        return super().handle_pause(task, run, live, own) if own else run

    def report(self, task: Task, run: Run) -> Iteration:
        """What a callback sees of a run: its incumbent."""
        best = run.tally.notes.incumbent
        return Iteration(best.x, best.f, best.g, run.nit, run.tally.nfev, best.aux)

    def finish(self, task: Task, run: Run) -> Result:
        slope = run.tally.notes.incumbent.g  # as in the driver, snapping keeps the gradient
        run = snapped(task, run)
        problem, notes, status = task.objective, run.tally.notes, run.status
        best, found, entries = notes.incumbent, notes.tested, problem.entries
        violation, feasible = jnp.max(best.violation, initial=0), notes.has_feasible
        lower = upper = jnp.zeros(best.x.shape, bool)
        if (box := merit.box_of(problem, notes)) is not None:
            lower, upper = best.x <= box[0], best.x >= box[1]
            crossed = jnp.max(problem.box[0] - problem.box[1])  # traced bounds could not be checked
            violation, feasible = jnp.maximum(violation, crossed), feasible & (crossed <= 0)
            wrong = jnp.where(crossed > 0, as_int32(Status.INFEASIBLE), as_int32(Status.NONFINITE))
            status = jnp.where(crossed <= 0, status, wrong)
        is_tested = (status == Status.STATIONARY) | (status == Status.INFEASIBLE)
        multipliers = jnp.where(found.active, found.multipliers, 0)[:entries]
        if task.observer.linearizes:
            multipliers = jnp.where(is_tested, multipliers, notes.merit.multipliers)
        tight = jnp.abs(best.excess) <= best.tolerance
        active = tight | found.active[:entries] & (status == Status.STATIONARY)
        return dataclasses.replace(
            self.result(task, run._replace(status=status)),
            **self.report(task, run)._replace(jac=slope)._asdict(),
            violation=violation,
            multipliers=problem.split(multipliers),
            feasible=feasible,
            active=Active(lower, upper, problem.split(active)),
        )
