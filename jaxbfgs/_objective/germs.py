"""Values with their slopes along two directions, and a rule for each operation that has a kink.

Think of every value as taken at ``x + e d + e^2 r``, for an infinitesimal ``e``, the caller's
direction ``d`` and a generic direction ``r``. Comparing (value, slope along d, slope along r) in
that order then picks the piece of each kink that is active at one and the same nearby point, so
the gradient of the chosen pieces is a true subgradient. Only exact ties reach the slopes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Germ(NamedTuple):
    """A value with its changes. None stands for zero."""

    value: Any
    slopes: Array | None = None  # along d and r, stacked; constants to autodiff
    # The second-order terms from products, for (d, d), (r, r) and (d, r), stacked. They give a
    # square root its slope at zero, and autodiff sees through them to its gradient.
    squares: Array | None = None


Rule = Callable[..., list[Germ]]


def slopes_of(germ: Germ) -> Array:
    """The slopes, with zeros written out."""
    return _zeros(2, germ.value) if germ.slopes is None else germ.slopes


def squares_of(germ: Germ) -> Array:
    """The second-order terms, with zeros written out."""
    return _zeros(3, germ.value) if germ.squares is None else germ.squares


def _zeros(channels: int, value: Any) -> Array:
    return jnp.zeros((channels, *jnp.shape(value)), jnp.result_type(value))


def _each(operation: Callable[..., Array], *germs: Germ) -> Germ:
    """Apply a linear operation to all parts of ``germs``."""
    squared = any(germ.squares is not None for germ in germs)
    return Germ(
        operation(*(germ.value for germ in germs)),
        jax.vmap(operation)(*map(slopes_of, germs)),
        jax.vmap(operation)(*map(squares_of, germs)) if squared else None,
    )


def _keys(germ: Germ) -> list[Array]:
    return [lax.stop_gradient(germ.value), *slopes_of(germ)]


def _above(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Whether ``first`` comes strictly after ``second`` in lexicographic order."""
    above = first[-1] > second[-1]
    for a, b in zip(first[-2::-1], second[-2::-1], strict=True):
        above = jnp.where(a == b, above, a > b)
    return above


def _exceeds(a: Germ, b: Germ) -> Array:
    return _above(_keys(a), _keys(b))


def _choose(flag: Array, a: Germ, b: Germ) -> Germ:
    return _each(lambda a, b: jnp.where(flag, a, b), a, b)


def _negate(a: Germ) -> Germ:
    return _each(jnp.negative, a)


def _zero_like(a: Germ) -> Germ:
    return Germ(jnp.zeros_like(a.value))


def _max(a: Germ, b: Germ) -> Germ:
    return _choose(_exceeds(b, a), b, a)


def _min(a: Germ, b: Germ) -> Germ:
    return _choose(_exceeds(a, b), b, a)


def _equal(a: Germ, b: Germ) -> Array:
    return (a.value == b.value) & ~_exceeds(a, b) & ~_exceeds(b, a)


def _sign(a: Germ) -> Germ:
    value, along, across = map(jnp.sign, _keys(a))
    return Germ(jnp.where(value != 0, value, jnp.where(along != 0, along, across)))


def _rounded(down: bool) -> Rule:
    """The floor or the ceiling: from a whole number, a move that way reaches the next."""

    def rule(a: Germ) -> list[Germ]:
        whole = Germ((jnp.floor if down else jnp.ceil)(lax.stop_gradient(a.value)))
        past = _exceeds(whole, a) if down else _exceeds(a, whole)
        return [Germ(jnp.where(past, whole.value + (-1 if down else 1), whole.value))]

    return rule


def _round(a: Germ, *, rounding_method: Any) -> list[Germ]:
    value = lax.stop_gradient(a.value)
    half = Germ(jnp.floor(value) + 0.5)
    nearest = lax.round(value, rounding_method)
    moved = (value == half.value) & ~_equal(a, half)
    return [Germ(jnp.where(moved, value + jnp.where(_exceeds(a, half), 0.5, -0.5), nearest))]


def _winner(a: Germ, axes: Sequence[int], largest: bool) -> Array:
    """A mask of the first lexicographic extreme over ``axes``."""
    axes = tuple(axes)
    mask = jnp.ones(a.value.shape, bool)
    keys = [key if largest else -key for key in _keys(a)]
    position = jnp.arange(a.value.size, dtype=jnp.int32).reshape(a.value.shape)
    for key in keys:
        left = jnp.where(mask & ~jnp.isnan(key), key, -jnp.inf)
        mask &= left == jnp.max(left, axes, keepdims=True)
    return position == jnp.min(jnp.where(mask, position, a.value.size), axes, keepdims=True)


def _reduce(largest: bool) -> Rule:
    def rule(a: Germ, *, axes: Sequence[int], **_: Any) -> list[Germ]:
        mask = _winner(a, axes, largest)
        return [_each(lambda part: jnp.sum(jnp.where(mask, part, 0), tuple(axes)), a)]

    return rule


def _locate(largest: bool) -> Rule:
    def rule(a: Germ, *, axes: Sequence[int], index_dtype: Any, **_: Any) -> list[Germ]:
        return [Germ(lax.argmax(_winner(a, axes, largest), axes[0], index_dtype))]

    return rule


def _order(keys: Sequence[Array], axis: int) -> Array:
    position = lax.broadcasted_iota(jnp.int32, keys[0].shape, axis)
    return lax.sort((*keys, position), axis, num_keys=len(keys))[-1]


