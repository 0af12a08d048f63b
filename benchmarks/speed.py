"""Ten thousand random starts of four problems: jaxbfgs beside its peers."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxbfgs
from benchmarks import peers
from benchmarks.common import CORES, geometric_mean, machine, race, table, timed

F_TARGET, SOLVED = 1e-10, 1e-8
SUITE: dict[str, tuple[Callable[[Any], Any], int]] = {
    "nonsmooth Rosenbrock, n=2": (lambda x: 8 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, 2),
    "tilted norm, n=8": (lambda x: 8 * jnp.linalg.norm(x) + 7 * x[0], 8),
    "chained Rosenbrock, n=8": (
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        8,
    ),
    "partly smooth, n=32": (lambda x: jnp.linalg.norm(x[::2]) + x @ x, 32),
}
TARGET, DEFAULT = "jaxbfgs, f_target=1e-10", "jaxbfgs, default options"
VMAP, BEST, C = "optimistix, jit(vmap)", "optimistix, best of lax.map", "C yardstick, one core"
BLOCKS = "optimistix, in blocks"


class Timing(NamedTuple):
    """One solver on one problem."""

    seconds: float  # for all trials
    compile_seconds: float
    solved: float


def _compile(solve: Any, starts: np.ndarray) -> float:
    if hasattr(solve, "lower"):
        return timed(lambda: solve.lower(starts).compile())[1]
    few = starts[:250]
    return max(timed(lambda: solve(few))[1] - timed(lambda: solve(few))[1], 0)


def contest(number: int, starts: np.ndarray, quick: bool) -> dict[str, Timing]:
    """All solvers on one problem of the suite."""
    fun = list(SUITE.values())[number][0]

    def ours(starts: np.ndarray, **options: Any) -> Any:
        return jaxbfgs.minimize_batch(fun, starts, progress=False, **options).fun

    optimistix = peers.optimistix_bfgs(fun)
    # Each solver runs on one in so many of the starts, and its time is scaled up.
    solvers = {TARGET: (functools.partial(ours, f_target=F_TARGET), 1), DEFAULT: (ours, 1)}
    if yardstick := peers.c_yardstick(number, F_TARGET):
        solvers[C] = yardstick, 1
    solvers[VMAP] = peers.vmapped(optimistix), 1
    solvers[BEST] = peers.threaded(optimistix, 1), 1
    solvers[BLOCKS] = peers.threaded(optimistix, 25), 1
    if not quick:
        solvers["jaxbfgs, plain vmap"] = peers.vmapped(peers.own_plain(fun, F_TARGET)), 10
        solvers["optax.lbfgs, lax.map"] = peers.threaded(peers.optax_lbfgs(fun, F_TARGET), 1), 20
        solvers["jax.scipy BFGS, lax.map"] = peers.threaded(peers.jax_scipy_bfgs(fun), 1), 4
        solvers["SciPy BFGS, one core"] = peers.scipy_bfgs(fun), 250

    runs, compiling = {}, {}
    for name, (solve, share) in solvers.items():
        own = starts[: max(len(starts) // share, 1)]
        runs[name], compiling[name] = functools.partial(solve, own), _compile(solve, own)
    compiling[DEFAULT] = compiling[TARGET]  # one program serves both
    found = {
        name: Timing(seconds * solvers[name][1], compiling[name], float(np.mean(values < SOLVED)))
        for name, (values, seconds) in race(runs, rounds=25).items()
    }
    found[BEST] = min(found[BEST], found.pop(BLOCKS))
    return found


def report(contests: list[dict[str, Timing]]) -> str:
    """The timings, and the ratios that the project aims at."""
    cells = [
        [solver]
        + [
            f"{t.seconds * 1e3:,.0f} ms, {t.compile_seconds:.1f} s, {t.solved:.1%}"
            for t in (c[solver] for c in contests)
        ]
        for solver in contests[0]
    ]

    def rate(timing: Timing) -> float:
        return max(timing.solved, 1e-4) / timing.seconds

    ratios: dict[str, Callable[[dict[str, Timing]], float]] = {
        "speed over jit(vmap(optimistix)), f_target": lambda c: c[VMAP].seconds / c[TARGET].seconds,
        "speed over jit(vmap(optimistix)), defaults": lambda c: (
            c[VMAP].seconds / c[DEFAULT].seconds
        ),
        "solved per second over optimistix at its best": lambda c: rate(c[TARGET]) / rate(c[BEST]),
        "compile time over optimistix's": lambda c: (
            c[TARGET].compile_seconds / c[VMAP].compile_seconds
        ),
    }
    if C in contests[0]:
        ratios["time per core over C's"] = lambda c: CORES * c[TARGET].seconds / c[C].seconds
    rows = []
    for name, ratio in ratios.items():
        values = [ratio(each) for each in contests]
        rows.append([name, *(f"{value:.1f}" for value in (*values, geometric_mean(values)))])
    header = "time, compile time, share below 1e-8"
    return table([header, *SUITE], cells) + "\n" + table(["ratio", *SUITE, "geometric mean"], rows)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--quick", action="store_true", help="only optimistix and C as peers")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    jaxbfgs.minimize_batch(jnp.abs, [1.0])  # so that no solver pays for starting the compiler
    contests = [
        contest(number, rng.normal(size=(options.trials, n)), options.quick)
        for number, (_, n) in enumerate(SUITE.values())
    ]
    print(f"{machine()}; {options.trials:,} trials\n\n{report(contests)}")


if __name__ == "__main__":
    main()
