import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbfgs._objective.precision import roundings

DOUBLE, SINGLE = (float(np.finfo(dtype).eps) for dtype in (np.float64, np.float32))
DATA = np.ones(3, np.float32)


def narrow(x):
    return x.astype(np.float32)


@pytest.mark.parametrize(
    ("fun", "value", "casts_x"),
    [
        pytest.param(lambda x: DATA @ x, DOUBLE, False, id="narrow data"),
        pytest.param(lambda x: narrow(x > 0) @ x, DOUBLE, False, id="a narrow mask"),
        pytest.param(lambda x: (x @ x, narrow(x)), DOUBLE, False, id="narrow aux"),
        pytest.param(lambda x: narrow(x @ x), SINGLE, False, id="a narrow value"),
        pytest.param(lambda x: DATA[1:] @ narrow(x[1:]), SINGLE, True, id="narrow x"),
        pytest.param(jax.jit(lambda x: (DATA @ narrow(x)).astype(float)), SINGLE, True, id="jit"),
        pytest.param(
            lambda x: jax.lax.cond(
                x[0] > 0, lambda: narrow(x).sum().astype(float), lambda: jnp.sum(x)
            ),
            SINGLE,
            True,
            id="a branch",
        ),
    ],
)
def test_only_floats_between_x_and_the_value_count(fun, value, casts_x):
    found = roundings(jax.make_jaxpr(fun)(np.ones(3)).jaxpr)
    assert found.value == value and (found.gradient == SINGLE) == casts_x
