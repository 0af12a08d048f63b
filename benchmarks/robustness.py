"""How often each method finds the optimum, and whether it says so truthfully.

Every problem runs from its standard start, from zero and from three random starts, with f and x
each scaled by 1e-6, 1 and 1e6. With --raw each unknown has its own unit and offset instead: in fits
to raw columns, and in the same problems under affine maps.
"""

import argparse
import functools
import itertools
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

import jaxbfgs
from benchmarks import raw_data
from benchmarks.common import machine, table, timed
from benchmarks.raw_data import FLOAT32, FLOAT64, Precision
from jaxbfgs import problems

METHODS = (
    "bfgs hybrid factored-bfgs shor bundle gradient-sampling linesearch-free-bfgs lbfgs dfp sr1 "
    "newton steepest-descent limited-hybrid"
).split()
# An iteration of these costs O(n^3), so they get a smaller budget than the default.
COSTLY = ("bundle", "gradient-sampling", "sr1", "newton")
SHORT = {"maxiter": 1000, "maxfev": 120_000}
PEERS = ["scipy", "optimistix"]
SOLVED, FALSE = 1e-6, 1e-5
HEADER = [
    "method",
    "solved",
    "convex solved",
    "of those solved, success",
    "false successes",
    "median evaluations",
]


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
        if name != "eigenvalue-product" and (name in problems.HAARALA or name not in problems.LARGE)
    }
    return {name: problem for name, problem in found.items() if np.isfinite(problem.f_opt)}


def _optimistix(fun: Callable[..., Any], x0: Any, args: Any) -> Any:
    import optimistix  # noqa: PLC0415 - optional

    def solve(x0: Any, *own: Any) -> tuple[Any, ...]:
        tol = 1e-10 if x0.dtype == np.float64 else 1e-6
        found = optimistix.minimise(
            lambda x, a: fun(x, *a),
            optimistix.BFGS(tol, tol),
            x0,
            own,
            max_steps=10_000,
            throw=False,
        )
        success = found.result == optimistix.RESULTS.successful
        return found.value, fun(found.value, *own), success, found.stats["num_steps"]

    with jax.enable_x64(x0.dtype == np.float64):
        return jax.jit(lambda *inputs: jax.lax.map(lambda row: solve(*row), inputs))(x0, *args)


def _scipy(fun: Callable[..., Any], x0: Any, args: Any) -> Any:
    both = jax.jit(jax.value_and_grad(fun))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [
            scipy.optimize.minimize(
                lambda x, *a: jax.device_get(both(x.astype(x0.dtype), *a)),
                x,
                tuple(own),
                "BFGS",
                jac=True,
            )
            for x, *own in zip(x0, *args, strict=True)
        ]
    return zip(*((each.x, each.fun, each.success, each.nfev) for each in found), strict=True)


def solve(method: str, fun: Callable[..., Any], x0: Any, args: Any) -> list[np.ndarray]:
    """The points, values, successes and evaluations of runs that each have their own ``args``."""
    if method in PEERS:
        found = (_scipy if method == "scipy" else _optimistix)(fun, x0, args)
    else:
        options = {"method": method, "progress": False, **(SHORT if method in COSTLY else {})}
        results = jaxbfgs.minimize_batch(fun, x0, tuple(args), in_axes=0, **options)
        found = results.x, results.fun, results.success, results.nfev
    return list(map(np.asarray, found))


def any_of(cases: list[problems.Problem]) -> Callable[[Any, Any], Any]:
    """One function for all, so that a method compiles once. The smaller leave some unknowns unused."""

    def branch(p: problems.Problem, x: Any) -> Any:
        return p.fun(x[: p.x0.size], *(jnp.asarray(arg, x.dtype) for arg in p.args))

    branches = [functools.partial(branch, p) for p in cases]
    return lambda x, which: jax.lax.switch(which, branches, x)


def run(cases: list[problems.Problem], method: str) -> Runs:
    """All starts and scales of all problems, with a row for each problem."""
    size, scales, rows = max(p.x0.size for p in cases), (1e-6, 1.0, 1e6), []
    for which, p in enumerate(cases):
        starts = [p.x0, 0 * p.x0, *np.random.default_rng(0).normal(size=(3, p.x0.size))]
        for start, a, b in itertools.product(starts, scales, scales):
            rows.append((b * np.pad(start, (0, size - start.size)), which, a, b, p.f_opt, p.convex))
    x0, which, a, b, f_opt, convex = map(np.array, zip(*rows, strict=True))
    fun = any_of(cases)
    _, values, success, nfev = solve(
        method, lambda x, i, a, b: a * fun(x / b, i), x0, (which, a, b)
    )
    excess = np.nan_to_num(values - a * f_opt, nan=np.inf)
    gap = excess / (a + np.abs(a * f_opt))
    fields = gap, np.maximum(gap, excess / (1 + np.abs(a * f_opt))), success, nfev, convex
    return Runs(*(field.reshape(len(cases), -1) for field in fields))


