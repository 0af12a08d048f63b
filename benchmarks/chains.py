"""Chains of near constrained problems: the evaluations of warm starts, over those of cold ones.

python -m benchmarks.chains
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbfgs
from benchmarks.common import DATA, machine, table
from jaxbfgs import Bounds, Constraint

_BUDGET = Constraint(lambda x, *_: x.sum(), 1, 1)


class Chain(NamedTuple):
    """A problem, and the values that its last argument takes in turn."""

    fun: Callable[..., Any]
    x0: np.ndarray
    bounds: Bounds | None
    constraints: Sequence[Constraint]
    values: Sequence[Any]


def portfolios() -> dict[str, Chain]:
    """Frontiers of ten long-only portfolios of 63 assets, with 1,000 drawn scenarios."""
    rng, covariance = np.random.default_rng(0), np.loadtxt(DATA / "cov63.txt").reshape(63, 63)
    covariance *= 4e-4 / np.diag(covariance).mean()
    risks, start = np.sqrt(np.diag(covariance)), np.full(63, 1 / 63)
    returns = rng.multivariate_normal(risks * rng.uniform(0, 0.1, 63), covariance, 1000)
    means = returns.mean(axis=0)
    floors = np.linspace(np.median(means), 0.9 * means.max(), 10)
    floor = Constraint(lambda x, least: means @ x - least, lower=0)
    cap = Constraint(lambda x, most: x @ covariance @ x - most**2, upper=0)

    def frontier(fun: Callable[..., Any], limit: Constraint, values: Any) -> Chain:
        return Chain(fun, start, Bounds(0), [_BUDGET, limit], values)

    even = np.sqrt(start @ covariance @ start)
    return {
        "least variance": frontier(lambda x, _: x @ covariance @ x, floor, floors),
        "most return": frontier(lambda x, _: -means @ x, cap, even * np.linspace(1, 1.5, 10)),
        "least CVaR": frontier(
            lambda x, _: jax.lax.top_k(-returns @ x, 50)[0].mean(), floor, floors
        ),
    }


def control(pendulum: bool) -> Chain:
    """Twenty bounded inputs steer a mass, or a pendulum, whose speed is limited. The state drifts."""

    def states(inputs: Any, state: Any) -> Any:
        def step(state: Any, push: Any) -> Any:
            speed = state[1] + 0.1 * (push - (jnp.sin(state[0]) if pendulum else 0))
            return (jnp.stack([state[0] + 0.1 * speed, speed]),) * 2

        return jax.lax.scan(step, state, inputs)[1]

    def cost(inputs: Any, state: Any) -> Any:
        return (states(inputs, state) ** 2 @ np.array([1, 0.1])).sum() + 0.01 * inputs @ inputs

    speed = Constraint(lambda inputs, state: states(inputs, state)[:, 1], -0.6, 0.6)
    drift = [np.array([1 - 0.05 * k, -0.05 * k]) for k in range(10)]
    return Chain(cost, np.zeros(20), Bounds(-1, 1), [speed], drift)


def row(name: str, chain: Chain) -> list[Any]:
    """The first call of the chain, and then each other problem cold and warm."""

    def solve(value: Any, warm: Any = None) -> Any:
        limits = {"bounds": chain.bounds, "constraints": chain.constraints}
        return jaxbfgs.minimize(chain.fun, chain.x0, (value,), warm_start=warm, **limits)

    began = time.perf_counter()
    warm = [solve(chain.values[0])]
    for value in chain.values[1:]:
        warm.append(solve(value, warm[-1]))
    seconds, cold = time.perf_counter() - began, [solve(value) for value in chain.values]
    own = [solve(*pair) for pair in zip(chain.values, cold, strict=True)]
    counts = [sum(int(each.nfev) for each in runs[1:]) for runs in (cold, warm, own)]
    apart = max(abs(float(a.fun / b.fun) - 1) for a, b in zip(warm, cold, strict=True))
    proved = sum(bool(each.success) for each in cold + warm + own)
    ratios = (f"{count / counts[0]:.2f}" for count in counts[1:])
    return [
        name,
        f"{counts[0] / 9:.0f}",
        *ratios,
        f"{proved} of 30",
        f"{apart:.0e}",
        f"{seconds:.0f} s",
    ]


def main() -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)
    chains = portfolios() | {"control of a mass": control(False), "of a pendulum": control(True)}
    header = ["chain", "cold", "from the neighbour", "from its own answer", "successes"]
    header += ["values apart", "first chain"]
    print(machine(), table(header, [row(*each) for each in chains.items()]), sep="\n\n")


if __name__ == "__main__":
    main()
