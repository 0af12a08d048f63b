"""The solver as a custom method of ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxbfgs._api.options import Options, defaults
from jaxbfgs._api.task import build_job
from jaxbfgs._driver.result import Iteration
from jaxbfgs._host.stepping import run_in_steps
from jaxbfgs._methods.baselines import Newton
from jaxbfgs._numerics.checks import allows_transfers
from jaxbfgs._objective.layout import leaves_and_layout
from jaxbfgs._objective.oracles import from_callback

# SciPy's functions have no auxiliary output, and its results no history.
_OPTIONS = [
    name for name in (*Options.__annotations__, "key") if name not in ("has_aux", "history")
]


@allows_transfers
def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> OptimizeResult:
    """A ``method=`` for ``scipy.optimize.minimize``. It computes in float64, whatever JAX's setting.

    Args:
        fun: with ``jac``, any Python code. Without it, a JAX function.
        x0: the start, a vector.
        args: further arguments of ``fun`` and ``jac``.
        jac: True if ``fun`` returns ``(value, subgradient)``, or a function for the subgradient.
        bounds: as in `minimize`.
        constraints: as in `minimize`. One with a function as its ``jac`` may be any Python code.
        callback: ``callback(xk)`` or ``callback(intermediate_result)``; it may raise StopIteration.
        disp: whether to print the result.
        progress: as in `minimize`.
        **options: those of `minimize`, except ``has_aux`` and ``history``. ``hess`` and ``hessp``
            are not used, and any other gives a warning.

    Returns:
        An ``OptimizeResult``, whose ``status`` is the code of a `Status`.

    Examples:
        >>> import numpy as np, scipy.optimize, jaxbfgs
        >>> def f(x):
        ...     return np.abs(x - 2).sum(), np.sign(x - 2)
        >>> result = scipy.optimize.minimize(f, [0.0, 5.0], jac=True, method=jaxbfgs.scipy_method)
        >>> result.x.round(6).tolist()
        [2.0, 2.0]
    """
    ignored = (*_OPTIONS, "hess", "hessp")
    if unknown := [k for k, v in options.items() if k not in ignored and v is not None]:
        message = f"Unknown solver options: {', '.join(unknown)}. Known: {', '.join(_OPTIONS)}."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    given = {name: options[name] for name in _OPTIONS if options.get(name) is not None}
    x0, oracle = np.atleast_1d(np.asarray(x0, np.float64)), _oracle(fun, jac, args)

    def traced(x: jax.Array) -> Any:
        try:
            return fun(x, *args)
        except Exception as error:
            raise TypeError(
                "scipy_method needs a subgradient, and JAX cannot trace fun to find one "
                f"({type(error).__name__}). Pass jac=True with a fun that returns (value, gradient), "
                "or a function as jac, or write fun with jax.numpy. Finite differences fail at kinks."
            ) from error

    with jax.enable_x64(True):
        leaves, layout = leaves_and_layout(x0, "x0")
        given |= {"bounds": bounds, "constraints": constraints}
        objective, key = from_callback(oracle) if oracle else traced, given.pop("key", None)
        job = build_job(objective, layout, leaves, (), key, defaults(Options) | given)
        if oracle and isinstance(job.task.method, Newton):
            raise ValueError("method='newton' needs a JAX function and no jac; or use 'bfgs'.")
        result = run_in_steps(job, layout, _adapted(callback), progress, oracle)
    if disp:
        print(result)
    found = _as_scipy(result, "success", "status", "stationarity", "hess_inv")
    if result.feasible is not None:
        found.violation = found.maxcv = float(result.violation)
        found.multipliers = tuple(map(np.array, result.multipliers))
    return OptimizeResult(found, njev=found.nfev, message=result.message)


def _oracle(fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]) -> Any:
    """``x -> (value, subgradient)`` in NumPy; None if there is no ``jac``."""
    if not (jac is True or callable(jac)):
        return None

    def oracle(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = fun(x.copy(), *args) if jac is True else (fun(x.copy(), *args), jac(x.copy(), *args))
        value, gradient = (np.asarray(part, np.float64) for part in both)
        if value.size != 1 or gradient.size != x.size:
            raise ValueError(
                f"fun must return one number, and jac {x.size} like x0; "
                f"got shapes {value.shape} and {gradient.shape}."
            )
        return value.reshape(()), gradient.reshape(x.shape)

    return oracle


def _as_scipy(result: Any, *more: str) -> OptimizeResult:
    fields = {name: getattr(result, name) for name in ("x", "fun", "jac", "nit", "nfev", *more)}
    arrays = {name: np.array(value) for name, value in fields.items() if value is not None}
    return OptimizeResult({name: a if a.ndim else a.item() for name, a in arrays.items()})


def _adapted(callback: Callable[..., Any] | None) -> Callable[[Iteration], Any] | None:
    """``callback`` in either of SciPy's forms, which the name of its parameter tells apart."""
    if callback is None:
        return None
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda iteration: callback(intermediate_result=_as_scipy(iteration))
    return lambda iteration: callback(np.array(iteration.x))
