"""How often each method finds the optimum, and whether it says so truthfully.

Every problem runs from its standard start, from zero and from three random starts, with f and x
each scaled by 1e-6, 1 and 1e6.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

import jaxbfgs
from benchmarks.common import machine, table
from jaxbfgs import problems

METHODS = [
    "bfgs",
    "hybrid",
    "factored-bfgs",
    "shor",
    "bundle",
    "gradient-sampling",
    "linesearch-free-bfgs",
    "lbfgs",
    "dfp",
    "sr1",
    "newton",
    "steepest-descent",
]
PEERS = ["scipy", "optimistix"]
SOLVED, FALSE = 1e-6, 1e-5


class Runs(NamedTuple):
    """One entry for each run."""

    gap: np.ndarray  # relative to 1 + |f*|, in the problem's own units
    worst_gap: np.ndarray  # the larger of that and the same in the scaled units
    success: np.ndarray
    nfev: np.ndarray
    convex: np.ndarray


def suite(n: int) -> dict[str, problems.Problem]:
    """The built-in problems with a known finite optimum; the scalable ones in n dimensions."""
    fixed = ("tilted-abs", "nonsmooth-rosenbrock", "max-of-quadratics", "unbounded-polyhedral")
    found = {
        name: problems.get(name, None if name in fixed or "chebyshev" in name else n)
        for name in problems.NAMES
        if name != "eigenvalue-product"
    }
    return {name: problem for name, problem in found.items() if np.isfinite(problem.f_opt)}


def _optimistix(fun: Callable[..., Any], x0: Any, a: Any, b: Any) -> tuple[Any, Any, Any]:
    import optimistix  # noqa: PLC0415 - optional

    def solve(x0: Any, *scales: Any) -> tuple[Any, Any, Any]:
        solver = optimistix.BFGS(1e-10, 1e-10)
        found = optimistix.minimise(
            lambda x, s: fun(x, *s), solver, x0, scales, max_steps=10_000, throw=False
        )
        success = found.result == optimistix.RESULTS.successful
        return fun(found.value, *scales), success, found.stats["num_steps"]

    return jax.jit(lambda *inputs: jax.lax.map(lambda row: solve(*row), inputs))(x0, a, b)


def _scipy(fun: Callable[..., Any], x0: Any, a: Any, b: Any) -> Any:
    both = jax.jit(jax.value_and_grad(fun))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [
            scipy.optimize.minimize(
                lambda *v: jax.device_get(both(*v)), x, (p, q), "BFGS", jac=True
            )
            for x, p, q in zip(x0, a, b, strict=True)
        ]
    return zip(*((each.fun, each.success, each.nfev) for each in found), strict=True)


def run(problem: problems.Problem, method: str) -> Runs:
    """All starts and scales of one problem."""
    random = np.random.default_rng(0).normal(size=(3, problem.x0.size))
    scales = (1e-6, 1.0, 1e6)
    cases = itertools.product([problem.x0, 0 * problem.x0, *random], scales, scales)
    starts, a, b = map(np.array, zip(*cases, strict=True))

    def fun(x: Any, a: Any, b: Any) -> Any:
        return a * problem.fun(x / b, *problem.args)

    x0 = starts * b[:, None]
    if method in PEERS:
        found = (_scipy if method == "scipy" else _optimistix)(fun, x0, a, b)
    else:
        results = jaxbfgs.minimize_batch(
            fun, x0, (a, b), in_axes=(0, 0), method=method, engine="sequence"
        )
        found = results.fun, results.success, results.nfev
    values, success, nfev = map(np.asarray, found)
    excess, size = np.nan_to_num(values / a - problem.f_opt, nan=np.inf), abs(problem.f_opt)
    gap = excess / (1 + size)
    return Runs(
        gap,
        np.maximum(gap, excess / (1 / a + size)),
        success,
        nfev,
        np.full(len(a), problem.convex),
    )


def draw(outcomes: dict[str, Runs], path: Path) -> None:
    """The share of runs solved within a number of evaluations."""
    figure = Figure((8.5, 4.8), layout="constrained")
    ax, grid = figure.subplots(), np.logspace(0.5, 5.7, 200)
    for index, (method, runs) in enumerate(outcomes.items()):
        costs = np.where(runs.gap <= SOLVED, runs.nfev, np.inf)
        style = ":" if method in PEERS else "-" if index < 10 else "--"
        ax.semilogx(grid, 100 * np.mean(costs[:, None] <= grid, axis=0), style, label=method)
    ax.set(
        xlabel="evaluations until the run ended", ylabel="runs solved to 1e-6 (%)", ylim=(0, 100)
    )
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=90)


def main() -> None:
    """Print the table, and draw the figure if asked."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["bfgs", *PEERS], help="names, or 'all'")
    parser.add_argument("-n", type=int, default=10, help="the dimension of scalable problems")
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--verbose", action="store_true", help="a line for each problem")
    options = parser.parse_args()
    outcomes = {}
    for method in METHODS + PEERS if options.methods == ["all"] else options.methods:
        parts = []
        for name, problem in suite(options.n).items():
            parts.append(run(problem, method))
            if options.verbose:
                print(*_row(f"{method} {name}", parts[-1]), sep="  ", flush=True)
        outcomes[method] = Runs(*map(np.concatenate, zip(*parts, strict=True)))
        jax.clear_caches()
    header = [
        "method",
        "solved",
        "convex solved",
        "of those solved, success",
        "false successes",
        "median evaluations",
    ]
    print(
        f"{machine()}; {len(parts)} problems, {len(outcomes[method].gap)} runs, n = {options.n}\n"
    )
    print(table(header, [_row(method, runs) for method, runs in outcomes.items()]))
    if options.figure:
        draw(outcomes, options.figure)


def _row(name: str, runs: Runs) -> list[Any]:
    def share(flags: np.ndarray) -> str:
        return f"{flags.mean():.1%}" if flags.size else "-"

    solved = runs.gap <= SOLVED
    false = np.sum(runs.convex & runs.success & (runs.worst_gap > FALSE))
    shares = solved, solved[runs.convex], runs.success[solved]
    return [name, *map(share, shares), false, f"{np.median(runs.nfev):,.0f}"]


if __name__ == "__main__":
    main()
