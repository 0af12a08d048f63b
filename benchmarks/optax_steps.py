"""What an optax step costs: a 10-8-1 ReLU network with an L1 loss, in float32, beside optax.lbfgs."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import jaxbfgs
from benchmarks.common import machine, table

X, Y = (((a - a.mean(0)) / a.std(0)).astype(np.float32) for a in load_diabetes(return_X_y=True))
SHAPES = {"w": (10, 8), "b": (8,), "v": (8,), "c": ()}


def loss(p: Any) -> Any:
    """The mean absolute error on the diabetes data of Efron, Hastie, Johnstone and Tibshirani."""
    return jnp.abs(jax.nn.relu(X @ p["w"] + p["b"]) @ p["v"] + p["c"] - Y).mean()


def measure(optimizer: Any, seeds: tuple[int, ...], updates: int) -> list[float]:
    """The time to compile, the median, slowest and total time of a step, and the median last loss."""

    def step(params: Any, state: Any) -> Any:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        moves, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, moves), state

    rng, over = np.random.default_rng(0), jax.vmap if seeds else lambda function: function
    params = {k: np.float32(0.3 * rng.normal(size=seeds + shape)) for k, shape in SHAPES.items()}
    # Optax's first state has weak types, which would compile a second time.
    carry = jax.tree.map(np.asarray, (params, over(optimizer.init)(params)))
    began = time.perf_counter()
    compiled = jax.jit(over(step)).lower(*carry).compile()
    stamps = [time.perf_counter()]
    for _ in range(updates):
        carry = jax.block_until_ready(compiled(*carry))
        stamps.append(time.perf_counter())
    times, last = np.diff(stamps), np.median(over(loss)(carry[0]))
    return [stamps[0] - began, 1e3 * np.median(times), 1e3 * times.max(), times.sum(), last]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=1000)
    updates, rows = parser.parse_args().updates, []
    jax.config.update("jax_enable_x64", False)
    for name, seeds in (("one seed", ()), ("vmap over 100", (100,))):
        pairs = zip(
            *(measure(each, seeds, updates) for each in (jaxbfgs.as_optax(), optax.lbfgs())),
            strict=True,
        )
        rows.append([name, *(f"{ours:.3g} / {peer:.3g}" for ours, peer in pairs)])
    columns = ["compile, s", "median step, ms", "slowest, ms", f"{updates:,} steps, s", "last loss"]
    print(f"{machine()}\n\n{table(['as_optax() / optax.lbfgs()', *columns], rows)}")


if __name__ == "__main__":
    main()
