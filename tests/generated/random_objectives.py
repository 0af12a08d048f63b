"""Random objectives: sums of terms, each a chain of layers on four unknowns of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

WIDTH, TERMS = 4, 6
AWKWARD = [0.0, -0.0, np.inf, -np.inf, np.nan, -np.nan, 1e-300, 1e300]


def smooth(rng):
    c, function = (
        rng.normal(size=WIDTH),
        rng.choice([jnp.sin, jnp.tanh, jax.nn.softplus, jax.nn.gelu]),
    )
    return lambda v: function(v * c + 0.3) + jax.nn.logsumexp(v) / 4


def extremum(rng):
    """Its pieces share a sum of products, which a compiler may round in two ways."""
    (a, b), form = rng.normal(size=2), rng.integers(6)

    def layer(v):
        q = v[0] ** 2 + (v[1] - a) ** 2 - b
        pieces = jnp.stack([v + q, v[::-1] - q])
        return [
            lambda: v * jnp.max(jnp.stack([v[1] + q, v[1] - q]), axis=0),
            lambda: pieces.min(axis=0),
            lambda: jnp.maximum(v + q, v[::-1] * a - q),
            lambda: jnp.clip(v * q + a, -1.0, 1.0) + v,
            lambda: lax.cummax(v * q + a),
            lambda: v.at[np.array([0, 0, 2, 3])].max(v[::-1] * a + q),
        ][form]()

    return layer


def ordering(rng):
    values, mask = rng.choice(AWKWARD, WIDTH), rng.random(WIDTH) < 0.6
    function = rng.choice([jnp.argsort, lambda key: lax.top_k(key, WIDTH)[1]])
    return lambda v: v[function(jnp.where(mask, values, v))] + jnp.sort(v) / 2 + jnp.median(v)


def indexing(rng):
    read, written = rng.integers(-6, 6, WIDTH), rng.permutation(np.arange(-1, 6))[:WIDTH] + 1
    name = rng.choice(["add", "set", "subtract"])
    return lambda v: getattr(v.at[written], name)(v.at[read].get(mode="clip") * 1.7) + v / 3


def product(rng):
    A, B = rng.normal(size=(2, 2, 2)) + 1j * rng.integers(2) * rng.normal(size=(2, 2, 2))
    A, B = np.real_if_close(A), np.real_if_close(B)
    return lambda v: jnp.real(jnp.einsum("ij,jk,lk->il", A, v.reshape(2, 2), B)).ravel() / 2


def narrow_product(rng):
    """The sum is exact in each type, if it is not rounded on the way."""
    dtype, length = (
        rng.choice([jnp.bfloat16, jnp.float16, jnp.int32, jnp.float32]),
        rng.choice([512, 3072]),
    )

    def layer(v):
        ones = (jnp.arange(length) + v[0] > -1e9).astype(dtype)
        return v * ((ones @ ones).astype(v.dtype) / length)

    return layer


def eigenvalues(rng):
    large, vectors = 10.0 ** rng.choice([1, 15, 40]), rng.random() < 0.3

    def layer(v):
        block = jnp.array([[v[0], v[1], 0], [v[1], v[2], 0], [0, 0, large]])
        if vectors:
            return v + jnp.linalg.eigh(block[:2, :2])[1].ravel()
        return v + jnp.tile(jnp.linalg.eigvalsh(block)[:2], 2) / 2

    return layer


def random_keys(rng):
    seed, place = rng.integers(100), rng.integers(3)

    def layer(v):
        keys = jax.random.split(jax.random.key(seed), 3)
        keys = keys.at[place + (v[0] > 1e9)].set(jax.random.key(7))
        return v + jax.vmap(jax.random.uniform)(keys).sum()

    return layer


def buffer_loop(rng):
    """Each round reads the buffer as it was before that round wrote into it."""
    rate, rows = rng.uniform(0.3, 0.9), int(rng.integers(2, 5))
    wrap = rng.choice([lambda function: function, jax.checkpoint, jax.jit])

    def layer(v):
        def round_(i, carry):
            buffer, y = carry
            row = jnp.maximum(rate * y + jnp.sin(y[::-1]), y * y / 4 - rate)
            written = lax.cond(y[0] > 0, lambda: buffer.at[i % rows].set(row), lambda: buffer)
            return written, row + (buffer[i % rows] - written[(i + 1) % rows]) / 4

        buffer, y = lax.fori_loop(0, 5, wrap(round_), (jnp.zeros((rows, WIDTH)), jnp.tanh(v)))
        return buffer.mean(axis=0) + y / 4

    return layer


def forward_rule(rng):
    slopes, function = rng.normal(size=WIDTH), jax.custom_jvp(jnp.sin)
    function.defjvps(lambda tangent, _, v: slopes * tangent)
    return function


def reverse_rule(rng):
    slopes, inner = rng.normal(size=WIDTH), extremum(rng)
    function = jax.custom_vjp(inner)
    function.defvjp(lambda v: (inner(v), v), lambda v, back: jax.vjp(inner, v)[1](slopes * back))
    return function


def while_loop(rng):
    limit = rng.uniform(2, 9)
    return lambda v: lax.while_loop(
        lambda v: v @ v < limit, lambda v: 1.5 * v, 2 * jnp.tanh(v) + 0.1
    )


def library_call(rng):
    A = rng.normal(size=(WIDTH, WIDTH)) + 5 * np.eye(WIDTH)
    return lambda v: jnp.linalg.solve(A + jnp.diag(jnp.tanh(v)), v) + jnp.fft.fft(v).real / 4


def long_vector(rng):
    t = rng.normal(size=rng.choice([3000, 5000]))
    return lambda v: v + jnp.maximum(v[0] * t + v[1], v[2] * t * t - 1).mean()


# One operation outside these turns the substitutes and the single kernel off for the whole program.
SMALL = [smooth, extremum, extremum, ordering, indexing, product, buffer_loop, forward_rule]
OTHERS = [narrow_product, eigenvalues, random_keys, library_call, long_vector]


def draw(seed):
    """A function with the value of each term as its auxiliary output, and the names of its layers."""
    rng = np.random.default_rng(seed)
    # No mode of autodiff passes through both a while loop and a reverse rule.
    kinds = [*SMALL, rng.choice([reverse_rule, reverse_rule, while_loop])]
    chains = [list(rng.choice(kinds, 2)) for _ in range(TERMS)]
    chains[0].append(OTHERS[seed % len(OTHERS)])
    terms = [[kind(rng) for kind in chain] for chain in chains]
    weights = rng.normal(size=WIDTH)

    def fun(x):
        values = []
        for v, layers in zip(x.reshape(TERMS, WIDTH), terms, strict=True):
            for layer in layers:
                v = layer(v)  # noqa: PLW2901
            values.append(weights @ v)
        return sum(values), jnp.stack(values)

    return fun, [[kind.__name__ for kind in chain] for chain in chains]
