"""The other solvers, each as a function from starts to final values."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.scipy.optimize
import numpy as np
import optax
import optimistix
import scipy.optimize

from benchmarks.common import CORES
from jaxbfgs._api.options import Options, defaults
from jaxbfgs._api.task import build_job
from jaxbfgs._batch.program import Job
from jaxbfgs._objective.layout import leaves_and_layout

Function = Callable[..., Any]
MAX_STEPS = 2000


def optimistix_minimizer(fun: Function) -> Function:
    """From one start to the point reached."""
    options = {"solver": optimistix.BFGS(1e-10, 1e-10), "max_steps": MAX_STEPS, "throw": False}
    return lambda x0: optimistix.minimise(lambda x, _: fun(x), y0=x0, **options).value


def optimistix_bfgs(fun: Function) -> Function:
    """One start."""
    return lambda x0: fun(optimistix_minimizer(fun)(x0))


def jax_scipy_bfgs(fun: Function) -> Function:
    """One start."""
    options = {"maxiter": MAX_STEPS, "gtol": 1e-10}
    return lambda x0: fun(jax.scipy.optimize.minimize(fun, x0, method="BFGS", options=options).x)


def optax_lbfgs(fun: Function, f_target: float) -> Function:
    """One start. It stops at the target, or when a step changes nothing."""
    optimizer, both = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state, _, steps = carry
        value, grad = both(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state, (x + updates != x).any(), steps + 1

    def going(carry: Any) -> Any:
        _, state, moved, steps = carry
        return moved & (steps < MAX_STEPS) & (optax.tree.get(state, "value") > f_target)

    return lambda x0: fun(jax.lax.while_loop(going, step, (x0, optimizer.init(x0), True, 0))[0])


def own_job(fun: Function, x0: Any, args: tuple[Any, ...] = (), **options: Any) -> Job:
    """The job that `jaxbfgs.minimize` would run."""
    leaves, layout = leaves_and_layout(x0, "x0")
    return build_job(fun, layout, leaves, args, None, defaults(Options) | options)


def own_plain(fun: Function, f_target: float) -> Function:
    """One start of our own solver, with its rule for vmap stripped, to show what the engines add."""

    def solve(x0: Any) -> Any:
        job = own_job(fun, x0, f_target=f_target)
        return job.program.solve(job.task).fun

    return solve


def vmapped(solve: Function) -> Function:
    """``jit(vmap(solve))``."""
    return jax.jit(jax.vmap(solve))


def threaded(solve: Function, width: int, chunk: int = 250) -> Function:
    """``lax.map`` of ``solve``, ``width`` starts at a time, in chunks from a thread for each core."""
    mapped = jax.jit(
        lambda starts: jax.lax.map(solve, starts, batch_size=width if width > 1 else None)
    )

    def run(starts: np.ndarray) -> np.ndarray:
        chunks = np.array_split(starts, max(len(starts) // chunk, 1))
        with ThreadPoolExecutor(CORES) as pool:
            return np.concatenate(list(pool.map(lambda part: np.asarray(mapped(part)), chunks)))

    return run


def scipy_minimizer(fun: Function, field: str = "x") -> Function:
    """From one start to a ``field`` of the result, with a jitted value and gradient."""
    both = jax.jit(jax.value_and_grad(fun))
    settings = {"method": "BFGS", "jac": True, "options": {"maxiter": MAX_STEPS, "gtol": 1e-10}}

    def solve(x0: np.ndarray) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = scipy.optimize.minimize(
                lambda x: tuple(map(np.asarray, both(x))), x0, **settings
            )
        return found[field]

    return solve


def scipy_bfgs(fun: Function) -> Function:
    """A Python loop over the starts."""
    solve = scipy_minimizer(fun, "fun")
    return lambda starts: np.array([solve(x0) for x0 in starts])


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("yardstick.c"), f"{folder}/yardstick.so"
        flags = ["-O2", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-lm", "-o", built], check=True)
        return ctypes.CDLL(built)


def c_yardstick(problem: int, f_target: float) -> Function | None:
    """Scalar C on one core, for a problem of the suite; None without a compiler."""
    if shutil.which("cc") is None:
        return None

    def run(starts: np.ndarray) -> np.ndarray:
        starts, values = np.ascontiguousarray(starts), np.empty(len(starts))
        _library().solve_all(
            problem, len(starts), starts.ctypes, ctypes.c_double(f_target), values.ctypes
        )
        return values

    return run
