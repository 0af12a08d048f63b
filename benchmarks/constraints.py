"""Constrained problems beside SciPy and PyGRANSO: answers, other units, and batches.

python -m benchmarks.constraints [answers] [evaluations] [methods] [units] [float32] [batches]
"""

import dataclasses
import importlib.util
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxbfgs
from benchmarks.common import fastest, geometric_mean, print_parts, table, timed
from jaxbfgs import Bounds, Constraint, Status, problems
from jaxbfgs.problems import Problem

METHODS = ("bfgs", "factored-bfgs", "lbfgs", "shor", "hybrid")
BATCHED = ("hs14", "hs43", "hs71", "constrained-rosenbrock", "l1-ball-projection", "matrix-game")
# With no multiplier, the rounding of an offset would move their optimum by more than is judged.
ILL_POSED = ("hs13", "tangent-discs")
SOLVED = {"float64": 1e-6, "float32": 1e-3}


class Flat(NamedTuple):
    """A problem with one vector of constraints, and all limits as arrays."""

    fun: Callable[[Any], Any]
    values: Callable[[Any], Any]
    limits: tuple[np.ndarray, np.ndarray]
    box: tuple[np.ndarray, np.ndarray]


def _filled(pair: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    sides = (np.array(side, float) for side in (pair.lower, pair.upper))  # None becomes NaN
    lower, upper = (np.broadcast_to(side, shape).ravel() for side in sides)
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def flat(p: Problem) -> Flat:
    """``p`` as the peers and the judge need it."""

    def values(x: Any) -> Any:
        return jnp.concatenate(
            [jnp.zeros(0), *(jnp.ravel(c.fun(x, *p.args)) for c in p.constraints)]
        )

    limits = [_filled(c, np.shape(c.fun(jnp.asarray(p.x0), *p.args))) for c in p.constraints]
    limits = tuple(np.concatenate([[], *(each[side] for each in limits)]) for side in (0, 1))
    return Flat(
        lambda x: p.fun(x, *p.args), values, limits, _filled(p.bounds or Bounds(), p.x0.shape)
    )


def errors(p: Problem, x: Any) -> np.ndarray:
    """For each row of ``x``, the error in value relative to 1 + |f| or the violation, if larger."""
    q, x = flat(p), np.asarray(x, float)
    worst = np.abs(np.asarray(jax.vmap(q.fun)(x)) - p.f_opt) / (1 + abs(p.f_opt))
    for (lower, upper), values in ((q.limits, np.asarray(jax.vmap(q.values)(x))), (q.box, x)):
        worst = np.maximum(worst, np.maximum(lower - values, values - upper).max(1, initial=0))
    return np.where(np.isnan(worst), np.inf, worst)


class Outcome(NamedTuple):
    """Of runs on one problem. An infeasible problem is solved by saying so."""

    solved: np.ndarray
    says_so: np.ndarray
    false: np.ndarray  # a success, or a verdict of infeasible, that is wrong


def judge(p: Problem, x: Any, success: Any, infeasible: Any, dtype: str = "float64") -> Outcome:
    """By the known optimum, and by the constraints evaluated anew."""
    success, infeasible = np.atleast_1d(success), np.atleast_1d(infeasible)
    if p.f_opt == np.inf:
        return Outcome(infeasible, infeasible, success)
    solved = errors(p, np.atleast_2d(x)) <= SOLVED[dtype]
    return Outcome(solved, solved & success, success & ~solved | infeasible)


Solver = Callable[[np.ndarray], tuple[Any, Any, Any]]  # x0 -> (x, success, infeasible)


def ours(p: Problem, method: str = "bfgs") -> Solver:
    """At default options."""

    def solve(x0: np.ndarray) -> tuple[Any, Any, Any]:
        result = jaxbfgs.minimize(
            p.fun, x0, p.args, bounds=p.bounds, constraints=p.constraints, method=method
        )
        return result.x, result.success, result.status == Status.INFEASIBLE

    return solve


def _with_jacobian(fun: Callable[[Any], Any]) -> list[Callable[[Any], np.ndarray]]:
    value, jacobian = jax.jit(fun), jax.jit(jax.jacrev(fun))
    return [lambda x: np.array(value(x)), lambda x: np.array(jacobian(x))]


def _signed(q: Flat) -> dict[str, Callable[[Any], Any]]:
    """The equalities, which must be zero, and the inequalities, which must be at least that."""
    lower, upper = q.limits
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    kinds = {}
    if equal.any():
        kinds["eq"] = lambda x: q.values(x)[equal] - lower[equal]
    if (above | below).any():
        kinds["ineq"] = lambda x: jnp.r_[(q.values(x) - lower)[above], (upper - q.values(x))[below]]
    return kinds


def scipy_forms(p: Problem, method: str) -> tuple[Callable[[Any], Any], dict[str, Any]]:
    """The objective and the other arguments, with jitted gradients, in the method's fastest form."""
    q = flat(p)
    fun, jac = _with_jacobian(q.fun)
    bounds, constraints = p.bounds and scipy.optimize.Bounds(*q.box), []
    if method == "SLSQP":
        for kind, function in _signed(q).items():
            values, jacobian = _with_jacobian(function)
            constraints.append({"type": kind, "fun": values, "jac": jacobian})
    elif p.constraints:
        values, jacobian = _with_jacobian(q.values)
        constraints = [scipy.optimize.NonlinearConstraint(values, *q.limits, jac=jacobian)]
    return fun, {"jac": jac, "bounds": bounds, "constraints": constraints}


def scipys(p: Problem, method: str, **options: Any) -> Solver:
    """One of SciPy's methods."""
    fun, given = scipy_forms(p, method)

    def solve(x0: np.ndarray) -> tuple[Any, Any, Any]:
        try:
            result = scipy.optimize.minimize(fun, x0, method=method, options=options, **given)
        except ValueError:  # trust-constr raises at a gradient that is NaN
            return x0, False, False
        # Neither method has a verdict of infeasible, so any failure on such a problem counts as one.
        return result.x, result.success, p.f_opt == np.inf and not result.success

    return solve


def pygranso(p: Problem) -> Solver:
    """At its defaults, in float64, with the gradients from JAX and the bounds as inequalities.

    Of the three points that it returns, the one with the least error counts.
    """
    with warnings.catch_warnings(action="ignore"):  # PyGRANSO 1.2 imports a name that NumPy 2 lacks
        vars(importlib.import_module("numpy.core.numeric")).setdefault("Inf", np.inf)
    import torch  # noqa: PLC0415 (optional)
    from pygranso.pygranso import pygranso as run  # noqa: PLC0415
    from pygranso.pygransoStruct import pygransoStruct  # noqa: PLC0415

    q = flat(p)
    limits = tuple(map(np.concatenate, zip(q.limits, q.box, strict=True)))
    kinds = _signed(q._replace(values=lambda x: jnp.r_[q.values(x), x], limits=limits))
    parts = [q.fun, "ineq" in kinds and (lambda x: -kinds["ineq"](x)), kinds.get("eq")]
    parts = [_with_jacobian(part) if part else None for part in parts]

    def combined(variables: Any) -> list[Any]:
        x, outputs = variables.x.detach().numpy().ravel(), []
        for part in parts:
            pair = part and (part[0](x).reshape(-1, 1), part[1](x).reshape(-1, x.size).T)
            outputs += [torch.tensor(each) for each in pair] if pair else [None, None]
        return [outputs[0].item(), *outputs[1:]]

    def solve(x0: np.ndarray) -> tuple[Any, Any, Any]:
        options = pygransoStruct()
        options.torch_device, options.globalAD, options.print_level = torch.device("cpu"), False, 0
        options.x0, options.quadprog_info_msg = torch.tensor(x0[:, None]), False
        try:
            found = run(var_spec={"x": [x0.size, 1]}, combined_fn=combined, user_opts=options)
        except SystemExit:  # at a gradient that is NaN
            return x0, False, False
        success = found.termination_code == 0
        kept = (getattr(found, name, found.final) for name in ("final", "best", "most_feasible"))
        points = [point.x.numpy().ravel() for point in kept]
        return points[errors(p, points).argmin()], success, p.f_opt == np.inf and not success

    return solve


def compare(solvers: dict[str, Callable[[Problem], Solver]], names: Sequence[str]) -> str:
    """Each solver on each problem, from the standard start."""
    rows = []
    for label, make in solvers.items():
        outcomes, seconds = [], 0.0
        for p in map(problems.get, names):
            solve = make(p)
            with warnings.catch_warnings(action="ignore"):
                found, took = timed(lambda solve=solve, p=p: solve(p.x0))
            outcomes.append([bool(each[0]) for each in judge(p, *found)])
            seconds += took
        counts = np.sum(outcomes, axis=0)
        missed = [name for name, each in zip(names, outcomes, strict=True) if not each[1]]
        rows.append(
            [label, *counts, f"{seconds:.0f} s", ", ".join(missed) if len(missed) < 7 else ""]
        )
        jax.clear_caches()
    header = ["solver", f"solved of {len(names)}", "and says so", "false", "time, cold", "not both"]
    return table(header, rows)


def answers(names: Sequence[str]) -> str:
    """Beside the peers."""
    solvers = {
        "jaxbfgs": ours,
        "SLSQP": lambda p: scipys(p, "SLSQP"),
        "SLSQP, tight": lambda p: scipys(p, "SLSQP", ftol=1e-12, maxiter=2000),
        "trust-constr": lambda p: scipys(p, "trust-constr"),
    }
    if importlib.util.find_spec("pygranso"):
        solvers["PyGRANSO"] = pygranso
    return compare(solvers, names)


def evaluations(names: Sequence[str]) -> str:
    """Ours, certificate included, beside SLSQP's where that solves the problem."""
    rows, ratios = [], []
    for name in names:
        p = problems.get(name)
        limits = {"bounds": p.bounds, "constraints": p.constraints}
        count, cells = int(jaxbfgs.minimize(p.fun, p.x0, p.args, **limits).nfev), []
        for ftol in (1e-6, 1e-12):
            fun, given = scipy_forms(p, "SLSQP")
            with warnings.catch_warnings(action="ignore"):
                options = {"ftol": ftol, "maxiter": 2000}
                found = scipy.optimize.minimize(fun, p.x0, method="SLSQP", options=options, **given)
                cells.append(found.nfev if errors(p, [found.x])[0] <= SOLVED["float64"] else np.nan)
        rows.append([name, count, *("" if np.isnan(each) else each for each in cells)])
        if name.startswith("hs"):
            ratios.append(count / np.array(cells))
    medians = (f"{each:.2f}" for each in np.nanmedian(ratios, axis=0))
    rows.append(["median ratio on Hock and Schittkowski's", "", *medians])
    return table(["problem", "jaxbfgs", "SLSQP", "SLSQP, tight"], rows)


def methods(names: Sequence[str]) -> str:
    """Our methods beside each other."""
    return compare({name: lambda p, name=name: ours(p, name) for name in METHODS}, names)


def starts(p: Problem, count: int, seed: int = 0) -> np.ndarray:
    """Round the standard start; close to it if there may be other minima."""
    spread = (0.3 if p.convex else 0.01) * (1 + np.abs(p.x0))
    return p.x0 + spread * np.random.default_rng(seed).normal(size=(count, p.x0.size))


def in_other_units(name: str, count: int, dtype: str, seed: int = 0, **options: Any) -> Any:
    """A batch in which each unknown, each constraint and the objective has its own random unit.

    The unknowns have offsets too. Returns the results, and their x in the original units.
    """
    p = problems.get(name)
    q, rng, n = flat(p), np.random.default_rng(seed), p.x0.size
    digits, offset = (6, 1e4) if dtype == "float64" else (3, 10)
    ux, uc, uf = (10 ** rng.uniform(-digits, digits, (count, k)) for k in (n, len(q.limits[0]), 1))
    shift = offset ** rng.uniform(0, 1, (count, n)) * rng.integers(-1, 2, (count, n))
    shift *= name not in ILL_POSED
    ux, uc, uf, shift = (each.astype(dtype) for each in (ux, uc, uf, shift))

    def fun(y: Any, ux: Any, shift: Any, uc: Any, uf: Any) -> Any:
        return uf[0] * q.fun(y / ux - shift)

    def values(y: Any, ux: Any, shift: Any, uc: Any, uf: Any) -> Any:
        return uc * q.values(y / ux - shift)

    with jax.enable_x64(dtype == "float64"):
        results = jaxbfgs.minimize_batch(
            fun,
            ux * (starts(p, count, seed) + shift),
            (ux, shift, uc, uf),
            in_axes=0,
            bounds=p.bounds and Bounds(*(ux * (side + shift) for side in q.box)),
            constraints=[Constraint(values, *(uc * side for side in q.limits))]
            * bool(p.constraints),
            **options,
        )
    return results, np.asarray(results.x, float) / ux - shift


def are_local_minima(p: Problem, points: np.ndarray, dtype: str) -> list[bool]:
    """Whether SLSQP comes back to the value of each of ``points``, from one of ten starts beside it."""
    solve, rng, found = scipys(p, "SLSQP", ftol=1e-12, maxiter=500), np.random.default_rng(0), []
    for x in points:
        with warnings.catch_warnings(action="ignore"):
            ends = [solve(x + 1e-3 * rng.normal(size=x.size))[0] for _ in range(10)]
        here = dataclasses.replace(p, optimum=float(p.fun(x, *p.args)))
        found.append(max(errors(here, [x])[0], errors(here, ends).min()) <= SOLVED[dtype])
    return found


def units(names: Sequence[str], dtype: str = "float64", count: int = 200) -> str:
    """Rows for the problems on which any run is not solved and certified, and for all."""
    rows, everything = [], []

    def row(label: str, outcome: Any, worst: float) -> list[Any]:
        solved, says_so, *counted = outcome
        return [
            label,
            f"{solved.mean():.1%}",
            f"{says_so.mean():.1%}",
            *map(np.sum, counted),
            f"{worst:.0e}",
        ]

    for name in names:
        p = problems.get(name)
        results, x = in_other_units(name, count, dtype)
        outcome = judge(p, x, results.success, results.status == Status.INFEASIBLE, dtype)
        elsewhere = np.zeros(count, bool)
        if not p.convex and p.f_opt < np.inf:
            doubted = outcome.false & np.asarray(results.success)
            elsewhere[doubted] = are_local_minima(p, x[doubted], dtype)
        outcome = (*outcome[:2], elsewhere, outcome.false & ~elsewhere)
        worst = 0.0
        if p.f_opt < np.inf:
            worst = errors(p, x)[np.asarray(results.success) & ~elsewhere].max(initial=0)
        everything.append((outcome, worst))
        if not outcome[1].all():
            rows.append(row(name, outcome, worst))
        jax.clear_caches()
    outcomes, worst = zip(*everything, strict=True)
    rows.append(row(f"all {len(names)}", np.concatenate(outcomes, axis=1), max(worst)))
    return table(
        [dtype, "solved", "and says so", "at another minimum", "false", "worst success"], rows
    )


def batches(names: Sequence[str], count: int = 10_000, looped: int = 200) -> str:
    """Solved problems a second, in one call and in a loop of SLSQP at the better of its settings."""
    rows, ratios = [], []
    for name in BATCHED if names == problems.CONSTRAINED else names:
        p = problems.get(name)
        x0 = starts(p, count)

        def run(p: Problem = p, x0: np.ndarray = x0) -> Any:
            return jaxbfgs.minimize_batch(
                p.fun, x0, p.args, bounds=p.bounds, constraints=p.constraints
            )

        cold = timed(run)[1]
        results, seconds = fastest(run, 3)
        solved, rates = np.mean(errors(p, results.x) <= SOLVED["float64"]), []
        for options in ({}, {"ftol": 1e-9, "maxiter": 500}):
            solve = scipys(p, "SLSQP", **options)
            with warnings.catch_warnings(action="ignore"):
                solve(x0[0])
                began = time.perf_counter()
                found = [solve(start)[0] for start in x0[:looped]]
            took = time.perf_counter() - began
            rates.append(np.sum(errors(p, found) <= SOLVED["float64"]) / took)
        rate = solved * count / seconds
        ratios.append(rate / max(rates))
        cells = f"{solved:.1%}", f"{cold:.0f} s", f"{rate:,.0f}", f"{max(rates):,.0f}"
        rows.append([f"{name}, n = {p.x0.size}", *cells, f"{ratios[-1]:.0f}"])
    rows.append(["geometric mean", "", "", "", "", f"{geometric_mean(ratios):.0f}"])
    return table(["problem", "solved", "first call", "ours a second", "SLSQP", "ratio"], rows)


def main() -> None:
    """Print the tables asked for."""
    parts = {
        "answers": answers,
        "evaluations": evaluations,
        "methods": methods,
        "units": units,
        "float32": lambda names: units(names, "float32"),
        "batches": batches,
    }
    print_parts(__doc__, parts, problems.CONSTRAINED)


if __name__ == "__main__":
    main()
