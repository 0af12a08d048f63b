"""Problems with parameters, each with a closed form or a solver of its own to take differences of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

Data = dict[str, Any]


class Family(NamedTuple):
    """``fun(x, data)`` for random data. The constraint is ``lower <= g(x, data) <= upper``."""

    size: int
    draw: Callable[[np.random.Generator], Data]
    fun: Callable[[Any, Data], Any]
    solve: Callable[[Data], np.ndarray]
    bounds: Callable[[Data], tuple[Any, Any]] | None = None
    constraint: tuple[Callable[[Any, Data], Any], float | None, float | None] | None = None
    takes_offsets: bool = True  # with one, an unknown of 1e-30 would be lost


def _shrink(v: np.ndarray, by: Any) -> np.ndarray:
    return np.sign(v) * np.maximum(np.abs(v) - by, 0)


def _fixed_point(step: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    for _ in range(200_000):
        x, before = step(x), x
        if np.abs(x - before).max() < 2e-15:
            break
    return x


def _fit(rng: np.random.Generator, rows: int, n: int) -> Data:
    A = rng.normal(size=(rows, n))
    truth = rng.normal(size=n) * (np.arange(n) < n / 2)
    return {"A": A, "b": A @ truth + rng.normal(size=rows)}


def _squares(x: Any, data: Data) -> Any:
    return jnp.mean((data["A"] @ x - data["b"]) ** 2) / 2


def _distance(x: Any, data: Data) -> Any:
    return jnp.sum((x - data["a"]) ** 2) / 2


def _proximal(data: Data, prox: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
    """Least squares plus a penalty, by the proximal gradient method."""
    A, b = data["A"], data["b"]
    H, c = A.T @ A / len(b), A.T @ b / len(b)
    t = 1 / np.linalg.norm(H, 2)
    return _fixed_point(lambda x: prox(x - t * (H @ x - c), t), 0 * c)


def soft_threshold(n: int) -> Family:
    """The proximal map of a weighted 1-norm."""
    return Family(
        n,
        lambda rng: {"a": rng.normal(size=n), "w": rng.uniform(0.2, 1, n)},
        lambda x, data: _distance(x, data) + data["w"] @ jnp.abs(x),
        lambda data: _shrink(data["a"], data["w"]),
    )


def lasso(n: int) -> Family:
    """With a weight for each coefficient."""
    return Family(
        n,
        lambda rng: _fit(rng, 4 * n, n) | {"w": rng.uniform(0.1, 0.5, n)},
        lambda x, data: _squares(x, data) + data["w"] @ jnp.abs(x),
        lambda data: _proximal(data, lambda v, t: _shrink(v, t * data["w"])),
    )


def group_lasso(n: int) -> Family:
    """In groups of three, or of two."""
    width = 2 if n % 3 else 3

    def prox(v: np.ndarray, by: np.ndarray) -> np.ndarray:
        groups = v.reshape(-1, width)
        return (groups * np.maximum(1 - by / np.linalg.norm(groups, axis=1), 0)[:, None]).ravel()

    return Family(
        n,
        lambda rng: _fit(rng, 4 * n, n) | {"w": rng.uniform(0.3, 0.8, n // width)},
        lambda x, data: (
            _squares(x, data) + data["w"] @ jnp.linalg.norm(x.reshape(-1, width), axis=1)
        ),
        lambda data: _proximal(data, lambda v, t: prox(v, t * data["w"])),
    )


def quantile_fit(n: int, level: float = 0.8, rows: int | None = None) -> Family:
    """A linear program; its vertex is solved for anew, to get all digits."""

    def fun(x: Any, data: Data) -> Any:
        r = data["b"] - data["A"] @ x
        return jnp.maximum(level * r, (level - 1) * r).sum()

    def solve(data: Data) -> np.ndarray:
        A, b = data["A"], data["b"]
        dual = scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(n), bounds=(level - 1, level))
        through = np.argsort(np.abs(b + A @ dual.eqlin.marginals))[:n]
        return np.linalg.solve(A[through], b[through])

    return Family(n, lambda rng: _fit(rng, rows or 10 * n, n), fun, solve)


def l1_fit(n: int, rows: int | None = None) -> Family:
    """Least absolute deviations."""
    family = quantile_fit(n, 0.5, rows)
    return family._replace(fun=lambda x, data: jnp.abs(data["A"] @ x - data["b"]).sum())


def minimax(n: int) -> Family:
    """A Chebyshev fit."""

    def solve(data: Data) -> np.ndarray:
        rows = np.c_[np.r_[data["A"], -data["A"]], -np.ones(10 * n)]
        limits = np.r_[data["b"], -data["b"]]
        found = scipy.optimize.linprog(np.eye(n + 1)[n], rows, limits, bounds=(None, None))
        active = np.argsort(found.slack)[: n + 1]
        return np.linalg.solve(rows[active], limits[active])[:n]

    return Family(
        n, lambda rng: _fit(rng, 5 * n, n), lambda x, d: jnp.abs(d["A"] @ x - d["b"]).max(), solve
    )


def median_at_site(n: int) -> Family:
    """The first site is heavier than the pull of the others, so the geometric median is there."""

    def draw(rng: np.random.Generator) -> Data:
        sites, w = rng.normal(size=(7, n)), rng.uniform(0.5, 1, 7)
        away = sites[1:] - sites[0]
        w[0] = np.linalg.norm(w[1:] / np.linalg.norm(away, axis=1) @ away) * rng.uniform(1.02, 2)
        return {"sites": sites, "w": w}

    return Family(
        n,
        draw,
        lambda x, data: data["w"] @ jnp.linalg.norm(x - data["sites"], axis=1),
        lambda data: data["sites"][0],
    )


def _onto_simplex(v: np.ndarray, total: Any = 1.0) -> np.ndarray:
    shifts = (np.cumsum(np.sort(v)[::-1]) - total) / np.arange(1, v.size + 1)
    return np.maximum(v - shifts.max(), 0)


def double_eigenvalue(n: int) -> Family:
    """The proximal map of the largest eigenvalue of a pencil, built to be double at the answer."""

    def symmetric(M: Any) -> Any:
        return (M + M.swapaxes(-1, -2)) / 2

    def draw(rng: np.random.Generator) -> Data:
        A, x = symmetric(rng.normal(size=(n, 4, 4))) / n**0.5, rng.normal(size=n)
        Q, share = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.uniform(0.1, 0.9)
        at_answer, dual = Q * [1, 1, 0.3, -0.5] @ Q.T, Q * [share, 1 - share, 0, 0] @ Q.T
        return {"A": A, "B": at_answer - np.tensordot(x, A, 1), "a": x + np.tensordot(A, dual)}

    def fun(x: Any, data: Data) -> Any:
        pencil = symmetric(data["B"] + jnp.tensordot(x, data["A"], 1))
        return _distance(x, data) + jnp.linalg.eigvalsh(pencil)[-1]

    def solve(data: Data) -> np.ndarray:
        """By projected gradient ascent on the dual."""
        A, B = symmetric(data["A"]), symmetric(data["B"])
        t = 1 / np.linalg.norm(A.reshape(n, -1), 2) ** 2

        def ascend(Y: np.ndarray) -> np.ndarray:
            values, Q = np.linalg.eigh(
                Y + t * (B + np.tensordot(data["a"] - np.tensordot(A, Y), A, 1))
            )
            return Q * _onto_simplex(values) @ Q.T

        return data["a"] - np.tensordot(A, _fixed_point(ascend, np.eye(4) / 4))

    return Family(n, draw, fun, solve)


def curved_kink(n: int) -> Family:
    """Pairs of unknowns on parabolas. A tilt makes their curvature matter."""

    def fun(x: Any, data: Data) -> Any:
        u, v = x.reshape(2, -1)
        return jnp.sum(8 * jnp.abs(v - data["c"] * u**2) + (u - data["a"]) ** 2 + data["t"] * v)

    def solve(data: Data) -> np.ndarray:
        u = data["a"] / (1 + data["t"] * data["c"])
        return np.r_[u, data["c"] * u**2]

    return Family(n, lambda rng: {key: rng.uniform(0.5, 2, n // 2) for key in "act"}, fun, solve)


def logistic(n: int) -> Family:
    """A smooth problem: logistic regression with a ridge."""

    def solve(data: Data) -> np.ndarray:
        def newton(x: np.ndarray) -> np.ndarray:
            A, p = data["A"], scipy.special.expit(data["A"] @ x)
            return x - np.linalg.solve(
                A.T * p * (1 - p) @ A + np.diag(data["w"]), A.T @ p + data["w"] * x
            )

        return _fixed_point(newton, np.zeros(n))

    return Family(
        n,
        lambda rng: {
            "A": (rng.normal(size=(4 * n, n)) + 0.3) / n**0.5,
            "w": rng.uniform(0.1, 1, n),
        },
        lambda x, data: jax.nn.softplus(data["A"] @ x).sum() + data["w"] @ x**2 / 2,
        solve,
    )


def box_projection(n: int) -> Family:
    """The limits are parameters too."""
    return Family(
        n,
        lambda rng: {"a": rng.normal(size=n), "low": -rng.random(n), "high": rng.random(n)},
        _distance,
        lambda data: np.clip(data["a"], data["low"], data["high"]),
        bounds=lambda data: (data["low"], data["high"]),
    )


def simplex_projection(n: int) -> Family:
    """Bounds and an equality."""
    return Family(
        n,
        lambda rng: {"a": rng.normal(size=n), "total": rng.uniform(1, n / 2)},
        _distance,
        lambda data: _onto_simplex(data["a"], data["total"]),
        bounds=lambda data: (np.zeros(n), np.full(n, np.inf)),
        constraint=(lambda x, data: x.sum() - data["total"], 0, 0),
    )


def l1_ball_projection(n: int) -> Family:
    """A constraint with kinks."""

    def solve(data: Data) -> np.ndarray:
        a = data["a"]
        return (
            a if np.abs(a).sum() <= data["r"] else np.sign(a) * _onto_simplex(np.abs(a), data["r"])
        )

    return Family(
        n,
        lambda rng: {"a": rng.normal(size=n), "r": rng.uniform(0.1, 0.5) * n},
        _distance,
        solve,
        constraint=(lambda x, data: jnp.abs(x).sum() - data["r"], None, 0),
    )


def linear_on_ball(n: int) -> Family:
    """All curvature comes from the constraint."""
    return Family(
        n,
        lambda rng: {"a": rng.normal(size=n), "r": rng.uniform(0.5, 2)},
        lambda x, data: data["a"] @ x,
        lambda data: -data["r"] * data["a"] / np.linalg.norm(data["a"]),
        constraint=(lambda x, data: x @ x - data["r"] ** 2, None, 0),
    )


FAMILIES = {
    family.__name__: family
    for family in (
        soft_threshold,
        lasso,
        group_lasso,
        l1_fit,
        quantile_fit,
        minimax,
        median_at_site,
        double_eigenvalue,
        curved_kink,
        logistic,
        box_projection,
        simplex_projection,
        l1_ball_projection,
        linear_on_ball,
    )
}


def differences(family: Family, data: Data, change: Data) -> tuple[np.ndarray, float]:
    """The derivatives of the minimizer and the least value along ``change``, by the family's solver.

    The step shrinks until both sides agree, which they do not across a change of the active set.
    """

    def at(t: float) -> np.ndarray:
        moved = {key: data[key] + t * change[key] for key in data}
        x = family.solve(moved)
        return np.r_[x, family.fun(x, moved)]

    centre = at(0)
    for step in (1e-6, 1e-7, 1e-8):
        ahead, behind = (at(step) - centre) / step, (centre - at(-step)) / step
        if np.abs(ahead - behind)[:-1].max() < 1e-4 * np.abs(ahead[:-1]).max():
            break
    slope = (ahead + behind) / 2
    return slope[:-1], slope[-1]
