"""What a minimization returns."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._batch.report import Text, brief, explain, is_readable, labelled, status_lines, to_host
from jaxbfgs._batch.selection import Selectable
from jaxbfgs._driver.frame import as_frame
from jaxbfgs._driver.history import History
from jaxbfgs._numerics.checks import is_traced, unchecked_nans
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.layout import Layout


class Status(enum.IntEnum):
    """Why a run ended. Only ``STATIONARY`` and ``TARGET_REACHED`` are successes."""

    STATIONARY = 0
    TARGET_REACHED = 1
    STALLED = 2
    MAX_ITER = 3
    MAX_EVALS = 4
    UNBOUNDED = 5
    NONFINITE = 6
    INFEASIBLE = 7
    STOPPED = 8
    EMPTY = 9


_MESSAGES = {
    Status.STATIONARY: "Stationary: a convex combination of the subgradients near x is zero. "
    "If the function is not convex, try other starts: x need not be the global minimizer.",
    Status.TARGET_REACHED: "The value reached f_target.",
    Status.STALLED: "Stalled: no further descent was found, but stationarity is unproven. "
    "Try method='hybrid' ('limited-hybrid' with thousands of unknowns), float64, or a larger tol "
    "if the function is noisy.",
    Status.MAX_ITER: "The iterations ran out. Raise maxiter, or go on with warm_start.",
    Status.MAX_EVALS: "The evaluations ran out. Raise maxfev, or go on with warm_start.",
    Status.UNBOUNDED: "The function seems to be unbounded below. Check its sign, or add a penalty.",
    Status.NONFINITE: "The value at x0, or every gradient near it, is NaN or infinite. "
    "Check x0, look for missing values in the data, and start inside the function's domain.",
    Status.INFEASIBLE: "No feasible point was found, and x is a stationary point of the violation. "
    "Check that the constraints agree; if they are not convex, try other starts.",
    Status.STOPPED: "Ctrl-C came, or the callback raised StopIteration. Go on with warm_start.",
    Status.EMPTY: "This trial's group has no rows, so there is nothing to fit.",
}


class Derivative(enum.IntEnum):
    """Whether a solution has a derivative, and if not, why."""

    EXISTS = 0
    DEGENERATE = 1
    NOT_UNIQUE = 2
    NO_CURVATURE = 3
    UNRESOLVED = 4
    UNSOLVED = 5


_REASONS = {
    Derivative.EXISTS: "The solution has a derivative.",
    Derivative.DEGENERATE: "More kinks and limits meet at x than need to, so a parameter that would "
    "part them gets NaN. Remove the redundant ones, or add a small smooth penalty.",
    Derivative.NOT_UNIQUE: "The minimizer is not unique, so only fun has a derivative. "
    "Add a small strictly convex penalty, such as a ridge.",
    Derivative.NO_CURVATURE: "The curvature vanishes or jumps at x, or autodiff gets it wrong, so "
    "only fun has a derivative. Look for a stop_gradient, or add a ridge.",
    Derivative.UNRESOLVED: "No active set was found on which Newton's method converges. "
    "Look for a jump, noise or an infinite slope at x, or try a smaller tol.",
    Derivative.UNSOLVED: "The run did not end at a minimum. Its message says why.",
}


class Iteration(NamedTuple):
    """What a callback gets: the best point so far, and the cost. The fields are as in `Result`."""

    x: Any
    fun: Array
    jac: Any
    nit: Array
    nfev: Array
    aux: Any


class Active(NamedTuple):
    """Which bounds and constraints hold with equality, as boolean arrays.

    Attributes:
        lower: the unknowns that are on their lower bounds, in the structure of ``x0``.
        upper: those that are on their upper bounds.
        constraints: an array for each constraint, with the entries that are at one of their limits.
    """

    lower: Any
    upper: Any
    constraints: tuple[Array, ...]


class _ZeroIfAbsent:
    """A field that reads as zeros like ``fun`` when it is None, and then is no leaf of the pytree."""

    def __get__(self, result: Any, owner: type) -> Any:
        if result is None:  # the dataclass asks for the default
            return None
        stored = result.__dict__["violation"]
        return jnp.zeros_like(result.fun) if stored is None else stored

    def __set__(self, result: Any, value: Any) -> None:
        result.__dict__["violation"] = value


@pytree_dataclass
class Result(Selectable):
    """The outcome of a run, as a pytree. From a batch, every field has a leading axis of trials.

    ``results[i]`` is then the result of one trial, and a slice, a list or a mask picks several.

    Attributes:
        x: the best point evaluated, in the structure and dtype of ``x0``. With constraints, the best
            feasible one, or else the least infeasible.
        fun: the value there.
        jac: a subgradient there, in the structure of ``x0``.
        hess_inv: the last approximate inverse Hessian over the flattened ``x``, or None.
        nit: the iterations taken.
        nfev: the evaluations of value and gradient, the first included.
        status: a `Status`, as an integer array.
        success: whether the status is ``STATIONARY`` or ``TARGET_REACHED``.
        stationarity: what is left when nearby gradients cancel, scaled so that ``tol`` is its bound.
        aux: the auxiliary output at ``x``, with ``has_aux``.
        history: a `History`, if one was asked for.
        violation: the most by which a constraint misses a limit at ``x``, in its own units.
        multipliers: an array for each constraint ``g``, such that ``fun + sum(multiplier * g)`` is
            stationary within the bounds: positive at an upper limit, and negative at a lower.
        feasible: whether the constraints hold at ``x`` to their rounding; None if there are none.
        active: an `Active`, with the bounds and constraints that hold with equality; or None.
        derivative: with ``examine=True``, a `Derivative` as an integer array; otherwise None.
    """

    x: Any
    fun: Array
    jac: Any
    hess_inv: Array | None
    nit: Array
    nfev: Array
    status: Array
    success: Array
    stationarity: Array
    aux: Any
    history: History | None
    violation: Array = _ZeroIfAbsent()  # type: ignore[assignment]
    multipliers: tuple[Array, ...] = ()
    feasible: Array | None = None
    active: Active | None = None
    derivative: Array | None = None

    def __setstate__(self, stored: dict[str, Any]) -> None:
        absent = dict.fromkeys(("violation", "feasible", "active", "derivative"))
        self.__dict__.update(absent | {"multipliers": ()} | stored)

    @property
    def message(self) -> Any:
        """What the status means and what to try next; for a batch, an array of such texts."""
        return explain(self.status, _MESSAGES)

    @property
    def derivative_message(self) -> Any:
        """Why the solution has no derivative, if so, and what to try; for a batch, an array of texts."""
        if self.derivative is None:
            return (
                "The solution was not examined. Pass examine=True to learn if it has a derivative."
            )
        return explain(self.derivative, _REASONS)

    def best(self) -> "Result":
        """The feasible trial of lowest finite value; if there is none, the least infeasible."""
        if jnp.ndim(self.fun) == 0:
            return self
        lowest = _lowest
        if _is_spread(self.fun):
            spread: Any = self.fun.sharding
            everywhere = jax.sharding.NamedSharding(spread.mesh, jax.sharding.PartitionSpec())
            lowest = jax.jit(_lowest, out_shardings=everywhere)
        with unchecked_nans():
            return lowest(self)

    def summary(self) -> str:
        """A few lines on the statuses, values and costs of all trials."""
        status, fun, nit, nfev = map(to_host, (self.status, self.fun, self.nit, self.nfev))
        lines = status_lines(status, Status)
        feasible: Any = True
        if self.feasible is not None:
            feasible = to_host(self.feasible)
            lines.append(
                f"{'feasible':<18}{feasible.sum():,} ({feasible.mean():.1%}); "
                f"violation from {to_host(self.violation).min():.2g} "
                f"to {to_host(self.violation).max():.2g}"
            )
        finite = fun[np.isfinite(fun) & feasible]
        if finite.size:
            names = ("best", "10%", "median", "90%", "worst")
            levels = np.quantile(finite, [0, 0.1, 0.5, 0.9, 1], method="nearest")
            lines += ["f"] + [f"  {n:<15}{v: .12g}" for n, v in zip(names, levels, strict=True)]
        for name, costs in (("iterations", nit), ("evaluations", nfev)):
            lines.append(
                f"{name:<18}median {np.median(costs):,.0f}, most {costs.max():,}, "
                f"total {costs.sum(dtype=np.int64):,}"
            )
        return Text("\n".join(lines))

    def to_frame(self, names: Sequence[Any] | None = None) -> Any:
        """A pandas table with a row for each trial: x, the value, the status and the costs.

        The unknowns are named after their places in the pytree, as ``slope`` or ``x[0]``, or else
        by ``names``, which has one for each. Any numbers among ``aux`` get a column too.
        """
        return as_frame(self, [status.name for status in Status], names)

    def __repr__(self) -> str:
        parts = self.status, self.fun, self.nit, self.nfev
        if not (all(map(is_readable, parts)) and np.size(self.status) and _are_codes(self.status)):
            fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
            return f"Result({fields})"
        if np.ndim(self.status):
            return f"Result of {self.summary()}"
        status = Status(int(self.status))
        rows = {
            "status": status.name,
            "success": bool(self.success),
            "fun": f"{float(self.fun):.12g}",
            **({} if self.feasible is None else {"violation": f"{float(self.violation):.3g}"}),
            "x": brief(self.x),
            "nit": int(self.nit),
            "nfev": int(self.nfev),
            "message": _MESSAGES[status],
        }
        return "\n".join(["Result", *(labelled(name, value) for name, value in rows.items())])


def with_fields(result: Result, **fields: Any) -> Result:
    """As ``dataclasses.replace``, which would turn an absent ``violation`` into zeros."""
    return Result(**vars(result) | fields)


def with_points(result: Any, layout: Layout) -> Any:
    """A `Result` or an `Iteration` of vectors, with the ``layout`` in each field that is like x."""
    change, flags = layout.to_tree, layout.to_flags
    points = {"x": change(result.x), "jac": change(result.jac)}
    if isinstance(result, Iteration):
        return result._replace(**points)
    if result.history is not None:
        points["history"] = result.history._replace(x=change(result.history.x))
    if result.active is not None:
        lower, upper = (flags(each) for each in result.active[:2])
        points["active"] = result.active._replace(lower=lower, upper=upper)
    return with_fields(result, **points)


def _are_codes(status: Any) -> bool:
    """Whether ``status`` is still one, as it may not be once a result has been mapped over."""
    return bool(np.isin(status, list(Status)).all()) and np.asarray(status).dtype.kind == "i"


def _is_spread(values: Any) -> bool:
    return isinstance(values, Array) and not is_traced(values) and not values.is_fully_addressable


@jax.jit
def _lowest(results: Result) -> Result:
    values = jnp.ravel(results.fun)
    usable = jnp.isfinite(values)
    if results.feasible is not None:
        feasible = usable & jnp.ravel(results.feasible)
        values = jnp.where(feasible.any(), values, jnp.ravel(results.violation))
        usable = jnp.where(feasible.any(), feasible, jnp.isfinite(values))
    index = jnp.argmin(jnp.where(usable, values, jnp.inf))
    where = jnp.unravel_index(index, results.fun.shape)
    return jax.tree.map(lambda leaf: leaf[where], results)
