"""Methods of the user's: an update as a function, and subclasses."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import BFGS, DFP, Broyden, QuasiNewton, Shor, minimize, minimize_batch, updates

X0 = np.array([1.3, -0.7, 0.4])


def fun(x):
    return jnp.abs(x[0] - x[1] ** 2) + (x[1] - 1) ** 2 + 3 * x[2] ** 2


def path(method):
    return minimize(fun, X0, method=method, maxiter=8, history=8).history.x


def broyden(H, s, y, phi):
    return updates.broyden_inverse(H, s, y, jnp.linalg.solve(H, s), phi)


@pytest.mark.parametrize(
    ("update", "args", "stock"),
    [(updates.bfgs_inverse, (), BFGS), (updates.dfp_inverse, (), DFP), (broyden, 0.5, Broyden)],
)
def test_the_known_updates_take_the_steps_of_their_methods(update, args, stock):
    options = {"safeguards": False, "line_search": jaxbfgs.WeakWolfe(0.0, 0.3)}
    own = path(QuasiNewton(update, args, **options))
    np.testing.assert_allclose(own, path(stock(**options)), atol=1e-9)


def test_the_update_gets_the_step_and_the_change_of_gradient():
    def spy(H, s, y):
        jax.debug.callback(steps.append, s)
        return jnp.diag(s / y)

    steps, curvatures = [], np.array([1.0, 7.0, 30.0])
    method = QuasiNewton(spy, safeguards=False)
    found = minimize(lambda x: curvatures @ x**2 / 2, X0, method=method, maxiter=2)
    np.testing.assert_allclose(found.hess_inv, np.diag(1 / curvatures))
    np.testing.assert_allclose(X0 + np.sum(steps, axis=0), found.x, atol=1e-12)
    assert found.fun < 1e-25  # the second step is Newton's


def test_an_update_is_read_anew_and_new_numbers_do_not_recompile(compilations):
    def update(H, s, y):
        return held[0] * jnp.diag(diagonal)

    held, diagonal, method = [0.5], np.ones(3), QuasiNewton(update, safeguards=False)
    options = {"method": method, "maxiter": 1, "keep_hess_inv": True, "engine": "fused"}
    minimize_batch(fun, X0[None], **options)
    held[0], diagonal[1] = 0.25, 3.0
    with compilations() as seen:
        found = minimize_batch(fun, X0[None], **options)
    assert not seen and np.diag(found.hess_inv[0]).tolist() == [0.25, 0.75, 0.25]


@pytest.mark.slow
@pytest.mark.core
def test_each_trial_has_its_own_parameter():
    def update(H, s, y, mix):
        return mix["dfp"] * updates.dfp_inverse(H, s, y) + mix["bfgs"] * updates.bfgs_inverse(
            H, s, y
        )

    share = np.array([0.0, 1.0])
    method = QuasiNewton(update, {"dfp": share, "bfgs": 1 - share}, safeguards=False)
    found = minimize_batch(fun, np.stack([X0, X0]), method=method, maxiter=8)
    expected = [path(stock(safeguards=False))[-1] for stock in (BFGS, DFP)]
    np.testing.assert_allclose(found.x, expected, atol=1e-9)
    assert np.abs(expected[0] - expected[1]).max() > 1e-3


@pytest.mark.parametrize("safeguards", [False, True])
@pytest.mark.parametrize("factor", [np.nan, -1.0, 0.0, 1e30])
def test_a_broken_update_claims_no_false_success(factor, safeguards):
    method = QuasiNewton(lambda H, s, y, c: c * H, factor, safeguards=safeguards)
    found = minimize(fun, X0, method=method, maxfev=500)
    assert found.fun <= fun(X0) and (not found.success or found.fun < 1e-6)


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("update must be a function", lambda: QuasiNewton("bfgs")),
        ("functools.partial", lambda: QuasiNewton(broyden, "half")),
        (r"shape \(3, 3\); got tuple", lambda: QuasiNewton(lambda H, s, y: (H, s))),
        (r"shape \(3, 3\); got f.*\[3\]", lambda: QuasiNewton(lambda H, s, y: s)),
        (r"method.args\[0\] must be one number", lambda: QuasiNewton(broyden, [0.1, 0.2])),
    ],
)
def test_bad_input_names_the_cure(message, make):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(fun, X0, method=make())


def registered(kind):
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(kind))


EXPORTED = [getattr(jaxbfgs, name) for name in jaxbfgs.__all__ if name[0].isupper()]
KINDS = [kind for kind in EXPORTED if hasattr(kind, "advance") and kind is not QuasiNewton]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("register", [registered, lambda kind: kind])
def test_an_override_is_run_or_refused(kind, register):
    @register
    class Mine(kind):
        def update(self, *args):
            raise RuntimeError("it ran")

    with pytest.raises((RuntimeError, TypeError), match=r"it ran|own update cannot .*QuasiNewton"):
        minimize(fun, X0, method=Mine())


def test_a_subclass_that_only_sets_parameters_runs_with_them():
    class Plain(Shor):
        def __init__(self):
            super().__init__(beta=0.7)

    @dataclasses.dataclass(frozen=True)
    class Declared(Shor):
        beta: float = 0.7

    class Ignored(Shor):
        beta = 0.7

    for kind in (Plain, Declared):
        np.testing.assert_array_equal(path(kind()), path(Shor(0.7)))
    with pytest.raises(TypeError, match="Pass beta="):
        path(Ignored())
