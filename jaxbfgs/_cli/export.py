"""The files that the command line writes."""

import csv
import importlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxbfgs._driver.result import Result, Status

# Only a run with bounds or constraints has the fields of the later format.
PLAIN_VERSION, CONSTRAINED_VERSION = 1, 2
_FIELDS = ("fun", "success", "stationarity", "nit", "nfev")


def save(path: Path, suffix: str, results: Result) -> None:
    """Write each trial's result as .npz or .csv. docs/command-line.md has the format."""
    columns: dict[str, Any] = {name: np.asarray(getattr(results, name)) for name in _FIELDS}
    status, version = np.asarray(results.status), PLAIN_VERSION
    tables: dict[str, Any] = {"x": np.asarray(results.x)}
    if results.feasible is not None:
        version = CONSTRAINED_VERSION
        columns |= {name: np.asarray(getattr(results, name)) for name in ("feasible", "violation")}
        parts = (np.asarray(part).reshape(len(status), -1) for part in results.multipliers)
        tables["multipliers"] = np.hstack([tables["x"][:, :0], *parts])
    if suffix == ".npz":
        with path.open("wb") as archive:
            np.savez(archive, format_version=version, status=status, **tables, **columns)
        return
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        entries = (f"{name}{i}" for name, table in tables.items() for i in range(table.shape[1]))
        writer.writerow(["format_version", "trial", "status", *columns, *entries])
        for trial, (code, row) in enumerate(
            zip(status, np.hstack([*tables.values()]), strict=True)
        ):
            fields = (column[trial].item() for column in columns.values())
            writer.writerow([version, trial, Status(code).name, *fields, *row.tolist()])


def plot(path: Path, suffix: str, title: str, results: Result, recorded: Result) -> None:
    """Draw the convergence of the ``recorded`` trials, and the outcomes of all."""
    plots = importlib.import_module("jaxbfgs.plots")
    figure = importlib.import_module("matplotlib.figure").Figure((13, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plots.convergence(recorded, results.best().fun, ax=left)
    left.set(title=f"the first {recorded.fun.size} trials", ylabel="f − best f")
    plots.final_values(results, ax=middle)
    plots.iteration_histogram(results, ax=right)
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, format=suffix[1:], dpi=120)
