"""The frequency at which a stable system's gain is largest.

A level is crossed at the frequencies that are imaginary eigenvalues of a Hamiltonian matrix (Boyd and
Balakrishnan; Bruinsma and Steinbuch). The search climbs to a local peak, and then asks whether the
level just above it is crossed anywhere. Rounding moves eigenvalues off the axis, so all that are
anywhere near it count, and the gain itself is evaluated between them: one too many costs only time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

# An eigenvalue may be a crossing if its real part is below this share of its size.
_NEAR_AXIS = 0.01
# The shift, over the middle of the poles. A round factor would hit an eigenvalue of simple systems.
_SHIFT = 1.2837
# The secant steps of one climb. What they leave is found by the next level.
_CLIMB_STEPS = 12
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
        """Of the gain, in the frequency."""
        return jnp.vdot(self.y, self.x, precision="highest").imag


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _largest_singular(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return values[0], left[:, 0], right[0].conj()


def _complex(real: Array) -> Array:
    return lax.complex(real, jnp.zeros_like(real))


def response_at(system: System, frequency: Array) -> Response:
    """At a finite frequency."""
    A, (B, C, D) = system.A, map(_complex, system[1:])
    factors = lu_factor(lax.complex(-A, frequency * jnp.eye(len(A), dtype=A.dtype)))
    states = lu_solve(factors, B)
    gain, u, v = _largest_singular(_times(C, states) + D)
    return Response(frequency, gain, u, v, _times(states, v), lu_solve(factors, _times(u, C), 2))


def response_at_infinity(system: System) -> Response:
    """That of D alone."""
    gain, u, v = _largest_singular(_complex(system.D))
    rest = jnp.zeros(len(system.A), u.dtype)
    return Response(jnp.full_like(gain, jnp.inf), gain, u, v, rest, rest)


def _choose(flag: Array, chosen: Response, other: Response) -> Response:
    return Response(*(jnp.where(flag, a, b) for a, b in zip(chosen, other, strict=True)))


def _highest(system: System, frequencies: Array, best: Response) -> Response:
    """The highest of ``best`` and the responses at those ``frequencies`` that are finite."""
    frequencies = jnp.sort(frequencies)

    def try_next(index: Array, best: Response) -> Response:
        response = response_at(system, frequencies[index])
        return _choose(response.gain > best.gain, response, best)

    return lax.fori_loop(0, jnp.sum(frequencies < jnp.inf), try_next, best)


def _climb(system: System, poles: Array, start: Response) -> Response:
    """To a local peak, by secants on the slope of ``gain^-2``, which is a line near a resonance."""
    eps = jnp.finfo(start.gain.dtype).eps
    Carry = tuple[Response, Array, Array]

    def reach(response: Response) -> Array:
        """The distance to the nearest pole, within which the gain has no surprises."""
        return jnp.min(jnp.hypot(poles.real, poles.imag - response.frequency))

    def climbing(carry: Carry) -> Array:
        best, step, count = carry
        resolved = eps**0.75 * reach(best) + eps * best.frequency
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
        longest = jnp.where(is_better, reach(best), jnp.abs(step) / 2)
        step = jnp.where(curvature > 0, slope / curvature, jnp.sign(slope) * longest)
        return best, jnp.clip(step, -longest, longest), count + 1

    first = jnp.where(start.slope == 0, 0, jnp.sign(start.slope) * reach(start) / 8)
    return lax.while_loop(climbing, secant, (start, first, jnp.int32(0)))[0]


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


def _between_crossings(system: System, poles: Array, level: Array) -> Array:
    """A frequency inside each interval on which the gain exceeds ``level``; the rest are infinite."""
    shift = _SHIFT * jnp.sqrt(jnp.min(jnp.abs(poles))) * jnp.sqrt(jnp.max(jnp.abs(poles)))
    values = _crossings(system, level, shift)
    rounding = jnp.finfo(shift.dtype).eps ** 0.5 * shift
    near = (jnp.abs(values.real) <= _NEAR_AXIS * values.imag + rounding) & (values.imag > 0)
    ends = jnp.sort(jnp.where(near, values.imag, jnp.inf))[: poles.size]
    # A crossing beside zero or beside infinity may have left the axis altogether.
    last = jnp.max(jnp.where(near, values.imag, 0))
    outer = jnp.stack([ends[0] / 2, jnp.where(last > 0, 2 * last, jnp.inf)])
    return jnp.concatenate([jnp.sqrt(ends[:-1]) * jnp.sqrt(ends[1:]), outer])


def peak(system: System, poles: Array) -> Response:
    """The highest response of a stable ``system`` with these ``poles``."""
    precision = jnp.finfo(system.A.dtype)
    direct = response_at_infinity(system)
    # Resonances are tried first, as one may be narrower than the error of a crossing.
    guesses = jnp.sort(jnp.where(poles.imag > 0, poles.imag, jnp.inf))[:-1]
    guesses = jnp.append(guesses, jnp.min(jnp.abs(poles)) * jnp.arange(2, dtype=guesses.dtype))
    Carry = tuple[Response, Array, Array, Array]

    def next_level(carry: Carry) -> Carry:
        best, frequencies, level, count = carry
        found = _highest(system, frequencies, best)

        def rise() -> Carry:
            top = _climb(system, poles, found)
            above = top.gain * (1 + precision.eps**0.75)
            above = jnp.where(above > 0, above, precision.tiny**0.25)
            return top, _between_crossings(system, poles, above), above, count + 1

        done = found, frequencies, level, jnp.int32(_LEVELS)
        return lax.cond(found.gain > level, rise, lambda: done)

    start = direct, guesses, -jnp.ones_like(direct.gain), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[3] < _LEVELS, next_level, start)[0]
