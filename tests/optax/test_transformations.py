import functools
from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

import jaxbfgs
from jaxbfgs import Status, as_optax, problems, scale_by_bfgs, scale_by_shor, scale_by_weak_wolfe
from jaxbfgs._batch.groups import in_groups


def train(optimizer, fun, params, steps, state=None, **extra):
    """The loop of optax's documentation for lbfgs. Returns the loss before each update too."""
    both = optax.value_and_grad_from_state(fun)
    taken = {name: extra[name] for name in extra if name != "unused"}

    def step(carry, _):
        params, state = carry
        value, grad = both(params, state=state, **taken)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, **extra
        )
        return (optax.apply_updates(params, updates), state), fun(params, **taken)

    start = params, optimizer.init(params) if state is None else state
    (params, state), losses = jax.lax.scan(step, start, length=steps)
    return params, state, losses


def kinked(x):
    return jnp.abs(x[0]) + x[1] ** 2


METHODS = [
    "bfgs",
    "factored-bfgs",
    "dfp",
    jaxbfgs.Broyden(0.5),
    jaxbfgs.QuasiNewton(jaxbfgs.updates.bfgs_inverse),
    "lbfgs",
    "shor",
    "linesearch-free-bfgs",
]
CHAINS = {
    "lbfgs": optax.lbfgs(linesearch=scale_by_weak_wolfe()),
    "bfgs": optax.chain(scale_by_bfgs(), optax.scale(-1.0), scale_by_weak_wolfe()),
    "shor": optax.chain(scale_by_shor(), optax.scale(-1.0), scale_by_weak_wolfe(0.0, 0.0)),
}


@pytest.mark.parametrize(
    "optimizer",
    [
        as_optax(METHODS[0]),
        *(pytest.param(as_optax(each), marks=pytest.mark.slow) for each in METHODS[1:]),
        *CHAINS.values(),
    ],
    ids=[*map(str, range(8)), *CHAINS],
)
def test_the_loss_never_rises_far_past_convergence(optimizer):
    x, state, losses = train(optimizer, kinked, jnp.array([0.3, 1.0]), 500)
    assert (np.diff(losses) <= 0).all() and losses[-1] < 1e-8 and np.isfinite(x).all()
    first, second = map(Fraction, x.tolist())
    fused = float(abs(first) + second**2)  # rounded once, as by a fused multiply-add
    assert float(optax.tree.get(state, "value")) in (float(kinked(x)), fused)
    assert optax.tree.get(state, "status", default=0) == Status.STATIONARY


@pytest.mark.parametrize("optimizer", [optax.chain(as_optax(), optax.identity()), CHAINS["bfgs"]])
def test_keywords_reach_the_loss_of_a_parameter_named_value(optimizer):
    def fun(params, y):
        return jnp.sum((params["value"] + y) ** 2)

    y = jnp.array([4, 5, 6], jnp.float32)
    params, state, _ = train(
        optimizer, fun, {"value": jnp.zeros(3, jnp.float32)}, 20, y=y, unused="text"
    )
    np.testing.assert_allclose(params["value"], -y, atol=1e-4)
    assert params["value"].dtype == optax.tree.get(state, "grad")["value"].dtype == np.float32


@pytest.mark.parametrize("optimizer", [as_optax(), CHAINS["lbfgs"]])
def test_called_like_adam(optimizer):
    x = jnp.ones(2)
    with pytest.raises(
        TypeError, match=r"update\(grad, state, params, value=value, grad=grad, value_fn=fun\)"
    ):
        optimizer.update(x, optimizer.init(x), None if optimizer is not CHAINS["lbfgs"] else x)


@pytest.mark.slow
def test_kinks_vmap_and_injected_hyperparameters():
    def fun(x):
        return jnp.abs(x[0]) + 0.1 * (x[1] - 1) ** 2 + 0 * jnp.linalg.norm(x)

    optimizer = optax.inject_hyperparams(as_optax)(tol=1e-9)
    x, state, _ = jax.vmap(lambda x: train(optimizer, fun, x, 150))(
        jnp.array([[0.0, 0.0], [0.0, 3.0]])
    )
    np.testing.assert_allclose(x, [[0, 1], [0, 1]], atol=1e-4)
    assert (optax.tree.get(state, "status") == Status.STATIONARY).all()
    search = optax.inject_hyperparams(scale_by_weak_wolfe)(c2=0.6)
    assert train(optax.lbfgs(linesearch=search), kinked, jnp.array([0.3, 1.0]), 80)[2][-1] < 1e-8


