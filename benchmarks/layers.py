"""More families for derivatives: the layers of networks, and kinks that are not of one coordinate."""

from typing import Any

import cvxpy
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jax.nn import softmax
from jax.scipy.special import xlogy

from benchmarks.sensitivities import Data, Family


def quadratic_program(H: Any, c: Any, G: Any, h: Any, equalities: int = 0) -> np.ndarray:
    """The least ``x H x / 2 + c x`` with ``G x <= h``, whose first rows may be ``equalities``.

    Clarabel finds the active set, and its equations are solved anew, to get all digits.
    """
    x = cvxpy.Variable(len(c))
    rules = [G[equalities:] @ x <= h[equalities:]]
    rules += [G[:equalities] @ x == h[:equalities]] if equalities else []
    cost = cvxpy.quad_form(x, cvxpy.psd_wrap(H)) / 2 + c @ x
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    cvxpy.Problem(cvxpy.Minimize(cost), rules).solve("CLARABEL", **tight)
    active = np.r_[[True] * equalities, rules[0].dual_value > (h - G @ x.value)[equalities:]] > 0
    system = np.block([[H, G[active].T], [G[active], np.zeros((active.sum(),) * 2)]])
    return np.linalg.lstsq(system, np.r_[-c, h[active]])[0][: len(c)]


def _positive(n: int, upper: float = np.inf) -> Any:
    return lambda data: (np.zeros(n), np.full(n, upper))


def entropic(n: int) -> Family:
    """A softmax, at temperatures for which its entries go down to 1e-100."""
    return Family(
        n,
        lambda rng: {"s": rng.normal(size=n), "log_t": rng.uniform(-4, 0)},
        lambda p, data: jnp.exp(data["log_t"]) * xlogy(p, p).sum() - data["s"] @ p,
        lambda data: scipy.special.softmax(data["s"] / np.exp(data["log_t"])),
        bounds=_positive(n, 1),
        constraint=(lambda p, data: p.sum() - 1, 0, 0),
        takes_offsets=False,
    )


def polytope_projection(n: int) -> Family:
    """Twice as many inequalities as unknowns."""
    return Family(
        n,
        lambda rng: {
            "a": 2 * rng.normal(size=n),
            "G": rng.normal(size=(2 * n, n)),
            "h": rng.uniform(0.1, 1, 2 * n),
        },
        lambda x, data: jnp.sum((x - data["a"]) ** 2) / 2,
        lambda data: quadratic_program(np.eye(n), -data["a"], data["G"], data["h"]),
        constraint=(lambda x, data: data["G"] @ x - data["h"], None, 0),
    )


def _signed_rows(rng: np.random.Generator, rows: int, n: int) -> Data:
    return {"Z": rng.normal(size=(rows, n)) + 1 / n**0.5, "C": rng.uniform(0.2, 2)}


def support_vectors(n: int) -> Family:
    """The primal problem, with the hinge loss."""
    rows = 5 * n

    def solve(data: Data) -> np.ndarray:
        G = -np.block([[data["Z"], np.eye(rows)], [np.zeros((rows, n)), np.eye(rows)]])
        H, c = np.diag(np.arange(n + rows) < n) * 1.0, data["C"] * (np.arange(n + rows) >= n)
        return quadratic_program(H, c, G, np.repeat([-1.0, 0], rows))[:n]

    return Family(
        n,
        lambda rng: _signed_rows(rng, rows, n),
        lambda w, data: w @ w / 2 + data["C"] * jnp.maximum(1 - data["Z"] @ w, 0).sum(),
        solve,
    )


def support_vectors_dual(n: int) -> Family:
    """With an intercept, and a kernel of half the rank."""
    signs = np.resize([1.0, -1], n)

    def solve(data: Data) -> np.ndarray:
        G, h = np.r_[signs[None], -np.eye(n), np.eye(n)], np.r_[np.zeros(n + 1), [data["C"]] * n]
        return quadratic_program(data["Z"] @ data["Z"].T, -np.ones(n), G, h, 1)

    return Family(
        n,
        lambda rng: _signed_rows(rng, n, n // 2),
        lambda a, data: jnp.sum((a @ data["Z"]) ** 2) / 2 - a.sum(),
        solve,
        bounds=lambda data: (np.zeros(n), data["C"][..., None] * np.ones(n)),
        constraint=(lambda a, data: signs @ a, 0, 0),
    )


def _transport(n: int, fun: Any, solve: Any) -> Family:
    """About n routes. One equality of the marginals repeats the others."""
    rows = max(int(n**0.5), 2)
    columns = n // rows
    sums = np.r_[np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))]

    def marginals(data: Data, softmax: Any = scipy.special.softmax) -> list[Any]:
        return [softmax(data["a"]), softmax(data["b"])]

    return Family(
        rows * columns,
        lambda rng: {
            "cost": rng.random(rows * columns),
            "a": rng.normal(size=rows) / 2,
            "b": rng.normal(size=columns) / 2,
            "log_t": rng.uniform(-4, -1),
        },
        fun,
        lambda data: solve(data, sums, np.concatenate(marginals(data))),
        bounds=_positive(rows * columns),
        constraint=(lambda x, d: sums @ x - jnp.concatenate(marginals(d, softmax)), 0, 0),
    )


