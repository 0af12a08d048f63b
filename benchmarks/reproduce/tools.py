"""What the experiments share: claims, panels, and runs in the papers' setting."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxbfgs

PAPER = jaxbfgs.BFGS(line_search=jaxbfgs.WeakWolfe(c1=0.0, c2=0.5), safeguards=False)
KEY = jax.random.key(0)
RATE_AXIS = "−log₂(1 − r)"


class Claim(NamedTuple):
    """A statement of a paper, the test that decides it, and what the run gave."""

    statement: str
    test: str
    measured: str
    holds: Any


class Sheet:
    """The figure of one experiment."""

    def __init__(self, title: str, covariance: np.ndarray | None) -> None:
        self.title, self.covariance = title, covariance
        self.figure = Figure(layout="constrained")

    def panels(self, *titles: str) -> list[Axes]:
        """Axes for each title, two in a row."""
        rows, columns = -(-len(titles) // 2), min(len(titles), 2)
        self.figure.set_size_inches(max(5.2 * columns, 7), 3.7 * rows + 0.3)
        return [
            self.figure.add_subplot(rows, columns, k + 1, title=t) for k, t in enumerate(titles)
        ]

    def save(self, path: Path) -> None:
        """Write the figure, with a legend wherever there are labels."""
        for ax in self.figure.axes:
            if ax.get_legend_handles_labels()[0]:
                ax.legend(fontsize=8)
        self.figure.suptitle(self.title, parse_math=False)
        self.figure.savefig(path, dpi=80)


def runs(
    problem: jaxbfgs.problems.Problem,
    trials: int = 200,
    method: Any = PAPER,
    iterations: int = 1500,
    spectrum: bool = False,
    **options: Any,
) -> jaxbfgs.Result:
    """Normal starts and Wishart matrices, run to within 1e-15 of the optimum or to a breakdown."""
    record = jaxbfgs.Record(iterations, 4000, spectrum) if iterations else 0
    target = None if problem.f_opt is None else problem.f_opt + 1e-15
    settings = {
        "hess_inv0": "wishart",
        "f_target": target,
        "maxiter": iterations or None,
        **options,
    }
    results = jaxbfgs.random_trials(
        KEY,
        problem.fun,
        problem.x0,
        trials,
        problem.args,
        method=method,
        tol=0,
        history=record,
        progress=False,
        **settings,
    )
    return jax.device_get(results)


def trial(results: jaxbfgs.Result, index: int = 0) -> jaxbfgs.Result:
    """One trial of a batch."""
    return jax.tree.map(lambda leaf: leaf[index], results)


def mean_rate(results: jaxbfgs.Result, per: str = "evaluation") -> float:
    """The papers' rate, averaged over the trials."""
    return float(np.nanmean(jaxbfgs.analysis.convergence_rate(results, per=per)))


def draw_values(ax: Axes, results: jaxbfgs.Result, label: str, f_opt: float = 0.0) -> None:
    """Every value that the first trial evaluated."""
    ax.semilogy(results.history.evaluations[0] - f_opt, ".", markersize=2, label=label)
    ax.set(xlabel="evaluations", ylabel="f − f*")


def draw_rates(ax: Axes, name: str, sizes: Any, rates: Any, predicted: Any, formula: str) -> None:
    """Measured rates and the paper's curve, on the paper's axes."""
    ax.plot(np.log2(sizes), -np.log2(1 - np.asarray(rates)), "*", markersize=9, label="measured")
    ax.plot(np.log2(sizes), -np.log2(1 - np.asarray(predicted)), "-", label=formula)
    ax.set(xlabel=f"log₂ {name}", ylabel=RATE_AXIS)


def listed(values: Sequence[float] | np.ndarray, form: str = ".2f") -> str:
    """Numbers as text."""
    return ", ".join(format(value, form) for value in values)


def near(values: Any, wanted: Any, factor: float) -> bool:
    """Whether all ``values`` are within a ``factor`` of those ``wanted``."""
    return bool(np.all(np.abs(np.log(np.asarray(values) / wanted)) <= np.log(factor)))
