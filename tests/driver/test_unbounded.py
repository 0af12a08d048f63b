"""A convex function with no minimum is never a success, and BFGS says that it is unbounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbfgs import Status, minimize, minimize_batch

WALLS = [lambda r: r @ r, lambda r: abs(r).sum(), lambda r: abs(r).max(), jax.nn.logsumexp]


def valley(x, A, b, c, wall):
    r = A @ x - b
    return jax.lax.switch(wall, WALLS, jnp.append(r, -r)) + c @ x


def valleys(count, dtype):
    """The columns of A sum to zero exactly in units that are powers of two, and those of c do not."""
    rng = np.random.default_rng(0)
    units = 2.0 ** (rng.integers(-8, 9, (count, 3)) * rng.integers(2, size=(count, 1)))
    A = rng.integers(-9, 10, (count, 2, 3)).astype(float)
    A[..., 2] = -A[..., :2].sum(axis=2)
    c = rng.integers(1, 5, (count, 3)) * rng.choice([-1, 1], (count, 1))
    x0 = rng.normal(size=(count, 3)) * rng.integers(2, size=(count, 1))
    arrays = x0 / units, A * units[:, None], rng.normal(size=(count, 2)), c * units
    x0, *args = (array.astype(dtype) for array in arrays)
    return x0, (*args, np.arange(count) % len(WALLS))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_random_valleys(dtype):
    results = minimize_batch(valley, *valleys(200, dtype), in_axes=0)
    assert not results.success.any() and np.mean(results.status == Status.UNBOUNDED) >= 0.9


@pytest.mark.parametrize("method", ["bfgs", "dfp", "lbfgs", "shor"])
def test_a_valley_in_which_rounding_makes_the_gradients_cancel(method):
    A = np.array([[1, -1, 0], [-3, 3, 3]], np.float32)
    narrow = minimize(lambda x: jnp.sum((A @ x) ** 2) + x.sum(), 0 * A[0], method=method)
    wide = minimize(
        lambda x, a, c: (x[0] - a * x[1]) ** 2 + c * x[0], [0.0, 0.0], (0.3, 1.0), method=method
    )
    assert narrow.status == wide.status == Status.UNBOUNDED
