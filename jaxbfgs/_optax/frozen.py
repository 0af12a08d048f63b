"""The parameters that a caller keeps fixed. Optax has no way to say which, so they are inferred.

A mask before us zeroes their gradient, and a mask after us discards their move. Each coordinate
has a role, which holds what the updates so far have shown of it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs._objective.function import Objective, Point
from jaxbfgs._objective.layout import Layout

UNSEEN = 0  # the caller has passed no gradient for it, and the true one was zero too
FREE = 1
FROZEN = 2  # the caller zeroes its gradient
BLOCKED = 3  # the caller discarded its move, whose sign the role has too
WAITING = 4  # unseen, and held for the first update


def is_held(roles: Array) -> Array:
    """Whether each coordinate must stay where it is."""
    return jnp.abs(roles) >= FROZEN


def _in_all_of_leaf(layout: Layout, flags: Array) -> Array:
    leaves = jax.tree.leaves(layout.unflatten(flags.astype(layout.dtype)))
    ones = jax.tree.leaves(layout.unflatten(jnp.ones(layout.size, layout.dtype)))
    whole = [jnp.where(jnp.all(a == one), one, 0) for a, one in zip(leaves, ones, strict=True)]
    return layout.flatten(whole) > 0


def after_gradients(
    layout: Layout, roles: Array, updates: Array, grad: Array, true: Array, is_masked: Array
) -> Array:
    """The roles, given the caller's ``updates`` and ``grad`` and the ``true`` gradient.

    A zero may be chance, as where signs cancel. So it freezes a coordinate only if ``grad`` is not
    zero there, or if the true gradient is not and the caller has never passed any. Optax masks whole
    leaves, so the rest of a zero leaf is frozen too, as is a zero leaf that ``is_masked``.
    """
    zero, unseen = updates == 0, roles == UNSEEN
    frozen = zero & ((jnp.abs(grad) > 0) | (roles == FROZEN) | unseen & (jnp.abs(true) > 0))
    suspect = ~_in_all_of_leaf(layout, ~frozen) | is_masked & (grad == 0)
    frozen |= suspect & _in_all_of_leaf(layout, frozen | zero & unseen)
    kept = (jnp.abs(roles) == BLOCKED) | zero & unseen
    return jnp.where(frozen, FROZEN, jnp.where(kept, roles, FREE))


def at_first(layout: Layout, roles: Array) -> Array:
    """The roles for the first update. A leaf with no gradient yet waits, as it may turn out frozen."""
    return jnp.where(
        _in_all_of_leaf(layout, roles == UNSEEN) & jnp.any(roles == FREE), WAITING, roles
    )


def after_move(roles: Array, previous: Array, proposed: Array, x: Array, rose: Array) -> Array:
    """The roles once the caller has gone from ``previous`` to ``x``, in place of ``proposed``.

    A move counts as masked if the loss ``rose`` for lack of it, and all others were made as they were.
    """
    stayed, exact = x == previous, x == proposed
    masked = rose & jnp.all(stayed | exact) & jnp.any(exact)
    roles = jnp.where(roles == WAITING, UNSEEN, roles)
    roles = jnp.where((jnp.abs(roles) == BLOCKED) & ~stayed, FREE, roles)
    return jnp.where(masked & ~exact, BLOCKED * jnp.sign(proposed - previous), roles)


def trial_move(layout: Layout, roles: Array, x: Array) -> Array:
    """A few roundings against each discarded move. A projection lets that pass, and a mask does not."""
    size = 4 * layout.eps * jnp.abs(x) + float(jnp.finfo(x.dtype).tiny) ** 0.5
    return jnp.where(jnp.abs(roles) == BLOCKED, -jnp.sign(roles) * size, 0)


@dataclasses.dataclass(frozen=True)
class Restricted:
    """An objective with the ``held`` coordinates as in ``x``. Its auxiliary output is the whole gradient."""

    objective: Objective
    held: Array
    x: Array

    def __getattr__(self, name: str) -> Any:
        return getattr(self.objective, name)

    def evaluate(self, x: Array, direction: Array, key: Array | None = None) -> tuple[Point, Array]:
        """As `Objective.evaluate`."""
        x, direction = jnp.where(self.held, self.x, x), jnp.where(self.held, 0, direction)
        return self.restrict(self.objective.evaluate(x, direction, key)[0])

    def restrict(self, point: Point) -> tuple[Point, Array]:
        """What `evaluate` returns at a point of the whole objective."""
        return point._replace(g=jnp.where(self.held, 0, point.g)), point.g
