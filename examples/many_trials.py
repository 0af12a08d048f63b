"""Find the local minima of a function with kinks, from 10,000 random starts in one call."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbfgs

jax.config.update("jax_enable_x64", True)


def wells(x: jax.Array) -> jax.Array:
    """It has a local minimum at each corner of the square, and is least at (-1, -1)."""
    return jnp.abs(x**2 - 1).sum() + 0.1 * x[0] + 0.2 * x[1]


results = jaxbfgs.random_trials(jax.random.key(0), wells, 2, trials=10_000)
print(results.summary())

minima = jaxbfgs.analysis.distinct_minima(results)
for x, value, count in zip(minima.x, minima.fun, minima.trials, strict=True):
    print(f"f = {value:5.2f} at {x.round(6)}, from {count} starts")

np.testing.assert_allclose(minima.x, [[-1, -1], [1, -1], [-1, 1], [1, 1]], atol=1e-6)
