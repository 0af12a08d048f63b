import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbfgs._objective.function import make_objective
from jaxbfgs._objective.jaxprs import equations
from jaxbfgs._objective.layout import as_leaves, layout_of

pytestmark = pytest.mark.core

RNG = np.random.default_rng(0)
TALL, Y = RNG.normal(size=(40, 3)), RNG.normal(size=40)


def objective_of(fun, size, **options):
    return make_objective(fun, layout_of(*as_leaves(np.zeros(size))), (TALL, Y), **options)


@pytest.mark.parametrize(
    ("fun", "size"),
    [
        (lambda x, A, y: jnp.abs(y - A @ x).sum(), 3),
        (lambda x, A, y: jnp.sin(x @ A.T).max() + x @ x, 3),
        (lambda x, A, y: jax.nn.relu(jnp.column_stack([y, A]) @ x).sum(), 4),
        (lambda x, A, y: jnp.abs(A.T @ x).sum() + jnp.cos(x @ TALL).sum(), 40),
        (jax.jit(lambda x, A, y: jnp.einsum("ij,j", A, jnp.tanh(A @ x) @ A) @ y), 3),
    ],
)
def test_data_matrices_are_laid_wide_and_the_function_stays(fun, size):
    objective, x = objective_of(fun, size).laid_out(), jnp.asarray(RNG.normal(size=size))
    point = objective.evaluate(x, x)[0]
    value, gradient = jax.value_and_grad(fun)(x, TALL, Y)
    np.testing.assert_allclose(point.f, value, rtol=1e-12)
    np.testing.assert_allclose(point.g, gradient, rtol=1e-12, atol=1e-13)
    products = (e for e in equations(objective.graph.jaxpr) if e.primitive.name == "dot_general")
    shapes = [v.aval.shape for each in products for v in each.invars if v.aval.ndim == 2]
    assert shapes and all(columns == 40 for _, columns in shapes)


def test_auxiliary_outputs_stay():
    objective = objective_of(lambda x, A, y: ((A @ x) @ y, {"fit": A @ x, "k": 3}), 3, has_aux=True)
    aux = objective.laid_out().evaluate(jnp.ones(3), jnp.ones(3))[1]
    np.testing.assert_allclose(aux["fit"], TALL.sum(axis=1), atol=1e-14)
    assert aux["k"] == 3


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, A, y: ((A * x) @ x).sum(),
        lambda x, A, y: (jax.debug.callback(lambda: None), (A @ x).sum())[1],
    ],
)
def test_matrices_that_move_and_functions_with_effects_are_left_alone(fun):
    objective = objective_of(fun, 3)
    assert objective.laid_out().graph is objective.graph
