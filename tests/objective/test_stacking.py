"""A function of many small leaves is traced on stacks of them, and computes the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs._objective.function import make_objective
from jaxbfgs._objective.layout import leaves_and_layout

pytestmark = pytest.mark.core
rng = np.random.default_rng(0)
TREE = [
    {"scale": rng.normal(), "w": rng.normal(size=2).astype(np.float32), "z": np.zeros(0)}
    for _ in range(40)
] + [rng.normal(size=(2, 2))]


def model(tree, shift):
    *units, matrix = tree
    total = jnp.linalg.det(matrix)
    for i, (unit, other) in enumerate(zip(units, units[::-1], strict=True)):
        total += jnp.abs(unit["scale"] - 0.1 * i - shift) * jax.nn.relu(other["scale"])
        total += (
            jnp.max(unit["w"][::-1] * other["w"][0]) + unit["w"][i % 2] ** 2.0 + unit["z"].sum()
        )
    return total, units[3]["scale"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["autodiff", "direction"])
def test_value_gradient_and_aux_are_those_of_plain_jax(ties):
    found = jaxbfgs.value_and_subgradient(model, has_aux=True, ties=ties)(TREE, TREE, 0.5)
    expected = jax.jit(jax.value_and_grad(model, has_aux=True))(TREE, 0.5)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


def test_only_the_sum_takes_an_operation_for_each_leaf_and_new_numbers_compile_nothing():
    def graph(step):
        def fun(tree):
            return sum(jnp.cosh(leaf - step * i) ** 2 for i, leaf in enumerate(tree))

        return make_objective(fun, leaves_and_layout((0.0,) * 200, "x0")[1], ()).graph

    assert graph(0.5).size < 230 and graph(0.5) == graph(0.25)
