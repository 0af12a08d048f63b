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

METHODS = (
    "bfgs hybrid factored-bfgs shor bundle gradient-sampling linesearch-free-bfgs lbfgs dfp sr1 "
    "newton steepest-descent"
).split()
# An iteration of these costs O(n^3), so they get a smaller budget than the default.
COSTLY = ("bundle", "gradient-sampling", "sr1", "newton")
SHORT = {"maxiter": 1000, "maxfev": 120_000}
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


def _optimistix(fun: Callable[..., Any], x0: Any, args: Any) -> tuple[Any, Any, Any]:
    import optimistix  # noqa: PLC0415 - optional

    def solve(x0: Any, *scales: Any) -> tuple[Any, Any, Any]:
        solver = optimistix.BFGS(1e-10, 1e-10)
        found = optimistix.minimise(
            lambda x, s: fun(x, *s), solver, x0, scales, max_steps=10_000, throw=False
        )
        success = found.result == optimistix.RESULTS.successful
        return fun(found.value, *scales), success, found.stats["num_steps"]

    return jax.jit(lambda *inputs: jax.lax.map(lambda row: solve(*row), inputs))(x0, *args)


def _scipy(fun: Callable[..., Any], x0: Any, args: Any) -> Any:
    both = jax.jit(jax.value_and_grad(fun))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [
            scipy.optimize.minimize(
                lambda *v: jax.device_get(both(*v)), x, tuple(own), "BFGS", jac=True
            )
            for x, *own in zip(x0, *args, strict=True)
        ]
    return zip(*((each.fun, each.success, each.nfev) for each in found), strict=True)


def run(cases: list[problems.Problem], method: str) -> Runs:
    """All starts and scales of all problems, with a row for each problem.

    The problems become one function, the smaller ones padded with unused zeros, so that each
    method compiles once.
    """
    size, scales, rows = max(p.x0.size for p in cases), (1e-6, 1.0, 1e6), []
    for which, p in enumerate(cases):
        starts = [p.x0, 0 * p.x0, *np.random.default_rng(0).normal(size=(3, p.x0.size))]
        for start, a, b in itertools.product(starts, scales, scales):
            rows.append((b * np.pad(start, (0, size - start.size)), which, a, b, p.f_opt, p.convex))
    x0, which, a, b, f_opt, convex = map(np.array, zip(*rows, strict=True))
    branches = [lambda x, p=p: p.fun(x[: p.x0.size], *p.args) for p in cases]

    def fun(x: Any, which: Any, a: Any, b: Any) -> Any:
        return a * jax.lax.switch(which, branches, x / b)

    if method in PEERS:
        found = (_scipy if method == "scipy" else _optimistix)(fun, x0, (which, a, b))
    else:
        options = {"method": method, **(SHORT if method in COSTLY else {})}
        results = jaxbfgs.minimize_batch(fun, x0, (which, a, b), in_axes=0, **options)
        found = results.fun, results.success, results.nfev
    values, success, nfev = map(np.asarray, found)
    excess = np.nan_to_num(values - a * f_opt, nan=np.inf)
    gap = excess / (a + np.abs(a * f_opt))
    fields = gap, np.maximum(gap, excess / (1 + np.abs(a * f_opt))), success, nfev, convex
    return Runs(*(field.reshape(len(cases), -1) for field in fields))


def draw(outcomes: dict[str, Runs], path: Path) -> None:
    """The share of runs solved within a number of evaluations."""
    figure = Figure((8.5, 4.8), layout="constrained")
    ax, grid = figure.subplots(), np.logspace(0.5, 5.7, 200)
    for index, (method, runs) in enumerate(outcomes.items()):
        costs = np.where(runs.gap <= SOLVED, runs.nfev, np.inf).ravel()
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
    cases, outcomes = suite(options.n), {}
    for method in METHODS + PEERS if options.methods == ["all"] else options.methods:
        outcomes[method] = run(list(cases.values()), method)
        for index, name in enumerate(cases if options.verbose else ()):
            print(
                method, *_row(name, Runs(*(field[index] for field in outcomes[method]))), flush=True
            )
    header = [
        "method",
        "solved",
        "convex solved",
        "of those solved, success",
        "false successes",
        "median evaluations",
    ]
    print(
        f"{machine()}; {len(cases)} problems, {outcomes[method].gap.size:,} runs, n = {options.n}\n"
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
