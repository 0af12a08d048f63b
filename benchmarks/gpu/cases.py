"""Jobs with known answers, one of each kind that a GPU should run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxbfgs
from benchmarks.peers import MAX_STEPS
from benchmarks.suites import SUITE

Function = Callable[..., Any]
_UPDATES = 300


class Case(NamedTuple):
    """Each solver maps the inputs to a value for each trial; ours also gives its verdicts."""

    inputs: tuple[np.ndarray, ...]
    exact: np.ndarray | float
    ours: Function
    peer: Function | None


def batch(fun: Function, axes: tuple[int | None, ...] = (), **options: Any) -> Function:
    """Ours, from starts and data."""

    def solve(starts: Any, *data: Any) -> Any:
        found = jaxbfgs.minimize_batch(fun, starts, data, in_axes=axes, progress=False, **options)
        return found.fun, found.success

    return solve


def peer(fun: Function, axes: tuple[int | None, ...] = ()) -> Function:
    """``jit(vmap(optimistix))``, from starts and data."""

    def solve(x0: Any, *data: Any) -> Any:
        tol = 1e-10 if x0.dtype == np.float64 else 1e-5
        solver, limits = optimistix.BFGS(tol, tol), {"max_steps": MAX_STEPS, "throw": False}
        found = optimistix.minimise(lambda x, data: fun(x, *data), solver, x0, data, **limits)
        return fun(found.value, *data)

    return jax.jit(jax.vmap(solve, (0, *axes)))


def absolute_loss(x: Any, A: Any, b: Any) -> Any:
    """Of a linear fit."""
    return jnp.abs(A @ x - b).mean()


def training(fun: Function, updates: int = _UPDATES) -> Function:
    """A loop of `as_optax` from each start, on shared data."""
    optimizer = jaxbfgs.as_optax()

    def train(x0: Any, *data: Any) -> Any:
        def loss(x: Any) -> Any:
            return fun(x, *data)

        def step(_: Any, carry: Any) -> Any:
            x, state = carry
            value, grad = jax.value_and_grad(loss)(x)
            move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return x + move, state

        x, state = jax.lax.fori_loop(0, updates, step, (x0, optimizer.init(x0)))
        return loss(x), state.status == jaxbfgs.Status.STATIONARY

    return jax.jit(lambda x0, *data: jax.vmap(train, (0, *[None] * len(data)))(x0, *data))


def _normal(trials: int, *shape: int) -> np.ndarray:
    """A smaller batch is the first trials of a larger one."""
    return np.random.default_rng(len(shape)).normal(size=(trials, *shape))


def _of_suite(name: str, trials: int) -> Case:
    fun, size = SUITE[name]
    return Case((_normal(trials, size),), 0.0, batch(fun), peer(fun))


def _fit_with_outliers(rows: int) -> tuple[np.ndarray, np.ndarray, float]:
    """An L1 fit passes through the exact rows, if only a tenth are not."""
    rng = np.random.default_rng(0)
    A, errors = rng.normal(size=(rows, 10)), rng.normal(size=rows) * (np.arange(rows) % 10 == 0)
    return A, A @ rng.normal(size=10) + errors, np.abs(errors).mean()


def _shared(trials: int) -> Case:
    *data, least = _fit_with_outliers(2000)
    solvers = (solver(absolute_loss, (None, None)) for solver in (batch, peer))
    return Case((_normal(trials, 10), *data), least, *solvers)


def _medians(trials: int) -> Case:
    def fun(x: Any, samples: Any) -> Any:
        return jnp.abs(samples - x[None]).mean()

    samples = _normal(trials, 21, 4)
    least = np.abs(samples - np.median(samples, axis=1, keepdims=True)).mean(axis=(1, 2))
    return Case((_normal(trials, 4), samples), least, batch(fun, (0,)), peer(fun, (0,)))


def _ball(trials: int) -> Case:
    slopes, ball = _normal(trials, 4), jaxbfgs.Constraint(lambda x, *_: x @ x, upper=1)
    ours = batch(jnp.dot, (0,), constraints=[ball])
    return Case((0 * slopes, slopes), -np.linalg.norm(slopes, axis=1), ours, None)


def _gradient(trials: int) -> Case:
    """The least value is Huber's function of the data, whose slope is the data clipped."""
    solve = batch(lambda x, y: 0.5 * (x - y) @ (x - y) + jnp.abs(x).sum(), (0,))

    def backward(starts: Any, y: Any) -> Any:
        values, pull, success = jax.vjp(functools.partial(solve, starts), y, has_aux=True)
        return (pull(jnp.ones_like(values))[0] * y).sum(axis=1), success

    y = 2 * _normal(trials, 4)
    return Case((0 * y + 0.5, y), (np.clip(y, -1, 1) * y).sum(axis=1), jax.jit(backward), None)


def _optax(trials: int) -> Case:
    *data, least = _fit_with_outliers(200)
    return Case((_normal(min(trials, 100), 10), *data), least, training(absolute_loss), None)


_SIZES = "nonsmooth Rosenbrock, n=2", "tilted norm, n=8", "partly smooth, n=32"
CASES: dict[tuple[str, str], Callable[[int], Case]] = {
    **{
        (name, dtype): functools.partial(_of_suite, name)
        for name in _SIZES
        for dtype in ("float64", "float32")
    },
    ("L1 fit, shared 2,000 x 10", "float32"): _shared,
    ("medians of each trial's own data", "float64"): _medians,
    ("linear function on a ball", "float64"): _ball,
    ("gradient of a soft threshold", "float64"): _gradient,
    ("optax loop, 100 starts", "float64"): _optax,
}
