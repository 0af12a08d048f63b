"""Static output feedback on seven plants of COMPleib, beside SciPy over python-control's norm."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import control
import numpy as np
import scipy.optimize

from benchmarks.common import DATA, print_parts, table, timed
from jaxbfgs import feedback

PLANTS = ("AC2", "AC3", "AC4", "AC6", "AC7", "AC8", "AC11")
_STARTS = 32  # as in `feedback.design`


def load(name: str) -> tuple[feedback.Plant, float]:
    """A plant, and the least norm known for it."""
    matrices = json.loads((DATA / "compleib.json").read_text())[name]
    best = matrices.pop("norm")
    return feedback.Plant(**matrices), best


def in_mixed_units(p: feedback.Plant, rng: np.random.Generator) -> feedback.Plant:
    """With units from 1e-4 to 1e4 for the states, and from 1e-3 to 1e3 for u, y and time."""
    x = 10 ** rng.uniform(-4, 4, len(p.A))
    u, y, time = (10 ** rng.uniform(-3, 3, size) for size in (p.B2.shape[1], (len(p.C2), 1), ()))
    rows = time * x[:, None]
    direct = {"D11": p.D11, "D12": p.D12 * u, "D21": y * p.D21}
    return feedback.Plant(
        A=rows * p.A / x, B1=rows * p.B1, B2=rows * p.B2 * u, C1=p.C1 / x, C2=y * p.C2 / x, **direct
    )


def closed(p: feedback.Plant, K: np.ndarray) -> tuple[np.ndarray, ...]:
    """The loop under a static gain."""
    K = np.reshape(K, p.D22.T.shape)
    K = K @ np.linalg.inv(np.eye(len(p.D22)) - p.D22 @ K)
    return tuple(
        own + left @ K @ right
        for own, left, right in (
            (p.A, p.B2, p.C2),
            (p.B1, p.B2, p.D21),
            (p.C1, p.D12, p.C2),
            (p.D11, p.D12, p.D21),
        )
    )


def abscissa(p: feedback.Plant, K: np.ndarray) -> float:
    """By NumPy."""
    return np.linalg.eigvals(closed(p, K)[0]).real.max()


def norm(p: feedback.Plant, K: np.ndarray) -> float:
    """By SLICOT through python-control; infinite if the loop is unstable or that fails."""
    try:
        return control.linfnorm(control.ss(*closed(p, K)))[0] if abscissa(p, K) < 0 else np.inf
    except (ArithmeticError, np.linalg.LinAlgError):
        return np.inf


def by_scipy(method: str, p: feedback.Plant) -> float:
    """The same two stages, from standard normal gains, with differences for a gradient."""

    def stop_if_stable(intermediate_result: Any) -> None:
        if intermediate_result.fun < -1e-2:
            raise StopIteration

    least = np.inf
    for K in np.random.default_rng(0).normal(size=(_STARTS, p.D22.size)):
        with warnings.catch_warnings(action="ignore"):  # of differences between infinities
            solve = functools.partial(scipy.optimize.minimize, method=method)
            stable = solve(functools.partial(abscissa, p), K, callback=stop_if_stable)
            if stable.fun < 0:
                least = min(least, norm(p, solve(functools.partial(norm, p), stable.x).x))
    return least


def flat_loop(rng: np.random.Generator) -> tuple[feedback.Design, tuple[np.ndarray, ...]]:
    """A design for the weighted sensitivity of a random plant with an unstable zero, and its loop."""
    s, (zero, slow, fast, corner) = control.tf("s"), np.exp(rng.normal(size=4))
    weight = (s / 2 + corner) / (s + 10 ** rng.uniform(-3, -1))
    with warnings.catch_warnings(
        action="ignore"
    ):  # python-control calls its own deprecated function
        plant = control.augw((zero - s) / ((s + slow) * (s + fast)), weight)
    found = feedback.design(plant, 2, nmeas=1, ncon=1, starts=4, progress=False)
    loop = plant.lft(found.controller)
    return found, (loop.A, loop.B, loop.C, loop.D)


def nearby(loop: tuple[np.ndarray, ...], rng: np.random.Generator, count: int) -> list[Any]:
    """Slightly changed copies in other units of the states, if they are stable."""
    (A, B, C, D), copies = loop, []
    for _ in range(count):
        units, change = 10 ** rng.uniform(-3, 3, (len(A), 1)), 10 ** rng.uniform(-12, -6)
        scaled = units * A / units.T, units * B, C / units.T, D
        copies.append([each * (1 + change * rng.normal(size=each.shape)) for each in scaled])
    return [copy for copy in copies if np.linalg.eigvals(copy[0]).real.max() < 0]


def exact_peak(*system: np.ndarray) -> float:
    """With one input and one output: on a fine grid, from a transfer function in rational numbers."""
    A, B, C, D = (np.vectorize(Fraction, otypes=[object])(each) for each in system)
    identity = np.eye(len(A), dtype=int).astype(object)
    adjugate, above, below = identity, [D[0, 0]], [1]
    for k in range(1, len(A) + 1):  # the recursion of Faddeev and LeVerrier
        below.append(-np.trace(A @ adjugate) / k)
        above.append((C @ adjugate @ B)[0, 0] + D[0, 0] * below[-1])
        adjugate = A @ adjugate + below[-1] * identity
    grid = np.r_[0, np.logspace(-7, 12, 40_000)]
    for _ in range(2):
        gains = np.abs(
            np.divide(*(np.polyval(np.array(p, float), 1j * grid) for p in (above, below)))
        )
        top = gains.argmax()
        grid = np.linspace(grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)], 2001)
    return gains.max()


def peaks(names: Sequence[str], designs: int = 30, copies: int = 30) -> str:
    """The error of the norm on loops that were designed, and on copies of them."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(designs):
        loop = flat_loop(rng)[1]
        for each in loop, *nearby(loop, rng, copies):
            errors.append(float(feedback.hinf_norm(*each)) / exact_peak(*each) - 1)
    row = [len(errors), np.sum(np.less(errors, -1e-6)), f"{min(errors):.0e}", f"{max(errors):.0e}"]
    return table(["loops", "too low by 1e-6", "lowest", "highest"], [row])