def transport(n: int) -> Family:
    """A linear program."""

    def solve(data: Data, sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
        size = sums.shape[1]
        G, h = np.r_[sums[1:], -np.eye(size)], np.r_[totals[1:], np.zeros(size)]
        return quadratic_program(np.zeros((size, size)), data["cost"], G, h, len(sums) - 1)

    return _transport(n, lambda x, data: data["cost"] @ x, solve)


def entropic_transport(n: int) -> Family:
    """Solved by Newton's method on the potentials, as the temperature is lowered."""

    def solve(data: Data, sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
        potentials = np.zeros(len(sums))
        for t in np.exp(np.r_[[0] * 10, np.linspace(0, 1, 60), [1] * 10] * data["log_t"]):
            plan = np.exp((potentials @ sums - data["cost"]) / t - 1)
            potentials += t * np.linalg.lstsq(sums * plan @ sums.T, totals - sums @ plan)[0]
        return plan

    def fun(x: Any, data: Data) -> Any:
        return data["cost"] @ x + jnp.exp(data["log_t"]) * xlogy(x, x).sum()

    return _transport(n, fun, solve)._replace(takes_offsets=False)


def degenerate_vertex(n: int) -> Family:
    """A linear program in which half as many limits again meet at the answer, wherever that moves."""
    rows = n + n // 2

    def draw(rng: np.random.Generator) -> Data:
        G = rng.normal(size=(2 * n, n))
        return {"G": G, "c": -rng.uniform(0.1, 1, rows) @ G[:rows], "v": rng.normal(size=n)}

    return Family(
        n,
        draw,
        lambda x, data: data["c"] @ x,
        lambda data: data["v"],
        constraint=(lambda x, d: d["G"] @ (x - d["v"]) - (np.arange(2 * n) >= rows), None, 0),
    )


def fused_lasso(n: int) -> Family:
    """Runs of zeros have more kinks than they need."""
    D = np.r_[np.diff(np.eye(n), axis=0), np.eye(n) / 2]

    def solve(data: Data) -> np.ndarray:
        bound = (-data["w"], data["w"])
        dual = scipy.optimize.lsq_linear(D.T, data["a"], bound, "bvls", tol=1e-15).x
        return data["a"] - dual @ D

    return Family(
        n,
        lambda rng: {"a": rng.normal(size=n), "w": rng.uniform(0.2, 0.8)},
        lambda x, data: jnp.sum((x - data["a"]) ** 2) / 2 + data["w"] * jnp.abs(D @ x).sum(),
        solve,
    )


def sorted_penalty(n: int) -> Family:
    """The proximal map of a weighted sum of the sorted entries."""
    weights = np.linspace(0, 1, n)

    def solve(data: Data) -> np.ndarray:
        order = np.argsort(data["a"])
        fit = scipy.optimize.isotonic_regression(data["a"][order] - data["w"] * weights).x
        return fit[np.argsort(order)]

    return Family(
        n,
        lambda rng: {"a": rng.normal(size=n), "w": rng.uniform(0.5, 2)},
        lambda x, data: jnp.sum((x - data["a"]) ** 2) / 2 + data["w"] * weights @ jnp.sort(x),
        solve,
    )


def nuclear_norm(n: int) -> Family:
    """Its proximal map, on three columns."""

    def fun(x: Any, data: Data) -> Any:
        values = jnp.linalg.svd(x.reshape(-1, 3), compute_uv=False)
        return jnp.sum((x - data["a"]) ** 2) / 2 + data["w"] * values.sum()

    def solve(data: Data) -> np.ndarray:
        U, values, V = np.linalg.svd(data["a"].reshape(-1, 3), full_matrices=False)
        return (U * np.maximum(values - data["w"], 0) @ V).ravel()

    size = n // 3 * 3
    return Family(
        size, lambda rng: {"a": rng.normal(size=size), "w": rng.uniform(1, 2)}, fun, solve
    )


LAYERS = {
    family.__name__: family
    for family in (
        entropic,
        polytope_projection,
        support_vectors,
        support_vectors_dual,
        transport,
        entropic_transport,
        degenerate_vertex,
        fused_lasso,
        sorted_penalty,
        nuclear_norm,
    )
}
