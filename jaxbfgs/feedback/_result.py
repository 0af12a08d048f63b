"""What a design returns."""

import dataclasses
import enum
from typing import Any

import numpy as np


class DesignStatus(enum.IntEnum):
    """How a design ended. All but ``UNSTABLE`` are successes."""

    CERTIFIED = 0
    UNCERTIFIED = 1
    GAINS_GROWING = 2
    UNSTABLE = 3


_MESSAGES = {
    DesignStatus.CERTIFIED: "The loop is stable, and the norm is stationary at this controller. "
    "More starts or a higher order may still give a lower one.",
    DesignStatus.UNCERTIFIED: "The loop is stable, but it is unproven that the norm is stationary. "
    "To go on, pass this result as start, or raise maxiter.",
    DesignStatus.GAINS_GROWING: "The loop is stable. The norm goes on falling as the gains grow, so "
    "the search stopped where that no longer pays. For smaller gains, give max_gain.",
    DesignStatus.UNSTABLE: "No controller was found that makes the loop stable; this one has the "
    "least spectral abscissa. Try a higher order, more starts, or a looser pattern or max_gain.",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """The best controller that `design` found.

    Attributes:
        gain: ``K`` in ``u = K y``; for a controller with states, its ``[[A, B], [C, D]]``.
        controller: the same as a `Controller`, or as a system of python-control if the plant was one.
        norm: the H-infinity norm from w to z with that controller, for the worst plant.
        abscissa: the largest real part of a pole of the loop, for the worst plant.
        status: a `DesignStatus`.
        norms: where each start ended, sorted; infinite for those that found no stable loop. All
            but the best fifth are given up early.
    """

    gain: np.ndarray
    controller: Any
    norm: float
    abscissa: float
    status: DesignStatus
    norms: np.ndarray

    @property
    def success(self) -> bool:
        """Whether the loop is stable and its norm finite."""
        return self.status != DesignStatus.UNSTABLE

    @property
    def certified(self) -> bool:
        """Whether the stopping test of `minimize` proved the norm stationary."""
        return self.status == DesignStatus.CERTIFIED

    @property
    def message(self) -> str:
        """What the status means, and what to try next."""
        return _MESSAGES[self.status]

    def __repr__(self) -> str:
        gain = np.array2string(self.gain, precision=6, prefix=" " * 12)
        rows = {
            "status": self.status.name,
            "norm": f"{self.norm:.8g}",
            "abscissa": f"{self.abscissa:.4g}",
            "gain": gain,
            "message": self.message,
        }
        return "\n".join(["Design", *(f"  {name:<10}{value}" for name, value in rows.items())])
