"""A proximal bundle method."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._methods.line import LineMethod, Pair
from jaxbfgs._methods.protocol import Context
from jaxbfgs._numerics.arrays import argmax, dot, matmul, put_row, row_squares, select
from jaxbfgs._numerics.hull import shortest_weights
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import Line, LineSearch
from jaxbfgs._searches.unit import UnitStep

# A null step that changes the predicted decrease by less than this share has added nothing.
_UNCHANGED = 1e-4


class _Cuts(NamedTuple):
    points: Point  # stacked; row 0 is the iterate, and an unused row has an infinite value
    t: Array  # the proximal parameter
    predicted: Array  # the decrease that the last model predicted
    spare: Array  # the row that is least worth keeping


@pytree_dataclass
class Bundle(LineMethod):
    """Minimize a cutting-plane model plus ``|d|^2 / 2t``; move if f falls by a tenth of its prediction.

    It keeps 2n + 6 cuts. For nonconvex functions a cut is lowered by the size of its linearization
    error, and a little with its distance.
    """

    needs_curvature: ClassVar[bool] = False
    suits_lockstep: ClassVar[bool] = False

    @property
    def searcher(self) -> LineSearch:
        return UnitStep(0.1)

    def footprint(self, size: int) -> int:
        return 16 * size * size

    def start(self, context: Context, point: Point, scale: Array) -> _Cuts:
        rows = jnp.zeros((2 * point.x.size + 6, point.x.size), scale.dtype)
        points = Point(rows, jnp.full(rows.shape[0], jnp.inf, scale.dtype), rows)
        return _Cuts(points, scale, scale * dot(point.g, point.g), jnp.int32(1))

    def next_line(self, context: Context, model: _Cuts, point: Point) -> tuple[_Cuts, Line]:
        cuts = _with_row(model.points, 0, point)
        away = cuts.x - point.x[None]
        errors = jnp.abs(point.f - cuts.f + matmul(cuts.g * away, jnp.ones_like(point.x)))
        errors = jnp.maximum(errors, 1e-3 * row_squares(away) / model.t)
        # The dual, t |g|^2 / 2 + e over the hull of the cuts (g, e), is a shortest-vector problem
        # once e enters as a coordinate c + e / c. The solution is exact for a slightly smaller t.
        c = 2 * jnp.sqrt(model.predicted)
        lifted = jnp.concatenate([jnp.sqrt(model.t) * cuts.g, (c + errors / c)[:, None]], axis=1)
        lengths = row_squares(lifted)
        usable = lengths <= lengths[0] * jnp.finfo(c.dtype).eps ** -0.5
        weights = shortest_weights(lifted, usable)
        g, error = matmul(weights, cuts.g), dot(weights, jnp.where(usable, errors, 0))
        direction = -model.t / (1 + error / c**2) * g
        predicted = error - dot(g, direction)
        spare = argmax(jnp.where(weights > 0, -1, errors)[1:]) + 1
        # A cut that is left out of the model, by rounding or for its length, would be found again
        # without end. So shorten the step if a null step has changed nothing.
        stayed = jnp.all(point.x == model.points.x[0]) & (model.points.f[1] < jnp.inf)
        repeats = stayed & (jnp.abs(predicted - model.predicted) < _UNCHANGED * predicted)
        t = jnp.where(repeats, 0.1 * model.t, model.t)
        return _Cuts(cuts, t, predicted, spare), Line(point, direction, -predicted)

    def update(self, model: _Cuts, pair: Pair) -> _Cuts:
        predicted, rise = model.predicted, pair.trial.f - pair.origin.f
        slope = pair.t * dot(pair.trial.g, pair.p)
        error = jnp.abs(slope - rise)
        useless = (error > 10 * predicted) | (slope - error < -0.5 * predicted)
        after_move = jnp.where(rise < -0.5 * predicted, 2, 1) * model.t
        t = jnp.where(pair.moved, after_move, jnp.where(useless, 0.7 * model.t, model.t))
        kept = select(pair.moved, pair.origin, pair.trial)
        return model._replace(points=_with_row(model.points, model.spare, kept), t=t * pair.t)


def _with_row(points: Point, index: Array | int, point: Point) -> Point:
    return Point(*(put_row(rows, index, row) for rows, row in zip(points, point, strict=True)))
