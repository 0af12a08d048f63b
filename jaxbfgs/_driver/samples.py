"""The recent evaluations of a run, kept as evidence."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics.arrays import Flag, as_int32, put_row
from jaxbfgs._objective.function import Point

# The most numbers in the stored gradients: 64 MB beside an n x n matrix, and 1 MB without one.
_DENSE_NUMBERS, _LIMITED_NUMBERS = 2**23, 2**17


def capacity(size: int, dense: bool) -> int:
    """How many evaluations to keep. A kink of codimension k needs k + 1 of them at the least."""
    return min(2 * size + 8, max(8, (_DENSE_NUMBERS if dense else _LIMITED_NUMBERS) // size))


class Samples(NamedTuple):
    """A ring of evaluations. The value is infinite in a row that is no evidence."""

    rows: Array  # each is (x, g, f); the last takes the writes of lanes that are not active
    added: Array
    multipliers: Any = None  # for each row, if the points are those of a Lagrangian

    @classmethod
    def of(cls, point: Point, dense: bool) -> "Samples":
        """The ring that holds only ``point``."""
        size = point.x.size
        rows = jnp.zeros((capacity(size, dense) + 1, 2 * size + 1), point.x.dtype)
        given: Any = point[3:]
        more = (jnp.zeros((len(rows), each.size), each.dtype) for each in given)
        return cls(rows, as_int32(0), *more).invalidated(True).add(point)

    @property
    def capacity(self) -> int:
        """The length of the ring."""
        return len(self.rows) - 1

    @property
    def slots(self) -> int:
        """The most samples that a certificate combines."""
        return min(self.rows.shape[1] // 2 + 1, self.capacity)

    @property
    def points(self) -> Point:
        """The evaluations, stacked."""
        size = self.rows.shape[1] // 2
        return Point(self.rows[:-1, :size], self.rows[:-1, -1], self.rows[:-1, size:-1])

    @property
    def next(self) -> Array:
        """The row that `add` will write."""
        return lax.rem(self.added, as_int32(self.capacity))

    def add(self, point: Point, active: Flag = True) -> "Samples":
        """The ring with ``point`` in place of its oldest row, if ``active``."""
        row = jnp.concatenate([point.x, point.g, point.f[None]])
        place = self.next if active is True else jnp.where(active, self.next, self.capacity)
        given: Any = point[3:]
        more = (put_row(self.multipliers, place, each) for each in given)
        return Samples(put_row(self.rows, place, row), self.added + as_int32(active), *more)

    def invalidated(self, active: Flag) -> "Samples":
        """The ring with no row that counts as evidence, if ``active``."""
        values = jnp.where(active, jnp.inf, self.rows[:, -1:])
        last = self.rows.shape[1] - 1
        return self._replace(rows=lax.dynamic_update_slice_in_dim(self.rows, values, last, 1))
