"""A whole method, driver and all, as one transformation."""

from typing import Any

import jax.numpy as jnp
import optax

from jaxbfgs._api.inputs import UNLIMITED
from jaxbfgs._api.options import Options, defaults
from jaxbfgs._api.task import lane_bytes, method_and_settings
from jaxbfgs._driver.history import Record
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Task
from jaxbfgs._methods import METHODS, as_method
from jaxbfgs._methods.baselines import Newton
from jaxbfgs._methods.line import LineMethod
from jaxbfgs._methods.protocol import Method
from jaxbfgs._numerics.arrays import as_int32
from jaxbfgs._objective.function import Objective, Point
from jaxbfgs._objective.placeholder import Placeholder
from jaxbfgs._objective.sharding import sharded_like
from jaxbfgs._optax.protocol import (
    flat,
    layout_for,
    objective_and_point,
    stored_gradient,
)
from jaxbfgs._optax.state import VERSION, OptaxState
from jaxbfgs._optax.update import first_progress, make_update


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
    Parameters that a mask freezes stay as they are. The state has ``done``, ``message`` and ``nfev``.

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
        return Task(None, objective, typed.traced(objective.layout), settings, None, None, None)

    def init(params: Any) -> OptaxState:
        layout = layout_for(params)
        lane_bytes(layout, chosen, Record())
        x = flat(layout, params)
        point = Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x))
        task = task_for(Placeholder(0, layout, chosen.ties, layout.eps, layout.eps, None, ()))
        solver, status = first_progress(task, point), as_int32(Status.MAX_ITER)
        gradient = sharded_like(stored_gradient(layout, point.g), params)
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
        move, state = make_update(task_for(objective), state, point, updates, grad)
        gradient = sharded_like(state.gradient, params)
        return sharded_like(move, params), state._replace(gradient=gradient)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