def test_stack_loss_and_resuming_from_plain_arrays(data, tmp_path):
    table = data("stackloss")
    p, optimizer = problems.l1_regression(table[:, 1:], table[:, 0]), as_optax()
    run = jax.jit(lambda x, state: train(optimizer, lambda x: p.fun(x, *p.args), x, 20, state)[:2])
    x, state = jnp.zeros(4), optimizer.init(jnp.zeros(4))
    early = run(x, state)
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(early))
    with np.load(tmp_path / "state.npz") as saved:
        loaded = jax.tree.structure((x, state)).unflatten(saved.values())
    straight, resumed = (
        functools.reduce(lambda carry, _: run(*carry), range(9), start) for start in (early, loaded)
    )
    assert straight[0].tolist() == resumed[0].tolist() and straight[1].count == 200
    assert p.fun(straight[0], *p.args) == pytest.approx(14518 / 345, rel=1e-8)


def test_the_stored_layout_is_that_of_version_3():
    """A change here breaks saved states: raise the version and migrate the old layout."""
    state = as_optax().init(jnp.zeros(2))
    layout = " ".join(
        leaf.dtype.kind + "x".join(map(str, leaf.shape)) for leaf in jax.tree.leaves(state)
    )
    assert state.version == 3 and layout == (
        "i f f2 i i f2 i i f2 f f16 f2 f f2 f2 f i f f2 f f2 i f f f2x2 f2 b"
    )


def test_eager_updates_follow_a_loss_that_changes(compilations):
    def fun(x, centre):
        return jnp.abs(x - centre).sum()

    optimizer, x = as_optax(), jnp.zeros(2)
    state, both = optimizer.init(x), jax.jit(jax.value_and_grad(fun))
    for centre in (1.0, -2.0):
        with compilations() as seen:
            for _ in range(80):
                value, grad = both(x, centre)
                updates, state = optimizer.update(
                    grad, state, x, value=value, grad=grad, value_fn=fun, centre=centre
                )
                x = x + updates
        np.testing.assert_allclose(x, centre, atol=1e-8)
    assert seen == []


def test_an_equinox_relu_network_learns_with_an_l1_loss():
    inputs = jnp.linspace(-1, 1, 40)[:, None]
    params, rest = eqx.partition(eqx.nn.MLP(1, 1, 12, 1, key=jax.random.key(0)), eqx.is_array)

    def loss(params):
        return jnp.abs(jax.vmap(eqx.combine(params, rest))(inputs) - jnp.abs(inputs - 0.2)).mean()

    losses = train(as_optax(), loss, params, 300)[2]
    assert losses[-1] < 1e-3 * losses[0]


def test_optimistix_drives_it():
    solver = optimistix.OptaxMinimiser(as_optax(), rtol=1e-12, atol=1e-12)
    found = optimistix.minimise(lambda x, _: kinked(x - 1), solver, jnp.array([0.3, 2.0]))
    assert kinked(found.value - 1) < 1e-8


@pytest.mark.parametrize("width", [1, 3, 7])
def test_lanes_in_groups_of_any_width_give_what_vmap_does(width):
    def halvings(x, limit):
        return jax.lax.while_loop(lambda c: c[0] > limit, lambda c: (c[0] / 2, c[1] + 1), (x, 0))

    grouped, x = in_groups(halvings, halvings, lambda *_: width), 2.0 ** np.arange(7)
    assert jax.vmap(grouped, (0, None))(x, 1.0)[1].tolist() == list(range(7))


@pytest.mark.slow
def test_the_last_tests_of_a_run_are_spread_over_updates():
    rng = np.random.default_rng(0)
    X, y, starts = (
        rng.normal(size=shape).astype(np.float32) for shape in ((60, 3), 60, (32, 4, 6))
    )

    def fun(w):
        return jnp.abs(jax.nn.relu(X @ w[:3]) @ w[3] - y).mean()

    def step(carry, _):
        w, state, _ = train(optimizer, fun, carry[0], 1, carry[1])
        return (w, state), state.nfev

    optimizer = as_optax()
    (_, states), counts = jax.vmap(
        lambda w: jax.lax.scan(step, (w, optimizer.init(w)), length=1000)
    )(starts)
    # An update makes 200 evaluations and one test, with some four for each of its 4 n + 40 probes.
    assert states.done.mean() > 0.9 and np.diff(counts).max() < 200 + 4 * (4 * 24 + 40)
