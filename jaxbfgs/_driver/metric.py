"""The metric that a run's own gradients define.

With the gradients as the rows of ``G``, it is ``G'G``. Under a change of coordinates it changes as
a Hessian does, so a restart in it need not learn the units and offsets again. A floor for each
coordinate fills in the directions in which no gradient has a part.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.samples import Samples
from jaxbfgs._driver.state import Task
from jaxbfgs._numerics.arrays import (
    argmax,
    dot,
    get_row,
    matmul,
    max_abs,
    outer,
    put_row,
    row_sums,
    while_in_blocks,
)

# Samples that are more than this share of the scale above the best value may be from before the run
# met a plateau, so they are not *low*.
_LOW = 1 / 16
# A generic move has more than this share of its length in any unexplored direction, for any size at
# which a full matrix fits.
_NEGLIGIBLE = 1e-3


def floor(limits: Limits) -> Array:
    """The size of each entry of the gradient below which it says nothing of the metric.

    With any less, the rounding in a gradient would send a step far along a flat direction.
    """
    return limits.eps**0.5 * limits.slopes


def whitening(
    task: Task, samples: Samples, limits: Limits, every: Array, low: Array, normals: Array | None
) -> Array:
    """``W`` such that ``W'W`` is the inverse of ``I + G'G``, for gradients in units of the floor.

    ``G`` has ``every`` sample, or the ``low`` ones with any ``normals`` of active constraints, or
    none. Each row costs about as much as an iteration. A method that cannot afford a matrix gets a
    diagonal.
    """
    points, centre = samples.points, limits.centre
    distance = jnp.abs(row_sums(points.g * (points.x - centre.x[None])))
    stored = lax.iota(jnp.int32, samples.capacity) < samples.added
    chosen = every & stored | low & (points.f <= centre.f + _LOW * limits.scale)
    chosen &= distance < jnp.inf
    # A gradient from far away is scaled down to the values at hand, or it would hide all the others.
    rows = points.g / floor(limits)[None] / (1 + distance / limits.scale)[:, None]
    if normals is not None:
        rows = jnp.concatenate([rows, normals / floor(limits)[None]])
        chosen = jnp.concatenate([chosen, low & (row_sums(jnp.abs(normals)) > 0)])
    rows = jnp.where(
        chosen[:, None], jnp.clip(rows, -1 / limits.cancelled, 1 / limits.cancelled), 0
    )
    if not task.profile.full_metric:
        return lax.rsqrt(1 + matmul(jnp.ones(len(rows), rows.dtype), rows * rows))

    def add_row(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        W, left = carry
        index = argmax(left)
        v = matmul(W, get_row(rows, index))
        root = jnp.sqrt(1 + dot(v, v))
        W -= outer(v / (root * (root + 1)), matmul(v, W))
        return W, put_row(left, index, jnp.asarray(False))

    start = jnp.eye(centre.x.size, dtype=rows.dtype), chosen
    return while_in_blocks(lambda carry: jnp.any(carry[1]), add_row, start)[0]


def restart_factor(limits: Limits, W: Array) -> Array:
    """``T`` such that a step ``-T'T g`` changes the value by about its scale at the most."""
    return W * jnp.broadcast_to(jnp.sqrt(limits.scale) / floor(limits), W.shape)


def unexplored(limits: Limits, W: Array, free: Array, seed: Array) -> Array:
    """A move of the ``free`` coordinates, as long as the run, with no slope in ``W``; or zero."""
    if W.ndim == 1:
        return jnp.zeros_like(W)
    move = jnp.where(free, limits.generic_move(seed) * limits.slopes, 0)
    # W'W is nearly a projection. Its powers leave less of the explored directions.
    part = lax.fori_loop(0, 3, lambda _, part: matmul(matmul(W, part), W), move)
    far = jnp.maximum(max_abs(limits.extent * limits.slopes), limits.scale)
    return jnp.where(max_abs(part) > _NEGLIGIBLE * max_abs(move), far * part / limits.slopes, 0)
