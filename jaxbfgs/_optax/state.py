"""What `as_optax` stores between updates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.report import explain
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Reviews, Run, Scales
from jaxbfgs._optax.frozen import FREE, UNSEEN
from jaxbfgs._optax.protocol import Gradient

VERSION = 3  # of the state's leaves; a change to them needs a migration in `restore_state`
_REVIEWS = "due deadline value began restarted failures pivots bound gap_factor confirming".split()
_MESSAGES = {
    Status.STATIONARY: "Stationary: a convex combination of the subgradients near params is zero, "
    "in all that are not frozen.",
    Status.STALLED: "Stalled: no further descent was found, but stationarity is unproven. "
    "Try float64, or a larger tol if the loss is noisy.",
    Status.MAX_ITER: "Running: further updates may still lower the loss.",
    Status.UNBOUNDED: "The loss seems to be unbounded below. Check its sign, or add a penalty.",
    Status.NONFINITE: "The loss, or every gradient near params, is NaN or infinite. "
    "Check params and the data.",
}


class OptaxState(NamedTuple):
    """The state of `as_optax`. Every leaf is a plain array.

    Attributes:
        count: the updates made.
        value: the loss at the new parameters; infinite at first.
        gradient: holds ``grad``, the gradient there.
        status: a `Status`; ``MAX_ITER`` until the run is `done`.
        version: of this layout.
        position: the new parameters, flat.
        solver: the leaves of a `Progress`.
    """

    count: Array  # type: ignore[assignment]
    value: Array
    gradient: Gradient
    status: Array
    version: Array
    position: Array
    solver: tuple[Array, ...]

    @property
    def grad(self) -> Any:
        """The gradient at the new parameters."""
        return self.gradient.grad

    @property
    def done(self) -> Array:
        """Whether the run has ended, with success or without."""
        return self.status != Status.MAX_ITER.value

    @property
    def nfev(self) -> Array:
        """The evaluations of all updates so far."""
        return self.solver[Progress._fields.index("nfev")]

    @property
    def message(self) -> Any:
        """How the run stands; after ``vmap``, an array of such texts."""
        return explain(self.status, _MESSAGES)


class Progress(NamedTuple):
    """What a run needs to go on. A test's evidence is several matrices, so each gathers its own."""

    nit: Array
    nfev: Array
    start: Array  # where the run began
    top: Array  # the loss there
    # One vector, so that a checkpoint of version 2, which has only the slopes here, fits the same tree.
    memory: Array
    method: Any  # the method's state

    @classmethod
    def of(cls, run: Run, roles: Array, previous: Array) -> "Progress":
        """The part of ``run`` to store, with the ``roles`` of `frozen` and the point that it began at."""
        memory = _packed(run.scales.slopes, roles, previous, run.reviews)
        return cls(run.nit, run.tally.nfev, run.scales.start, run.scales.top, memory, run.state)

    def rows(self) -> Array:
        """The steepest slopes met, the roles, and the parameters before the last update."""
        return self.memory[: -len(_REVIEWS)].reshape(3, -1)

    def into(self, run: Run) -> Run:
        """``run``, which has just started, with this past."""
        stored = zip(_REVIEWS, self.memory[-len(_REVIEWS) :], strict=True)
        reviews = {name: a.astype(getattr(run.reviews, name).dtype) for name, a in stored}
        return run._replace(
            nit=self.nit,
            state=self.method,
            scales=Scales(self.start, self.top, self.rows()[0], self.top),
            reviews=run.reviews._replace(**reviews),
        )


def _packed(slopes: Array, roles: Array, previous: Array, reviews: Reviews) -> Array:
    parts = slopes, roles, previous, *(getattr(reviews, name) for name in _REVIEWS)
    return jnp.concatenate([jnp.ravel(part).astype(slopes.dtype) for part in parts])


def upgraded(state: OptaxState) -> OptaxState:
    """``state`` in this version's layout, if it is in that of version 2."""
    place = Progress._fields.index("memory")
    slopes = jnp.asarray(state.solver[place])
    if slopes.shape != state.position.shape:
        return state
    roles, reviews = jnp.where(slopes > 0, FREE, UNSEEN), Reviews.none(jnp.asarray(state.value))
    memory = _packed(slopes, roles, state.position, reviews)
    solver = (*state.solver[:place], memory, *state.solver[place + 1 :])
    return state._replace(version=jnp.full_like(state.version, VERSION), solver=solver)