def _take(a: Germ, order: Array, axis: int) -> Germ:
    def take(part: Array) -> Array:
        return jnp.take_along_axis(part, order, axis)

    return Germ(take(a.value)) if a.slopes is None else _each(take, a)


def _sort(*operands: Germ, dimension: int, num_keys: int, **_: Any) -> list[Germ]:
    order = _order([key for a in operands[:num_keys] for key in _keys(a)], dimension)
    return [_take(a, order, dimension) for a in operands]


def _top_k(a: Germ, *, k: int, axis: int = -1, **_: Any) -> list[Germ]:
    axis %= a.value.ndim
    order = lax.slice_in_dim(_order(_keys(_negate(a)), axis), 0, k, axis=axis)
    return [_take(a, order, axis), Germ(order)]


def _running(largest: bool) -> Rule:
    def later_if_above(a: list[Array], b: list[Array]) -> list[Array]:
        above = _above(b[:-1], a[:-1])
        return [jnp.where(above, new, old) for old, new in zip(a, b, strict=True)]

    def rule(a: Germ, *, axis: int, reverse: bool) -> list[Germ]:
        keys = _keys(a if largest else _negate(a))
        keys.append(lax.broadcasted_iota(jnp.int32, a.value.shape, axis))
        return [_take(a, lax.associative_scan(later_if_above, keys, reverse, axis)[-1], axis)]

    return rule


def product_terms(multiply: Callable[[Array, Array], Array], a: Germ, b: Germ) -> Array:
    """The second-order terms that the product of ``a`` and ``b`` creates."""

    def lift(germ: Germ) -> Array:  # the slopes as values, with the gradient of the germ
        return slopes_of(germ) + (germ.value - lax.stop_gradient(germ.value))[None]

    (a_d, a_r), (b_d, b_r) = lift(a), lift(b)
    mixed = (multiply(a_d, b_r) + multiply(a_r, b_d)) / 2
    return jnp.stack([multiply(a_d, b_d), multiply(a_r, b_r), mixed])


def root(a: Germ) -> Germ:
    """The square root. Where a sum of squares is zero this is a norm, and has a subgradient."""
    squares, slopes = squares_of(a), slopes_of(a)
    cone = (a.value == 0) & (slopes[0] == 0) & (slopes[1] == 0)
    plain = jnp.sqrt(jnp.where(cone, 1, a.value))
    rate = lax.stop_gradient(0.5 / plain)[None]
    along = squares[0] > 0
    square = jnp.where(along, squares[0], squares[1])
    moving = cone & (square > 0)
    length = jnp.where(moving, jnp.sqrt(jnp.where(moving, square, 1)), 0)
    cone_slopes = [jnp.where(along, length, 0), jnp.where(along, squares[2] / length, length)]
    return Germ(
        jnp.where(cone, length - lax.stop_gradient(length), plain),
        lax.stop_gradient(jnp.where(cone[None], jnp.stack(cone_slopes), rate * slopes)),
        jnp.where(cone[None], 0, rate * squares),
    )


def hypot(a: Germ, b: Germ) -> Germ:
    """``sqrt(a^2 + b^2)``."""
    shape = jnp.broadcast_shapes(jnp.shape(a.value), jnp.shape(b.value))
    a, b = (_each(lambda part: jnp.broadcast_to(part, shape), germ) for germ in (a, b))
    slopes = 2 * (a.value[None] * slopes_of(a) + b.value[None] * slopes_of(b))
    squares = product_terms(jnp.multiply, a, a) + product_terms(jnp.multiply, b, b)
    return root(Germ(a.value**2 + b.value**2, lax.stop_gradient(slopes), squares))


def _abs(a: Germ) -> Germ:
    if jnp.iscomplexobj(a.value):
        return hypot(_each(jnp.real, a), _each(jnp.imag, a))
    return _choose(_exceeds(_zero_like(a), a), _negate(a), a)


def _single(function: Callable[..., Germ]) -> Rule:
    return lambda *germs, **_: [function(*germs)]


RULES: dict[str, Rule] = {
    "abs": _single(_abs),
    "sign": _single(_sign),
    "sqrt": _single(root),
    "max": _single(_max),
    "min": _single(_min),
    "clamp": _single(lambda low, a, high: _min(_max(a, low), high)),
    "gt": _single(lambda a, b: Germ(_exceeds(a, b))),
    "lt": _single(lambda a, b: Germ(_exceeds(b, a))),
    "ge": _single(lambda a, b: Germ(_exceeds(a, b) | _equal(a, b))),
    "le": _single(lambda a, b: Germ(_exceeds(b, a) | _equal(a, b))),
    "eq": _single(lambda a, b: Germ(_equal(a, b))),
    "ne": _single(lambda a, b: Germ(~_equal(a, b))),
    "reduce_max": _reduce(True),
    "reduce_min": _reduce(False),
    "argmax": _locate(True),
    "argmin": _locate(False),
    "cummax": _running(True),
    "cummin": _running(False),
}
RULES.update(sort=_sort, top_k=_top_k, floor=_rounded(True), ceil=_rounded(False), round=_round)
# The comparisons of a search in a sorted array, as in ``jnp.interp``.
RULES.update(lt_to=RULES["lt"], le_to=RULES["le"], eq_to=RULES["eq"])
