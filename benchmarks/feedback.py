"""Static output feedback on seven plants of COMPleib, beside SciPy over python-control's norm."""

import functools
import json
import warnings
from collections.abc import Callable, Sequence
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


def _cell(run: Callable[[], float], best: float) -> str:
    found, seconds = timed(run)
    return f"{found / best:.4f}, {seconds:.1f} s"


def peers(names: Sequence[str]) -> str:
    """Each norm over the least known, as python-control judges it, and the time."""
    rows = []
    for name in names:
        plant, best = load(name)
        design = functools.partial(feedback.design, plant, progress=False)
        (_, cold), (found, warm) = timed(design), timed(design)
        ours = f"{norm(plant, found.gain) / best:.4f}, {warm:.1f} s"
        theirs = [
            _cell(functools.partial(by_scipy, m, plant), best) for m in ("Nelder-Mead", "BFGS")
        ]
        rows.append([name, best, ours, f"{cold:.0f} s", found.status.name, *theirs])
    header = ["plant", "least known", "jaxbfgs", "first call", "status", "Nelder-Mead", "BFGS"]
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
    print_parts(__doc__, {"peers": peers, "units": units}, PLANTS)