@functools.cache
def _fits(count: int, n: int, precision: Precision) -> tuple[raw_data.Fits, np.ndarray]:
    fits = raw_data.generate(1, count, n, precision)
    return fits, raw_data.optima(fits)


def run_fits(method: str, precision: Precision, count: int = 400, sizes: Any = (2, 5, 10)) -> Runs:
    """Raw fits from zeros, ``count`` of each size."""
    parts = []
    for n in sizes:
        fits, least = _fits(count, n, precision)
        x, _, success, nfev = solve(
            method, raw_data.loss, np.zeros((count, n), precision.dtype), fits
        )
        gap = raw_data.gaps(fits, x, least)
        parts.append((gap, gap, success, nfev, np.ones(count, bool)))
    return Runs(*map(np.concatenate, zip(*parts, strict=True)))


def run_mapped(cases: list[problems.Problem], method: str, precision: Precision) -> Runs:
    """Each problem under ten affine maps, from zeros, which each map takes to the standard start."""
    size, fun, dtype = max(p.x0.size for p in cases), any_of(cases), precision.dtype
    which = np.repeat(np.arange(len(cases)), 10)
    rows = [(np.pad(p.x0, (0, size - p.x0.size)), p.f_opt, p.convex) for p in cases]
    shift, f_opt, convex = (np.array(column)[which] for column in zip(*rows, strict=True))
    A, shift = raw_data.affine_maps(1, which.size, size, precision), shift.astype(dtype)
    x, _, success, nfev = solve(
        method, lambda x, i, A, shift: fun(A @ x + shift, i), 0 * shift, (which, A, shift)
    )
    exact = np.einsum("tij,tj->ti", A.astype(np.longdouble), x.astype(np.longdouble)) + shift
    values = np.asarray(jax.jit(jax.vmap(fun))(exact.astype(float), which))
    gap = np.nan_to_num(values - f_opt, nan=np.inf) / (1 + np.abs(f_opt))
    return Runs(gap, gap, success, nfev, convex)


def raw_table(cases: list[problems.Problem], methods: list[str]) -> str:
    """The raw fits and the mapped problems, in both precisions."""
    rows = []
    families = {"fits": run_fits, "mapped": functools.partial(run_mapped, cases)}
    for (family, run_all), precision in itertools.product(families.items(), (FLOAT64, FLOAT32)):
        name = f"{family}, {precision.dtype.__name__}"
        for method in methods:
            rows.append(
                [name, *_row(method, run_all(method, precision), precision.solved, precision.false)]
            )
            print(*rows[-1], file=sys.stderr, flush=True)
    return table(["family", *HEADER], rows)


def many_fits(count: int = 10_000) -> str:
    """Raw fits with five unknowns, each with its own data, in one call."""
    _fits(count, 5, FLOAT64)
    jax.clear_caches()  # The table before it may have compiled the same program.
    (runs, cold), (_, warm) = (
        timed(lambda: run_fits("bfgs", FLOAT64, count, (5,))) for _ in range(2)
    )
    return (
        f"{count:,} raw fits in one call: {cold:.1f} s cold and {warm:.1f} s warm; "
        f"{runs.success.sum():,} successes; the largest gap is {runs.gap.max():.0e}."
    )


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
    parser.add_argument("--raw", action="store_true", help="unknowns in raw units and offsets")
    options = parser.parse_args()
    cases, outcomes = suite(options.n), {}
    methods = METHODS + PEERS if options.methods == ["all"] else options.methods
    if options.raw:
        print(
            machine(),
            raw_table(cases=list(cases.values()), methods=methods),
            many_fits(),
            sep="\n\n",
        )
        return
    for method in methods:
        outcomes[method] = run(list(cases.values()), method)
        print(*_row(method, outcomes[method]), file=sys.stderr, flush=True)
        for index, name in enumerate(cases if options.verbose else ()):
            print(
                method, *_row(name, Runs(*(field[index] for field in outcomes[method]))), flush=True
            )
    print(
        f"{machine()}; {len(cases)} problems, {outcomes[method].gap.size:,} runs, n = {options.n}\n"
    )
    print(table(HEADER, [_row(method, runs) for method, runs in outcomes.items()]))
    if options.figure:
        draw(outcomes, options.figure)


def _row(name: str, runs: Runs, solved_gap: float = SOLVED, false_gap: float = FALSE) -> list[Any]:
    def share(flags: np.ndarray) -> str:
        return f"{flags.mean():.1%}" if flags.size else "-"

    solved = runs.gap <= solved_gap
    false = np.sum(runs.convex & runs.success & (runs.worst_gap > false_gap))
    shares = solved, solved[runs.convex], runs.success[solved]
    return [name, *map(share, shares), false, f"{np.median(runs.nfev):,.0f}"]


if __name__ == "__main__":
    main()
