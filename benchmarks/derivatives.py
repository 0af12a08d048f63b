"""Derivatives of solutions: their errors, beside optimistix's, and their cost.

python -m benchmarks.derivatives [errors] [units] [float32] [degenerate] [cost] [first]
"""

import os
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbfgs
from benchmarks.common import print_parts, race, table
from benchmarks.layers import LAYERS
from benchmarks.sensitivities import FAMILIES, Data, Family, differences

ALL = FAMILIES | LAYERS
TIMED = ("lasso", "l1_fit", "logistic")
TARGET = {"float64": 1e-4, "float32": 1e-2}
# The decades of the random units, to either side.
DIGITS = {"float64": 6, "float32": 2}


class Units(NamedTuple):
    """The solver sees ``y = unknowns * (x + offsets)``, and the functions times their units."""

    unknowns: Any
    offsets: Any
    value: Any
    constraint: Any


class Trials(NamedTuple):
    """Random problems of a family, with the derivatives of its own solver along a random change."""

    data: Data
    change: Data
    dx: np.ndarray
    df: np.ndarray


def draw(family: Family, count: int, seed: int = 0) -> Trials:
    """Each field has a leading axis of ``count``."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(count):
        data = family.draw(rng)
        change = {key: rng.normal(size=np.shape(value)) for key, value in data.items()}
        rows.append(Trials(data, change, *differences(family, data, change)))
    return jax.tree.map(lambda *leaves: np.array(leaves), *rows)


def random_units(count: int, n: int, digits: float, seed: int = 0) -> Units:
    """Units from ``10^-digits`` to ``10^digits``, and offsets up to the root of that."""
    rng = np.random.default_rng(seed)
    units = [10 ** rng.uniform(-digits, digits, shape) for shape in ((count, n), count, count)]
    offsets = (10 ** rng.uniform(0, digits / 2, (count, n)) - 1) * rng.integers(-1, 2, (count, n))
    return Units(units[0], offsets, *units[1:])


def solve(family: Family, data: Data, units: Units) -> tuple[Any, Any, Any]:
    """The minimizer and the least value in the original units, and the status; of one or a batch."""

    units = units._replace(offsets=units.offsets * family.takes_offsets)

    def original(y: Any, units: Units) -> Any:
        return y / units.unknowns - units.offsets

    def fun(y: Any, data: Data, units: Units) -> Any:
        return units.value * family.fun(original(y, units), data)

    def constraint(y: Any, data: Data, units: Units) -> Any:
        return units.constraint * family.constraint[0](original(y, units), data)

    options: dict[str, Any] = {}
    if family.bounds:
        sides = (units.unknowns * (side + units.offsets) for side in family.bounds(data))
        options["bounds"] = jaxbfgs.Bounds(*sides)
    if family.constraint:
        options["constraints"] = [jaxbfgs.Constraint(constraint, *family.constraint[1:])]
    x0 = units.unknowns * (0.1 + units.offsets)
    if np.ndim(units.value):
        results = jaxbfgs.minimize_batch(fun, x0, (data, units), in_axes=0, **options)
    else:
        results = jaxbfgs.minimize(fun, x0, (data, units), **options)
    return original(results.x, units), results.fun / units.value, results.status


def relative_errors(trials: Trials, dx: Any, df: Any) -> np.ndarray:
    """For each trial, that of the minimizer's derivative in the max norm, and of the value's."""
    dx, df = np.asarray(dx, float), np.asarray(df, float)
    misses = np.c_[np.abs(dx - trials.dx).max(1), np.abs(df - trials.df)]
    # A lasso may be zero throughout, and one direction may by chance leave the value still.
    return misses / np.maximum(np.c_[np.abs(trials.dx).max(1), np.abs(trials.df)], 0.1)


def our_errors(family: Family, trials: Trials, units: Units, dtype: str = "float64") -> Any:
    """The `relative_errors` of one batch."""
    with jax.enable_x64(dtype == "float64"):
        data, change, units = jax.tree.map(lambda a: jnp.asarray(a, dtype), (*trials[:2], units))
        _, (dx, df, _) = jax.jvp(lambda data: solve(family, data, units), (data,), (change,))
    return relative_errors(trials, dx, df)


def optimistix_errors(family: Family, trials: Trials) -> np.ndarray:
    """Of its implicit derivative, once its BFGS has run from beside the exact minimizer."""
    os.environ.setdefault("EQX_ON_ERROR", "nan")  # for a singular Hessian
    import optimistix  # noqa: PLC0415 (optional)

    def solution(data: Data, x0: Any) -> tuple[Any, Any]:
        solver = optimistix.BFGS(1e-12, 1e-12)
        x = optimistix.minimise(family.fun, solver, x0, data, max_steps=5000, throw=False).value
        return x, family.fun(x, data)

    @jax.jit
    def derivative(data: Data, change: Data, x0: Any) -> tuple[Any, Any]:
        return jax.jvp(lambda data: solution(data, x0), (data,), (change,))[1]

    found = []
    for index in range(len(trials.df)):
        data, change = jax.tree.map(lambda rows, index=index: rows[index], trials[:2])
        found.append(derivative(data, change, family.solve(data) + 1e-9))
    return relative_errors(trials, *map(np.array, zip(*found, strict=True)))


def errors(names: Sequence[str], count: int = 20, n: int = 6) -> str:
    """Our worst error, and optimistix's median."""
    rows = []
    for name in FAMILIES if names == list(ALL) else names:
        family = ALL[name](n)
        trials = draw(family, count)
        cells = [
            f"{each:.0e}"
            for each in our_errors(family, trials, random_units(count, family.size, 0)).max(0)
        ]
        if family.bounds or family.constraint:
            cells += ["", ""]
        else:
            theirs = np.median(np.nan_to_num(optimistix_errors(family, trials), nan=np.inf), axis=0)
            cells += [f"{each:.0e}" if each < np.inf else "none" for each in theirs]
        rows.append([name.replace("_", " "), *cells])
        jax.clear_caches()
    return table(["problem", "x", "fun", "optimistix, x", "optimistix, fun"], rows)


