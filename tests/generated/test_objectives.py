"""On every path, the value and the gradient that the solver sees are those of plain JAX.

JAXBFGS_EXAMPLES sets the number of random objectives.
"""

import os

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxbfgs
from jaxbfgs._api.options import Options, defaults
from jaxbfgs._api.task import build_job
from jaxbfgs._objective.layout import leaves_and_layout
from tests.generated.random_objectives import TERMS, WIDTH, draw

pytestmark = [pytest.mark.core, pytest.mark.slow]

EXAMPLES = int(os.environ.get("JAXBFGS_EXAMPLES", "0"))
# A run of one evaluation shows the first, and a longer one an evaluation from inside its loop.
BUDGETS = np.array([1, 4] * 4)


def seen(results):
    return list(zip(*jax.device_get((results.x, results.fun, results.jac)), strict=True))


def stacked(results):
    return seen(jax.tree.map(lambda *fields: np.stack(fields), *results))


def eager(fun, starts):
    return stacked(
        [jaxbfgs.minimize(fun, x, maxfev=n) for x, n in zip(starts, BUDGETS, strict=True)]
    )


def jitted(fun, starts):
    solve = jax.jit(lambda x, n: jaxbfgs.minimize(fun, x, maxfev=n))
    return stacked(list(map(solve, starts, BUDGETS)))


def sequence(fun, starts):
    return seen(jaxbfgs.minimize_batch(fun, starts, maxfev=BUDGETS, engine="sequence"))


def pool(fun, starts):
    return seen(jaxbfgs.minimize_batch(fun, starts, maxfev=BUDGETS, engine="pool"))


def directional(fun, starts):
    evaluate = jaxbfgs.value_and_subgradient(fun)
    return [(x, *evaluate(x, x)) for x in starts]


def constraint(fun, starts):
    """The value of a constraint, and its row of the Jacobian."""
    leaves, layout = leaves_and_layout(starts[0], "x")
    options = defaults(Options) | {"constraints": jaxbfgs.Constraint(fun, upper=-1e3)}
    problem = build_job(jnp.sum, layout, leaves, (), None, options).task.objective
    evaluate = jax.jit(lambda part, x: part.evaluate(x, x)[1][0])
    rows = [evaluate(problem.constraints, x) for x in starts]
    return [(x, row[-1], row[:-1]) for x, row in zip(starts, rows, strict=True)]


def by_optax(fun, starts):
    optimizer = jaxbfgs.as_optax()

    @jax.jit
    def step(x, value, grad):
        move, state = optimizer.update(
            grad, optimizer.init(x), x, value=value, grad=grad, value_fn=fun
        )
        return optax.apply_updates(x, move), state.value, optax.tree.get(state, "grad")

    return [step(x, *plain(fun, x)) for x in starts[:3]]


def plain(fun, x):
    with jax.disable_jit():
        return jax.value_and_grad(fun)(jnp.asarray(x))


def check(path, fun, starts, reference=plain, note=""):
    # The rules for ties differentiate loops and custom rules 1e-8 away (docs/subgradients.md).
    share = 1e-4 if path is directional else 1e-7
    for x, f, g in path(fun, starts):
        value, gradient = reference(fun, x)
        np.testing.assert_allclose(f, value, 1e-9, 1e-9, err_msg=note)
        np.testing.assert_allclose(g, gradient, share, share / 100, err_msg=note)


CHEAP, COMPILED = [eager, directional, constraint], [sequence, jitted, pool, by_optax]
CASES = [(seed, path) for seed in range(EXAMPLES) for path in CHEAP + COMPILED] or [
    *((seed, CHEAP[seed % 3]) for seed in range(3)),
    *((seed, sequence) for seed in range(2)),
    *enumerate(COMPILED[1:], 2),
]


@pytest.mark.parametrize(("seed", "path"), CASES)
def test_random_objectives(seed, path):
    both, layers = draw(seed)
    starts = np.random.default_rng(seed).normal(size=(len(BUDGETS), TERMS * WIDTH))
    check(path, lambda x: both(x)[0], starts, note=str(layers))
    if EXAMPLES:
        jax.clear_caches()


def decay():
    def fun(k):
        term, times = diffrax.ODETerm(lambda t, y, k: -k * y), jnp.array([0.25, 0.75])
        saved = {"args": k, "saveat": diffrax.SaveAt(ts=times), "throw": False}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.5, jnp.ones(2), **saved).ys.sum()

    return fun, np.ones(2)


def perceptron():
    model = eqx.nn.MLP(2, "scalar", 3, 1, key=jax.random.key(0))
    arrays, rest = eqx.partition(model, eqx.is_array)
    (x0, unravel), rows = ravel_pytree(arrays), np.random.default_rng(0).normal(size=(9, 2))
    return lambda x: jnp.abs(jax.vmap(eqx.combine(unravel(x), rest))(rows) - 1).max(), x0


def convolution():
    model = nn.Sequential(
        [nn.Conv(2, 2), nn.LayerNorm(), lambda a: nn.max_pool(a, (2,)), nn.Dense(1)]
    )
    rows = np.random.default_rng(0).normal(size=(3, 5, 1))
    arrays = jax.tree.map(lambda a: a.astype(float), model.init(jax.random.key(0), rows))
    x0, unravel = ravel_pytree(arrays)
    return lambda x: optax.huber_loss(model.apply(unravel(x), rows), 1.0).sum(), x0


REAL = [decay, perceptron, convolution]


@pytest.mark.parametrize(
    ("make", "path"),
    [(make, path) for make in REAL for path in CHEAP + COMPILED]
    if EXAMPLES
    else [(decay, sequence), (perceptron, eager), (convolution, eager)],
)
def test_objectives_from_other_libraries(make, path):
    fun, x0 = make()
    starts = x0 + 0.3 * np.random.default_rng(0).normal(size=(len(BUDGETS), x0.size))
    compiled = jax.jit(jax.value_and_grad(fun))
    check(path, fun, starts, (lambda _, x: compiled(x)) if make is decay else plain)
