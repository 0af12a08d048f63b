"""The minimization methods, and their names."""

from jaxbfgs._methods.baselines import Newton, SteepestDescent
from jaxbfgs._methods.bfgs import BFGS, DFP
from jaxbfgs._methods.bundle import Bundle
from jaxbfgs._methods.factored import FactoredBFGS, Shor
from jaxbfgs._methods.gradient_sampling import GradientSampling
from jaxbfgs._methods.hybrid import Hybrid, LimitedHybrid
from jaxbfgs._methods.lbfgs import LBFGS
from jaxbfgs._methods.linesearch_free import LinesearchFreeBFGS
from jaxbfgs._methods.protocol import Method
from jaxbfgs._methods.sr1 import SR1
from jaxbfgs._methods.subclasses import checked_subclass

METHODS: dict[str, Method] = {
    "bfgs": BFGS(),
    "factored-bfgs": FactoredBFGS(),
    "dfp": DFP(),
    "lbfgs": LBFGS(),
    "sr1": SR1(),
    "linesearch-free-bfgs": LinesearchFreeBFGS(),
    "shor": Shor(),
    "gradient-sampling": GradientSampling(),
    "bundle": Bundle(),
    "steepest-descent": SteepestDescent(),
    "newton": Newton(),
    "hybrid": Hybrid(),
    "limited-hybrid": LimitedHybrid(),
}


def as_method(method: str | Method) -> Method:
    """The method object for a name, in any case, or the object itself."""
    if isinstance(method, Method):
        return checked_subclass(method)
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]
    raise ValueError(
        f"Unknown method {method!r}. Use an object such as BFGS() or Broyden(phi=0.5), "
        f"or one of the names {', '.join(METHODS)}."
    )
