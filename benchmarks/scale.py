"""Time and memory at a million trials and a million unknowns, and the cost of a dense iteration."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxbfgs
from benchmarks.common import fastest, machine, peak_gigabytes, table, timed
from jaxbfgs import problems


def _peak() -> str:
    return f"peak memory {peak_gigabytes():.2f} GB"


def many_trials() -> str:
    """The tilted norm at n = 8, with default options."""
    p = problems.tilted_norm(8)

    def run(trials: int) -> float:
        key = jax.random.key(0)
        return timed(lambda: jaxbfgs.random_trials(key, p.fun, 8, trials, p.args, progress=False))[
            1
        ]

    run(1)
    before, million, after = run(100_000), run(1_000_000), run(100_000)
    return f"1,000,000 trials: {million:.1f} s, {2 * million / (before + after):.1f} times 100,000; {_peak()}"


def many_unknowns() -> str:
    """L-BFGS on a smooth, weighted distance."""

    def fun(x: Any, weights: Any) -> Any:
        return jnp.sum(weights * jnp.sqrt(1 + (x - 1) ** 2))

    weights = np.linspace(1, 10, 1_000_000)
    result, seconds = timed(lambda: jaxbfgs.minimize(fun, 0 * weights, (weights,), method="lbfgs"))
    status = jaxbfgs.Status(int(result.status)).name
    return f"lbfgs at n = 1,000,000: {status} after {result.nit} iterations, {seconds:.0f} s; {_peak()}"


def dense_iterations(n: int) -> list[str]:
    """The microseconds of an iteration on chained Rosenbrock under ``jit``, with the objective."""
    p = problems.rosenbrock(n)
    solve = jax.jit(lambda x0: jaxbfgs.minimize(p.fun, x0, maxiter=300))
    solve(p.x0)
    ours, seconds = fastest(lambda: solve(p.x0), 4)
    options = {"method": "BFGS", "jac": scipy.optimize.rosen_der, "options": {"maxiter": 30}}
    theirs, peer = fastest(
        lambda: [scipy.optimize.minimize(scipy.optimize.rosen, p.x0, **options).nit], 3
    )
    each, peer = seconds / ours.nit * 1e6, peer / theirs[0] * 1e6
    return [
        f"{n:,}",
        f"{each:,.0f}",
        f"{each / n**2 * 1e3:.2f}",
        f"{peer:,.0f}",
        f"{peer / each:.0f}",
    ]


def _alone(measure: Callable[[], str]) -> str:
    """Run in a fresh process, so that the peak memory is that of this measurement."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure).result()


if __name__ == "__main__":
    print(machine(), _alone(many_trials), _alone(many_unknowns), sep="\n\n", end="\n\n")
    header = ["n", "jaxbfgs, µs", "ns per n²", "SciPy, µs", "ratio"]
    print(table(header, [dense_iterations(n) for n in (100, 300, 1000)]))
