"""The method's first state, which may take its matrix from an earlier run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._driver.certificate import CANCELLED_DIGITS
from jaxbfgs._driver.state import Task
from jaxbfgs._methods.factored import Shor
from jaxbfgs._numerics.arrays import cholesky, dot, is_finite, matmul, row_sums, select
from jaxbfgs._objective.function import Point

# At a kink the matrix is nearly singular across it, and would keep a run there after the kink has
# moved. Adding this share of its diagonal prevents that, and keeps the units and the main
# correlations.
_DIAGONAL_SHIFT = 0.01
# At a vertex it has vanished in all directions. So it grows until a step would gain this share of the
# amount by which the value has changed since.
_FIRST_GAIN = 0.1


class WarmMatrix(NamedTuple):
    """Stands for ``hess_inv0``: the end of another run, whose matrix may be singular or NaN."""

    matrix: Any
    f: Any


def first_state(task: Task, point: Point, length: Array) -> Any:
    """The method's state at ``point``. An earlier matrix that is not definite counts as none."""
    context, earlier = task.context(), task.hess_inv0
    if not isinstance(earlier, WarmMatrix):
        return task.solver.init(context, point, length)
    size, eps = point.x.size, task.objective.eps
    rounding = eps**CANCELLED_DIGITS
    change = jnp.abs(point.f - earlier.f)
    is_same = change <= rounding * jnp.abs(point.f)
    is_same |= task.observer is not None and task.observer.is_smooth  # then no kink has moved
    share = jnp.where(is_same, jnp.full_like(change, max(rounding, size * eps)), _DIAGONAL_SHIFT)
    matrix = (earlier.matrix + earlier.matrix.T) / 2
    matrix *= 1 + share * jnp.eye(size, dtype=share.dtype)
    # A step gains g'Hg, or its root if the direction is of unit length in the metric.
    is_unit = isinstance(task.method, Shor) and task.method.line_search.keeps_length
    growth = (_FIRST_GAIN * change) ** (1 + is_unit) / dot(point.g, matmul(matrix, point.g))
    matrix *= jnp.where(~is_same & (growth > 1) & (growth < jnp.inf), growth, 1)
    warm, cold = (
        task.solver.init(context._replace(hess_inv0=H), point, length) for H in (matrix, None)
    )
    return select(is_finite(row_sums(cholesky(matrix))), warm, cold)
