"""Nonsmooth fits through optax: the relative gap after a fixed number of updates from zero."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from statsmodels.datasets import engel as engel_data
from statsmodels.datasets import stackloss

import jaxbfgs
from benchmarks.common import machine, table
from jaxbfgs import problems

UPDATES = 200


def gap(optimizer: Any, problem: problems.Problem) -> float:
    """The least relative gap on the way."""

    def fun(x: Any) -> Any:
        return problem.fun(x, *problem.args)

    def step(carry: Any, _: None) -> Any:
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return (x + updates, state), fun(x + updates)

    x0 = jnp.asarray(problem.x0)
    losses = jax.lax.scan(step, (x0, optimizer.init(x0)), length=UPDATES)[1]
    return float(jnp.nanmin(losses) / problem.f_opt - 1)


def main() -> None:
    """Print the table."""
    fits = {"L1 fit, 200 x 10": problems.l1_regression()}
    stack, engel = (each.load_pandas().data.to_numpy() for each in (stackloss, engel_data))
    fits["stack loss, L1"] = problems.l1_regression(stack[:, 1:], stack[:, 0])
    fits["stack loss, minimax"] = problems.minimax_regression(stack[:, 1:], stack[:, 0])
    fits["Engel, median"] = problems.quantile_regression(*engel.T, 0.5)
    rivals = {
        "as_optax()": [jaxbfgs.as_optax()],
        "optax.lbfgs, weak Wolfe": [optax.lbfgs(linesearch=jaxbfgs.scale_by_weak_wolfe())],
        "optax.lbfgs": [optax.lbfgs()],
        "optax.adam, best of 4 rates": [
            optax.adam(optax.cosine_decay_schedule(rate, UPDATES)) for rate in (0.01, 0.1, 1, 10)
        ],
    }
    rows = [
        [name, *(f"{max(min(gap(each, p) for each in options), 1e-16):.0e}" for p in fits.values())]
        for name, options in rivals.items()
    ]
    print(f"{machine()}\n\n{table([f'gap after {UPDATES} updates', *fits], rows)}")


if __name__ == "__main__":
    main()
