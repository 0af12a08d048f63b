"""Parameters and data on two devices, which need a process of their own."""

import pytest

SHARDED = """
import jax, jax.numpy as jnp, numpy as np, optax, jaxbfgs
from jax import P, lax

jax.set_mesh(jax.make_mesh((2,), ("d",)))
rows = jax.device_put(np.array([[1, 2, 9, 9, 0], [-4, 5, 7, 8, 4]], np.float32), P("d"))
pieces = optax.chain(jaxbfgs.scale_by_bfgs(), optax.scale(-1.0), jaxbfgs.scale_by_weak_wolfe())

def train(optimizer, loss, x):
    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (x + updates, state), None
    return lax.scan(step, (x, optimizer.init(x)), length=40)[0][0]

def explicit():
    centre = jax.device_put(np.arange(4, dtype=np.float32), P("d"))
    for optimizer in (jaxbfgs.as_optax(), pieces):
        x = jax.jit(lambda c: train(optimizer, lambda x: jnp.sum((x - c) ** 2), 0 * c))(centre)
        assert x.sharding == centre.sharding
        np.testing.assert_allclose(x, centre, atol=1e-3)
    x = jaxbfgs.minimize(lambda x: jnp.sum((x - centre) ** 2), 0 * centre).x
    np.testing.assert_allclose(x, centre, atol=1e-3)

def manual():
    def medians(row):
        return jaxbfgs.minimize(lambda m: jnp.abs(row - m).sum(), 0.0).x[None]

    def mean(row):
        return train(jaxbfgs.as_optax(), lambda m: lax.psum(jnp.sum((row - m) ** 2), "d"), jnp.zeros(()))

    for solve, spec, expected in ((medians, P("d"), [2, 5]), (mean, P(), 4.1)):
        found = jax.jit(jax.shard_map(solve, in_specs=P("d"), out_specs=spec))(rows)
        np.testing.assert_allclose(found, expected, atol=1e-3)
"""


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("axes", ["explicit", "manual"])
def test_each_device_has_a_part(python, axes):
    process = python("-c", f"{SHARDED}\n{axes}()", quick=True, JAX_NUM_CPU_DEVICES="2")
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors
