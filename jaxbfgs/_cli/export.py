"""The files that the command line writes."""

import contextlib
import csv
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxbfgs._driver.result import Result, Status

FORMAT_VERSION = 1
_FIELDS = ("fun", "success", "stationarity", "nit", "nfev")


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A scratch file that becomes ``path`` once it is whole, so that a failure loses nothing."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix.lower()}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def save(path: Path, results: Result) -> None:
    """Write each trial's result as .npz or .csv. docs/command-line.md has the format."""
    columns: dict[str, Any] = {name: np.asarray(getattr(results, name)) for name in _FIELDS}
    status, x = np.asarray(results.status), np.asarray(results.x)
    with _replacing(path) as scratch:
        if scratch.suffix == ".npz":
            np.savez(scratch, format_version=FORMAT_VERSION, status=status, x=x, **columns)
            return
        with scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            entries = (f"x{index}" for index in range(x.shape[1]))
            writer.writerow(["format_version", "trial", "status", *columns, *entries])
            for trial, code in enumerate(status):
                fields = (column[trial].item() for column in columns.values())
                writer.writerow(
                    [FORMAT_VERSION, trial, Status(code).name, *fields, *x[trial].tolist()]
                )


def plot(path: Path, title: str, results: Result, recorded: Result) -> None:
    """Draw the convergence of the ``recorded`` trials, and the outcomes of all."""
    plots = importlib.import_module("jaxbfgs.plots")
    figure = importlib.import_module("matplotlib.figure").Figure((13, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plots.convergence(recorded, results.best().fun, ax=left)
    left.set(title=f"the first {recorded.fun.size} trials", ylabel="f − best f")
    plots.final_values(results, ax=middle)
    plots.iteration_histogram(results, ax=right)
    figure.suptitle(title, parse_math=False)
    with _replacing(path) as scratch:
        figure.savefig(scratch, dpi=120)
