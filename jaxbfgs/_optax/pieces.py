"""Preconditioners and a line search, to chain with other transformations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxbfgs import updates
from jaxbfgs._api import inputs
from jaxbfgs._api.line_search import search_line
from jaxbfgs._batch import memory
from jaxbfgs._batch.manual import on_each_device
from jaxbfgs._methods.factored import Shor
from jaxbfgs._numerics.arrays import Scalar, as_int32, dot, is_finite, matmul, norm
from jaxbfgs._objective.function import Objective, Point
from jaxbfgs._objective.sharding import sharded_like
from jaxbfgs._optax.protocol import (
    Gradient,
    flat,
    is_complex,
    layout_for,
    objective_and_point,
    stored_gradient,
)
from jaxbfgs._searches.base import FAILED
from jaxbfgs._searches.weak_wolfe import WeakWolfe


class MetricState(NamedTuple):
    """The state of `scale_by_bfgs` and `scale_by_shor`: the matrix, and the last point, flat."""

    count: Array  # type: ignore[assignment]
    matrix: Array
    last_params: Array
    last_updates: Array


class WeakWolfeState(NamedTuple):
    """The state of `scale_by_weak_wolfe`: the step, the new point's loss and gradient, the cost."""

    learning_rate: Array
    value: Array
    gradient: Gradient
    num_linesearch_steps: Array
    success: Array

    @property
    def grad(self) -> Any:
        """The gradient at the new parameters."""
        return self.gradient.grad


def _scale_by_metric(
    update_matrix: Callable[[Array, Array, Array], Array], factored: bool
) -> optax.GradientTransformationExtraArgs:
    def init(params: Any) -> MetricState:
        layout = layout_for(params)
        needed = 3 * layout.dtype.itemsize * layout.size**2
        memory.require(needed, f"A matrix for {layout.size:,} params", "Use optax.scale_by_lbfgs.")
        zero = jnp.zeros(layout.size, layout.dtype)
        return MetricState(as_int32(0), jnp.eye(layout.size, dtype=layout.dtype), zero, zero)

    def update(
        grads: Any, state: MetricState, params: Any = None, **_: Any
    ) -> tuple[Any, MetricState]:
        if params is None:
            raise TypeError("update needs params: call it as update(grads, state, params).")
        layout = layout_for(params)
        x, g = flat(layout, params), flat(layout, grads)
        s = x - state.last_params
        # At the start, and after a step that went nowhere, take a first step of length one at most.
        scale = 1 / jnp.fmax(norm(g), 1)
        first = (jnp.sqrt(scale) if factored else scale) * jnp.eye(x.size, dtype=x.dtype)
        matrix = update_matrix(state.matrix, s, g - state.last_updates)
        matrix = jnp.where(is_finite(matrix), matrix, state.matrix)
        matrix = jnp.where((state.count == 0) | jnp.all(s == 0), first, matrix)
        scaled = matmul(matmul(matrix, g), matrix) if factored else matmul(matrix, g)
        return sharded_like(layout.unflatten(scaled), params), MetricState(
            optax.safe_increment(state.count), matrix, x, g
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def scale_by_bfgs() -> optax.GradientTransformationExtraArgs:
    """Multiply the gradient by the BFGS matrix ``H``, as ``optax.scale_by_lbfgs`` does by its own.

    Follow it with ``optax.scale(-1.0)`` and `scale_by_weak_wolfe`.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> piece, x = jaxbfgs.scale_by_bfgs(), jnp.zeros(1)
        >>> piece.update(jnp.array([4.0]), piece.init(x), x)[0].tolist()  # a first step of length 1
        [1.0]
    """

    def update(H: Array, s: Array, y: Array) -> Array:
        return jnp.where(dot(s, y) > 0, updates.bfgs_inverse(H, s, y), H)

    return _scale_by_metric(update, factored=False)


def scale_by_shor(beta: Scalar = 0.5) -> optax.GradientTransformationExtraArgs:
    """Multiply the gradient by Shor's ``V'V``.

    Follow it with ``optax.scale(-1.0)`` and ``scale_by_weak_wolfe(c1=0.0, c2=0.0)``.

    Args:
        beta: the factor, in (0, 1), by which ``V`` shrinks along each change of gradient.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> piece, x = jaxbfgs.scale_by_shor(), jnp.zeros(1)
        >>> piece.update(jnp.array([4.0]), piece.init(x), x)[0].tolist()  # a first step of length 1
        [1.0]
    """
    Shor(beta=beta)  # checks it

    def update(V: Array, s: Array, y: Array) -> Array:
        return updates.shor_dilation(V, y, inputs.as_array(beta, V.dtype))

    return _scale_by_metric(update, factored=True)


def scale_by_weak_wolfe(
    c1: Scalar = 1e-4, c2: Scalar = 0.5, interpolate: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Scale a descent direction by a `WeakWolfe` step: ``optax.lbfgs(linesearch=...)`` takes it.

    If no step meets the conditions, the update leads to the best point tried, or is zero.

    ``c1``, ``c2`` and ``interpolate`` are as in `WeakWolfe`.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> search, x = jaxbfgs.scale_by_weak_wolfe(interpolate=False), jnp.array(0.2)
        >>> float(search.update(-1.0, search.init(x), x, value=0.2, grad=1.0, value_fn=abs)[0])
        -0.25
    """
    searcher = WeakWolfe(c1, c2, interpolate)

    def init(params: Any) -> WeakWolfeState:
        layout = layout_for(params)
        one, gradient = jnp.ones((), layout.dtype), jnp.zeros(layout.size, layout.dtype)
        return WeakWolfeState(
            one,
            jnp.inf * one,
            sharded_like(stored_gradient(layout, gradient), params),
            as_int32(0),
            one > 0,
        )

    def update(
        direction: Any,
        state: WeakWolfeState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Any, WeakWolfeState]:
        objective, point = objective_and_point(params, value, grad, value_fn, extra)
        typed = jax.tree.map(lambda value: inputs.as_array(value, point.x.dtype), searcher)
        direction = flat(objective.layout, direction)
        move, state = on_each_device(_search, objective, typed, point, direction, state.gradient)
        return sharded_like(move, params), state._replace(
            gradient=sharded_like(state.gradient, params)
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


@jax.jit
def _search(
    objective: Objective, searcher: WeakWolfe, point: Point, direction: Array, like: Gradient
) -> tuple[Any, WeakWolfeState]:
    if is_complex(objective.layout):  # so that the caller's gradient may be conjugated or not
        point = objective.evaluate(point.x, direction)[0]
    found, search = search_line(objective, searcher, point, direction)
    gradient = stored_gradient(objective.layout, found.point.g, like)
    state = WeakWolfeState(
        found.t, found.point.f, gradient, search.trials, search.outcome != FAILED
    )
    return objective.layout.unflatten(found.move), state
