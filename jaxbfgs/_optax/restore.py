"""Rebuilding an optax state from saved leaves, of this release or an earlier one."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs._numerics.checks import is_key
from jaxbfgs._optax.state import VERSION, OptaxState, Progress, upgraded

_CURE = "Pass the optimizer and the params that the state was saved with, and its leaves in order."


def restore_state(optimizer: Any, params: Any, leaves: Iterable[Any]) -> Any:
    """The state of ``optimizer`` whose ``jax.tree.leaves`` were saved, by any release.

    Args:
        optimizer: as it was built then: `as_optax`, the pieces, or any chain that holds them.
        params: the parameters, or others of the same structure.
        leaves: the saved arrays, in order.

    Returns:
        A state that goes on from there, with its iterate, its matrix and its counts.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbfgs
        >>> optimizer, params = jaxbfgs.as_optax(), jnp.zeros(2)
        >>> saved = jax.device_get(jax.tree.leaves(optimizer.init(params)))
        >>> int(jaxbfgs.restore_state(optimizer, params, saved).version)
        3
    """
    saved = deque(leaves)
    parts, tree = jax.tree.flatten(optimizer.init(params), lambda x: isinstance(x, OptaxState))
    restored = [
        _solver_state(part, saved) if isinstance(part, OptaxState) else _like(part, saved)
        for part in parts
    ]
    if saved:
        raise ValueError(f"leaves has {len(saved)} arrays more than this state holds. {_CURE}")
    return jax.tree.unflatten(tree, restored)


def _take(saved: deque[Any], count: int) -> list[Any]:
    if len(saved) < count:
        raise ValueError(f"leaves has fewer arrays than this state holds. {_CURE}")
    return [saved.popleft() for _ in range(count)]


def _like(template: Any, saved: deque[Any]) -> Any:
    """The next saved arrays, in the structure and types of ``template``."""

    def convert(blank: Any, leaf: Any) -> Any:
        if is_key(blank):
            return leaf
        blank, leaf = jnp.asarray(blank), np.asarray(leaf)
        if leaf.shape != blank.shape or leaf.dtype.kind != blank.dtype.kind:
            raise ValueError(
                f"leaves has {leaf.dtype} of shape {leaf.shape} where this state holds "
                f"{blank.dtype} of shape {blank.shape}. {_CURE}"
            )
        return jnp.asarray(leaf, blank.dtype)

    templates, tree = jax.tree.flatten(template)
    return jax.tree.unflatten(tree, map(convert, templates, _take(saved, len(templates))))


def _solver_state(template: OptaxState, saved: deque[Any]) -> OptaxState:
    state = _like(template._replace(solver=()), saved)
    solver = list(template.solver)
    if state.version in (1, 2):  # their memory held only the slopes
        solver[Progress._fields.index("memory")] = template.position
    if state.version == 1:
        saved = deque(_from_version_1(solver, saved))
    elif state.version not in (2, VERSION):
        raise ValueError(
            f"leaves are of format version {state.version}, and this release reads up to "
            f"{VERSION}. Upgrade jaxbfgs."
        )
    return upgraded(state._replace(solver=_like(tuple(solver), saved)))


def _from_version_1(templates: Sequence[Any], saved: deque[Any]) -> list[Any]:
    """The leaves of version 2, like ``templates``, from those of version 1.

    These were a status, a flag and ``nit``; the method's state; the best ``x``, value and gradient;
    the least value, ``nfev`` and the samples; and the start, its value and seven more numbers. The
    method's state was its line (x, f, g, direction, slope), its search, its model and a flag.
    """
    shapes = list(templates[len(Progress._fields) - 1 :])
    # Version 2 adds the five leaves of `Coordinates` after the flag, or none.
    coordinates = [] if shapes[-1].dtype == bool else shapes[-5:]
    shapes = shapes[: len(shapes) - len(coordinates)]
    # It also adds one to two of the models: a flag to that of L-BFGS, and T g to a factor.
    flagged, factored = shapes[-2].dtype == bool, (shapes[-3].ndim, shapes[-2].ndim) == (2, 1)

    nit = _take(saved, 3)[-1]
    method = _like(shapes[:-2] + shapes[-1:] if flagged or factored else shapes, saved)
    _, _, best_g, _, nfev, samples, start, top = _take(saved, 15)[:8]
    x, f, g, direction = map(np.asarray, method[:4])
    if flagged:
        method.insert(-1, np.False_)
    if factored:
        T = _as_factor(np.asarray(method[-2]), g, direction)
        direction = -(T @ g) @ T
        method[3:5], method[-2:-1] = (direction, g @ direction), (T, T @ g)
    if coordinates:
        identity = np.eye(x.size) if coordinates[1].ndim == 2 else np.ones(x.size)
        method += [np.zeros_like(x), identity, x, f, g]
    gradients = np.abs(np.vstack([np.asarray(samples)[:-1, x.size : -1], best_g]))
    # The smallest sample stands in for the slopes, as too large a figure would weaken the test.
    slopes = np.where(gradients > 0, gradients, np.inf).min(axis=0)
    return [nit, nfev, start, top, np.where(slopes < np.inf, slopes, 0), *method]


def _as_factor(matrix: np.ndarray, g: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A factor of ``H``. `BFGS` stored ``H`` and `FactoredBFGS` a factor; the direction says which."""
    if not np.isfinite(matrix).all() or (matrix != matrix.T).any():
        return matrix
    if np.abs(matrix @ g @ matrix + direction).max() < np.abs(matrix @ g + direction).max():
        return matrix
    # Rounding may have left H indefinite, and its rows may be in any units.
    units = np.sqrt(np.abs(np.diag(matrix)))
    units = np.where(units > 0, units, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    return np.sqrt(np.abs(values))[:, None] * vectors.T * units
