"""The natural size of each gain, and random controllers of about that size."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import matrix_balance

from jaxbfgs.feedback._plant import Plant
from jaxbfgs.feedback._structure import Structure, padded_start

# The sizes of the starts are spread over this many decades to either side of the natural one.
_DECADES = 1.5
# A pole below this share of the fastest is taken for an integrator, which sets no time scale.
_INTEGRATOR = 1e-7
# The rounds of scaling rows and columns in turn. The sizes need be right only within a factor.
_EQUILIBRATIONS = 20


class Scales(NamedTuple):
    """The natural sizes for a plant, which follow any change of the units of states, signals and time."""

    rates: np.ndarray  # the sizes of its poles
    units: np.ndarray  # for each entry of the gain, the size at which it moves a pole about as far

    @property
    def rate(self) -> float:
        """A typical pole."""
        return _geometric_mean(self.rates)


def _geometric_mean(sizes: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(sizes))))


def _loop_gains(plant: Plant, rate: float) -> np.ndarray:
    """The size of the response from each control to each measurement, at about this frequency."""
    A, (scaling, _) = matrix_balance(plant.A, permute=False, separate=True)
    # Off the axis no resonance or notch is met.
    point = rate * np.exp(1.2j)
    states = np.linalg.solve(point * np.eye(len(A)) - A, plant.B2 / scaling[:, None])
    return np.abs(plant.C2 * scaling @ states)


def scales_of(plants: list[Plant], order: int) -> Scales:
    """The natural sizes for controllers of this order."""
    rates = np.concatenate([np.abs(np.linalg.eigvals(plant.A)) for plant in plants])
    rates = rates[rates > _INTEGRATOR * rates.max()] if rates.any() else np.ones(1)
    rate = _geometric_mean(rates)
    gains = np.mean([_loop_gains(plant, rate) for plant in plants], axis=0)
    controls = np.ones(gains.shape[1])
    for _ in range(_EQUILIBRATIONS):
        measurements = _reciprocal(gains @ controls)
        controls = _reciprocal(measurements @ gains)
    own = np.full(order, rate**0.5)
    return Scales(rates, np.outer(np.append(own, controls), np.append(own, measurements)))


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes, 1)


def draw(key: jax.Array, count: int, scales: Scales, structure: Structure) -> np.ndarray:
    """Gains that obey ``structure``. The user's start comes first, with stable states added."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    order, own = structure.order, np.arange(structure.order)
    sizes = 10 ** rng.uniform(-_DECADES, _DECADES, (count, 1, 1))
    gains = sizes * rng.normal(size=(count, *scales.units.shape))
    # The controller's own poles begin among the plant's, and in every other start real and stable.
    low, high = np.log([scales.rates.min() / 2, 2 * scales.rates.max()])
    poles = np.exp(rng.uniform(low, high, (count, order))) / scales.rate
    gains[:, :order] *= np.sqrt(poles[:, :, None] / sizes)
    gains[:, :, :order] *= np.sqrt(poles[:, None, :] / sizes)
    gains[::2, :order, :order] = 0
    gains[::2, own, own] = -poles[::2]
    gains *= scales.units
    if structure.start is not None:
        added = order - len(structure.start.A)  # these states are driven, but drive nothing yet
        gains[0, added:] = padded_start(structure)[added:]
    largest = np.where(structure.free, structure.largest, 0)
    return np.clip(gains, -largest, largest)
