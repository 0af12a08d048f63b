"""The inputs and the state of a run, and the bookkeeping of each evaluation and iteration."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs._driver import history
from jaxbfgs._driver.phases import Request, Turn, first_code
from jaxbfgs._driver.samples import Samples
from jaxbfgs._methods.protocol import Context, Method
from jaxbfgs._methods.rescaled import restartable
from jaxbfgs._methods.traits import Profile
from jaxbfgs._numerics.arrays import as_int32, as_key, finite_sizes, max_abs, norm
from jaxbfgs._objective.function import Point
from jaxbfgs._objective.placeholder import Placeholder

if TYPE_CHECKING:
    from jaxbfgs._driver.evidence import Evidence

NEVER = 2**31 - 1  # as the number of an iteration


class Settings(NamedTuple):
    """When to stop."""

    tol: Array
    trigger: Array  # the relative gain of an iteration below which the stopping test runs
    f_target: Array
    target_margin: Array  # the test waits while f_target is within this relative distance
    maxiter: Array
    maxfev: Array
    convex: Array  # the user asserts convexity, so there is no saddle


def default_tol(eps: float) -> float:
    """1e-8 in float64, and a hundred roundings in narrower types."""
    return min(max(1e-8, 100 * eps), 0.1)


class Task(NamedTuple):
    """The inputs of one trial."""

    x0: Any  # a vector; None for a layer that starts the run itself
    objective: Any  # an `Objective`, or what another layer puts in its place
    method: Method
    settings: Settings
    hess_inv0: Any  # a matrix, an `WarmMatrix` or None
    key: Array | None  # raw key data, if anything is random
    number: Any  # the trial's number, if the key is shared
    observer: Any = None  # a `_constraints.observer.Observer`, if there are bounds or constraints

    @property
    def solver(self) -> Method:
        """The method in the form that the driver runs."""
        return restartable(self.method)

    @property
    def profile(self) -> Profile:
        """What the stopping test knows of the method."""
        if isinstance(self.method, Profile):
            return self.method
        size = self.objective.layout.size
        return Profile.of(self.method, self.method.safeguards, size, self.solver.footprint(size))

    def without_objective(self) -> "Task":
        """The task with the types of the objective in place of its code and data."""
        objective = Placeholder.of(0, self.objective)
        return self._replace(objective=dataclasses.replace(objective, has_breakpoints=False))

    def bare(self) -> "Task":
        """All that the stopping test reads: the size, the roundings, the profile and the settings."""
        objective, profile = Placeholder.of(0, self.objective).flat(), self.profile
        return Task(None, objective, profile, self.settings, None, None, None)  # type: ignore[arg-type]

    def context(self) -> Context:
        """What the method sees of the task."""
        key = None if self.key is None else as_key(self.key, self.number)
        projects = self.observer is not None and self.observer.projects
        return Context(self.objective.hessian, self.hess_inv0, key, projects)


class Tally(NamedTuple):
    """What every evaluation updates."""

    best: Point
    aux: Any
    lowest: Array  # the least value seen; unlike best.f it may be minus infinity
    stop_value: Array  # the value that ends the run: f_target, or one so low that f is unbounded
    nfev: Array
    log: history.Log | None
    notes: Any = None  # the observer's


class Scales(NamedTuple):
    """The magnitudes of the unknowns, values and slopes that a run has seen."""

    start: Array
    top: Array  # the highest value at a start or restart
    slopes: Array  # for each coordinate, the steepest slope met at values like the present ones
    first: Array  # the value at the start

    def extent(self, x: Array) -> Array:
        """For each coordinate, its size or its distance from the start, whichever is more."""
        return jnp.maximum(jnp.abs(x), jnp.abs(x - self.start))

    def radius(self, x: Array) -> Array:
        """The length of the `extent`, or 1 if that is zero."""
        radius = norm(self.extent(x))
        return jnp.where(radius > 0, radius, 1)

    def with_slope(self, g: Array, kept: Array | float = 1.0) -> "Scales":
        """The scales after meeting the gradient ``g``, with the share ``kept`` of the old slopes."""
        return self._replace(slopes=jnp.maximum(kept * self.slopes, finite_sizes(g)))


class Reviews(NamedTuple):
    """What a run remembers from one review to the next."""

    due: Array  # the first iteration at which the next may be
    deadline: Array  # the iteration at which it must be, or NEVER
    value: Array  # of the method's iterate, at the last test
    began: Array  # the iteration of the last restart
    restarted: Array  # the best value at the last restart
    failures: Array  # restarts in a row that gained nothing
    pivots: Array  # of all tests so far
    bound: Array  # the value down to which the last certificate holds
    shortfall: Array  # of the last attempt at one
    gap_factor: Array  # the multiple of the gap at which the next probes look for descent
    confirming: Array  # whether the last restart was only to confirm it
    decision: Array  # the last, as a `Decision`

    @classmethod
    def none(cls, f: Array) -> "Reviews":
        """The state before the first review, in a run that starts at the value ``f``."""
        unknown, zero, no = jnp.full_like(f, jnp.inf), as_int32(0), jnp.asarray(False)
        never, one = as_int32(NEVER), jnp.ones_like(f)
        return cls(zero, never, f, zero, f, zero, zero, unknown, unknown, one, no, zero)


class Run(NamedTuple):
    """The state of one trial."""

    status: Array  # a Status, or the batch layer's RUNNING or PAUSED
    phase: Array  # a Phase
    failed: Array  # whether the method can go no further
    nit: Array
    step: Array  # the multiple of its direction that the last iteration took
    state: Any  # the method's
    tally: Tally
    samples: Samples
    scales: Scales
    reviews: Reviews
    hess_inv: Array | None  # from before the last restart, if the result is to have one
    request: Request
    answer: Point  # the last evaluation
    evidence: "Evidence"

    def with_evidence(self, **parts: Any) -> "Run":
        """The run with these parts of its evidence."""
        return self._replace(evidence=self.evidence._replace(**parts))

    def next(self, *cases: tuple[Array, Turn], otherwise: Turn) -> "Run":
        """The run with the turn of the first case that holds."""
        status = first_code(*((c, turn.status) for c, turn in cases), otherwise=otherwise.status)
        phase = first_code(*((c, turn.phase) for c, turn in cases), otherwise=otherwise.phase)
        return self._replace(status=status, phase=phase)


def is_certified(run: Run) -> Array:
    """Whether the last certificate covers the best point."""
    return run.tally.best.f >= run.reviews.bound


def tie_key(task: Task, nfev: Array | int) -> Array | None:
    """The key that settles ties in evaluation number ``nfev``, if they are random."""
    if task.objective.ties != "random":
        return None
    return jax.random.fold_in(task.context().key, nfev)  # type: ignore[arg-type]


def may_evaluate(task: Task, tally: Tally) -> Array:
    """Whether the budget and the target leave a reason to evaluate again."""
    return (tally.lowest > tally.stop_value) & (tally.nfev < task.settings.maxfev)


def count_iteration(task: Task, run: Run, point: Point, t: Array, active: Array) -> Run:
    """Count an iteration that ended at ``point``, if ``active``."""
    nit, log, monotone = run.nit + as_int32(active), run.tally.log, task.method.safeguards
    if log is not None:
        if task.observer is not None:
            point, monotone = task.observer.shown(run.tally.aux), False
        matrix = None if log.rows.spectrum is None else task.solver.hess_inv(run.state)
        nfev = run.tally.nfev
        log = history.add_iteration(log, nit, point, nfev, t, matrix, monotone, active)
    step = jnp.where(active, t, run.step)
    return run._replace(nit=nit, step=step, tally=run.tally._replace(log=log))


def is_finite_point(point: Point) -> Array:
    """Whether the value and the gradient are finite."""
    return max_abs(point.g) + jnp.abs(point.f) < jnp.inf


def value_scale(f: Array, span: Array) -> Array:
    """``1 + |f|``, but with less than 1 if the values seen span less, as f is then in small units.

    A distant start can make the span much larger than those units, so a span below 1 counts only as
    its square, or as a small fraction of itself if that is more.
    """
    fraction = float(jnp.finfo(f.dtype).eps) ** 0.2
    return jnp.abs(f) + jnp.minimum(span * jnp.maximum(span, fraction), 1)


def divergence_factor(point: Point) -> float:
    """The factor by which a run must outgrow its start to count as unbounded."""
    return float(jnp.finfo(point.x.dtype).eps) ** -2


def is_far_out(run: Run, x: Array, power: float = 1.0) -> Array:
    """Whether ``x`` has outgrown the start by this ``power`` of that factor."""
    factor = divergence_factor(run.tally.best) ** power
    return max_abs(x) > factor * jnp.maximum(max_abs(run.scales.start), 1)
