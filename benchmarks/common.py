"""Timing, tables and data for all benchmarks."""

import argparse
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
DATA = Path(os.environ.get("JAXBFGS_DATA", "."))


def machine() -> str:
    """What the figures were measured on."""
    return (
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind} backend, {CORES} {platform.machine()} cores"
    )


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result of ``run`` and the seconds that it took."""
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - began


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def fastest(run: Callable[[], Any], repeats: int = 7, patience: float = 5.0) -> tuple[Any, float]:
    """The result and least time of up to ``repeats`` runs, fewer if they pass ``patience`` seconds."""
    return race({"": run}, repeats, patience=patience)[""]


def race(
    runs: dict[str, Callable[[], Any]], rounds: int, burst: int = 1, patience: float = 6.0
) -> dict[str, tuple[Any, float]]:
    """The result and least time of each run. They take turns, so that all meet the same noise.

    A turn is ``burst`` calls. A run drops out once it has had ``patience`` seconds.
    """
    results: dict[str, Any] = {}
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            for _ in range(burst if sum(times[name]) < patience else 0):
                results[name], seconds = timed(run)
                times[name].append(seconds)
    return {name: (results[name], min(times[name])) for name in runs}


def geometric_mean(values: Sequence[float]) -> float:
    """Of positive numbers."""
    return float(np.exp(np.mean(np.log(values))))


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table. Cells are text: a bar in one does not end it."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ([str(cell).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells) + "\n"


def print_parts(
    description: str, parts: dict[str, Callable[[Sequence[str]], str]], names: Sequence[str]
) -> None:
    """The command of a benchmark whose ``parts`` each make a table from the names of problems."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--problems", nargs="+", default=names)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine(), end="\n\n")
    for name in options.parts or parts:
        print(parts[name](options.problems), flush=True)
