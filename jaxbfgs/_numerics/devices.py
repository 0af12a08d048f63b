"""Where a computation will run."""

from typing import Any

import jax


def default_device() -> Any:
    """The device that ``jax.default_device`` names, or else the first."""
    chosen = jax.default_device.value  # type: ignore[attr-defined]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Whether that is a CPU."""
    chosen = jax.default_device.value  # type: ignore[attr-defined]
    return (jax.default_backend() if chosen is None else default_device().platform) == "cpu"
