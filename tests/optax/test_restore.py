"""Saved states open in this release. `released/` holds some that earlier versions wrote."""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbfgs
from jaxbfgs import Status, as_optax, restore_state

RELEASED = Path(__file__).parents[1] / "released"
SAVED = json.loads((RELEASED / "states-v1.json").read_text())
OPTIMIZERS = {
    **{name: as_optax(name) for name in list(SAVED)[:9]},
    "exact": as_optax(jaxbfgs.BFGS(line_search=jaxbfgs.ExactSearch())),
    "paper": as_optax(jaxbfgs.BFGS(safeguards=False)),
    "wrapped": optax.chain(
        optax.inject_hyperparams(as_optax)(tol=1e-9), optax.scale_by_schedule(lambda _: 1.0)
    ),
    "pieces": optax.chain(
        jaxbfgs.scale_by_bfgs(), optax.scale(-1.0), jaxbfgs.scale_by_weak_wolfe()
    ),
}
T, Y = np.arange(6.0), np.array([1.0, 3, 5, 40, 9, 11])


def loss(params, t=T):
    return jnp.abs(Y - params["slope"] * t - params["offset"]).sum()


@functools.partial(jax.jit, static_argnums=0)
def step(name, params, state, t):
    value, grad = optax.value_and_grad_from_state(loss)(params, t=t, state=state)
    updates, state = OPTIMIZERS[name].update(
        grad, state, params, value=value, grad=grad, value_fn=loss, t=t
    )
    return optax.apply_updates(params, updates), state


def train(name, params, state, t=T):
    losses = []
    for _ in range(200):
        losses.append(loss(jax.device_get(params), t))
        params, state = step(name, params, state, t)
    return losses, state


def opened(name, saved):
    params = {key: jnp.asarray(np.float64(saved[key])) for key in ("slope", "offset")}
    return params, restore_state(OPTIMIZERS[name], params, saved["leaves"])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["bfgs", "lbfgs", "shor", "pieces"])
def test_the_released_states_go_on_as_they_would_have(name, version):
    saved = dict(np.load(RELEASED / f"optax-{name}-v{version}.npz"))
    saved["leaves"] = [saved[f"leaf{index}"] for index in range(saved["leaves"])]
    losses, state = train(name, *opened(name, saved))
    np.testing.assert_allclose(losses[:3], saved["next_values"], rtol=1e-10)
    assert losses[-1] == pytest.approx(33, rel=1e-8) and optax.tree.get(state, "count") == 204


def test_a_state_of_version_2_fits_the_tree_of_this_one():
    """So a checkpoint that a library rebuilds from `init` goes on too."""
    saved = json.loads((RELEASED / "state-v2.json").read_text())
    params, restored = opened("bfgs", saved)
    blanks, tree = jax.tree.flatten(restored)
    leaves = [np.asarray(a, b.dtype) for a, b in zip(saved["leaves"], blanks, strict=True)]
    losses, state = train("bfgs", params, tree.unflatten(leaves))
    np.testing.assert_allclose(losses[:3], saved["next_values"], rtol=1e-10)
    assert losses == train("bfgs", params, restored)[0] and state.version == 3


@pytest.mark.parametrize("case", ["bfgs", "unused", "ended"])
def test_a_state_of_any_age_reaches_the_minimum(case):
    losses, state = train("bfgs", *opened("bfgs", SAVED[case]))
    np.testing.assert_allclose(losses[:2], SAVED[case]["next_values"][:2], rtol=1e-10)
    assert losses[-1] == pytest.approx(33, rel=1e-8) and state.status == Status.STATIONARY


@pytest.mark.parametrize("name", list(SAVED)[:11])
def test_every_method_keeps_its_counts_its_iterate_and_its_direction(name):
    params, state = opened(name, SAVED[name])
    leaves = SAVED[name]["leaves"]
    assert jax.tree.structure(state) == jax.tree.structure(OPTIMIZERS[name].init(params))
    assert state.version == 3 and state.count == 4 and state.solver[0] == leaves[9]
    assert state.solver[1] == leaves[-11] and state.position.tolist() == leaves[6]
    for new, old in zip(state.solver[5:10], leaves[10:15], strict=True):
        # The exact search is at the minimum already, where its direction is zero but for rounding.
        np.testing.assert_allclose(new, old, rtol=1e-10, atol=np.finfo(float).eps)


def test_a_state_inside_other_transformations():
    params, state = opened("wrapped", SAVED["wrapped"])
    assert state[0].hyperparams["tol"] == 1e-9 and state[1].count == 4
    assert state[0].inner_state.version == 3 and state[0].inner_state.value == loss(params)


def test_a_state_of_this_version_comes_back_unchanged():
    params, state = step("bfgs", *opened("bfgs", SAVED["bfgs"]), T)
    restored = restore_state(as_optax(), params, map(np.asarray, jax.tree.leaves(state)))
    assert jax.tree.all(jax.tree.map(np.array_equal, restored, state))


def test_timestamps_through_optax():
    params = {"slope": jnp.zeros(()), "offset": jnp.zeros(())}
    losses, state = train("bfgs", params, as_optax().init(params), 1.7e9 + 3600 * T)
    assert state.status == Status.STATIONARY and losses[-1] == pytest.approx(33, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("bfgs", lambda leaves: leaves[:-1], "fewer arrays"),
        ("bfgs", lambda leaves: [*leaves, 0.0], "1 arrays more"),
        ("bfgs", lambda leaves: [*leaves[:5], 4, *leaves[6:]], "version 4.*Upgrade"),
        ("lbfgs", lambda leaves: leaves, "Pass the optimizer"),
    ],
)
def test_leaves_that_do_not_fit_are_refused(name, change, message):
    with pytest.raises(ValueError, match=message):
        opened(name, {**SAVED["bfgs"], "leaves": change(SAVED["bfgs"]["leaves"])})


def test_an_old_state_given_to_update_names_the_cure():
    params, state = opened("bfgs", SAVED["bfgs"])
    old = state._replace(solver=tuple(map(np.asarray, SAVED["bfgs"]["leaves"][7:])))
    with pytest.raises(ValueError, match="restore_state"):
        step("bfgs", params, old, T)
