"""Reading results: rates of convergence, the U and V spaces, and distinct minima. All in NumPy."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbfgs import History, Result

__all__ = ["Minima", "Spaces", "convergence_rate", "distinct_minima", "uv_spaces"]


def _history_of(result: Result | History) -> History:
    history = result if isinstance(result, History) else result.history
    if history is None:
        raise ValueError("result has no history: run with history=K, for K iterations.")
    return history


def _counts_evaluations(per: str) -> bool:
    if per not in ("evaluation", "iteration"):
        raise ValueError(f"per must be 'evaluation' or 'iteration'; got {per!r}.")
    return per == "evaluation"


def _costs(history: History, per: str) -> np.ndarray:
    nfev = np.asarray(history.nfev)
    return nfev if _counts_evaluations(per) else np.indices(nfev.shape)[-1]


def convergence_rate(result: Result | History, f_opt: Any = 0.0, per: str = "evaluation") -> Any:
    """The linear rate r in ``f - f_opt ~ r^k``, for one run or for each of a batch.

    As in Lewis and Overton, it is a least squares fit to the recorded iterations from 50% to 90%:
    the first half is transient, and the last tenth is spoiled by rounding. A run too short to fit
    gives NaN.

    Args:
        result: a `Result` with a history, or the `History`.
        f_opt: the least value, for all trials or for each.
        per: what ``k`` counts: ``"evaluation"`` or ``"iteration"``.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> result = jaxbfgs.minimize(jnp.abs, 4 / 7, history=50)
        >>> bool(jaxbfgs.analysis.convergence_rate(result) < 0.7)
        True
    """
    history = _history_of(result)
    costs, gaps = _costs(history, per), np.asarray(history.fun) - np.asarray(f_opt)[..., None]
    last = (np.asarray(history.nfev) > 0).sum(axis=-1, keepdims=True) - 1
    rows = np.arange(gaps.shape[-1])
    fitted = (rows >= 0.5 * last) & (rows <= 0.9 * last) & (gaps > 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = (fitted * costs).sum(axis=-1, keepdims=True) / fitted.sum(axis=-1, keepdims=True)
        centred = fitted * (costs - mean)
        logs = np.log(np.where(fitted, gaps, 1))
        return np.exp((centred * logs).sum(axis=-1) / (centred**2).sum(axis=-1))


class Spaces(NamedTuple):
    """Orthonormal bases, as columns, of the spaces along which f is smooth (U) and kinked (V).

    Attributes:
        u: a basis of the U-space.
        v: a basis of the V-space.
        eigenvalues: those of ``H``, ascending; the V-space has the first.
    """

    u: np.ndarray
    v: np.ndarray
    eigenvalues: np.ndarray


def uv_spaces(hess_inv: Any, threshold: float | None = None) -> Spaces:
    """Split the spectrum of a final ``H``, which vanishes on the V-space.

    Run with ``tol=0`` and ``safeguards=False``, so that ``H`` collapses as far as it can and is
    never restarted.

    Args:
        hess_inv: the matrix, or a `Result` that has one.
        threshold: eigenvalues below it belong to V. By default the split is at the widest gap, if
            that is a factor of 100 or more; otherwise all belong to V if they are below 1e-6, and
            all to U if not.

    Examples:
        >>> import numpy as np, jaxbfgs
        >>> abs(jaxbfgs.analysis.uv_spaces(np.diag([1.0, 1e-9])).v).tolist()
        [[0.0], [1.0]]
    """
    matrix = hess_inv.hess_inv if isinstance(hess_inv, Result) else hess_inv
    if matrix is None or np.ndim(matrix) != 2:
        raise ValueError(
            "hess_inv must be one matrix. From a batch, run with keep_hess_inv=True and pass best()."
        )
    values, vectors = np.linalg.eigh(np.asarray(matrix))
    if threshold is None:
        sizes = np.maximum(values, np.finfo(values.dtype).eps * np.abs(values).max())
        ratios = sizes[1:] / sizes[:-1]
        wide = ratios.size > 0 and ratios.max() >= 100
        split = ratios.argmax() + 1 if wide else values.size * int(sizes[-1] < 1e-6)
    else:
        split = np.sum(values < threshold)
    return Spaces(vectors[:, split:], vectors[:, :split], values)


class Minima(NamedTuple):
    """The distinct end points of a batch, lowest first.

    Attributes:
        x: the best point of each group, along a leading axis.
        fun: its value.
        trials: how many trials ended in each group.
        labels: each trial's group, or -1 if it was left out.
    """

    x: Any
    fun: np.ndarray
    trials: np.ndarray
    labels: np.ndarray


def distinct_minima(
    results: Result, x_tol: float | None = 1e-3, f_tol: float = 1e-6, only_successes: bool = True
) -> Minima:
    """Group the end points of a batch: a trial joins the lowest group whose best point is near.

    Args:
        results: the `Result` of a batch.
        x_tol: near is within ``x_tol (1 + |x|)`` in the largest entry. With None, values alone
            decide.
        f_tol: and within ``f_tol (1 + |f|)`` in value.
        only_successes: whether to leave out the other trials.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> results = jaxbfgs.minimize_batch(lambda x: jnp.abs(x * x - 1), jnp.array([-1.1, 0.9, 1.1]))
        >>> sorted(jaxbfgs.analysis.distinct_minima(results).trials.tolist())
        [1, 2]
    """
    fun = np.asarray(results.fun)
    if fun.ndim != 1:
        raise ValueError("results must come from a batch, with one leading axis of trials.")
    x = np.hstack([np.reshape(leaf, (fun.size, -1)) for leaf in jax.tree.leaves(results.x)])
    kept = np.flatnonzero(np.isfinite(fun) & (np.asarray(results.success) | (not only_successes)))
    order = kept[np.argsort(fun[kept], kind="stable")]
    values, labels = fun[order], np.full(fun.size, -1)
    leaders: list[int] = []
    for place, leader in enumerate(order):
        if labels[leader] >= 0:
            continue
        end = np.searchsorted(values, fun[leader] + f_tol * (1 + abs(fun[leader])), side="right")
        near = order[place:end][labels[order[place:end]] < 0]
        if x_tol is not None:
            near = near[
                np.abs(x[near] - x[leader]).max(axis=1) <= x_tol * (1 + np.abs(x[leader]).max())
            ]
        labels[near] = len(leaders)
        leaders.append(leader)
    points = jax.tree.map(lambda leaf: np.asarray(leaf)[leaders], results.x)
    return Minima(points, fun[leaders], np.bincount(labels[kept], minlength=len(leaders)), labels)
