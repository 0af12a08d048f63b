"""The driver, as a program for the batch layer: its moves in order, and their grouping in stages."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, RUNNING, Bulk, Stage, StagedProgram
from jaxbfgs._driver import centre, certificate, decision, flats, iteration, proof, restart, review
from jaxbfgs._driver.history import Record
from jaxbfgs._driver.phases import Phase, Request, ask
from jaxbfgs._driver.result import Iteration, Result, Status
from jaxbfgs._driver.snapping import snapped, snaps
from jaxbfgs._driver.state import Run, Task, is_certified
from jaxbfgs._numerics.arrays import Flag, as_int32, both, long_loop, once_if, select
from jaxbfgs._objective.function import Point

Move = Callable[[Task, Run], Run]

# The phases that are compiled together. Each phase in the first group saves a trial many calls of
# another stage, but adds a tenth of a second or more to the compilation of every new objective.
_STEPS = Phase.SEARCH, Phase.CHECK, Phase.FLAT
_PROOF = Phase.SETTLE, Phase.BEYOND, Phase.GATHER, Phase.COMBINE, Phase.ASSESS, Phase.DECIDE
_FLATS = Phase.METRIC, Phase.NEXT_FLAT, Phase.DECIDE, Phase.PERTURB
# The papers' algorithms, which have no safeguards, never enter these.
_SAFEGUARDS = Phase.METRIC, Phase.FLAT, Phase.NEXT_FLAT, Phase.PERTURB, Phase.RESTART
# The most unknowns for `Lanes`. In lock-step each evaluation also computes a matrix update, and
# with more unknowns that costs as much as the vector instructions gain. The limit is higher on JAX
# 0.12, which takes twice as long to compile the scalar form.
_LANE_UNKNOWNS = 8 if jax.__version_info__ >= (0, 12) else 6
# The largest budget for `Lanes`. A lone trial takes up to fifteen times as long there as in
# sequence, which within this many iterations is some tenths of a second.
_LANE_ITERATIONS = 20_000


@dataclasses.dataclass(frozen=True)
class Driver(StagedProgram):
    """Minimization by any method."""

    record: Record = dataclasses.field(default_factory=Record)
    keep_hess_inv: bool = True

    def moves(self, task: Task) -> dict[Phase, Move]:
        """What each phase does with a paused run."""
        return {
            Phase.SEARCH: iteration.pause,
            Phase.START: self._start,
            Phase.REVIEW: review.review,
            Phase.CHECK: centre.check,
            Phase.SETTLE: centre.settle,
            Phase.BEYOND: centre.look_beyond,
            Phase.PROBE: proof.probe,
            Phase.GATHER: proof.gather,
            Phase.COMBINE: proof.combine,
            Phase.ASSESS: review.assess,
            Phase.METRIC: flats.measure,
            Phase.FLAT: flats.follow_ray,
            Phase.NEXT_FLAT: flats.begin_ray,
            Phase.DECIDE: decision.decide,
            Phase.PERTURB: restart.perturb,
            Phase.RESTART: restart.restart,
        }

    def stages(self, task: Task) -> list[Stage]:
        # Setting up a method never evaluates, but Newton's asks for the Hessian.
        own, bare = task if task.method.uses_hessian else task.without_objective(), task.bare()
        return [
            Stage(_STEPS, task, usual=True),
            Stage((), task if snaps(task) else own, usual=True),  # finishes
            Stage((Phase.START,), own, usual=True),
            Stage((Phase.REVIEW,), bare, common=True, usual=True),
            Stage(_FLATS, bare, common=True),
            Stage(_PROOF, bare, common=True, usual=True),
            Stage((Phase.PROBE,), bare, common=True),
            *[Stage((Phase.RESTART,), own)] * task.method.safeguards,
        ]

    def suits_lanes(self, task: Task) -> bool:
        budget = np.max(np.asarray(getattr(task.settings.maxiter, "values", task.settings.maxiter)))
        return bool(task.objective.layout.size <= _LANE_UNKNOWNS and budget <= _LANE_ITERATIONS)

    def sections(self) -> list[tuple[int, ...]]:
        # Each but the first begins with work on matrices, which costs as much for one lane as for all.
        starts = 0, Phase.PROBE, Phase.METRIC, Phase.PERTURB, None
        return [tuple(Phase)[first:last] for first, last in itertools.pairwise(starts)]

    def common(self, run: Run) -> Run:
        return run._replace(state=None, hess_inv=None, tally=run.tally._replace(aux=None, log=None))

    def bulk(self, run: Run) -> list[Bulk]:
        evidence, log = run.evidence, run.tally.log
        history = None if log is None else log.rows._replace(evaluations=None)
        iterating, always = (Phase.SEARCH, Phase.START, Phase.RESTART), tuple(Phase)
        testing = Phase.REVIEW, Phase.SETTLE, Phase.PROBE, Phase.GATHER, Phase.METRIC
        combining = Phase.PROBE, Phase.COMBINE
        return [
            Bulk((run.state, run.hess_inv, history), iterating, kept=always),
            Bulk(run.samples, iterating + testing, kept=always),
            Bulk(evidence.combination, (Phase.GATHER, *combining), kept=combining),
            Bulk(evidence.whitening, (Phase.METRIC, Phase.RESTART), kept=always[Phase.FLAT :]),
        ]

    def laid_out(self, task: Task) -> Task:
        return task._replace(objective=task.objective.laid_out())

    def init(self, task: Task) -> Run:
        layout, (tree, avals) = task.objective.layout, task.objective.aux
        x: Any
        f: Any
        x, f = (jax.ShapeDtypeStruct(shape, layout.dtype) for shape in ((layout.size,), ()))
        aux = tree.unflatten(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in avals)
        shapes = jax.eval_shape(self.start_at, task, Point(x, f, x), aux)
        return self.begin(task, jax.tree.map(lambda a: lax.full(a.shape, 0, a.dtype), shapes))

    def begin(self, task: Task, run: Run) -> Run:
        x0 = task.x0
        request = Request(x0, jnp.zeros_like(x0), jnp.zeros((), x0.dtype))
        run = run._replace(tally=run.tally._replace(nfev=as_int32(0)), request=request)
        return run.next(otherwise=ask(Phase.START))

    def start_at(self, task: Task, point: Point, aux: object) -> Run:
        """The state of a run whose first evaluation gave ``point``."""
        return iteration.start_at(task, point, aux, self.record, self.keep_hess_inv)

    def _start(self, task: Task, run: Run) -> Run:
        return self.start_at(task, run.answer, run.tally.aux)._replace(evidence=run.evidence)

    def step(self, task: Task, run: Run, live: Array, is_request: bool | None = None) -> Run:
        running, searching = live & (run.status == RUNNING), run.phase == Phase.SEARCH
        if is_request:
            return iteration.evaluate(task, run, running, is_request=True)
        wanted = task.solver.wants_trial(run.state) | ~searching
        run = iteration.evaluate(task, run, running & wanted, is_request=is_request)
        return iteration.advance(task, run, running & searching)

    def has_request(self, run: Run) -> Array:
        return run.phase != Phase.SEARCH

    def run_steps(self, task: Task, run: Run, until: Array | None = None) -> Run:
        """All iterations until the trial stops RUNNING, or has made ``until`` of them."""

        def going(run: Run) -> Array:
            return both(until is None or run.nit < until, run.status == RUNNING)

        return long_loop(going, lambda run: self.iterate(task, run), run)

    def answer(self, task: Task, run: Run) -> Run:
        """The evaluation that a phase has asked for."""
        return iteration.evaluate(task, run, True)

    def search(self, task: Task, run: Run) -> Run:
        """All evaluations of the method's present search, or the one that a phase asks for."""
        wanted = functools.partial(iteration.wants_evaluation, task)
        return lax.while_loop(wanted, functools.partial(self.answer, task), run)

    def iterate(self, task: Task, run: Run) -> Run:
        """One whole iteration of a running trial, or the one evaluation that a phase asks for."""
        run = self.search(task, run)
        return once_if(run.status == RUNNING, lambda run: iteration.advance(task, run, True), run)

    def handle_pause(self, task: Task, run: Run, live: Flag, phases: Any = None) -> Run:
        for phase, move in self.moves(task).items():
            if phase in (phases or Phase) and (task.method.safeguards or phase not in _SAFEGUARDS):
                waits = both(live, (run.status == PAUSED) & (run.phase == phase))
                run = once_if(waits, functools.partial(move, task), run)
        return run

    def report(self, task: Task, run: Run) -> Iteration:
        """What a callback sees of a run."""
        return Iteration(*run.tally.best[:3], run.nit, run.tally.nfev, run.tally.aux)

    def finish(self, task: Task, run: Run) -> Result:
        return self.result(task, snapped(task, run))

    def result(self, task: Task, run: Run) -> Result:
        """What a run that is over returns."""
        best = run.tally.best
        # If no test has run, the figure comes from the gradient alone. A zero gradient proves
        # nothing, as autodiff may give it on a kink.
        alone = certificate.shortfall_alone(certificate.limits_at(task, run.scales, best), best.g)
        tested = (run.status == Status.STATIONARY) | (run.status == Status.STALLED)
        shortfall = jnp.where(tested, run.reviews.shortfall, jnp.where(alone > 0, alone, jnp.inf))
        kept = self.keep_hess_inv and task.method.has_matrix
        hess_inv = task.solver.hess_inv(run.state) if kept else None
        if run.hess_inv is not None:
            hess_inv = select(run.reviews.confirming & is_certified(run), run.hess_inv, hess_inv)
        return Result(
            x=best.x,
            fun=best.f,
            jac=best.g,
            hess_inv=hess_inv,
            nit=run.nit,
            nfev=run.tally.nfev,
            status=run.status,
            success=run.status <= Status.TARGET_REACHED,
            stationarity=task.settings.tol * shortfall,
            aux=run.tally.aux,
            history=None if run.tally.log is None else run.tally.log.rows,
        )
