"""Fourteen problems with up to 10,000 unknowns, beside SciPy's L-BFGS-B and optax.lbfgs."""

import argparse
import functools
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import optax
import scipy.optimize

import jaxbfgs
from benchmarks.common import CORES, machine, peak_gigabytes, table, timed
from jaxbfgs import problems
from jaxbfgs._host import stepping

# Every limited-memory solver has ten pairs and this many evaluations. `bfgs` has its defaults.
EVALUATIONS = 20_000
_DENSE = 1000  # the largest size for `bfgs`
_FALSE = 1e-6  # a success with a larger gap is false


class Outcome(NamedTuple):
    """Of one run."""

    value: float
    status: str
    success: bool
    testing: float = 0.0  # the seconds in the stopping test


def by_jaxbfgs(p: problems.Problem, **options: Any) -> Outcome:
    """An eager call, with a clock on the phases that hold the stopping test and the restarts."""
    seconds, prepared = [], stepping._prepared

    def clocked(driver: Any, name: str, *rest: Any) -> Any:
        stage = prepared(driver, name, *rest)

        def call(*args: Any) -> Any:
            outputs, spent = timed(lambda: stage(*args))
            if name in ("handle_pause", "answer"):
                seconds.append(spent)
            return outputs

        return call

    with mock.patch.object(stepping, "_prepared", clocked):
        result = jaxbfgs.minimize(p.fun, p.x0, p.args, progress=False, **options)
    status = jaxbfgs.Status(int(result.status)).name.lower()
    return Outcome(float(result.fun), status, bool(result.success), sum(seconds))


def by_scipy(p: problems.Problem) -> Outcome:
    """With a jitted gradient, and with tolerances of zero so that it goes as far as it can."""
    evaluate, args = jax.jit(jax.value_and_grad(p.fun)), jax.device_put(p.args)
    options = {"ftol": 0, "gtol": 0, "maxfun": EVALUATIONS, "maxiter": EVALUATIONS, "maxls": 50}
    result = scipy.optimize.minimize(
        lambda x: jax.device_get(evaluate(x, *args)),
        p.x0,
        method="L-BFGS-B",
        jac=True,
        options=options,
    )
    return Outcome(result.fun, ("converged", "budget", "abnormal")[result.status], result.success)


def by_optax(p: problems.Problem) -> Outcome:
    """The least value on the way, in one compiled loop. It has no stopping test."""
    optimizer = optax.lbfgs()

    @jax.jit
    def solve(x0: Any, args: Any) -> Any:
        def fun(x: Any) -> Any:
            return p.fun(x, *args)

        def step(carry: Any) -> Any:
            x, state, least, spent = carry
            value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
            move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            spent += jnp.maximum(optax.tree.get(state, "num_linesearch_steps"), 1)
            return x + move, state, jnp.fmin(least, value), spent

        start = x0, optimizer.init(x0), fun(x0), 0
        return jax.lax.while_loop(lambda carry: carry[3] < EVALUATIONS, step, start)[2]

    return Outcome(float(solve(p.x0, p.args)), "budget", False)


SOLVERS: dict[str, Callable[[problems.Problem], Outcome]] = {
    "bfgs": by_jaxbfgs,
    "limited-hybrid": functools.partial(by_jaxbfgs, method="limited-hybrid", maxfev=EVALUATIONS),
    "lbfgs": functools.partial(by_jaxbfgs, method="lbfgs", maxfev=EVALUATIONS),
    "L-BFGS-B": by_scipy,
    "optax.lbfgs": by_optax,
}


def measure(n: int, name: str, solver: str) -> tuple[Outcome, float, float]:
    """In a fresh process: the outcome, the seconds with compilation, and the peak gigabytes."""
    jax.config.update("jax_enable_x64", True)
    problem = problems.get(name, n)
    return *timed(lambda: SOLVERS[solver](problem)), peak_gigabytes()


def compare(n: int, names: list[str], solvers: list[str]) -> str:
    """A table of all runs at one size, and a table that sums it up."""
    solvers = [solver for solver in solvers if solver != "bfgs" or n <= _DENSE]
    # With a process on each core, the threads of BLAS only compete, and SciPy suffers most.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(CORES, context, max_tasks_per_child=1) as pool:
        runs = {(p, s): pool.submit(measure, n, p, s) for s in solvers for p in names}
        optima: dict[str, Any] = {name: problems.get(name, n).f_opt for name in names}

    def gap(name: str, solver: str) -> float:
        return (runs[name, solver].result()[0].value - optima[name]) / (1 + abs(optima[name]))

    def cell(name: str, solver: str) -> str:
        outcome, seconds, gigabytes = runs[name, solver].result()
        testing = f" ({outcome.testing / seconds:.0%})" if outcome.testing else ""
        return f"{gap(name, solver):.0e}, {outcome.status}, {seconds:.0f} s{testing}, {gigabytes:.2f} GB"

    def totals(solver: str) -> list[Any]:
        outcomes, seconds, gigabytes = zip(*(runs[p, solver].result() for p in names), strict=True)
        gaps = [gap(name, solver) for name in names]
        claimed = [each for each, outcome in zip(gaps, outcomes, strict=True) if outcome.success]
        shares = [outcome.testing / each for outcome, each in zip(outcomes, seconds, strict=True)]
        return [
            solver,
            *(sum(each <= level for each in gaps) for level in (1e-3, 1e-4, 1e-6)),
            len(claimed),
            sum(each > _FALSE for each in claimed),
            f"{sum(seconds):.0f} s",
            f"{max(shares):.0%}" if any(shares) else "",
            f"{max(gigabytes):.2f} GB",
        ]

    title = f"n = {n:,}"
    each = table(
        [f"{title}: gap, status, time (in the test), memory", *solvers],
        [[name, *(cell(name, solver) for solver in solvers)] for name in names],
    )
    header = "within 1e-3, 1e-4, 1e-6, successes, false, time for all, most in the test, memory"
    return f"{each}\n{table([title, *header.split(', ')], list(map(totals, solvers)))}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[100, 1000, 10_000])
    parser.add_argument("--problems", nargs="+", default=problems.LARGE)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    arguments = parser.parse_args()
    print(machine(), end="\n\n")
    for size in arguments.sizes:
        print(compare(size, arguments.problems, arguments.solvers), flush=True)
