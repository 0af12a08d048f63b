"""The constrained CUTEst problems of ``sif2jax`` with up to 100 unknowns, beside SLSQP and Ipopt.

python -m benchmarks.cutest [--problems NAME ...] [--share 0/2] [--rows FILE]

It needs ``sif2jax``, and so a late Python. Ipopt runs if ``cyipopt`` is there.
"""

import argparse
import importlib.util
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxbfgs
from benchmarks.common import machine, table
from benchmarks.constraints import flat, scipy_forms
from jaxbfgs import Bounds, Constraint, Status
from jaxbfgs.problems import Problem

UNKNOWNS, CONSTRAINTS, EVALUATIONS = 100, 2000, 20_000
ACCURACY = 1e-6


class Run(NamedTuple):
    """How one solver ended on one problem."""

    fun: float
    violation: float
    success: bool
    nfev: int
    improved: bool = False  # whether another solver, from its answer, gets lower close by
    status: str = ""


def _as_problem(source: Any) -> Problem | None:
    """In our form; None if it is too large."""
    if (start := ravel_pytree(source.y0)[0]).size > UNKNOWNS:
        return None
    parts = [
        (lambda x, kind=kind: ravel_pytree(source.constraint(x)[kind])[0], upper)
        for kind, upper in enumerate((0, None))
    ]
    sizes = [jax.eval_shape(values, start).size for values, _ in parts]
    if not 0 < sum(sizes) <= CONSTRAINTS:
        return None
    return Problem(
        lambda x: source.objective(x, source.args),
        np.array(start, float),
        np.nan,
        False,
        bounds=source.bounds and Bounds(*(np.array(side, float) for side in source.bounds)),
        constraints=tuple(
            Constraint(g, 0, upper) for (g, upper), m in zip(parts, sizes, strict=True) if m
        ),
    )


def collection(names: list[str] | None) -> Iterator[tuple[str, Problem]]:
    """Each problem that is small enough, with its name."""
    import sif2jax  # noqa: PLC0415 (optional)

    sources = {each.name: each for each in sif2jax.constrained_minimisation_problems}
    for name in names or sorted(sources):
        if (problem := _as_problem(sources[name])) is not None:
            yield name, problem


def _ours(p: Problem, x0: np.ndarray) -> tuple[Any, bool, int, str]:
    found = jaxbfgs.minimize(
        p.fun, x0, bounds=p.bounds, constraints=p.constraints, maxfev=EVALUATIONS
    )
    return np.array(found.x), bool(found.success), int(found.nfev), Status(int(found.status)).name


def _peers(p: Problem) -> dict[str, Callable[..., Any]]:
    """With exact first derivatives. Ipopt builds its Hessian from them, as the others do."""
    fun, given = scipy_forms(p, "SLSQP")

    def run(minimize: Any, options: dict[str, Any], x0: np.ndarray) -> tuple[Any, bool, int, str]:
        seen = set()
        found = minimize(lambda x: (seen.add(x.tobytes()), fun(x))[1], x0, **given | options)
        return found.x, bool(found.success), len(seen), ""

    def slsqp(ftol: float) -> Callable[..., Any]:
        options = {"method": "SLSQP", "options": {"ftol": ftol, "maxiter": 1000}}
        return lambda x0: run(scipy.optimize.minimize, options, x0)

    peers = {"SLSQP": slsqp(1e-6), "SLSQP, tight": slsqp(1e-10)}
    if importlib.util.find_spec("cyipopt"):
        ipopt = importlib.import_module("cyipopt").minimize_ipopt
        quiet = {"sb": "yes", "bound_relax_factor": 0.0, "max_iter": 1000}
        peers["Ipopt"] = lambda x0: run(ipopt, {"options": dict(quiet)}, x0)
    return peers


