"""Ten thousand trials in one call: jaxbfgs beside its peers."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxbfgs
from benchmarks import peers
from benchmarks.common import CORES, geometric_mean, machine, race, table, timed
from benchmarks.suites import OPERATIONS, SOLVED, SUITE, Suite
from benchmarks.workloads import WORKLOADS

F_TARGET = 1e-10
_LOOPED = 200  # the trials of a workload that its peer solves
TARGET, DEFAULT = "jaxbfgs, f_target=1e-10", "jaxbfgs, default options"
VMAP, BEST, C = "optimistix, jit(vmap)", "optimistix, best of lax.map", "C yardstick, one core"
BLOCKS, FUSED = "optimistix, in blocks", 'jaxbfgs, engine="fused"'
SEQUENCE, CONVEX = 'jaxbfgs, engine="sequence"', "jaxbfgs, convex=True where it is true"
_CONVEX = [SUITE[name][0] for name in ("tilted norm, n=8", "partly smooth, n=32")]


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


def contest(fun: Any, starts: np.ndarray, yardstick: Any, quick: bool) -> dict[str, Timing]:
    """All solvers on one problem."""

    def ours(starts: np.ndarray, **options: Any) -> Any:
        return jaxbfgs.minimize_batch(fun, starts, progress=False, **options).fun

    optimistix = peers.optimistix_bfgs(fun)
    # Each solver runs on one in so many of the starts, and its time is scaled up.
    solvers = {TARGET: (functools.partial(ours, f_target=F_TARGET), 1), DEFAULT: (ours, 1)}
    solvers[CONVEX] = functools.partial(ours, convex=fun in _CONVEX), 1
    solvers[SEQUENCE] = functools.partial(ours, engine="sequence"), 1
    solvers[FUSED] = functools.partial(ours, engine="fused"), 1
    if yardstick:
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
    compiling[DEFAULT] += compiling[TARGET]  # it adds the rarer stages
    found = {
        name: Timing(seconds * solvers[name][1], compiling[name], float(np.mean(values < SOLVED)))
        for name, (values, seconds) in race(runs, rounds=25).items()
    }
    found[BEST] = min(found[BEST], found.pop(BLOCKS))
    return found


def report(suite: Suite, contests: list[dict[str, Timing]]) -> str:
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
        "speed over jit(vmap(optimistix)), fused": lambda c: c[VMAP].seconds / c[FUSED].seconds,
        "speed over the sequence, defaults": lambda c: c[SEQUENCE].seconds / c[DEFAULT].seconds,
        "time at defaults over f_target": lambda c: c[DEFAULT].seconds / c[TARGET].seconds,
        "solved per second over optimistix at its best, f_target": (
            lambda c: rate(c[TARGET]) / rate(c[BEST])
        ),
        "solved per second over optimistix at its best, defaults": (
            lambda c: rate(c[DEFAULT]) / rate(c[BEST])
        ),
        "compile time over optimistix's": lambda c: (
            c[DEFAULT].compile_seconds / c[VMAP].compile_seconds
        ),
    }
    if C in contests[0]:
        ratios["time per core over C's"] = lambda c: CORES * c[TARGET].seconds / c[C].seconds
    rows = []
    for name, ratio in ratios.items():
        values = [ratio(each) for each in contests]
        rows.append([name, *(f"{value:.1f}" for value in (*values, geometric_mean(values)))])
    header = "time, compile time, share below 1e-8"
    return table([header, *suite], cells) + "\n" + table(["ratio", *suite, "geometric mean"], rows)


def from_random_starts(suite: Suite, trials: int, quick: bool) -> str:
    """The contests of a suite. The yardstick has only the problems of `SUITE`."""
    rng, contests = np.random.default_rng(0), []
    for number, (fun, n) in enumerate(suite.values()):
        yardstick = peers.c_yardstick(number, F_TARGET) if suite is SUITE else None
        contests.append(contest(fun, rng.normal(size=(trials, n)), yardstick, quick))
    return report(suite, contests)


def with_own_data(trials: int) -> str:
    """Each workload at default options, cold and warm, beside a loop of the solver made for it."""
    rows, looped = [], min(trials, _LOOPED)
    for name, make in WORKLOADS.items():
        w = make(np.random.default_rng(0), trials)
        ours = functools.partial(
            jaxbfgs.minimize_batch, w.fun, w.starts, w.args, in_axes=w.in_axes, progress=False
        )
        cold = timed(ours)[1]
        runs = {"ours": ours, "peer": functools.partial(w.least, looped)}
        (found, warm), (least, peer) = race(runs, rounds=5).values()
        peer *= trials / looped
        gap = np.max((found.fun[:looped] - least) / (1 + abs(least)))
        times = f"{cold:.1f} s", f"{warm:.2f} s", f"{w.peer}, {peer:.1f} s"
        ratios = (f"{peer / CORES / seconds:.1f}" for seconds in (cold, warm))
        rows.append([name, *times, *ratios, f"{np.mean(found.success):.2%}", f"{gap:.0e}"])
    header = "workload; cold; warm; peer, one core; speed per core, cold; warm; success; worst gap"
    return table(header.split("; "), rows)


def main() -> None:
    """Print the tables."""
    parts: dict[str, Callable[[], str]] = {
        "suite": lambda: from_random_starts(SUITE, options.trials, options.quick),
        "operations": lambda: from_random_starts(OPERATIONS, options.trials, quick=True),
        "workloads": lambda: with_own_data(options.trials),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--quick", action="store_true", help="leave out the slowest peers")
    options = parser.parse_args()
    jaxbfgs.set_cache(None)
    jaxbfgs.minimize_batch(jnp.abs, [1.0])  # so that no solver pays for starting the compiler
    print(f"{machine()}; {options.trials:,} trials\n")
    for name in options.parts:
        print(parts[name](), flush=True)


if __name__ == "__main__":
    main()
