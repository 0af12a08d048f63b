"""Fits by group, lasso paths, warm starts and many leaves, beside HiGHS, scikit-learn and plain JAX.

python -m benchmarks.groups
"""

import argparse
import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxbfgs
from benchmarks.common import timed

jax.config.update("jax_enable_x64", True)


def group_data() -> tuple[list[np.ndarray], list[np.ndarray]]:
    """159 groups in 96 sizes from 8 to 748 rows, with an intercept and three raw columns."""
    rng = np.random.default_rng(0)
    sizes = np.round(np.geomspace(8, 653, 96)).astype(int) + np.arange(96)
    sizes = rng.permutation(np.concatenate([sizes, rng.choice(sizes[:48], 63)]))
    Xs = [rng.normal([1, 40, 12, 5e3], [0, 10, 3, 2e3], (size, 4)) for size in sizes]
    return Xs, [X @ [3, 0.1, 0.5, 1e-3] + rng.standard_t(2, len(X)) for X in Xs]


def highs(X: np.ndarray, y: np.ndarray) -> float:
    """The least sum of absolute residuals, from the dual program, which is HiGHS's faster form."""
    zeros = np.zeros(X.shape[1])
    return -scipy.optimize.linprog(-y, A_eq=X.T, b_eq=zeros, bounds=(-1, 1), method="highs").fun


def absolute(b: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.abs(y - X @ b).sum()


def groups() -> dict[str, Any]:
    Xs, ys = group_data()

    def ours() -> jaxbfgs.Result:
        data = jaxbfgs.Ragged(Xs), jaxbfgs.Ragged(ys)
        return jaxbfgs.minimize_batch(absolute, np.zeros(4), data)

    results, first = timed(ours)
    runs = [(timed(ours), timed(lambda: list(map(highs, Xs, ys)))) for _ in range(5)]
    warm, peer = (min(run[i][1] for run in runs) for i in range(2))
    error = np.max(np.abs(results.fun / np.array(runs[0][1][0]) - 1))
    return {
        "HiGHS, s": peer,
        "first call over HiGHS": first / peer,
        "warm over HiGHS": warm / peer,
        "solved": int(results.success.sum()),
        "largest relative error": float(error),
    }


def loop() -> dict[str, Any]:
    Xs, ys = group_data()

    def ours() -> list[jaxbfgs.Result]:
        return [jaxbfgs.minimize(absolute, np.zeros(4), data) for data in zip(Xs, ys, strict=True)]

    return {"first loop, s": timed(ours)[1], "second loop, s": timed(ours)[1]}


def leaves() -> dict[str, Any]:
    def squares(tree: dict[str, jax.Array]) -> jax.Array:
        return sum((leaf - 1) ** 2 for leaf in tree.values())

    tree = {f"p{i}": np.float64(0) for i in range(1000)}
    starts = jax.tree.map(lambda _: np.arange(2.0, 6.0), tree)
    results, seconds = timed(lambda: jaxbfgs.minimize_batch(squares, starts, method="lbfgs"))
    return {
        "four trials, s": seconds,
        "solved": int(results.success.sum()),
        "minimize, s": timed(lambda: jaxbfgs.minimize(squares, tree, method="lbfgs"))[1],
        "jit(grad(f)), s": timed(lambda: jax.jit(jax.grad(squares))(tree))[1],
    }


def lasso() -> dict[str, Any]:
    from sklearn.linear_model import lasso_path  # noqa: PLC0415

    def loss(b: jax.Array, X: jax.Array, y: jax.Array, alpha: jax.Array) -> jax.Array:
        return jnp.mean((y - X @ b) ** 2) / 2 + alpha * jnp.abs(b).sum()

    rng, counts = np.random.default_rng(0), np.zeros(4, int)
    for rows, columns in [(200, 10), (100, 30), (40, 60)] * 4:
        X = rng.normal(size=(rows, columns)) + rng.uniform(0, 2) * rng.normal(size=(rows, 1))
        X *= 10 ** rng.uniform(-1, 1, columns)
        y = (X[:, :5] @ rng.normal(size=5) + rng.normal(size=rows)) * 10 ** rng.uniform(-2, 4)
        with warnings.catch_warnings(action="error"):
            alphas, path, _ = lasso_path(X, y, eps=1e-3, alphas=40, tol=1e-14, max_iter=10**6)
        results = jaxbfgs.minimize_batch(
            loss, np.zeros(columns), (X, y, alphas), in_axes=(None, None, 0), shared_x0=True
        )
        theirs, ours = path.T[1:] == 0, np.asarray(results.x)[1:] == 0  # the first is a breakpoint
        counts += [theirs.sum(), (theirs & ours).sum(), (~theirs).sum(), (~theirs & ours).sum()]
    names = "their zeros", "of these, zero here", "their nonzeros", "of those, zero here"
    return dict(zip(names, counts.tolist(), strict=True))


def warm() -> dict[str, Any]:
    """Mean evaluations for 40 problems of each kind, with 12 unknowns in raw units."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 120, 12))
    y = (X[..., :6] @ rng.normal(size=(40, 6, 1)))[..., 0] + rng.normal(size=(40, 120))
    X, moved = (X + 3) * 10 ** rng.uniform(-2, 3, (40, 1, 12)), y + 0.1 * rng.normal(size=y.shape)

    def counts(loss: Callable[..., jax.Array]) -> dict[str, int]:
        def run(x0: Any, y: np.ndarray, **options: Any) -> jaxbfgs.Result:
            return jaxbfgs.minimize_batch(
                loss, x0, (X, y), in_axes=0, keep_hess_inv=True, **options
            )

        whole = run(np.zeros(12), y)
        half = run(np.zeros(12), y, maxiter=np.asarray(whole.nit) // 2)
        runs = {
            "cold": whole,
            "second half, from x": run(half.x, y),
            "second half, warm": run(None, y, warm_start=half),
            "new data, from x": run(whole.x, moved),
            "new data, warm": run(None, moved, warm_start=whole),
        }
        failures = sum(int((~each.success).sum()) for each in runs.values())
        return {name: int(each.nfev.mean()) for name, each in runs.items()} | {"failures": failures}

    return {
        "absolute": counts(absolute),
        "lasso": counts(lambda b, X, y: jnp.sum((X @ b - y) ** 2) / 2 + 20 * jnp.abs(b).sum()),
        "smooth": counts(lambda b, X, y: jnp.logaddexp(X @ b - y, y - X @ b).sum()),
    }


PARTS = {part.__name__: part for part in (groups, loop, leaves, lasso, warm)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="run this one, in this process")
    if (name := parser.parse_args().part) is not None:
        print(name, json.dumps(PARTS[name]()), flush=True)
        return
    for name in ("groups", *PARTS):  # the first run fills the cache on disk
        subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)


if __name__ == "__main__":
    main()
