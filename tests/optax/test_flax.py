import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbfgs

# Flax leans on JAX's internals, and for a while after a release of JAX it may not import.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
serialization = pytest.importorskip("flax.serialization")

X = np.random.default_rng(0).normal(size=(20, 2))
Y = X @ [1.0, 2.0] + 3
OPTIMIZERS = [jaxbfgs.as_optax(), optax.lbfgs(linesearch=jaxbfgs.scale_by_weak_wolfe())]


class Model(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.value = nnx.Linear(2, 1, param_dtype=jnp.float64, rngs=rngs)  # as in attention
        self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)


def loss(model):
    return jnp.mean((model.dropout(model.value(X))[:, 0] - Y) ** 2)


@pytest.mark.parametrize("transformation", OPTIMIZERS)
def test_nnx_optimizer(transformation):
    @nnx.jit
    def step(model, optimizer):
        graph, _, rest = nnx.split(model, nnx.Param, ...)
        value, grad = nnx.value_and_grad(loss)(model)

        def value_fn(params):
            return loss(nnx.merge(graph, params, rest, copy=True))

        optimizer.update(model, grad, grad=grad, value=value, value_fn=value_fn)

    model = Model()
    optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)
    for _ in range(30):
        step(model, optimizer)
    np.testing.assert_allclose(model.value.kernel[:, 0], [1, 2], atol=1e-5)


@pytest.mark.parametrize("optimizer", [jaxbfgs.as_optax(), jaxbfgs.scale_by_weak_wolfe()])
def test_a_state_with_a_parameter_named_value_is_serialized(optimizer):
    blank = optimizer.init({"value": jnp.ones(2), "other": jnp.ones(1)})
    state = jax.tree.map(jnp.ones_like, blank)
    for restored in (
        serialization.from_bytes(blank, serialization.to_bytes(state)),
        pickle.loads(pickle.dumps(state)),
    ):
        jax.tree.map(np.testing.assert_array_equal, restored, state)
        assert optax.tree.get(restored, "value") == 1


def test_a_key_in_the_start_is_named_and_the_cure_works():
    with pytest.raises(TypeError, match=r"x0\S*dropout\S*key.*nnx\.split"):
        jaxbfgs.minimize(loss, Model())
    graph, params, rest = nnx.split(Model(), nnx.Param, ...)
    result = jaxbfgs.minimize(lambda p: loss(nnx.merge(graph, p, rest, copy=True)), params)
    assert result.success and result.fun < 1e-10
