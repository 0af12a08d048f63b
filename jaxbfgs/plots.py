"""Figures of results. Each function returns the axes that it drew on."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs import Result, Separation, SeparationStatus
from jaxbfgs.analysis import _costs, _counts_evaluations, _history_of

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib") from error

__all__ = [
    "contours",
    "convergence",
    "final_values",
    "iteration_histogram",
    "performance_profile",
    "spectrum",
]

# A histogram ends this many interquartile ranges past the upper quartile: Tukey's outer fence.
_FENCE = 3


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # noqa: PLC0415 - it picks a backend, so only when needed

    return pyplot.subplots(layout="constrained")[1]


def _finish(ax: Axes, xlabel: str, ylabel: str, label: str | None = None) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if label is not None:
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
    return ax


def convergence(
    result: Result | Separation,
    f_opt: Any = 0.0,
    *,
    per: str = "evaluation",
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """``f - f_opt`` against evaluations or iterations, on a log scale.

    A batch shows its median, with bands from 25% to 75% and from 5% to 95%. A trial that has ended
    keeps its last value. A separation shows the length of its steps over the first, by iteration.

    Args:
        result: a `Result` or a `Separation` with a history.
        f_opt: the least value.
        per: ``"evaluation"`` or ``"iteration"``.
        label: for the legend.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> result = jaxbfgs.minimize(jnp.linalg.norm, [1.0, 2.0], history=50)
        >>> jaxbfgs.plots.convergence(result).get_xlabel()
        'evaluations'
    """
    history: Any = _history_of(result)  # type: ignore[arg-type]
    if isinstance(result, Separation):
        steps, per, quantity = np.atleast_2d(history.step_norm), "iteration", "step / first step"
        # The ellipsoid method's first trial is zero.
        first = np.take_along_axis(steps, np.argmax(steps > 0, axis=1)[:, None], 1)
        gaps, costs = steps / np.where(first > 0, first, 1), np.indices(steps.shape)[1]
        filled = costs <= np.reshape(result.nit, (-1, 1))
    else:
        gaps = np.atleast_2d(np.asarray(history.fun) - np.asarray(f_opt)[..., None])
        costs, filled = np.atleast_2d(_costs(history, per)), np.atleast_2d(history.nfev) > 0
        quantity = "f − f*"
    ax = _axes(ax)
    if len(gaps) == 1:
        ax.plot(costs[filled], gaps[filled], label=label)
    else:
        grid = np.unique(np.linspace(costs[:, 0].min(), costs[filled].max(), 400).round())
        curves = [
            gap[np.searchsorted(cost[rows], grid, side="right") - 1]
            for gap, cost, rows in zip(gaps, costs, filled, strict=True)
        ]
        with warnings.catch_warnings():  # a batch may be NaN throughout
            warnings.simplefilter("ignore", RuntimeWarning)
            levels = np.nanquantile(curves, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        (line,) = ax.plot(grid, levels[2], label=label)
        for low, high in ((0, 4), (1, 3)):
            ax.fill_between(
                grid, levels[low], levels[high], color=line.get_color(), alpha=0.2, lw=0
            )
    if np.any(gaps > 0):
        ax.set_yscale("log")
    return _finish(ax, f"{per}s", quantity, label)


def final_values(results: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The finite final values of a batch's feasible trials, sorted: each plateau is a minimum.

    Args:
        results: the `Result` of a batch.
        label: for the legend.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> results = jaxbfgs.minimize_batch(lambda x: jnp.abs(x * x - 1), jnp.array([-1.1, 0.9, 1.1]))
        >>> jaxbfgs.plots.final_values(results).get_ylabel()
        'final f'
    """
    values, ax = np.ravel(results.fun), _axes(ax)
    if results.feasible is not None:
        values = values[np.ravel(results.feasible)]
    ax.plot(np.sort(values[np.isfinite(values)]), ".", markersize=3, label=label)
    return _finish(ax, "trials, sorted", "final f", label)


