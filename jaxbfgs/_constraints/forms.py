"""How a user states bounds and constraints."""

from collections.abc import Callable
from typing import Any

from jaxbfgs._numerics.records import pytree_dataclass, static


@pytree_dataclass
class Bounds:
    """``lower <= x <= upper``, exactly: the objective is never evaluated outside.

    A limit is a number, an array, or a pytree of them like ``x0``. None or infinity is no limit, and
    equal limits fix an unknown. In a batch, a limit with one more axis than x is one for each trial.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> bounds = jaxbfgs.Bounds(lower=0, upper=[1, None])
        >>> jaxbfgs.minimize(lambda x: jnp.abs(x - 3).sum(), [0.5, 0.5], bounds=bounds).x.round(6).tolist()
        [1.0, 3.0]
    """

    lower: Any = None
    upper: Any = None


@pytree_dataclass
class Constraint:
    """``lower <= fun(x, *args) <= upper``, entry by entry. Equal limits make an equality.

    Attributes:
        fun: a JAX function with a real scalar or array value, smooth or not. It gets the ``args`` of
            the objective.
        lower: a number, or an array that broadcasts to the value; None or infinity is no limit. In a
            batch, a limit with one more axis than the value is one for each trial.
        upper: likewise.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> ball = jaxbfgs.Constraint(lambda x: jnp.abs(x).sum(), upper=1)
        >>> result = jaxbfgs.minimize(lambda x: ((x - 2) ** 2).sum(), [0.0, 3.0], constraints=[ball])
        >>> result.x.round(3).tolist(), round(float(result.multipliers[0]), 2)
        ([0.5, 0.5], 3.0)
    """

    fun: Callable[..., Any] = static()
    lower: Any = None
    upper: Any = None
