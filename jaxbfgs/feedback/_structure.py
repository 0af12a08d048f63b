"""What a user asks of the controller: its order, its zeros, its bounds and its start."""

from typing import Any, NamedTuple

import numpy as np

from jaxbfgs.feedback._plant import Controller, as_matrix, state_space, unpacked
from jaxbfgs.feedback._result import Design


class Structure(NamedTuple):
    """Each array has the shape of the gain ``[[A, B], [C, D]]``."""

    order: int
    free: np.ndarray
    largest: np.ndarray  # the bound on each entry's size
    start: Controller | None  # of this order or a lower one

    @property
    def is_plain(self) -> bool:
        """Whether every gain is allowed."""
        return bool(self.free.all() and np.isinf(self.largest).all())


def check_count(name: str, count: Any, least: int) -> None:
    """Raise unless ``count`` is a whole number of at least ``least``."""
    if not np.issubdtype(type(count), np.integer) or count < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {count!r}.")


def _shaped(name: str, matrix: np.ndarray, shape: tuple[int, int], order: int) -> np.ndarray:
    if matrix.shape != shape:
        layout = "the controller's [[A, B], [C, D]]" if order else "controls by measurements"
        raise ValueError(f"{name} has shape {matrix.shape}. It must be {shape}: {layout}.")
    return matrix


def _as_start(start: Any, order: int, shape: tuple[int, int]) -> Controller:
    start = start.gain if isinstance(start, Design) else start
    system = state_space("start", start)
    if system is None:
        gain = as_matrix("start", start)
    else:
        try:
            gain = np.block([[system.A, system.B], [system.C, system.D]])
        except ValueError:
            shapes = [matrix.shape for matrix in system]
            raise ValueError(f"The A, B, C and D of start do not fit together: {shapes}.") from None
    missing = shape[0] - len(gain)
    if not 0 <= missing <= order or shape[1] - gain.shape[1] != missing:
        raise ValueError(
            f"start has a gain of shape {gain.shape}, and order={order} needs {shape}. Give a "
            "controller with the plant's measurements and controls, and no higher order."
        )
    return unpacked(gain, order - missing)


def as_structure(
    order: Any, signals: tuple[int, int], pattern: Any, max_gain: Any, start: Any
) -> Structure:
    """The arguments of `design`, checked, for these numbers of controls and measurements."""
    check_count("order", order, 0)
    shape = order + signals[0], order + signals[1]
    free = np.ones(shape, bool)
    if pattern is not None:
        free = _shaped("pattern", as_matrix("pattern", pattern), shape, order) != 0
    largest = np.full(shape, np.inf)
    if max_gain is not None:
        given = np.asarray(max_gain)
        if given.dtype.kind not in "iuf" or not (given >= 0).all():
            raise ValueError(
                f"max_gain must be a positive number, or a matrix of them; got {max_gain!r}."
            )
        largest[:] = _shaped("max_gain", given, shape, order) if given.ndim else given
    free &= largest > 0
    if not free.any():
        raise ValueError("pattern and max_gain hold every gain at zero. Leave one free, with a 1.")
    if start is None:
        return Structure(order, free, largest, None)
    structure = Structure(order, free, largest, _as_start(start, order, shape))
    if np.any(np.abs(padded_start(structure)) > np.where(free, largest, 0)):
        raise ValueError("start has an entry that pattern or max_gain rules out. Make them agree.")
    return structure


def padded_start(structure: Structure) -> np.ndarray:
    """The gain of the start, after zeros for the states that it lacks."""
    assert structure.start is not None
    A, B, C, D = structure.start
    return np.pad(np.block([[A, B], [C, D]]), (structure.order - len(A), 0))