def iteration_histogram(
    results: Any, *, bins: Any = 30, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """How many iterations the trials of a batch took, in minimization or in separation.

    All batches on the same axes share their bins. Outliers are counted in the last, as the axis says.

    Args:
        results: the `Result` or `Separation` of a batch, or a dict from labels to such.
        bins: the most bars, or their edges.
        label: for the legend.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> results = jaxbfgs.minimize_batch(lambda x: jnp.abs(x * x - 1), jnp.array([-1.1, 0.9, 1.1]))
        >>> jaxbfgs.plots.iteration_histogram(results).get_ylabel()
        'trials'
    """
    named = results if isinstance(results, Mapping) else {label: results}
    ax, xlabel = _axes(ax), "iterations"
    drawn: list[Any] = [bars for bars in ax.containers if hasattr(bars, "iterations")]
    series = [(bars.iterations, bars[0].get_label(), bars[0].get_facecolor()) for bars in drawn]
    series += [(np.ravel(each.nit), name, None) for name, each in named.items()]
    counts, last = [nit for nit, *_ in series], np.inf
    if isinstance(bins, int):
        bins = _shared_bins(counts, bins)
        if (most := max(map(np.max, counts))) > bins[-1]:
            last = bins[-1] - 0.5
            xlabel += f" (the last bin reaches to {most:,})"
    for bars in drawn:
        bars.remove()
    for nit, name, color in series:
        bars = ax.hist(np.minimum(nit, last), bins, alpha=0.6, label=name, color=color)[-1]
        vars(bars)["iterations"] = nit  # so that a later call can draw them again in other bins
    ax.relim()
    ax.autoscale_view()
    return _finish(ax, xlabel, "trials", next(iter(named), None))


def _shared_bins(counts: list[np.ndarray], most: int) -> np.ndarray:
    """Edges that cover all but the outliers, with a whole number of iterations between them."""
    quartiles = [np.quantile(nit, [0.25, 0.75]) for nit in counts]
    fence = max(most, *(high + _FENCE * (high - low + 1) for low, high in quartiles))
    low, high = min(map(np.min, counts)), int(min(max(map(np.max, counts)), fence))
    width = -(-(high - low + 1) // most)
    return np.arange(low - 0.5, high + width, width)


def performance_profile(
    results: Mapping[str, Result | Separation],
    f_opt: Any = None,
    *,
    tol: float = 1e-6,
    per: str = "evaluation",
    ax: Axes | None = None,
) -> Axes:
    """For each method, the share of trials that it solves within a factor of the least cost.

    This is the profile of Dolan and Moré. Its left end is how often a method is the cheapest, and
    its right end how often it solves a trial at all.

    Args:
        results: from the name of each method to its `Result` or `Separation` on the same batch.
        f_opt: the least value, for all trials or for each. With it, a trial is solved if its value
            is feasible and near that. Without it, a success or a separation's verdict counts.
        tol: near is at most ``tol (1 + |f_opt|)`` above.
        per: the cost, ``"evaluation"`` or ``"iteration"``. That of a separation is its ``nit + 1``.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> results = jaxbfgs.minimize_batch(lambda x: jnp.abs(x * x - 1), jnp.array([-1.1, 0.9, 1.1]))
        >>> jaxbfgs.plots.performance_profile({"BFGS": results}).get_ylabel()
        'share of trials solved'
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('results must be a dict such as {"BFGS": first, "Shor": second}.')
    if len({np.shape(each.nit) for each in results.values()}) > 1:
        sizes = [np.size(each.nit) for each in results.values()]
        raise ValueError(f"results must be of the same trials; got batches of {sizes}.")
    costs = np.array([_cost_if_solved(each, f_opt, tol, per) for each in results.values()])
    with np.errstate(invalid="ignore"):  # where no method solves a trial
        ratios = costs / costs.min(axis=0)
    end, ax = 2 * ratios[np.isfinite(ratios)].max(initial=1), _axes(ax)
    for name, own in zip(results, np.sort(ratios), strict=True):
        factors = np.unique([1, *own[np.isfinite(own)], end])
        ax.step(
            factors, np.searchsorted(own, factors, "right") / own.size, where="post", label=name
        )
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, end), ylim=(0, 1.02))
    return _finish(ax, "cost over the least", "share of trials solved", "")


def _cost_if_solved(result: Result | Separation, f_opt: Any, tol: float, per: str) -> np.ndarray:
    if isinstance(result, Separation):
        decided = SeparationStatus.SEPARATED, SeparationStatus.CONTAINS_ZERO
        return np.where(np.isin(result.status, decided), np.add(result.nit, 1), np.inf).ravel()
    solved: Any = result.success
    if f_opt is not None:
        solved = np.subtract(result.fun, f_opt) <= tol * (1 + np.abs(f_opt))
        solved &= result.feasible is None or np.asarray(result.feasible)
    cost = result.nfev if _counts_evaluations(per) else np.maximum(result.nit, 1)
    return np.where(solved, cost, np.inf).ravel()


def contours(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    limits: tuple[float, float, float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The contours of a function of two variables, with the path of each trial.

    Args:
        fun: a JAX function, called as ``fun(x, *args)``.
        result: a `Result` with a history.
        args: further arguments.
        limits: (left, right, bottom, top); by default they enclose the paths.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> result = jaxbfgs.minimize(jnp.linalg.norm, [1.0, 2.0], history=50)
        >>> len(jaxbfgs.plots.contours(jnp.linalg.norm, result).lines)
        1
    """
    paths = _history_of(result).x
    if not hasattr(paths, "shape") or paths.shape[-1] != 2 or paths.ndim < 2:
        raise ValueError("contours needs a result whose x is an array of two numbers.")
    paths, ax = np.reshape(paths, (-1, *paths.shape[-2:])), _axes(ax)
    if limits is None:
        low, high = np.nanmin(paths, axis=(0, 1)), np.nanmax(paths, axis=(0, 1))
        margin = 0.1 * (high - low).max() or 1.0
        limits = (low[0] - margin, high[0] + margin, low[1] - margin, high[1] + margin)
    grid = np.stack(np.meshgrid(np.linspace(*limits[:2], 300), np.linspace(*limits[2:], 300)), -1)
    args = args if type(args) is tuple else (args,)
    values = jax.vmap(lambda x: fun(x, *args))(jnp.asarray(grid.reshape(-1, 2)))
    heights = np.reshape(values, grid.shape[:2])
    levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0.1, 0.99, 14) ** 2))
    ax.contour(grid[..., 0], grid[..., 1], heights, levels, colors="0.7", linewidths=0.7)
    for path in paths:
        ax.plot(*path.T, ".-", markersize=4, linewidth=0.8)
    ax.set(xlim=limits[:2], ylim=limits[2:])
    return _finish(ax, "x₁", "x₂")


def spectrum(result: Result, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of ``H`` in one run: by iteration if they were recorded, else the last ones.

    Args:
        result: the `Result` of one run.
        ax: the axes to draw on; by default new ones.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> result = jaxbfgs.minimize(jnp.linalg.norm, [1.0, 2.0], history=50)
        >>> jaxbfgs.plots.spectrum(result).get_ylabel()
        'eigenvalues of H'
    """
    recorded = None if result.history is None else result.history.spectrum
    if np.ndim(result.fun) or (recorded is None and result.hess_inv is None):
        raise ValueError(
            "spectrum needs one run with a matrix. From a batch, keep it and pass best()."
        )
    ax = _axes(ax)
    if recorded is not None:
        ax.semilogy(np.abs(recorded), linewidth=0.7)
        return _finish(ax, "iterations", "eigenvalues of H")
    ax.semilogy(np.abs(np.linalg.eigvalsh(np.asarray(result.hess_inv))), ".")
    return _finish(ax, "index", "eigenvalues of H")
