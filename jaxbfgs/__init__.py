"""Nonsmooth and smooth minimization in JAX, by BFGS, Shor's r-algorithm and their relatives."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxbfgs import sets, updates
from jaxbfgs._api.descent import Descent, find_descent
from jaxbfgs._api.line_search import LineSearchResult, line_search
from jaxbfgs._api.minimize import minimize, minimize_batch
from jaxbfgs._api.separate import separate, separate_batch
from jaxbfgs._api.trials import random_trials, trial_inputs
from jaxbfgs._batch.disk import cache_objectives, set_cache
from jaxbfgs._constraints.forms import Bounds, Constraint
from jaxbfgs._driver.history import History, Record
from jaxbfgs._driver.result import Active, Derivative, Result, Status
from jaxbfgs._methods.baselines import Newton, SteepestDescent
from jaxbfgs._methods.bfgs import BFGS, DFP, Broyden
from jaxbfgs._methods.bundle import Bundle
from jaxbfgs._methods.factored import FactoredBFGS, Shor
from jaxbfgs._methods.gradient_sampling import GradientSampling
from jaxbfgs._methods.hybrid import Hybrid, LimitedHybrid
from jaxbfgs._methods.lbfgs import LBFGS
from jaxbfgs._methods.linesearch_free import LinesearchFreeBFGS
from jaxbfgs._methods.quasi_newton import QuasiNewton
from jaxbfgs._methods.sr1 import SR1
from jaxbfgs._objective.oracles import from_callback, value_and_subgradient, with_subgradient
from jaxbfgs._objective.ragged import Ragged
from jaxbfgs._searches.exact import ExactSearch
from jaxbfgs._searches.march import March
from jaxbfgs._searches.weak_wolfe import WeakWolfe
from jaxbfgs._separation.result import Separation, SeparationStatus

if TYPE_CHECKING:
    from jaxbfgs import analysis, feedback, problems
    from jaxbfgs._api.scipy import scipy_method
    from jaxbfgs._optax.pieces import scale_by_bfgs, scale_by_shor, scale_by_weak_wolfe
    from jaxbfgs._optax.restore import restore_state
    from jaxbfgs._optax.solver import as_optax

__version__ = "0.2.0"
__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "Active",
    "Bounds",
    "Broyden",
    "Bundle",
    "Constraint",
    "Derivative",
    "Descent",
    "ExactSearch",
    "FactoredBFGS",
    "GradientSampling",
    "History",
    "Hybrid",
    "LimitedHybrid",
    "LineSearchResult",
    "LinesearchFreeBFGS",
    "March",
    "Newton",
    "QuasiNewton",
    "Ragged",
    "Record",
    "Result",
    "Separation",
    "SeparationStatus",
    "Shor",
    "Status",
    "SteepestDescent",
    "WeakWolfe",
    "analysis",
    "as_optax",
    "cache_objectives",
    "feedback",
    "find_descent",
    "from_callback",
    "line_search",
    "minimize",
    "minimize_batch",
    "problems",
    "random_trials",
    "restore_state",
    "scale_by_bfgs",
    "scale_by_shor",
    "scale_by_weak_wolfe",
    "scipy_method",
    "separate",
    "separate_batch",
    "set_cache",
    "sets",
    "trial_inputs",
    "updates",
    "value_and_subgradient",
    "with_subgradient",
]

# Stored pickles name the modules in which their classes and functions were then.
for _old in ("descent", "line_search", "minimize", "separate", "trials"):
    sys.modules[f"jaxbfgs._{_old}"] = sys.modules[f"jaxbfgs._api.{_old}"]
sys.modules["jaxbfgs._report"] = sys.modules["jaxbfgs._batch.report"]

# These load on first use: optax and SciPy are slow to import, and the modules build on this one.
_LAZY = {
    "as_optax": "_optax.solver",
    "restore_state": "_optax.restore",
    "scale_by_bfgs": "_optax.pieces",
    "scale_by_shor": "_optax.pieces",
    "scale_by_weak_wolfe": "_optax.pieces",
    "scipy_method": "_api.scipy",
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "feedback", "plots", "problems"):
        return importlib.import_module(f"jaxbfgs.{name}")
    if name in _LAZY:
        return getattr(importlib.import_module(f"jaxbfgs.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'jaxbfgs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
