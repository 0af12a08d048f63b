"""Train a support vector machine in an optax loop, until the optimizer proves the minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxbfgs

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
features = rng.normal(size=(100, 5))
labels = np.sign(features @ [2.0, -1.0, 0.5, 0.0, 0.0] + rng.normal(size=100))


def loss(weights: jax.Array) -> jax.Array:
    return jnp.maximum(0, 1 - labels * (features @ weights)).sum() + weights @ weights / 2


optimizer = jaxbfgs.as_optax()
value_and_grad = optax.value_and_grad_from_state(loss)


@jax.jit
def step(weights: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    value, grad = value_and_grad(weights, state=state)
    updates, state = optimizer.update(grad, state, weights, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(weights, updates), state


weights = jnp.zeros(5)
state = optimizer.init(weights)
while not state.done and state.count < 500:
    weights, state = step(weights, state)
print(f"{state.count} updates, loss {state.value:.8f}, weights {weights}\n{state.message}")

# The dual problem is smooth, and its maximum equals the least loss.
rows = labels[:, None] * features
dual = scipy.optimize.minimize(
    lambda a: ((a @ rows) @ (a @ rows) / 2 - a.sum(), rows @ (a @ rows) - 1),
    np.zeros(100),
    jac=True,
    bounds=[(0, 1)] * 100,
    method="SLSQP",
    options={"ftol": 1e-12, "maxiter": 1000},
)
assert state.status == jaxbfgs.Status.STATIONARY
np.testing.assert_allclose(state.value, -dual.fun, rtol=1e-7)