def units(
    names: Sequence[str], dtype: str = "float64", count: int = 100, sizes: Sequence[int] = (12,)
) -> str:
    """In random units and with offsets: how many derivatives are right, NaN and wrong."""
    rows = []
    for name in names:
        found = []
        for family in map(ALL[name], sizes):
            scaled = random_units(count, family.size, DIGITS[dtype])
            found.append(our_errors(family, draw(family, count), scaled, dtype).max(1))
            jax.clear_caches()
        worse = np.concatenate(found)
        counts = (worse <= TARGET[dtype], np.isnan(worse), worse > TARGET[dtype])
        levels = (f"{each:.0e}" for each in np.nanquantile(worse, [0.5, 1]))
        rows.append([name.replace("_", " "), *map(np.sum, counts), *levels])
    return table([dtype, f"within {TARGET[dtype]:.0e}", "NaN", "further", "median", "worst"], rows)


def degenerate(names: Sequence[str], count: int = 100, n: int = 6) -> str:
    """Limits that meet needlessly are moved apart, so that there is no derivative: how many say so."""
    vertex, rows = LAYERS["degenerate_vertex"](n), []

    def gaps(x: Any, data: Data) -> Any:
        return vertex.constraint[0](x, data) - data["shift"]

    def penalized(x: Any, data: Data) -> Any:
        return vertex.fun(x, data) + 5 * jnp.maximum(gaps(x, data), 0).sum()

    forms = {
        "constraints": vertex._replace(constraint=(gaps, None, 0)),
        "a penalty": vertex._replace(fun=penalized, constraint=None),
    }
    data, change, *expected = draw(vertex, count)
    shift = np.random.default_rng(0).normal(size=(count, 2 * n))
    trials = Trials(data | {"shift": 0 * shift}, change | {"shift": shift}, *expected)
    for name, family in forms.items():
        found = (our_errors(family, trials, random_units(count, n, DIGITS[d]), d) for d in DIGITS)
        rows.append([name, *(np.isnan(each).all(1).sum() for each in found)])
    return table([f"NaN of {count}", *DIGITS], rows)


def _loss(family: Family) -> Any:
    def loss(data: Data) -> Any:
        result = jaxbfgs.minimize(
            family.fun,
            np.full(family.size, 0.1),
            (data,),
            bounds=family.bounds and jaxbfgs.Bounds(*family.bounds(data)),
            constraints=[jaxbfgs.Constraint(*family.constraint)] if family.constraint else [],
        )
        return jnp.sin(result.x).sum() + result.fun

    return loss


def first(names: Sequence[str], n: int = 10) -> str:
    """The time of a first gradient over that of a first solve; both jitted, after `jax.clear_caches`."""
    rows = []
    for name in (*TIMED, "simplex_projection") if names == list(ALL) else names:
        family, cells = ALL[name](n), []
        for dtype in DIGITS:
            with jax.enable_x64(dtype == "float64"):
                data, seconds = jax.device_put(family.draw(np.random.default_rng(0))), []
                for function in _loss(family), jax.grad(_loss(family)):
                    jax.clear_caches()
                    began = time.perf_counter()
                    jax.block_until_ready(jax.jit(function)(data))
                    seconds.append(time.perf_counter() - began)
            cells.append(f"{seconds[1] / seconds[0]:.1f} ({seconds[0]:.0f} s)")
        rows.append([name.replace("_", " "), *cells])
    return table(["first gradient over first solve (a solve)", *DIGITS], rows)


def _cost(family: Family, count: int) -> str:
    rng = np.random.default_rng(0)
    drawn = jax.device_put([family.draw(rng) for _ in range(count)])

    plain, gradient = jax.jit(_loss(family)), jax.jit(jax.grad(_loss(family)))
    runs = {
        "plain": lambda: list(map(plain, drawn)),
        "gradient": lambda: list(map(gradient, drawn)),
    }
    jax.block_until_ready([run() for run in runs.values()])
    solving, both = (seconds for _, seconds in race(runs, 15, patience=2).values())
    jax.clear_caches()
    return f"{both / solving:.1f} ({1e3 * solving / count:.2g} ms)"


def cost(names: Sequence[str], count: int = 20, sizes: Sequence[int] = (2, 10, 50)) -> str:
    """The time of a gradient in all data, its solve included, over that of a solve; both jitted."""
    rows = []
    for name in TIMED if names == list(ALL) else names:
        rows.append([name.replace("_", " "), *(_cost(ALL[name](n), count) for n in sizes)])
    return table(["gradient over solve (a solve)", *(f"n = {n}" for n in sizes)], rows)


def main() -> None:
    """Print the tables asked for."""
    parts = {
        "errors": errors,
        "units": units,
        "float32": lambda names: units(names, "float32"),
        "degenerate": degenerate,
        "cost": cost,
        "first": first,
    }
    print_parts(__doc__, parts, list(ALL))


if __name__ == "__main__":
    main()