def _first_call(name: str, cache: str) -> float:
    """The seconds of a design in a new process, after its imports."""
    code = (
        "import sys; from benchmarks.feedback import feedback, load, timed; plant = load(sys.argv[1])[0];"
        "print(timed(lambda: feedback.design(plant, progress=False))[1])"
    )
    environment = os.environ | {"JAXBFGS_CACHE": cache}
    return float(subprocess.check_output([sys.executable, "-c", code, name], env=environment))


def _cell(run: Callable[[], float], best: float) -> str:
    found, seconds = timed(run)
    return f"{found / best:.4f}, {seconds:.1f} s"


def peers(names: Sequence[str]) -> str:
    """Each norm over the least known, this run's included, as python-control judges it; and the time."""
    rows = []
    for name in names:
        plant, best = load(name)
        design = functools.partial(feedback.design, plant, progress=False)
        with tempfile.TemporaryDirectory() as cache:
            empty, cached = _first_call(name, cache), _first_call(name, cache)
        design()
        found, warm = timed(design)
        best = min(best, norm(plant, found.gain))
        ours = f"{norm(plant, found.gain) / best:.4f}, {warm:.1f} s"
        theirs = [
            _cell(functools.partial(by_scipy, m, plant), best) for m in ("Nelder-Mead", "BFGS")
        ]
        rows.append(
            [
                name,
                f"{best:.5g}",
                ours,
                f"{empty:.0f} s",
                f"{cached:.1f} s",
                found.status.name,
                *theirs,
            ]
        )
    header = [
        "plant",
        "least known",
        "jaxbfgs",
        "first ever",
        "first call",
        "status",
        "Nelder-Mead",
        "BFGS",
    ]
    return table(header, rows)


def units(names: Sequence[str]) -> str:
    """The worst norm over the least known, in three random sets of units, each with its own key."""
    rng, rows = np.random.default_rng(0), []
    for name in names:
        plant, best = load(name)
        found = [feedback.design(in_mixed_units(plant, rng), key=key) for key in range(3)]
        rows.append([name, f"{max(each.norm for each in found) / best:.4f}"])
    return table(["plant", "in mixed units"], rows)


if __name__ == "__main__":
    print_parts(__doc__, {"peers": peers, "units": units, "peaks": peaks}, PLANTS)
