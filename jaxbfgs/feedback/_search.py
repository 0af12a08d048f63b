"""The search for a controller: stabilize each start, lower the norms, and examine the best."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs import minimize_batch
from jaxbfgs.feedback._loops import Loops, Model
from jaxbfgs.feedback._measures import hinf_norm, spectral_abscissa
from jaxbfgs.feedback._result import DesignStatus

# A start is stable enough once its slowest pole is this share of a typical pole from the axis.
_STABLE = 1e-2
# Nearer than this share a pole is penalized. The least norm may lie on the edge of stability.
_MARGIN = 1e-6
# Past this multiple of their natural size, gains that are 2.7 times as large must lower the norm...
_LARGE = 100
# ...by this share.
_GAIN_PRICE = 1e-4
# Past this multiple they are penalized steeply, as the norm loses its digits.
_LARGEST = 1e7
# Gains within this factor of each other are of one size, and likewise distances from the axis.
_ALIKE = 2
# A norm that has fallen to this share of the best start's is zero but for rounding.
_ZERO = 1e-10
# The accuracy of the logarithm of the norm.
_TOL = 1e-6
# All starts get one part in this many of the iterations, and then one in this many goes on.
_SCREENING, _LEADERS = 10, 5


class _Goal(NamedTuple):
    """What is minimized. It is data, so that all stages share one compiled solver."""

    stabilizes: bool
    price: float = 0.0  # of the logarithm of large gains
    reference: float = 1.0  # a norm to measure against


Solve = Callable[..., Any]  # (starts, goal, the share of the iterations) -> a batch's result


def _worst(values: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, values)


def _size(x: Any) -> Array:
    return jnp.sqrt(1 + x @ x)


def _excess(ratio: Array) -> Array:
    return jnp.maximum(jnp.log(ratio), 0)


def _cost(x: Array, model: Model, goal: _Goal) -> Array:
    loops = model.at(x)
    abscissa = _worst(spectral_abscissa(A) for A, *_ in loops) / model.rate

    def performance() -> Array:
        norm = _worst(hinf_norm(*loop) for loop in loops) / goal.reference
        return jnp.log(norm + _ZERO / 2) + _excess(_MARGIN / jnp.abs(abscissa))

    # No norm falls faster than the gains to the power of the number of states.
    steepest = max(len(A) for A, *_ in loops) + 1
    gains = goal.price * _excess(_size(x) / _LARGE) + steepest * _excess(_size(x) / _LARGEST)
    return lax.cond(goal.stabilizes, lambda: abscissa, performance) + gains


def _examine(loops: Loops, solve: Solve, x: np.ndarray, goal: _Goal) -> tuple[Any, DesignStatus]:
    """Go on from the best point with gains that cost nothing, to see where that leads."""
    free = solve(x[None], goal._replace(price=0.0), 1)
    norm, abscissa = loops.measure(free.x[0])
    before, size = float(_size(x)), float(_size(free.x[0]))
    if size > min(_ALIKE * max(before, _LARGE), _LARGEST / _ALIKE):
        return x, DesignStatus.GAINS_GROWING
    if norm == np.inf:
        return x, DesignStatus.UNCERTIFIED
    if size > _LARGE and not free.success[0] and free.nit[0] > 0:  # the way out is a slow one
        return free.x[0], DesignStatus.GAINS_GROWING
    # Within the margin it is the penalized norm that is stationary.
    proved = free.success[0] and abscissa < -_ALIKE * _MARGIN * loops.model.rate
    return free.x[0], DesignStatus.CERTIFIED if proved else DesignStatus.UNCERTIFIED


def search(
    loops: Loops, points: np.ndarray, maxiter: int, progress: bool | None
) -> tuple[np.ndarray, DesignStatus, np.ndarray]:
    """From these starts: the best point, how it ended, and the norm that each start came to."""

    def solve(points: np.ndarray, goal: _Goal, parts: int) -> Any:
        found = minimize_batch(
            _cost,
            points,
            (loops.model, jax.tree.map(np.asarray, goal)),
            bounds=loops.bounds,
            f_target=-_STABLE if goal.stabilizes else np.log(_ZERO),
            tol=_TOL,
            maxiter=-(-maxiter // parts),
            progress=progress,
        )
        return jax.device_get(found)

    norms = loops.norms(points)
    if (unstable := norms == np.inf).any():
        points[unstable] = solve(points[unstable], _Goal(True), 1).x
        norms[unstable] = loops.norms(points[unstable])
    if norms.min() == np.inf:
        return min(points, key=lambda x: loops.measure(x)[1]), DesignStatus.UNSTABLE, norms
    first, goal = points[np.argmin(norms)].copy(), _Goal(False, _GAIN_PRICE, float(norms.min()))
    if goal.reference == 0:
        return first, DesignStatus.CERTIFIED, norms

    leaders = np.flatnonzero(norms < np.inf)
    for parts in (_SCREENING, 1):
        found = solve(points[leaders], goal, parts)
        points[leaders], norms[leaders] = found.x, loops.norms(found.x)
        ranks = np.argsort(np.where(norms[leaders] < np.inf, found.fun, np.inf), kind="stable")
        leaders = leaders[ranks[: -(-len(points) // _LEADERS)]]
    best, status = _examine(loops, solve, points[leaders[0]], goal)
    if loops.measure(best)[0] > goal.reference:  # a penalty must not leave a start worse off
        best = first
        status = DesignStatus.UNCERTIFIED if status == DesignStatus.CERTIFIED else status
    return best, status, norms
