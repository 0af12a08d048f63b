"""The two batch engines on each benchmark problem, the automatic choice, and the cost of one call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxbfgs
from benchmarks.common import machine, table, timed
from benchmarks.speed import SUITE
from jaxbfgs import problems


def race(runs: dict[str, Any], rounds: int) -> dict[str, float]:
    """The least time of each run. They take turns, so that all meet the same noise."""
    times = [[timed(run)[1] for run in runs.values()] for _ in range(rounds + 1)]
    return dict(zip(runs, np.min(times[1:], axis=0), strict=True))


def engines() -> str:
    """A table of times with default options."""
    rng = np.random.default_rng(0)
    large = problems.l1_regression(rng.normal(size=(3000, 9)), rng.normal(size=3000))
    cases = {name: (fun, n, (), 2000) for name, (fun, n) in SUITE.items()}
    for name, p, trials in (
        ("L1 fit, shared 200 x 10", problems.l1_regression(), 2000),
        ("L1 fit, shared 3000 x 10", large, 512),
        ("eigenvalue product, n=16", problems.eigenvalue_product(size=4), 2000),
    ):
        cases[name] = p.fun, p.x0.size, p.args, trials
    rows = []
    for name, (fun, n, args, trials) in cases.items():
        inputs = fun, rng.normal(size=(trials, n)), args
        runs = {
            engine: lambda e=engine, inputs=inputs: (
                jaxbfgs.minimize_batch(*inputs, engine=e, progress=False).x
            )
            for engine in ("sequence", "pool", "auto")
        }
        times = race(runs, 3)
        ratio = times["auto"] / min(times["sequence"], times["pool"])
        rows.append(
            [name, f"{trials:,}", *(f"{t * 1e3:,.0f}" for t in times.values()), f"{ratio:.2f}"]
        )
    return table(
        ["problem", "trials", "sequence, ms", "pool, ms", "auto, ms", "auto over the better"], rows
    )


def one_call() -> str:
    """A table of the microseconds of one warm call."""

    def row(name: str, fun: Any, x0: Any) -> list[str]:
        solver = optimistix.BFGS(1e-10, 1e-10)

        def theirs(x: Any) -> Any:
            return optimistix.minimise(
                lambda y, _: fun(y), solver, x, max_steps=2000, throw=False
            ).value

        ours, peer = jax.jit(lambda x: jaxbfgs.minimize(fun, x).x), jax.jit(theirs)
        runs = {
            "eager": lambda: jaxbfgs.minimize(fun, x0).x,
            "jit": lambda: ours(x0),
            "peer": lambda: peer(x0),
        }
        return [name, *(f"{t * 1e6:,.0f}" for t in race(runs, 500).values())]

    rng = np.random.default_rng(0)
    rows = [row("Rosenbrock, n=2", problems.rosenbrock().fun, jnp.array([-1.2, 1.0]))]
    rows += [
        row(name, fun, jnp.asarray(rng.normal(size=n)))
        for name, (fun, n) in list(SUITE.items())[:3]
    ]
    return table(["one call, µs", "minimize", "jit(minimize)", "jit(optimistix)"], rows)


if __name__ == "__main__":
    print(machine(), engines(), one_call(), sep="\n\n")
