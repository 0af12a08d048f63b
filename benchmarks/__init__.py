"""Measurements of jaxbfgs, built on its public interface. All run in float64."""

import jax

jax.config.update("jax_enable_x64", True)
