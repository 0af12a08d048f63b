"""Training recipes from optax's documentation and tests. Each must work with its L-BFGS and with ours."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxbfgs import Status, as_optax, scale_by_bfgs, scale_by_weak_wolfe

FROZEN_B = {"a": False, "b": True}
FREE, WITH_B_AT_1, WITH_B_AT_0 = (3, 3), (13 / 11, 1), (3 / 11, 0)


def bowl(p):
    return (p["a"] - 3) ** 2 + 10 * (p["a"] - p["b"]) ** 2


def zero_b(grad):
    return {**grad, "b": jnp.zeros_like(grad["b"])}


def train(optimizer, start, loss=bowl, change=None, project=None, jit=False, steps=40):
    """The parameters after each step, and the last state. Our eager updates share a compilation."""

    def step(params, state):
        value, grad = both(params)
        grad = change(grad) if change else grad
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        params = optax.apply_updates(params, updates)
        return project(params) if project else params, state

    both, step = jax.jit(jax.value_and_grad(loss)), jax.jit(step) if jit else step
    path = [{key: jnp.asarray(1.0 * np.asarray(x)) for key, x in zip("ab", start, strict=True)}]
    state = optimizer.init(path[0])
    for _ in range(steps):
        params, state = step(path[-1], state)
        path.append(params)
    return path, state


def after(*others):
    return lambda optimizer: optax.chain(*others, optimizer)


RECIPES = {
    "alone": (after(), (0, 1), FREE, {}),
    "freeze": (after(optax.freeze(FROZEN_B)), (0, 1), WITH_B_AT_1, {}),
    "freeze where the gradient is zero": (after(optax.freeze(FROZEN_B)), (0, 0), WITH_B_AT_0, {}),
    "freeze everything": (after(optax.set_to_zero()), (0, 1), (0, 1), {}),
    "freeze and clip": (after(optax.freeze(FROZEN_B), optax.clip(1e3)), (0, 0), WITH_B_AT_0, {}),
    "a zeroed gradient": (after(), (0, 1), WITH_B_AT_1, {"change": zero_b}),
    "a zeroed gradient that was zero": (after(), (0, 0), WITH_B_AT_0, {"change": zero_b}),
    "clip": (after(optax.clip_by_global_norm(1e3)), (0, 0), FREE, {}),
    "zero_nans": (after(optax.zero_nans()), (0, 1), FREE, {}),
    "a first rate of zero": (
        after(optax.scale_by_schedule(lambda k: 1.0 * (k > 0))),
        (0, 1),
        FREE,
        {},
    ),
    "named_chain": (lambda inner: optax.named_chain(("solver", inner)), (0, 1), FREE, {}),
    "apply_if_finite": (lambda inner: optax.apply_if_finite(inner, 3), (0, 1), FREE, {"jit": True}),
    "a damped step": (lambda inner: optax.chain(inner, optax.scale(0.9)), (0, 1), FREE, {}),
    "a projection": (after(), (0, 0), FREE, {"project": optax.projections.projection_non_negative}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.parametrize("make", [optax.lbfgs, as_optax])
def test_a_recipe_reaches_its_minimum(make, name):
    wrap, start, expected, options = RECIPES[name]
    path, _ = train(wrap(make()), start, **{"jit": make is optax.lbfgs} | options)
    np.testing.assert_allclose(jax.tree.leaves(path[-1]), expected, atol=1e-4)
    assert expected[1] != start[1] or all(params["b"] == start[1] for params in path)


def test_a_mask_after_ours_costs_one_step():
    path, state = train(optax.chain(as_optax(), optax.freeze(FROZEN_B)), (0, 1))
    losses = list(map(bowl, path))
    assert (np.diff(losses[1:]) <= 0).all() and losses[-1] == pytest.approx(40 / 11)
    assert state[0].done and state[0].status == Status.STATIONARY


def test_a_projection_is_not_taken_for_a_mask():
    """The first move of b is below zero, and is undone. Later it must rise."""
    path, _ = train(as_optax(), (-1, 0), project=lambda p: p | {"b": jnp.maximum(p["b"], 0)})
    assert path[1]["b"] == 0
    np.testing.assert_allclose(jax.tree.leaves(path[-1]), FREE, atol=1e-4)


def test_the_state_says_how_the_run_stands():
    def counted(p):
        jax.debug.callback(lambda: calls.append(None))
        return bowl(p)

    calls, optimizer, params = [], as_optax(), {"a": jnp.zeros(()), "b": jnp.ones(())}
    state, both = optimizer.init(params), optax.value_and_grad_from_state(counted)
    while not state.done:
        assert state.message.startswith("Running") and state.status == Status.MAX_ITER
        value, grad = both(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=counted
        )
        params = optax.apply_updates(params, updates)
    jax.effects_barrier()
    assert state.message.startswith("Stationary") and state.nfev == len(calls)


@pytest.mark.slow
@pytest.mark.parametrize("change", [optax.tree.conj, None], ids=["conjugated", "as JAX gives it"])
def test_complex_parameters(change):
    def loss(p):
        return jnp.abs(p["a"] - (1 + 2j)) ** 2 + 4 * jnp.abs(p["b"] + 3 - 1j) ** 2

    chains = [
        optax.lbfgs(linesearch=scale_by_weak_wolfe()),
        optax.chain(scale_by_bfgs(), optax.scale(-1.0), scale_by_weak_wolfe()),
    ]
    for optimizer in [as_optax(), *chains * bool(change)]:
        path, _ = train(optimizer, (0j, 0j), loss, change, jit=optimizer in chains)
        np.testing.assert_allclose(jax.tree.leaves(path[-1]), [1 + 2j, -3 + 1j], atol=1e-4)
