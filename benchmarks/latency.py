"""The wait for a first answer, in fresh processes: jaxbfgs beside optimistix."""

import argparse
import multiprocessing
import statistics
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxbfgs
from benchmarks import peers
from benchmarks.common import machine, table, timed
from benchmarks.suites import SOLVED

SIZE, TRIALS = 8, 10_000
Times = dict[str, float]


def _tilted_norm(weight: float) -> Callable[[Any], Any]:
    return lambda x: weight * jnp.linalg.norm(x) + (weight - 1) * x[0]


def _other(x: Any) -> Any:
    return jnp.linalg.norm(x[::2]) + x @ x


def _starts() -> Any:
    """The same for all. Placing them starts JAX's backend, which no solver should pay for."""
    return jax.device_put(np.random.default_rng(0).normal(size=(TRIALS, SIZE)))


def single(ours: bool) -> Times:
    """Three calls in a row, each of a function that is new."""
    x0 = jax.device_put(np.asarray(_starts())[0])

    def solve(fun: Any) -> Any:
        if ours:
            result = jaxbfgs.minimize(fun, x0)
            assert float(result.fun) < SOLVED
            return result
        solver = optimistix.BFGS(1e-10, 1e-10)
        return optimistix.minimise(
            lambda x, _: fun(x), solver, x0, max_steps=peers.MAX_STEPS, throw=False
        )

    calls = {
        "first `minimize`": _tilted_norm(8.0),
        "again, a new closure with another number": _tilted_norm(7.0),
        "again, another function of the same size": _other,
    }
    return {name: timed(lambda fun=fun: solve(fun))[1] for name, fun in calls.items()}


def batch(ours: bool, name: str = f"first batch of {TRIALS:,} trials") -> Times:
    """One call with all starts."""
    starts, fun = _starts(), _tilted_norm(8.0)
    if ours:
        return {name: timed(lambda: jaxbfgs.minimize_batch(fun, starts, progress=False))[1]}
    return {name: timed(lambda: peers.vmapped(peers.optimistix_bfgs(fun))(starts))[1]}


def cached_batch(ours: bool, folder: str) -> Times:
    """The same with JAX's persistent cache."""
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return batch(ours, "the same in a second process, with a cache on disk")


def hybrid() -> float:
    """The first call of ``hybrid``, on two unknowns."""
    p, _ = jaxbfgs.problems.nonsmooth_rosenbrock(), _starts()
    return timed(lambda: jaxbfgs.minimize(p.fun, p.x0, p.args, method="hybrid"))[1]


def _fresh(measure: Callable[..., Any], *args: Any) -> Any:
    """Run in a new process, with no cache on disk."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _without_cache) as pool:
        return pool.submit(measure, *args).result()


def _without_cache() -> None:
    jax.config.update("jax_compilation_cache_dir", None)


def main() -> None:
    """Print the medians. The two solvers take turns."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds: dict[bool, list[Times]] = {True: [], False: []}
    with tempfile.TemporaryDirectory() as folder:
        for ours in rounds:
            _fresh(cached_batch, ours, folder)
        for _ in range(parser.parse_args().rounds):
            for ours, found in rounds.items():
                cold = _fresh(single, ours) | _fresh(batch, ours)
                found.append(cold | _fresh(cached_batch, ours, folder))
    rows = []
    for name in rounds[True][0]:
        own, peer = (statistics.median(each[name] for each in found) for found in rounds.values())
        rows.append([name, f"{own:.3f}", f"{peer:.3f}", f"{own / peer:.2f}"])
    print(machine(), table(["seconds", "jaxbfgs", "optimistix", "ratio"], rows), sep="\n\n")
    print(f"The first call of hybrid, on two unknowns: {_fresh(hybrid):.2f} s")


if __name__ == "__main__":
    main()
