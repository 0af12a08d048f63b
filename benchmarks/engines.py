"""The batch engines on each benchmark problem, the automatic choice, and the cost of one call."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxbfgs
from benchmarks.common import machine, race, table
from benchmarks.suites import SUITE
from jaxbfgs import problems


def _chebyshev(x: Any) -> Any:
    """Every trial uses up its budget, so a few of them are the worst case for lanes."""
    return (x[0] - 1) ** 2 / 4 + jnp.abs(x[1:] - 2 * x[:-1] ** 2 + 1).sum()


def _cases(rng: np.random.Generator) -> dict[str, tuple[Any, np.ndarray, dict[str, Any]]]:
    """The function, the starts and the options of each problem."""
    cases = {name: (fun, (2000, n), {}) for name, (fun, n) in SUITE.items()}
    cases["Nesterov's Chebyshev-Rosenbrock, n=5"] = _chebyshev, (2, 5), {}
    fit, eigenvalues = problems.l1_regression(), problems.eigenvalue_product(size=4)
    cases["L1 fit, shared 200 x 10"] = fit.fun, (2000, 10), {"args": fit.args}
    for m, n, trials, maxiter in ((3000, 10, 512, None), (100_000, 30, 64, 15)):
        data = jnp.asarray(rng.normal(size=(m, n))), jnp.asarray(rng.normal(size=m))
        name = f"L1 fit, shared {m:,} x {n}" + (f", {maxiter} iterations" if maxiter else "")
        cases[name] = fit.fun, (trials, n), {"args": data, "maxiter": maxiter}
    cases["eigenvalue product, n=16"] = eigenvalues.fun, (1000, 16), {"args": eigenvalues.args}
    cases["three largest magnitudes, n=8"] = lambda x: jnp.sort(abs(x))[-3:].sum(), (2000, 8), {}
    return {name: (fun, rng.normal(size=size), rest) for name, (fun, size, rest) in cases.items()}


def engines() -> str:
    """A table of the times of each engine, and of what ``"auto"`` picks."""
    rows, engines = [], ("sequence", "pool", "auto")
    for name, (fun, starts, options) in _cases(np.random.default_rng(0)).items():
        solve = functools.partial(jaxbfgs.minimize_batch, fun, starts, progress=False, **options)
        runs = {engine: functools.partial(solve, engine=engine) for engine in engines}
        race(runs, 1)  # some stages are compiled only when a trial needs them
        times = {engine: seconds for engine, (_, seconds) in race(runs, 7).items()}
        cells = (f"{seconds * 1e3:,.0f}" for seconds in times.values())
        rows.append([name, f"{len(starts):,}", *cells])
    return table(["problem", "trials", *(f"{engine}, ms" for engine in engines)], rows)


def one_call() -> str:
    """A table of the microseconds of one warm call."""

    def row(name: str, fun: Any, x0: Any) -> list[str]:
        solver = optimistix.BFGS(1e-10, 1e-10)

        def with_args(x: Any, _: Any) -> Any:
            return fun(x)

        def theirs(x: Any) -> Any:
            return optimistix.minimise(with_args, solver, x, max_steps=2000, throw=False).value

        ours, peer = jax.jit(lambda x: jaxbfgs.minimize(fun, x).x), jax.jit(theirs)
        runs = {
            "eager": lambda: jaxbfgs.minimize(fun, x0).x,
            "jit": lambda: ours(x0),
            "eager peer": lambda: theirs(x0),
            "peer": lambda: peer(x0),
        }
        return [name, *(f"{t * 1e6:,.0f}" for _, t in race(runs, 50, 10).values())]

    rng = np.random.default_rng(0)
    rows = [row("Rosenbrock, n=2", problems.rosenbrock().fun, jnp.array([-1.2, 1.0]))]
    rows += [
        row(name, fun, jnp.asarray(rng.normal(size=n)))
        for name, (fun, n) in list(SUITE.items())[:3]
    ]
    return table(
        ["one call, µs", "minimize", "jit(minimize)", "optimistix", "jit(optimistix)"], rows
    )


if __name__ == "__main__":
    print(machine(), engines(), one_call(), sep="\n\n")
