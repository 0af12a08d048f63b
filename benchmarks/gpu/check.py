"""Run each kind of job on a GPU, and judge it by known answers and by the CPU. It fails without one."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.common import machine, table, timed
from benchmarks.gpu.cases import CASES

# A trial is solved within this error, relative to 1 + |exact value|.
LIMITS = {"float64": 1e-6, "float32": 1e-3}
# A value within 1e-8 of a smooth minimum leaves the point, and so a derivative, half as many digits.
_GRADIENT_LIMIT = 1e-4
# The CPU solves the first so many trials.
_ON_CPU = 500
# The share of the trials that the device may solve or prove less often than the CPU, by its rounding.
_MARGIN = 0.05


class Outcome(NamedTuple):
    """Of one solver on one case."""

    errors: np.ndarray
    success: np.ndarray
    cold: float
    warm: float
    gigabytes: float  # the most that the device has held in this process
    platforms: frozenset[str]  # where the results lie


def measure(key: tuple[str, str], trials: int, solver: str) -> Outcome | None:
    """Solve on the default device, twice. None if the case has no such solver."""
    with jax.enable_x64(key[1] == "float64"):
        case = CASES[key](trials)
        if (solve := getattr(case, solver)) is None:
            return None
        inputs = jax.block_until_ready(jax.device_put([a.astype(key[1]) for a in case.inputs]))
        (_, cold), (found, warm) = (timed(lambda: solve(*inputs)) for _ in range(2))
    values, success = found if solver == "ours" else (found, False)
    errors = np.abs(np.asarray(values) - case.exact) / (1 + np.abs(case.exact))
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", np.nan)
    platforms = frozenset(device.platform for device in values.devices())
    return Outcome(errors, np.asarray(success), cold, warm, peak / 1e9, platforms)


def faults(found: Outcome, on_cpu: Outcome, limit: float, platform: str) -> list[str]:
    """What is wrong with our outcome on the device."""
    solved, same = found.errors <= limit, slice(len(on_cpu.errors))
    false = int(np.sum(found.success & ~solved))
    checks = {
        f"{false} false successes": false == 0,
        "most trials are not solved": solved.mean() > 0.5,
        "solves fewer than the CPU": solved[same].mean()
        >= (on_cpu.errors <= limit).mean() - _MARGIN,
        "proves fewer than the CPU": found.success[same].mean() >= on_cpu.success.mean() - _MARGIN,
        "the results left the device": found.platforms == {platform},
    }
    return [fault for fault, holds in checks.items() if not holds]


def _limit(key: tuple[str, str]) -> float:
    return _GRADIENT_LIMIT if key[0].startswith("gradient") else LIMITS[key[1]]


def _cells(outcome: Outcome | None, limit: float) -> list[str]:
    if outcome is None:
        return [""] * 4
    solved = np.mean(outcome.errors <= limit)
    return [
        f"{solved:.1%}",
        f"{outcome.cold:.1f}",
        f"{outcome.warm:.3f}",
        f"{outcome.gigabytes:.2f}",
    ]


def _described() -> tuple[str, str]:
    return jax.default_backend(), machine()


def _hide_gpus() -> None:
    jax.config.update("jax_platforms", "cpu")


def _fresh(*call: Any) -> Any:
    """In a process of its own, so that a first call is cold and the peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(*call).result()


def main(arguments: list[str] | None = None) -> int:
    """Print a row for each case, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--only", default="", help="the cases whose names or types hold this text")
    parser.add_argument("--allow-cpu", action="store_true", help="to try out this check itself")
    options = parser.parse_args(arguments)
    keys = [key for key in CASES if options.only in " ".join(key)]
    if not keys or options.trials < 1:
        parser.error(f"give at least one trial, and --only a part of one of {list(CASES)}")
    platform, described = _fresh(_described)
    if platform == "cpu" and not options.allow_cpu:
        print("JAX finds no GPU. Install a CUDA build of it; see docs/gpu.md.", file=sys.stderr)
        return 2
    columns = "solved", "cold, s", "warm, s", "peak GB"
    header = ["case", "proved", *columns, *(f"optimistix {name}" for name in columns), "faults"]
    print(f"{described}; {options.trials:,} trials\n\n{table(header, [])}", end="", flush=True)
    failed = False
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _hide_gpus) as cpu:
        references = [cpu.submit(measure, k, min(options.trials, _ON_CPU), "ours") for k in keys]
        for key, reference in zip(keys, references, strict=True):
            limit, theirs = _limit(key), _fresh(measure, key, options.trials, "peer")
            try:
                ours = _fresh(measure, key, options.trials, "ours")
                wrong, proved = faults(ours, reference.result(), limit, platform), ours.success
            except Exception as error:  # the other cases still tell the owner something
                ours, wrong, proved = None, [" ".join(repr(error).split())[:200]], np.zeros(1)
            row = [", ".join(key), f"{proved.mean():.1%}", *_cells(ours, limit)]
            row += [*_cells(theirs, limit), "; ".join(wrong) or "none"]
            print(table(row, []).splitlines()[0], flush=True)
            failed |= bool(wrong)
    return int(failed)


if __name__ == "__main__":
    os.environ.update(JAXBFGS_CACHE="off", JAX_ENABLE_COMPILATION_CACHE="0")
    sys.exit(main())
