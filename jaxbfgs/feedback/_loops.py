"""The closed loops as functions of the unknowns ``x``: the free gains, in their natural units."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs import Bounds
from jaxbfgs.feedback import _starts
from jaxbfgs.feedback._plant import Plant, closed_loop, with_states
from jaxbfgs.feedback._structure import Structure

# A pole within this many roundings of the axis may be on it.
_POLE_ROUNDINGS = 1e3


class Model(NamedTuple):
    """What an objective needs of the loops, as a pytree."""

    plants: list[dict[str, Any]]
    basis: Any  # for each entry of x, its gain
    rate: float  # the size of a typical pole

    def at(self, x: Array) -> list[tuple[Array, ...]]:
        """The ``A, B, C, D`` of each loop."""
        return [closed_loop(plant, jnp.tensordot(x, self.basis, 1)) for plant in self.plants]


def _through(gain: np.ndarray, feedthrough: np.ndarray) -> np.ndarray:
    """The gain that acts on a plant as this one does on that plant with ``feedthrough`` added."""
    try:
        return np.linalg.solve(np.eye(len(gain)) - gain @ feedthrough, gain)
    except np.linalg.LinAlgError:  # the loop has no solution
        return np.full_like(gain, np.nan)


class Loops:
    """The closed loops of some plants with any controller of a structure."""

    def __init__(self, plants: list[Plant], structure: Structure) -> None:
        self.structure, self.scales = structure, _starts.scales_of(plants, structure.order)
        self.plants = [with_states(plant, structure.order) for plant in plants]
        # Where any gain is allowed, a change of the unknowns removes the first plant's D22.
        self.shift = self.plants[0].D22 * structure.is_plain
        shifted = [dataclasses.replace(plant, D22=plant.D22 - self.shift) for plant in self.plants]
        free, units = structure.free, self.scales.units
        self.model = Model(
            [plant.matrices() | ({} if plant.D22.any() else {"D22": None}) for plant in shifted],
            np.eye(free.size).reshape(-1, *free.shape)[free.ravel()] * units,
            self.scales.rate,
        )
        largest = (structure.largest / units)[free]
        self.bounds = Bounds(-largest, largest) if np.isfinite(largest).any() else None

    def starts(self, key: Array, count: int) -> np.ndarray:
        """A row of unknowns for each of ``count`` starts."""
        gains = _starts.draw(key, count, self.scales, self.structure)
        if self.structure.start is not None:
            gains[0] = _through(gains[0], self.shift)
            if np.isnan(gains[0]).any():
                raise ValueError("With start, I - D22 K is singular: the loop has no solution.")
        return (gains / self.scales.units)[:, self.structure.free]

    def gain(self, x: np.ndarray) -> np.ndarray:
        """The gain for the unknowns ``x``, in the user's units."""
        gain = _through(np.tensordot(x, self.model.basis, 1), -self.shift)
        return np.clip(gain, -self.structure.largest, self.structure.largest)

    def as_returned(self, x: np.ndarray) -> np.ndarray:
        """The unknowns that act as `gain` does, with its rounding."""
        return (_through(self.gain(x), self.shift) / self.scales.units)[self.structure.free]

    def stability(self, x: np.ndarray) -> tuple[bool, float]:
        """Whether every loop with `gain` is surely stable, and the worst abscissa."""
        gain = self.gain(x)
        loops = [p.A + p.B2 @ _through(gain, p.D22) @ p.C2 for p in self.plants]
        if not all(np.isfinite(A).all() for A in loops):
            return False, np.inf
        poles = np.concatenate([np.linalg.eigvals(A) for A in loops])
        abscissa = float(poles.real.max())
        return abscissa < -_POLE_ROUNDINGS * np.finfo(float).eps * np.abs(poles).max(), abscissa
