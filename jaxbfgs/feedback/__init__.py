"""Controllers of low order for linear systems, by the closed loop's H-infinity norm.

`design` does the whole job. `hinf_norm` and `spectral_abscissa` serve an objective of your own.
"""

from jaxbfgs.feedback._design import design
from jaxbfgs.feedback._measures import hinf_norm, spectral_abscissa
from jaxbfgs.feedback._plant import Controller, Plant
from jaxbfgs.feedback._result import Design, DesignStatus

__all__ = [
    "Controller",
    "Design",
    "DesignStatus",
    "Plant",
    "design",
    "hinf_norm",
    "spectral_abscissa",
]
