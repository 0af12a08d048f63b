"""In any sequence of solving, editing and rebuilding, each answer is the one from empty caches.

JAXBFGS_EXAMPLES sets the number of sequences.
"""

import gc
import os
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbfgs

pytestmark = [pytest.mark.core, pytest.mark.slow]

EXAMPLES = int(os.environ.get("JAXBFGS_EXAMPLES", "0"))


class Subclass(np.ndarray):
    pass


def distance(x, c):
    return jnp.sum((x - c) ** 2)


# Each of these reads the array c when it is traced, and has its least value at x = c.
def closure(c):
    return lambda x: distance(x, c)


def in_a_loop(c):
    return lambda x: distance(lax.fori_loop(0, 2, lambda _, x: x - jnp.divide(c, 2), x), 0)


def in_a_branch(c):
    return lambda x: lax.cond(
        x[0] < 1e9, lambda: jax.jit(lambda x: distance(x, c))(x), lambda: x[0]
    )


def in_a_reverse_rule(c):
    def fun(x):
        rule = jax.custom_vjp(lambda x: distance(x, c))
        rule.defvjp(lambda x: (distance(x, c), x), lambda x, back: (2 * back * (x - c),))
        return rule(x)

    return fun


def in_a_forward_rule(c):
    rule = jax.custom_jvp(lambda x: distance(x, c))
    rule.defjvps(lambda tangent, _, x: 2 * (x - c) @ tangent)
    return rule


def in_a_sequential_map(c):
    value = jax.custom_batching.sequential_vmap(lambda x: distance(x, c))
    return jaxbfgs.with_subgradient(lambda x: (value(x), 2 * (x - c)))


def in_a_callback(c):
    return jaxbfgs.from_callback(lambda x: (np.sum((x - c) ** 2), 2 * (x - c)))


READERS = [closure, in_a_loop, in_a_branch, in_a_reverse_rule, in_a_forward_rule, in_a_callback]


def slack(x, c):
    return c - x


def slack_jacobian(x, c):
    return -np.eye(2)


def by_minimize(fun, c):
    return jaxbfgs.minimize(fun, [0.0, 0.0]).x


def by_subgradient(fun, c):
    return -jaxbfgs.value_and_subgradient(fun)([0.0, 0.0], [1.0, 1.0])[1] / 2


def by_constraint(fun, c):
    limit = {"type": "ineq", "fun": slack, "jac": slack_jacobian, "args": (c,)}
    return jaxbfgs.minimize(lambda x: distance(x, 9), [0.0, 0.0], constraints=limit).x


def by_batch(fun, c):
    return jaxbfgs.minimize_batch(fun, np.zeros((2, 2))).x[0]


def by_newton(fun, c):
    return jaxbfgs.minimize(fun, [0.0, 0.0], method="newton").x


ARRAYS = [
    lambda value: np.full(2, value),
    np.array,
    lambda value: np.full(2, value).view(Subclass),
    lambda value: np.full(2, value, np.float32),
]


@pytest.mark.parametrize("seed", range(EXAMPLES or len(READERS)))
def test_random_sequences(seed):
    rng, reader = np.random.default_rng(seed), READERS[seed % len(READERS)]
    fronts = [by_minimize, by_subgradient, *[by_constraint] * (reader is closure)]
    fronts += [by_newton] * (reader is in_a_reverse_rule and not EXAMPLES)
    if EXAMPLES:
        fronts += [by_batch, *[by_newton] * (reader is not in_a_callback)]
    make, answers, holders = ARRAYS[rng.integers(len(ARRAYS))], {}, []
    with jax.enable_x64(seed // len(READERS) % 3 == 2):
        c = make(1.0)
        fun = reader(c)
        for _ in range(16):
            step, value = rng.integers(4), float(rng.choice([1, 3]))
            if step == 0:
                c = make(value)
            if step <= 1:
                fun = reader(c)
            if step == 2:  # a jitted function of the user's keeps JAX's copy of the array
                holders.append(jax.jit(closure(c)))
                holders[-1](np.zeros(2))
            for front in fronts:
                answers.setdefault((front, float(c.max())), []).append(np.asarray(front(fun, c)))
            c[...] = float(rng.choice([1, 3]))
        for (front, value), found in answers.items():
            jax.clear_caches()
            c = make(value)
            fresh = np.asarray(front(reader(c), c))
            np.testing.assert_allclose(fresh, value, 1e-3)
            np.testing.assert_array_equal(found, [fresh] * len(found), front.__name__)


def test_a_rule_that_only_the_derivative_of_the_answer_reads_may_change():
    def slope_of_answer(slope):
        h = jax.custom_jvp(lambda p: p)
        h.defjvps(lambda tangent, *_: slope * tangent)
        return jax.grad(lambda p: jaxbfgs.minimize(lambda x, p: (x - h(p)) ** 2, 0.0, (p,)).x)(2.0)

    np.testing.assert_allclose([slope_of_answer(1.0), slope_of_answer(-3.0)], [1, -3])


def test_lanes_see_an_edit_inside_a_sequential_map():
    fun = in_a_sequential_map(c := np.ones(2))
    for value in (1.0, 3.0):
        c[:] = value
        found = jaxbfgs.minimize_batch(fun, np.zeros((2, 2)), engine="pool")
        assert np.allclose(found.x, value) and np.allclose(found.fun, 0)


@pytest.mark.parametrize("reader", [closure, in_a_loop, in_a_forward_rule])
def test_an_ordinary_call_does_not_search_the_heap(reader, monkeypatch):
    monkeypatch.setattr(gc, "get_objects", pytest.fail)
    with jax.enable_x64(False):
        np.testing.assert_allclose(by_minimize(reader(np.full(2, 7.0)), None), 7, 1e-4)


@pytest.mark.parametrize("reader", READERS[:-1])
def test_a_kept_program_holds_none_of_the_users_objects(reader):
    c = np.full(2, 7.0)
    fun = reader(c)
    np.testing.assert_allclose(by_minimize(fun, c), 7)
    alive = [weakref.ref(c), weakref.ref(fun)]
    del c, fun
    gc.collect()
    assert [each() for each in alive] == [None, None]


@pytest.mark.parametrize("reader", [closure, in_a_reverse_rule, in_a_sequential_map])
def test_a_new_closure_over_new_data_compiles_nothing(reader, compilations):
    by_minimize(reader(np.full(2, 1.0)), None)
    with compilations() as seen:
        found = by_minimize(reader(np.full(2, 5.0)), None)
    assert seen == [] and np.allclose(found, 5)
