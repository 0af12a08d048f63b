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
from benchmarks.constraints import starts as constrained_starts
from benchmarks.suites import SOLVED

SIZE, TRIALS = 8, 10_000
CONSTRAINED = "hs43", "hs71", "constrained-rosenbrock", "matrix-game"
Times = dict[str, float]


def _tilted_norm(weight: float) -> Callable[[Any], Any]:
    return lambda x: weight * jnp.linalg.norm(x) + (weight - 1) * x[0]


def _other(x: Any) -> Any:
    return jnp.linalg.norm(x[::2]) + x @ x


def _sharp(x: Any) -> Any:
    return jnp.abs(x - 1).sum() + 0.1 * x @ x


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


def batch(ours: bool, cache: str | None) -> Times:
    """A first batch, and then one of a function that is new too, and of another."""
    jaxbfgs.set_cache(cache)
    starts = _starts()

    def seconds(fun: Any) -> float:
        if ours:
            return timed(lambda: jaxbfgs.minimize_batch(fun, starts, progress=False))[1]
        return timed(lambda: peers.vmapped(peers.optimistix_bfgs(fun))(starts))[1]

    first = seconds(_tilted_norm(8.0))
    if cache is None:
        return {"first batch ever, with an empty cache": first}
    return {
        "first batch, with the cache holding its size": first,
        "then a new function with a sharp minimum": seconds(_sharp),
        "then a new function that is partly smooth": seconds(_other),
    }


def ode_fit(ours: bool, cache: str) -> Times:
    """Sixteen L1 fits of Lotka and Volterra's rates. The peer is one value and gradient."""
    import diffrax  # noqa: PLC0415 (no other row should hold it)

    def field(t: Any, y: Any, k: Any) -> Any:
        return jnp.stack([k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]])

    def path(k: Any) -> Any:
        saved = diffrax.SaveAt(ts=np.linspace(0, 8, 25))
        term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
        return diffrax.diffeqsolve(
            term, solver, 0, 8, 0.1, jnp.ones(2), k, saveat=saved, max_steps=80
        ).ys

    jaxbfgs.set_cache(cache)
    rng, rates = np.random.default_rng(0), np.array([1.5, 1, 3, 1])
    seen = np.asarray(jax.jit(path)(rates)) + 0.05 * rng.laplace(size=(25, 2))
    starts = rates * (1 + 0.05 * rng.normal(size=(16, 4)))

    def loss(k: Any) -> Any:
        return jnp.abs(path(k) - seen).sum()

    name = "first batch of a diffrax fit; beside it, `jit(value_and_grad)` of the loss"
    if ours:
        return {name: timed(lambda: jaxbfgs.minimize_batch(loss, starts, progress=False))[1]}
    return {name: timed(lambda: jax.jit(jax.value_and_grad(loss))(starts[0]))[1]}


def hybrid() -> float:
    """The first call of ``hybrid``, on two unknowns."""
    p, _ = jaxbfgs.problems.nonsmooth_rosenbrock(), _starts()
    return timed(lambda: jaxbfgs.minimize(p.fun, p.x0, p.args, method="hybrid"))[1]


def constrained(name: str, cache: str) -> float:
    """The first batch of 100 starts on a problem with constraints."""
    jaxbfgs.set_cache(cache)
    p, _ = jaxbfgs.problems.get(name), _starts()
    x0, limits = constrained_starts(p, 100), {"bounds": p.bounds, "constraints": p.constraints}
    return timed(lambda: jaxbfgs.minimize_batch(p.fun, x0, p.args, progress=False, **limits))[1]


def _constrained_row(name: str) -> list[str]:
    """The first process finds the cache empty, and fills it for the second."""
    with tempfile.TemporaryDirectory() as folder:
        return [name, *(f"{_fresh(constrained, name, folder):.1f}" for _ in range(2))]


def _fresh(measure: Callable[..., Any], *args: Any) -> Any:
    """Run in a new process, without JAX's own cache on disk."""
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
        _fresh(batch, True, folder)
        _fresh(ode_fit, True, folder)
        for _ in range(parser.parse_args().rounds):
            for ours, found in rounds.items():
                found.append(_fresh(single, ours) | _fresh(batch, ours, None))
                found[-1] |= _fresh(batch, ours, folder) | _fresh(ode_fit, ours, folder)
    rows = []
    for name in rounds[True][0]:
        own, peer = (statistics.median(each[name] for each in found) for found in rounds.values())
        rows.append([name, f"{own:.3f}", f"{peer:.3f}", f"{own / peer:.2f}"])
    print(machine(), table(["seconds", "jaxbfgs", "optimistix", "ratio"], rows), sep="\n\n")
    print(f"The first call of hybrid, on two unknowns: {_fresh(hybrid):.2f} s\n")
    header = ["first batch with constraints, seconds", "empty cache", "cache holding its size"]
    print(table(header, list(map(_constrained_row, CONSTRAINED))))


if __name__ == "__main__":
    main()
