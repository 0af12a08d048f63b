"""BFGS updating at a fixed point, until the unit step descends."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs import updates
from jaxbfgs._api import inputs
from jaxbfgs._batch import memory
from jaxbfgs._batch.program import RUNNING, Job, Program
from jaxbfgs._batch.run import run_one
from jaxbfgs._numerics.arrays import as_int32, dot, matmul, select
from jaxbfgs._numerics.checks import allows_transfers
from jaxbfgs._objective.function import Objective, Point, make_objective
from jaxbfgs._objective.layout import leaves_and_layout

_FOUND, _NOT_FOUND = 0, 1


class Descent(NamedTuple):
    """The outcome of `find_descent`.

    Attributes:
        found: whether ``fun(x + step) < fun(x)``.
        step: the last step tried, ``-H g``, in the structure of ``x``.
        nit: the updates made.
        hess_inv: the last ``H``.
    """

    found: Array
    step: Any
    nit: Array
    hess_inv: Array


class _Task(NamedTuple):
    x: list[Array]
    objective: Objective
    hess_inv0: Array | None
    maxiter: Array


class _State(NamedTuple):
    status: Array
    nit: Array
    point: Point
    H: Array


@dataclasses.dataclass(frozen=True)
class _Updating(Program):
    def init(self, task: _Task) -> _State:
        x = task.objective.layout.flatten(task.x)
        H = jnp.eye(x.size, dtype=x.dtype) if task.hess_inv0 is None else task.hess_inv0
        return _State(
            as_int32(RUNNING), as_int32(0), task.objective.evaluate(x, jnp.zeros_like(x))[0], H
        )

    def step(self, task: _Task, state: _State, live: Array) -> _State:
        point, H = state.point, state.H
        s = -matmul(H, point.g)
        trial = task.objective.evaluate(point.x + s, s)[0]  # equation 5.2
        y = trial.g - point.g
        # Halve H if the pair has no positive curvature, or so much that the update would lose H in
        # rounding.
        sy, eps = dot(s, y), task.objective.layout.eps
        safe = (sy > 0) & (sy < jnp.inf) & (eps**0.75 * dot(y, matmul(H, y)) < sy)
        H = jnp.where(safe, updates.bfgs_inverse(H, s, y), H / 2)
        over = (state.nit >= task.maxiter) | ~(dot(s, point.g) < 0) | jnp.all(trial.x == point.x)
        status = as_int32(
            jnp.where(trial.f < point.f, _FOUND, jnp.where(over, _NOT_FOUND, RUNNING))
        )
        following = _State(status, state.nit + 1, task.objective.evaluate(point.x, s)[0], H)  # 5.4
        following = select(status == RUNNING, following, state._replace(status=status))
        return select(live & (state.status == RUNNING), following, state)

    def finish(self, task: _Task, state: _State) -> Descent:
        step = task.objective.layout.unflatten(-matmul(state.H, state.point.g))
        return Descent(state.status == _FOUND, step, state.nit, state.H)


@allows_transfers
def find_descent(
    fun: Callable[..., Any], x: Any, args: Any = (), *, hess_inv0: Any = None, maxiter: Any = None
) -> Descent:
    """Update ``H`` at the fixed point ``x`` until the step ``-H g`` lowers ``fun``.

    This is Algorithm 4.1 and loop 5.6 of Guo and Lewis. At a minimizer nothing is found and the
    step tends to zero.

    Args:
        fun: a JAX function, called as ``fun(x, *args)``.
        x: the point, an array or a pytree.
        args: further arguments.
        hess_inv0: the first ``H``; by default the identity.
        maxiter: the most updates; by default 1000 + 100 n.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> f = lambda x: jnp.abs(x[0]) + 0.1 * (x[1] - 1) ** 2
        >>> bool(jaxbfgs.find_descent(f, [0.0, 0.0]).found)
        True
    """
    leaves, layout = leaves_and_layout(x, "x")
    lane = 4 * layout.dtype.itemsize * layout.size**2
    memory.require(
        lane, f"A matrix for an x of {layout.size:,} numbers", "Use minimize with 'lbfgs'."
    )
    task = _Task(
        leaves,
        make_objective(fun, layout, args, ties="direction").differentiated(),
        inputs.as_hess_inv0(hess_inv0, layout, True),
        inputs.as_budget("maxiter", 1000 + 100 * layout.size if maxiter is None else maxiter, 0),
    )
    return run_one(Job(_Updating(), task, lane, lane))
