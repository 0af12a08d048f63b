"""The frequency at which a stable system's gain is largest.

A level is crossed at the frequencies that are imaginary eigenvalues of a Hamiltonian matrix (Boyd and
Balakrishnan; Bruinsma and Steinbuch). The search climbs to a local peak, and then asks whether the
level just above it is crossed anywhere. Rounding moves eigenvalues off the axis, so all that are
anywhere near it count, and the gain itself is evaluated between them: one too many costs only time.

In a loop with high gains, whose response is nearly flat, the eigenvalues can lose every digit. They
then no longer lie in mirrored pairs, and the search ends with a sweep that uses only the response.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

# An eigenvalue may be a crossing if its real part is below this share of its size.
_NEAR_AXIS = 0.01
# The shift of the pencil, over the geometric mean of the extreme poles. A round factor would hit an
# eigenvalue of simple systems.
_SHIFT = 1.2837
# The secant steps of one climb. What they leave is found by the next level.
_CLIMB_STEPS = 12
# The eigenvalues are trusted if each is this near the mirror image of one, relative to its size.
_MIRRORED = 1e-4
# A sweep takes steps of this share of the distance to the nearest pole, up to this multiple of the
# fastest pole.
_SWEEP_STEP, _SWEEP_END = 1 / 3, 32
# Each level is above the last peak, so this bounds only a search through rounding errors.
_LEVELS = 50


class System(NamedTuple):
    """``G(s) = C (s I - A)^-1 B + D``."""

    A: Array
    B: Array
    C: Array
    D: Array


class Response(NamedTuple):
    """The largest singular value of G at one frequency. Its derivative in A is ``Re conj(y) x'``."""

    frequency: Array
    gain: Array
    u: Array  # the left singular vector
    v: Array  # the right one
    x: Array  # the state that v drives
    y: Array  # the state of the adjoint system that u drives

    @property
    def slope(self) -> Array:
        """The derivative of the gain in the frequency."""
        return jnp.vdot(self.y, self.x, precision="highest").imag


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _largest_singular(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return values[0], left[:, 0], right[0].conj()


def _complex(real: Array) -> Array:
    return lax.complex(real, jnp.zeros_like(real))


def response_at(system: System, frequency: Array) -> Response:
    """The response at a finite frequency."""
    A, (B, C, D) = system.A, map(_complex, system[1:])
    factors = lu_factor(lax.complex(-A, frequency * jnp.eye(len(A), dtype=A.dtype)))
    states = lu_solve(factors, B)
    gain, u, v = _largest_singular(_times(C, states) + D)
    return Response(frequency, gain, u, v, _times(states, v), lu_solve(factors, _times(u, C), 2))


def response_at_infinity(system: System) -> Response:
    """The response at an infinite frequency, which is that of D alone."""
    gain, u, v = _largest_singular(_complex(system.D))
    rest = jnp.zeros(len(system.A), u.dtype)
    return Response(jnp.full_like(gain, jnp.inf), gain, u, v, rest, rest)


def _choose(flag: Array, chosen: Response, other: Response) -> Response:
    return Response(*(jnp.where(flag, a, b) for a, b in zip(chosen, other, strict=True)))


def _reach(poles: Array, frequency: Array) -> Array:
    """The distance to the nearest pole, which is the scale on which the gain can change."""
    return jnp.min(jnp.hypot(poles.real, poles.imag - frequency))


def _climb(system: System, poles: Array, start: Response) -> Response:
    """Go to a local peak, by secants on the slope of ``gain^-2``, which is linear near a resonance."""
    eps = jnp.finfo(start.gain.dtype).eps
    Carry = tuple[Response, Array, Array]

    def climbing(carry: Carry) -> Array:
        best, step, count = carry
        resolved = eps**0.75 * _reach(poles, best.frequency) + eps * best.frequency
        return (jnp.abs(step) > resolved) & (count < _CLIMB_STEPS)

    def secant(carry: Carry) -> Carry:
        last, step, count = carry
        new = response_at(system, jnp.abs(last.frequency + step))
        before, after = last.slope, new.slope * (last.gain / new.gain) ** 3
        curvature = (before - after) / (new.frequency - last.frequency)
        # At the top the values differ by rounding alone, and the slopes still tell which is nearer.
        level = (new.gain > last.gain * (1 - eps**0.75)) & (jnp.abs(after) < jnp.abs(before))
        is_better = (new.gain > last.gain) | level
        best, slope = _choose(is_better, new, last), jnp.where(is_better, after, before)
        longest = jnp.where(is_better, _reach(poles, best.frequency), jnp.abs(step) / 2)
        step = jnp.where(curvature > 0, slope / curvature, jnp.sign(slope) * longest)
        return best, jnp.clip(step, -longest, longest), count + 1

    first = jnp.sign(start.slope) * _reach(poles, start.frequency) / 8
    first = jnp.where(start.slope == 0, 0, first)
    return lax.while_loop(climbing, secant, (start, first, jnp.int32(0)))[0]


def _highest(
    system: System, poles: Array, frequencies: Array, sweeps: Array, best: Response, level: Array
) -> Response:
    """The highest of ``best`` and the responses at those ``frequencies`` that are finite.

    It is climbed if it is above ``level``. One that ``sweeps`` takes all frequencies in small steps
    instead, and climbs each peak that might be the highest.
    """
    frequencies, end = jnp.sort(frequencies), _SWEEP_END * jnp.max(jnp.abs(poles))
    count = jnp.sum(frequencies < jnp.inf, dtype=jnp.int32)
    Carry = tuple[Array, Array, Array, Array, Response]

    def try_next(carry: Carry) -> Carry:
        _, index, last, rose, best = carry
        step = jnp.maximum(_SWEEP_STEP * _reach(poles, last), 4 * jnp.finfo(last.dtype).eps * last)
        new = response_at(system, jnp.where(sweeps, last + step, frequencies[index]))
        best, rises = _choose(new.gain > best.gain, new, best), new.slope > 0
        going = jnp.where(sweeps, new.frequency < end, index + 1 < count)
        is_past_peak = rose & ~rises & (new.gain - 2 * step * new.slope > best.gain)
        climbs = jnp.where(sweeps, is_past_peak | rises & ~going, ~going & (best.gain > level))
        start = _choose(sweeps, new, best)
        top = lax.cond(climbs, lambda: _climb(system, poles, start), lambda: best)
        return (
            going,
            index + 1,
            new.frequency,
            rises,
            _choose(sweeps & ~(top.gain > best.gain), best, top),
        )

    start = sweeps | (count > 0), jnp.int32(0), jnp.zeros_like(level), jnp.asarray(True), best
    return lax.while_loop(lambda carry: carry[0], try_next, start)[-1]


def _crossings(system: System, level: Array, shift: Array) -> Array:
    """The eigenvalues of the Hamiltonian, which are the zeros of ``level^2 I - G(-s)' G(s)``.

    Its usual form inverts ``level^2 I - D'D``, and loses every digit when the peak is near the gain
    at infinity, as it often is at an optimum. This inverts the whole pencil at a real ``shift``.
    """
    A, B, C, D = system
    B, C, D = B * lax.rsqrt(level), C * lax.rsqrt(level), D / level
    states, inputs, outputs = (jnp.eye(size, dtype=A.dtype) for size in (*B.shape, len(C)))
    pencil = jnp.block(
        [
            [A - shift * states, 0 * A, B, 0 * C.T],
            [0 * A, -A.T - shift * states, 0 * B, -C.T],
            [0 * B.T, B.T, -inputs, D.T],
            [C, 0 * C, D, -outputs],
        ]
    )
    size = 2 * len(A)
    inverse = jnp.linalg.solve(pencil, jnp.eye(len(pencil), size, dtype=A.dtype))[:size]
    return _complex(shift) + 1 / jnp.linalg.eigvals(inverse)


def _between_crossings(system: System, poles: Array, level: Array) -> tuple[Array, Array]:
    """A frequency inside each interval on which the gain exceeds ``level``; the rest are infinite.

    Also returns whether rounding may have hidden such an interval.
    """
    shift = _SHIFT * jnp.sqrt(jnp.min(jnp.abs(poles))) * jnp.sqrt(jnp.max(jnp.abs(poles)))
    values = _crossings(system, level, shift)
    rounding = jnp.finfo(shift.dtype).eps ** 0.5 * shift
    near = (jnp.abs(values.real) <= _NEAR_AXIS * values.imag + rounding) & (values.imag > 0)
    ends = jnp.sort(jnp.where(near, values.imag, jnp.inf))[: poles.size]
    # A crossing beside zero or beside infinity may have left the axis altogether.
    last = jnp.max(jnp.where(near, values.imag, 0))
    outer = jnp.stack([ends[0] / 2, jnp.where(last > 0, 2 * last, jnp.inf)])
    asymmetry = jnp.min(jnp.abs(values[:, None] + values.conj()[None]), axis=1)
    # Far beyond the poles the response is that of D, and its eigenvalues are always uncertain.
    matters = jnp.abs(values) < _SWEEP_END * jnp.max(jnp.abs(poles))
    size = jnp.maximum(jnp.abs(values), jnp.min(jnp.abs(poles)))
    in_doubt = jnp.any(matters & (asymmetry > _MIRRORED * size) | jnp.isnan(values))
    return jnp.concatenate([jnp.sqrt(ends[:-1]) * jnp.sqrt(ends[1:]), outer]), in_doubt


def peak(system: System, poles: Array) -> Response:
    """The highest response of a stable ``system`` with these ``poles``."""
    precision = jnp.finfo(system.A.dtype)
    direct = response_at_infinity(system)
    # Resonances are tried first, as one may be narrower than the error of a crossing.
    guesses = jnp.sort(jnp.where(poles.imag > 0, poles.imag, jnp.inf))[:-1]
    guesses = jnp.append(guesses, jnp.min(jnp.abs(poles)) * jnp.arange(2, dtype=guesses.dtype))
    Carry = tuple[Response, Array, Array, Array, Array, Array]

    def next_level(carry: Carry) -> Carry:
        best, frequencies, in_doubt, sweeps, level, count = carry
        top = _highest(system, poles, frequencies, sweeps, best, level)

        def rise() -> Carry:
            above = top.gain * (1 + precision.eps**0.75)
            above = jnp.where(above > 0, above, precision.tiny**0.25)
            return top, *_between_crossings(system, poles, above), no, above, count + 1

        left = jnp.where(in_doubt & ~sweeps, count, jnp.int32(_LEVELS))
        ending = top, frequencies, in_doubt, ~no, level, left
        return lax.cond((top.gain > level) & ~sweeps, rise, lambda: ending)

    no = jnp.asarray(False)
    start = direct, guesses, no, no, -jnp.ones_like(direct.gain), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[-1] < _LEVELS, next_level, start)[0]
