"""What the other layers must know of a method. The defaults are those of BFGS."""

import dataclasses
from typing import ClassVar

import jax

# Up to this size a full matrix costs about as much as the ten pairs of a limited-memory method.
_FULL_METRIC = 100


class Traits:
    """The properties of a method. Each comment ends with the methods that depart from the default."""

    # Whether it needs a random key: gradient sampling, and so the hybrid.
    is_random: ClassVar[bool] = False
    # Whether it holds n x n numbers, so that the driver may too. Not L-BFGS, its hybrid or
    # steepest descent.
    is_dense: ClassVar[bool] = True
    # Whether it follows a kink without the driver's probes. Not steepest descent or Newton.
    learns_kinks: ClassVar[bool] = True
    # Whether an iteration is cheap enough for idle lanes. Not with an ``eigh`` (Newton, SR1), a
    # quadratic program (bundle, gradient sampling, hybrid) or a loop over pairs (L-BFGS).
    suits_lockstep: ClassVar[bool] = True
    # Whether it asks for the Hessian: Newton.
    uses_hessian: ClassVar[bool] = False
    # How many methods it runs in turn, each with a budget and a restart of its own: the hybrids.
    stages: ClassVar[int] = 1

    @property
    def has_matrix(self) -> bool:
        """Whether it defines ``hess_inv``."""
        return hasattr(self, "hess_inv")

    @property
    def takes_matrix(self) -> bool:
        """Whether it uses ``hess_inv0``. L-BFGS does, though it forms no matrix."""
        return self.has_matrix

    @property
    def ties(self) -> str:
        """The rule for ties. Null steps need ``"direction"``: an exact search, or none."""
        return "autodiff"

    def has_full_metric(self, size: int) -> bool:
        """Whether it can afford to restart from a matrix, and not just from a diagonal."""
        return self.is_dense or size <= _FULL_METRIC

    def footprint(self, size: int) -> int:
        """About how many numbers a run holds at its peak."""
        return 4 * size * size


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Profile:
    """The traits that the stopping test reads, at one size. Methods that agree in them share it."""

    safeguards: bool
    is_dense: bool
    learns_kinks: bool
    stages: int
    full_metric: bool
    numbers: int  # the footprint

    @classmethod
    def of(cls, method: Traits, safeguards: bool, size: int, numbers: int) -> "Profile":
        """The profile of ``method`` on ``size`` unknowns."""
        traits = method.is_dense, method.learns_kinks, method.stages
        return cls(safeguards, *traits, method.has_full_metric(size), numbers)
