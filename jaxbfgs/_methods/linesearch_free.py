"""BFGS without a line search (Guo and Lewis, Rescaling nonsmooth optimization, section 1)."""

import jax.numpy as jnp
from jax import Array

from jaxbfgs import updates
from jaxbfgs._methods.bfgs import InverseHessian
from jaxbfgs._methods.line import Pair, State
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._searches.base import MOVED, LineSearch
from jaxbfgs._searches.unit import UnitStep


@pytree_dataclass
class LinesearchFreeBFGS(InverseHessian):
    """Try the unit step, always update ``H``, and move only if the value falls."""

    @property
    def searcher(self) -> LineSearch:
        return UnitStep(remembers=True)

    @property
    def ties(self) -> str:
        return "direction"

    def update(self, model: Array, pair: Pair) -> Array:
        return updates.bfgs_inverse(model, pair.p, pair.y, pair.t)

    def scale_factor(self, state: State, curved: Array) -> Array:
        # Without curvature there is no update, and the same step would be tried for ever.
        one = jnp.ones_like(state.search.t)
        return jnp.where(curved, one, jnp.where(state.search.outcome == MOVED, 2 * one, one / 4))
