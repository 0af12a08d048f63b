"""Fit a line by least absolute deviations under a bound, and check it by a linear program."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxbfgs

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
hours = np.linspace(0, 500, 60)
wear = 0.004 * hours - 0.1 + 0.05 * rng.standard_cauchy(60)  # the noise has outliers


def loss(line: dict[str, jax.Array], t: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.abs(y - line["offset"] - line["slope"] * t).sum()


# Wear cannot be negative at the start. The slope has no bound.
bounds = jaxbfgs.Bounds(lower={"offset": 0, "slope": None})
result = jaxbfgs.minimize(loss, {"offset": 1.0, "slope": 0.0}, (hours, wear), bounds=bounds)
print(result)

# The unknowns of the linear program are the line, and the two signs of each residual.
matrix = np.column_stack([np.ones(60), hours, np.eye(60), -np.eye(60)])
limits = [(0, None), (None, None)] + [(0, None)] * 120
exact = linprog(np.r_[0, 0, np.ones(120)], A_eq=matrix, b_eq=wear, bounds=limits)
assert result.success and result.active.lower["offset"]
np.testing.assert_allclose(result.fun, exact.fun, rtol=1e-8)
