"""What a separation returns."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxbfgs._batch.report import Text, explain, status_lines, to_host
from jaxbfgs._batch.selection import Selectable
from jaxbfgs._numerics.records import pytree_dataclass


class SeparationStatus(enum.IntEnum):
    """How a separation ended."""

    SEPARATED = 0
    CONTAINS_ZERO = 1
    UNDECIDED = 2
    NONFINITE = 3


_MESSAGES = {
    SeparationStatus.SEPARATED: "Separated: the normal has a positive product with the whole set.",
    SeparationStatus.CONTAINS_ZERO: "The set contains zero, to within tol: see weights @ points.",
    SeparationStatus.UNDECIDED: "Undecided. Raise maxiter or tol, or use method='auto'.",
    SeparationStatus.NONFINITE: "The set has a NaN or infinite entry. Check its data.",
}


class SeparationHistory(NamedTuple):
    """Row k describes the trial made after k updates. Rows past the end hold NaN.

    Attributes:
        step_norm: the length of the trial normal, ``H g``.
        cosine: of the current point and the one that the trial found, in the metric ``H``.
        log_det: of ``H``.
    """

    step_norm: Array
    cosine: Array
    log_det: Array


@pytree_dataclass
class Separation(Selectable):
    """The outcome of `separate`, as a pytree. From a batch, every field has a leading axis,
    and an index, a slice or a mask picks trials.

    Attributes:
        separated: whether ``normal . q > 0`` for every ``q`` in the set.
        normal: that unit vector; zero if there is none.
        nit: the updates made.
        status: a `SeparationStatus`, as an integer array.
        points: points of the set, as rows: all of a `Polytope`, and otherwise n + 1 or fewer.
        weights: convex weights on them. If the set contains zero, ``weights @ points`` is shorter
            than ``tol`` times the weighted mean of their lengths, in units that even out the axes.
        history: a `SeparationHistory`, if one was asked for.
    """

    separated: Array
    normal: Array
    nit: Array
    status: Array
    points: Array
    weights: Array
    history: SeparationHistory | None

    @property
    def message(self) -> Any:
        """What the status means; for a batch, an array of such texts."""
        return explain(self.status, _MESSAGES)

    def summary(self) -> str:
        """A few lines on the outcomes and costs of all trials."""
        nit = to_host(self.nit)
        lines = status_lines(to_host(self.status), SeparationStatus)
        return Text(
            "\n".join(
                [*lines, f"iterations        median {np.median(nit):,.0f}, most {nit.max():,}"]
            )
        )