def solve(p: Problem) -> dict[str, Run]:
    """By each solver. A success above the least value found is then put to a tight SLSQP."""
    q, peers = flat(p), _peers(p)
    both = jax.jit(lambda x: (q.fun(x), q.values(x)))

    def measured(x: np.ndarray) -> tuple[float, float]:
        f, values = both(x)
        sides = [(q.limits[0] - values), values - q.limits[1], q.box[0] - x, x - q.box[1]]
        violation = float(np.max(np.concatenate(sides), initial=0))
        return (float(f), violation) if np.isfinite(f + violation) else (np.inf, np.inf)

    ends = {name: run(p.x0) for name, run in ({"jaxbfgs": lambda x: _ours(p, x)} | peers).items()}
    runs = {name: Run(*measured(x), *rest[:2], status=rest[2]) for name, (x, *rest) in ends.items()}
    for name, run in runs.items():
        if run.success and not _is_solved(run, runs):
            x, lower = ends[name][0], False
            for move in 1e-5 * np.random.default_rng(0).normal(size=(3, x.size)):
                start = np.clip(x * (1 + move) + 1e-3 * move, *q.box)
                # Far from the answer, a lower point may be another minimum.
                width = 0.1 * (1 + np.abs(x))
                near = Bounds(np.maximum(q.box[0], x - width), np.minimum(q.box[1], x + width))
                f, violation = measured(_near(p, near, start))
                lower |= violation <= 1e-9 and f < run.fun - ACCURACY * (1 + abs(run.fun))
            runs[name] = run._replace(improved=bool(lower))
    return runs


def _near(p: Problem, box: Bounds, start: np.ndarray) -> np.ndarray:
    fun, given = scipy_forms(p, "SLSQP")
    given["bounds"], options = scipy.optimize.Bounds(box.lower, box.upper), {"ftol": 1e-12}
    return scipy.optimize.minimize(fun, start, method="SLSQP", options=options, **given).x


def _is_solved(run: Run, runs: dict[str, Run]) -> bool:
    """Whether it is feasible and as low as any that is clearly so, and some solver succeeds as low."""
    least = min([run.fun, *(r.fun for r in runs.values() if r.violation <= 1e-3 * ACCURACY)])
    highest = least + ACCURACY * (1 + abs(least))
    low = [each for each in runs.values() if each.violation <= ACCURACY and each.fun <= highest]
    return run in low and any(each.success for each in low)


def summary(found: dict[str, dict[str, Run]]) -> str:
    """A row for each solver. Evaluations are compared on the problems that all solve."""
    # Some are unbounded as ``sif2jax`` states them, which a feasible point far down shows.
    ours = {name: runs["jaxbfgs"] for name, runs in found.items()}
    unbounded = [n for n, run in ours.items() if run.fun < -1e20 and run.violation <= ACCURACY]
    found = {name: runs for name, runs in found.items() if name not in unbounded}
    common = [runs for runs in found.values() if all(_is_solved(r, runs) for r in runs.values())]
    rows = []
    for name in next(iter(found.values())):
        own = [(runs[name], _is_solved(runs[name], runs)) for runs in found.values()]
        wrong = [
            r.violation > ACCURACY or r.improved for r, solved in own if r.success and not solved
        ]
        ratios = [runs[name].nfev / runs["SLSQP"].nfev for runs in common]
        counts = sum(s for _, s in own), sum(s and r.success for r, s in own), wrong.count(False)
        median = np.median([runs[name].nfev for runs in common])
        rows.append([name, *counts, sum(wrong), f"{median:.0f}", f"{np.median(ratios):.2f}"])
    header = [f"of {len(found)}", "solved", "and says so", "at another minimum", "false"]
    header += [f"median evaluations on {len(common)}", "over SLSQP's"]
    said = sum(ours[name].status == "UNBOUNDED" for name in unbounded)
    return f"{table(header, rows)}\nLeft out: {len(unbounded)} unbounded, of which we say {said}."


def main() -> None:
    """Solve what the file of rows lacks, and print the table for all that it has."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--share", default="0/1", help="which share of them, for several processes")
    parser.add_argument("--rows", type=Path, help="a file that gets a line for each problem")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    lines = options.rows.read_text().splitlines() if options.rows and options.rows.exists() else []
    found = {n: {k: Run(*r) for k, r in runs.items()} for n, runs in map(json.loads, lines)}
    part, parts = map(int, options.share.split("/"))
    for number, (name, problem) in enumerate(collection(options.problems)):
        if number % parts == part and name not in found:
            found[name] = solve(problem)
            if options.rows:
                with options.rows.open("a") as file:
                    print(json.dumps([name, found[name]]), file=file)
    print(machine(), summary(found), sep="\n\n")


if __name__ == "__main__":
    main()
