"""The search for a controller: stabilize each start, lower the norms, and examine the best."""

import functools
from collections.abc import Iterable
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
# Gains beyond this multiple of their natural size are penalized.
_LARGE = 100
# That penalty is this weight times their logarithm: 2.7 times the gain must lower the norm by
# 0.01%.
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


def _worst(values: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, values)


def _size(x: Any) -> Array:
    return jnp.sqrt(1 + x @ x)


def _excess(ratio: Array) -> Array:
    return jnp.maximum(jnp.log(ratio), 0)


@jax.jit  # so that it is traced once for all calls
def _cost(x: Array, model: Model, goal: _Goal) -> tuple[Array, Array]:
    """The function to minimize, and the norm, which is infinite if the goal is only to stabilize."""
    loops = model.at(x)
    abscissa = _worst(spectral_abscissa(A) for A, *_ in loops) / model.rate

    def performance() -> tuple[Array, Array]:
        norm = _worst(hinf_norm(*loop) for loop in loops)
        return jnp.log(norm / goal.reference + _ZERO / 2) + _excess(
            _MARGIN / jnp.abs(abscissa)
        ), norm

    # No norm falls faster than the gains to the power of the number of states.
    steepest = max(len(A) for A, *_ in loops) + 1
    gains = goal.price * _excess(_size(x) / _LARGE) + steepest * _excess(_size(x) / _LARGEST)
    cost, norm = lax.cond(goal.stabilizes, lambda: (abscissa, abscissa + jnp.inf), performance)
    return cost + gains, norm


class _Solver(NamedTuple):
    """One compiled batch, which serves every goal, and measures too."""

    loops: Loops
    maxiter: int
    progress: bool | None

    def solve(self, points: np.ndarray, goal: _Goal, parts: int, maxfev: int | None = None) -> Any:
        """Minimize from each point, with the budget of iterations divided by ``parts``."""
        found = minimize_batch(
            _cost,
            points,
            (self.loops.model, jax.tree.map(np.asarray, goal)),
            has_aux=True,
            bounds=self.loops.bounds,
            f_target=-_STABLE if goal.stabilizes else np.log(_ZERO),
            tol=_TOL,
            maxiter=-(-self.maxiter // parts),
            maxfev=maxfev,
            progress=False if maxfev else self.progress,
        )
        return jax.device_get(found)

    def is_unstable(self, points: np.ndarray) -> np.ndarray:
        """For each row, whether any loop may be unstable."""
        return ~np.array([self.loops.stability(x)[0] for x in points])

    def norms(self, points: np.ndarray) -> np.ndarray:
        """The worst norm for the gain of each row, computed anew; infinite if it `is_unstable`."""
        norms, stable = np.full(len(points), np.inf), ~self.is_unstable(points)
        if stable.any():
            exact = np.array([self.loops.as_returned(x) for x in points[stable]])
            norms[stable] = self.solve(exact, _Goal(False), 1, maxfev=1).aux
        return norms


def _examine(solver: _Solver, x: np.ndarray, goal: _Goal) -> tuple[Any, DesignStatus]:
    """Go on from the best point with no penalty on the gains, to learn whether they grow without bound."""
    loops, free = solver.loops, solver.solve(x[None], goal._replace(price=0.0), 1)
    is_stable, abscissa = loops.stability(free.x[0])
    before, size = float(_size(x)), float(_size(free.x[0]))
    if size > min(_ALIKE * max(before, _LARGE), _LARGEST / _ALIKE):
        return x, DesignStatus.GAINS_GROWING
    if not is_stable:
        return x, DesignStatus.UNCERTIFIED
    if size > _LARGE and not free.success[0] and free.nit[0] > 0:  # the gains still grow, slowly
        return free.x[0], DesignStatus.GAINS_GROWING
    # Within the margin it is the penalized norm that is stationary.
    proved = free.success[0] and abscissa < -_ALIKE * _MARGIN * loops.model.rate
    return free.x[0], DesignStatus.CERTIFIED if proved else DesignStatus.UNCERTIFIED


def search(
    loops: Loops, points: np.ndarray, maxiter: int, progress: bool | None
) -> tuple[np.ndarray, float, DesignStatus, np.ndarray]:
    """From these starts: the best point, its norm, how it ended, and the norm that each start came to."""
    solver = _Solver(loops, maxiter, progress)
    if (unstable := solver.is_unstable(points)).any():
        points[unstable] = solver.solve(points[unstable], _Goal(True), 1).x
    norms = solver.norms(points)
    if norms.min() == np.inf:
        return (
            min(points, key=lambda x: loops.stability(x)[1]),
            np.inf,
            DesignStatus.UNSTABLE,
            norms,
        )
    first, goal = points[np.argmin(norms)].copy(), _Goal(False, _GAIN_PRICE, float(norms.min()))
    if goal.reference == 0:
        return first, 0.0, DesignStatus.CERTIFIED, norms

    leaders = np.flatnonzero(norms < np.inf)
    for parts in (_SCREENING, 1):
        found = solver.solve(points[leaders], goal, parts)
        points[leaders] = found.x
        norms[leaders] = np.where(solver.is_unstable(found.x), np.inf, found.aux)
        ranks = np.argsort(np.where(norms[leaders] < np.inf, found.fun, np.inf), kind="stable")
        leaders = leaders[ranks[: -(-len(points) // _LEADERS)]]
    best, status = _examine(solver, points[leaders[0]], goal)
    if (norm := float(solver.norms(best[None])[0])) > goal.reference:
        best, norm = first, goal.reference  # a penalty must not leave a start worse off
        status = DesignStatus.UNCERTIFIED if status == DesignStatus.CERTIFIED else status
    return best, norm, status, norms
