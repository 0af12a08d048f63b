"""A whole method, driver and all, as one transformation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxbfgs._api.inputs import UNLIMITED
from jaxbfgs._api.options import Options, defaults
from jaxbfgs._api.task import default_iterations, lane_bytes, method_and_settings
from jaxbfgs._batch.branches import for_lanes
from jaxbfgs._batch.program import PAUSED, RUNNING
from jaxbfgs._driver.history import Record
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.phases import AFTER_START, Phase
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Run, Scales, Task, value_scale
from jaxbfgs._methods import METHODS, as_method
from jaxbfgs._methods.baselines import Newton
from jaxbfgs._methods.line import LineMethod
from jaxbfgs._methods.protocol import Method
from jaxbfgs._numerics.arrays import as_int32, dot, long_loop, once_if, select
from jaxbfgs._objective.comparisons import EXTREMA
from jaxbfgs._objective.function import Objective, Point
from jaxbfgs._objective.placeholder import Placeholder
from jaxbfgs._optax.protocol import Gradient, flat, layout_for, objective_and_point, stored_gradient

_DRIVER = Driver(keep_hess_inv=False)
VERSION = 2  # of the state's leaves; a change to them needs a migration in `restore_state`
# Null steps and restarts leave the parameters alone, which callers take for convergence. So an
# update goes on until the loss falls, for this many iterations at the most.
_IDLE_ITERATIONS = 50


class OptaxState(NamedTuple):
    """The state of `as_optax`. Every leaf is a plain array.

    Attributes:
        count: the updates made.
        value: the loss at the new parameters; infinite at first.
        gradient: holds ``grad``, the gradient there.
        status: a `Status`; ``MAX_ITER`` while further updates may still gain.
        version: of this layout.
        position: the new parameters, flat.
        solver: the leaves of a `Progress`.
    """

    count: Array  # type: ignore[assignment]
    value: Array
    gradient: Gradient
    status: Array
    version: Array
    position: Array
    solver: tuple[Array, ...]

    @property
    def grad(self) -> Any:
        """The gradient at the new parameters."""
        return self.gradient.grad


class Progress(NamedTuple):
    """What a run needs to go on. The stopping test gathers its evidence anew, so none is stored."""

    nit: Array
    nfev: Array
    start: Array  # where the run began
    top: Array  # the loss there
    slopes: Array  # the steepest met along each coordinate
    method: Any  # the method's state

    @classmethod
    def of(cls, run: Run) -> "Progress":
        """The part of ``run`` to store."""
        scales = run.scales
        return cls(run.nit, run.tally.nfev, scales.start, scales.top, scales.slopes, run.state)

    def into(self, run: Run) -> Run:
        """``run``, which has just started, with this past."""
        return run._replace(
            nit=self.nit,
            state=self.method,
            tally=run.tally._replace(nfev=self.nfev),
            scales=Scales(self.start, self.top, self.slopes, self.top),
        )


def _fits(method: Method) -> bool:
    keeps_all_pairs = getattr(method, "memory", 0) is None
    return isinstance(method, LineMethod) and not isinstance(method, Newton) and not keeps_all_pairs


def as_optax(
    method: str | Method = "bfgs", tol: Any = None
) -> optax.GradientTransformationExtraArgs:
    """A method as an optax optimizer, called exactly as ``optax.lbfgs()`` is.

    Each ``update(grad, state, params, value=value, grad=grad, value_fn=fun)`` makes one iteration,
    with the line search, safeguards and stopping test of `minimize`. The loss never rises. Once the
    run has ended the updates are zero, until the parameters or the loss change from outside.

    Args:
        method: as in `minimize`, but not ``gradient-sampling``, a hybrid, ``newton`` or
            ``LBFGS(memory=None)``.
        tol: as in `minimize`.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> optimizer, x = jaxbfgs.as_optax(), jnp.array(3.0)
        >>> move, state = optimizer.update(1.0, optimizer.init(x), x, value=3.0, grad=1.0, value_fn=abs)
        >>> bool(abs(x + move) == state.value < 3)
        True
    """
    chosen = as_method(method)
    if not _fits(chosen):
        raise ValueError(
            f"method {chosen!r} does not fit optax's fixed state of values and gradients. Use "
            f"minimize, or one of {', '.join(name for name, m in METHODS.items() if _fits(m))}."
        )

    def task_for(objective: Objective | Placeholder) -> Task:
        options = Options(method=chosen, tol=tol, maxiter=UNLIMITED, maxfev=UNLIMITED)
        typed, settings = method_and_settings(objective.layout, defaults(Options) | options)
        return Task([], objective, typed.traced(objective.layout), settings, None, None, None)

    def init(params: Any) -> OptaxState:
        layout = layout_for(params)
        lane_bytes(layout, chosen, Record())
        x = flat(layout, params)
        point = Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x))
        task = task_for(Placeholder(0, layout, chosen.ties, layout.eps, layout.eps, None, ()))
        shapes = jax.tree.leaves(Progress.of(jax.eval_shape(_DRIVER.start_at, task, point, None)))
        solver = tuple(jnp.zeros(shape.shape, shape.dtype) for shape in shapes)
        gradient, status = stored_gradient(layout, point.g), as_int32(Status.MAX_ITER)
        return OptaxState(as_int32(0), point.f, gradient, status, as_int32(VERSION), x, solver)

    def update(
        updates: Any,
        state: OptaxState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Any, OptaxState]:
        objective, point = objective_and_point(params, value, grad, value_fn, extra, chosen.ties)
        branches = "cond" in objective.graph.primitives or objective.ties != "autodiff"
        return (_update_in_lanes if branches else _update)(task_for(objective), state, point)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _continued(task: Task, state: OptaxState, point: Point) -> Run:
    """The stored run; or, if the point or the loss is not the one it left, a run from the new one."""
    noise = 64 * task.objective.eps * (jnp.abs(point.f) + dot(jnp.abs(point.g), jnp.abs(point.x)))
    noise = jnp.where(jnp.isnan(noise), 0, noise)
    same = jnp.all(point.x == state.position) & (jnp.abs(point.f - state.value) <= noise)
    if task.objective.graph.primitives & EXTREMA:
        # The caller's autodiff may have lost the active piece, as `comparisons` explains.
        g = once_if(~same, lambda g: task.objective.evaluate(point.x, -g)[0].g, point.g)
        point = point._replace(g=g)
    fresh = _DRIVER.start_at(task, point, None)
    structure: Any = jax.tree.structure(Progress.of(fresh))
    if len(state.solver) != structure.num_leaves:
        raise ValueError(
            "state is from another method, or from an earlier release. For the latter, pass "
            "jaxbfgs.restore_state(optimizer, params, jax.tree.leaves(state))."
        )
    going = state.status == Status.MAX_ITER
    stored = structure.unflatten(state.solver).into(fresh)
    stored = stored._replace(status=jnp.where(going, fresh.status, state.status))
    resumed = task.solver.resume(task.context(), stored.state, point)
    # The metric of a run that has ended is collapsed or broken, and is better forgotten.
    fresh = fresh._replace(state=select((state.count > 0) & going, resumed, fresh.state))
    return select(same, stored, fresh)


@jax.jit
def _update(task: Task, state: OptaxState, point: Point) -> tuple[Any, OptaxState]:
    layout = task.objective.layout
    before = _continued(task, state, point)

    def idle(run: Run) -> Array:
        # The state keeps no memory of reviews, so after one only a real gain ends the update.
        reviewed, f = run.reviews.due > 0, run.tally.best.f
        needed = jnp.where(reviewed, task.settings.tol * value_scale(f, run.scales.top - f), 0)
        limit = jnp.where(reviewed, default_iterations(layout.size), _IDLE_ITERATIONS)
        gained = (f < point.f - needed) & (run.nit > before.nit)
        return (run.status < 0) & ~gained & (run.nit - before.nit < limit)

    def test(run: Run) -> Run:
        """Few updates come here, so the matrices of the evidence are made here too."""

        def attend(run: Run) -> Run:
            answered = once_if(run.status == RUNNING, functools.partial(_DRIVER.answer, task), run)
            return _DRIVER.handle_pause(task, answered, True, AFTER_START)

        def testing(run: Run) -> Array:
            return (run.status == PAUSED) | (run.phase != Phase.SEARCH)

        run = run._replace(evidence=jax.tree.map(jnp.zeros_like, before.evidence))
        return long_loop(testing, attend, run)._replace(evidence=None)  # type: ignore[arg-type]

    def iterate(run: Run) -> Run:
        run = _DRIVER.iterate(task, run)
        return once_if(run.status == PAUSED, test, run)

    run = lax.while_loop(idle, iterate, before._replace(evidence=None))  # type: ignore[arg-type]
    best = run.tally.best
    move = jnp.where(best.f < point.f, best.x - point.x, 0)
    # params + updates may round to a neighbour of the best point, across a kink.
    x = layout.add(point.x, move)
    known = select(jnp.all(x == best.x), best, point)
    landed = once_if(jnp.any(x != known.x), lambda _: task.objective.evaluate(x, move)[0], known)
    move, landed = select(landed.f <= point.f, (move, landed), (jnp.zeros_like(move), point))
    return layout.unflatten(move), OptaxState(
        optax.safe_increment(state.count),
        landed.f,
        stored_gradient(layout, landed.g, state.gradient),
        jnp.where(run.status < 0, as_int32(Status.MAX_ITER), run.status),
        state.version,
        landed.x,
        tuple(jax.tree.leaves(Progress.of(run))),
    )


@jax.jit
def _update_in_lanes(task: Task, state: OptaxState, point: Point) -> Any:
    """`_update`, such that a caller's ``vmap`` does not copy the data that a branch reads."""
    return for_lanes(_update, selects=False)(task, state, point)
