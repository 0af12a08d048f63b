"""Every call sees the function as it is now, and functions of one structure share their code."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxbfgs
from jaxbfgs import minimize, minimize_batch, sets
from jaxbfgs._objective import function
from jaxbfgs._objective.layout import as_leaves, layout_of

CENTRE = 0.0
SEARCH = jaxbfgs.ExactSearch()


def by_optax(fun):
    optimizer, x = jaxbfgs.as_optax(), jnp.zeros(1)
    state = optimizer.init(x)
    for _ in range(25):
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        x = optax.apply_updates(x, updates)
    return x


FRONTS = {
    "minimize": lambda fun: minimize(fun, [0.0]).x,
    "batch": lambda fun: minimize_batch(fun, np.zeros((2, 1))).x,
    "trials": lambda fun: jaxbfgs.random_trials(jax.random.key(0), fun, 1, 2).x,
    "line_search": lambda fun: jaxbfgs.line_search(fun, [0.0], [1.0], search=SEARCH).x,
    "subgradient": lambda fun: jaxbfgs.value_and_subgradient(fun)([0.0], [1.0])[0],
    "optax": by_optax,
}


def from_global(x):
    return jnp.abs(x - CENTRE).sum()


@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
def test_a_changed_global_gives_the_new_answer_and_compiles_nothing(
    front, monkeypatch, compilations
):
    monkeypatch.setitem(globals(), "CENTRE", 1.0)
    np.testing.assert_allclose(front(from_global), 1, atol=1e-6)
    monkeypatch.setitem(globals(), "CENTRE", 3.5)
    with compilations() as seen:
        found = front(from_global)
    np.testing.assert_allclose(found, 3.5, atol=1e-6)
    assert seen == []


def test_samplers_oracles_and_descent_are_fresh_too():
    shift = np.ones(1)

    def draw(key):
        return shift + 0 * jax.random.normal(key, (1,))

    def oracle(direction):
        return jnp.asarray(shift)

    def fun(x):
        return jnp.abs(x - shift).sum()

    for value in (2.0, -2.0):
        shift[0] = value
        key = jax.random.key(0)
        assert jaxbfgs.random_trials(key, fun, 1, 1, start=draw, maxiter=0).x == value
        assert jaxbfgs.find_descent(fun, [0.0]).step * value > 0
        assert np.sign(jaxbfgs.separate(sets.Oracle(oracle, 1)).normal) == np.sign(
            jaxbfgs.separate(sets.Polytope(shift[None])).normal
        )


class Model:
    def __init__(self):
        self.number, self.array, self.series = 1.0, np.ones(1), pd.Series([1.0])

    def move(self, value):
        self.number = self.array[0] = self.series.iloc[0] = value

    def attribute(self, x):
        return jnp.abs(x - self.number).sum()

    def branch(self, x):
        return jnp.abs(x - 1).sum() if self.number == 1 else jnp.sum((x - 3) ** 2)

    def in_place(self, x):
        return jnp.abs(x - self.array).sum()

    def in_a_series(self, x):
        return jnp.abs(x - self.series.to_numpy()).sum()

    def in_a_loop(self, x):
        return jnp.abs(jax.lax.fori_loop(0, 2, lambda _, x: x - self.number / 2, x)).sum()

    def in_a_jit(self, x):
        return jax.jit(lambda x: jnp.abs(x - self.array).sum())(x)

    def as_an_index(self, x):
        return jnp.abs(x - jnp.arange(5.0)[int(self.number)]).sum()

    def as_an_exponent(self, x):
        return jnp.abs(x - jnp.log2(2 + 0 * x) * jnp.log2((2 + 0 * x) ** self.number)).sum()


@pytest.mark.core
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "name", [name for name in vars(Model) if name[0] != "_" and name != "move"]
)
def test_whatever_the_function_reads_may_change(name, x64):
    model = Model()
    with jax.enable_x64(x64):
        for value in (1.0, 3.0, 1.0):
            model.move(value)
            np.testing.assert_allclose(minimize(getattr(model, name), [0.0]).x, value, atol=1e-3)


@pytest.mark.core
@pytest.mark.parametrize("front", ["minimize", "batch"])
def test_an_array_is_read_anew_though_jax_remembers_its_narrow_copy(front):
    centre = np.ones(1)

    def closure(x):
        return jnp.abs(x - centre).sum()

    solve, x0 = (minimize, [0.0]) if front == "minimize" else (minimize_batch, [[0.0]])
    with jax.enable_x64(False):
        holder = jax.jit(closure)
        holder(0.0)
        for centre[0] in (1.0, 3.0, 2.0):
            given = solve(lambda x, c: jnp.abs(x - c).sum(), x0, (centre,))
            np.testing.assert_allclose([solve(closure, x0).x, given.x], centre[0], atol=1e-3)


@pytest.mark.core
def test_a_float32_copy_that_jax_remembers_does_not_round_a_float64_solve():
    centre = np.full(1, 1 + 2.0**-30)
    with jax.enable_x64(False):
        holder = jax.jit(lambda x: x - centre)
        holder(0.0)
    assert minimize(lambda x: jnp.abs(x - centre).sum(), [0.0]).x == centre


@pytest.mark.core
def test_a_function_of_host_arrays_is_traced_once_for_a_call():
    centre, calls = np.ones(2), []

    def fun(x):
        calls.append(x.shape)
        return jnp.abs(jax.nn.relu(x) - centre).sum() + np.array(0.5) * centre @ x**2

    with jax.enable_x64(False):
        minimize(fun, np.ones(2), maxiter=0)
    assert len(calls) == 1


@pytest.mark.core
def test_a_custom_rule_may_change():
    slope = [1.0]

    @jax.custom_jvp
    def forward(x):
        return x

    @jax.custom_vjp
    def backward(x):
        return x

    forward.defjvps(lambda tangent, *_: slope[0] * tangent)
    backward.defvjp(lambda x: (x, None), lambda _, cotangent: (slope[0] * cotangent,))
    for fun in (forward, backward):
        for slope[0] in (1.0, 5.0):
            assert minimize(fun, 1.0, maxiter=0).jac == slope[0]


@pytest.mark.core
def test_each_closure_gets_its_own_callbacks():
    def counted():
        calls = 0

        def oracle(x):
            nonlocal calls
            calls += 1
            return np.abs(x - 1).sum(), np.sign(x - 1)

        result = minimize(jaxbfgs.from_callback(oracle), [0.0])
        return calls, result.nfev

    for calls, nfev in (counted(), counted()):
        assert nfev <= calls <= nfev + 2


def key_of(fun):
    return function.make_objective(fun, layout_of(*as_leaves([1.0, 2.0])), ()).graph


@pytest.mark.core
def test_a_function_with_callbacks_and_custom_rules_keeps_its_key():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(x), x)  # noqa: PLW0108
        jax.debug.callback(seen.append, x)
        jax.debug.print("{}", x)
        return jax.nn.softplus(jax.lax.scan(lambda a, b: (a + b, a), x[0], x)[0])

    for each in (fun, jaxbfgs.from_callback(np.modf)):
        assert key_of(each) == key_of(each)
    assert key_of(jaxbfgs.from_callback(np.modf)) != key_of(jaxbfgs.from_callback(np.frexp))


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit], ids=["closure", "jitted"])
def test_clearing_the_caches_frees_the_data(wrap):
    def distance(data, x):
        return jnp.abs(x - data).sum()

    data = jnp.arange(1001.0)
    for front in ("minimize", "batch"):
        np.testing.assert_allclose(FRONTS[front](wrap(functools.partial(distance, data))), 500)
    alive = weakref.ref(data)
    del data
    jax.clear_caches()
    gc.collect()
    assert alive() is None
