"""Each mistake is refused, before anything is compiled, with the argument's name and the cure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs as jb
from jaxbfgs import minimize, minimize_batch, random_trials, separate, sets

X, XS, KEY, f = np.ones(2), np.ones((3, 2)), jax.random.key(0), jnp.linalg.norm
BALL = sets.Ball(X)

MISTAKES = {
    r"fun must return a scalar; got shape \(2,\).*jnp.sum": lambda: minimize(jnp.abs, X),
    "fun must return a real value.*jnp.abs": lambda: minimize(lambda x: 1j * x.sum(), X),
    "pass has_aux=True": lambda: minimize(lambda x: (x.sum(), x), X),
    "must return a pair": lambda: minimize(f, X, has_aux=True),
    "fun must be a function": lambda: minimize(X, X),
    "x0 is empty; give": lambda: minimize(f, []),
    "x0 is empty: its leading axis": lambda: minimize_batch(f, np.ones((0, 2))),
    "x0 must hold only numbers": lambda: minimize(f, {"name": "a"}),
    "x0 is a ragged list": lambda: minimize(f, [[1.0], [1.0, 2.0]]),
    "leaf of x0 must have the same leading axis": lambda: minimize_batch(f, (XS, X)),
    r"args\[0\] has shape \(2,\), but there are 3 trials": lambda: minimize_batch(
        f, XS, (X,), in_axes=(0,)
    ),
    "in_axes must have one entry": lambda: minimize_batch(f, XS, (X,), in_axes=(0, None)),
    "Unknown method 'cg'.*bfgs, factored-bfgs.*hybrid": lambda: minimize(f, X, method="cg"),
    r"hess_inv0 must have shape \(2, 2\)": lambda: minimize(f, X, hess_inv0=np.eye(3)),
    "hess_inv0 must be positive definite": lambda: minimize(f, X, hess_inv0=-np.eye(2)),
    "hess_inv0 must be finite and symmetric": lambda: minimize(f, X, hess_inv0=[[1, 1], [0, 1]]),
    "no use for hess_inv0": lambda: minimize(f, X, method="newton", hess_inv0=np.eye(2)),
    "c1 < c2.*got c1=0.5, c2=0.5": lambda: jb.WeakWolfe(c1=0.5, c2=0.5),
    "0 < beta < 1": lambda: jb.Shor(beta=3),
    "line_search must be": lambda: jb.BFGS(line_search="wolfe"),
    "maxiter must be a whole number of at least 0": lambda: minimize(f, X, maxiter=-1),
    "maxfev must be a whole number of at least 1": lambda: minimize(f, X, maxfev=-1),
    "history must be": lambda: minimize(f, X, history=-1),
    "tol is relative": lambda: minimize(f, X, tol=-1e-8),
    "f_target must be": lambda: minimize(f, X, f_target=np.nan),
    "phi must be one number; use minimize_batch": lambda: minimize(f, X, method=jb.Broyden(phi=X)),
    "c2 has shape": lambda: minimize_batch(
        f, XS, method=jb.BFGS(line_search=jb.WeakWolfe(c2=X / 2))
    ),
    "x0 of 3,000,000 numbers.*limit here is.*lbfgs": lambda: minimize(f, np.zeros(3_000_000)),
    "This history needs.*limit here is": lambda: minimize(f, X, history=10**13),
    "A batch of.*limit here is.*fewer trials": lambda: random_trials(KEY, f, 1000, 2 * 10**9),
    "engine must be one of": lambda: minimize_batch(f, XS, engine="gpu"),
    "mesh must be": lambda: minimize_batch(f, XS, mesh=4),
    "ties must be one of": lambda: minimize(f, X, ties="last"),
    "key must be a JAX random key": lambda: random_trials(0, f, 2),
    "trials must be": lambda: random_trials(KEY, f, 2, trials=0),
    "start must return the structure": lambda: random_trials(KEY, f, 2, start=jax.random.normal),
    "direction must match the point": lambda: jb.value_and_subgradient(f)(X, XS),
    "Polytope's points must be real and not empty": lambda: sets.Polytope(np.ones((0, 2))),
    r"lie in dimensions \[3, 2\]": lambda: sets.Ellipsoid(np.eye(3), X),
    r"lie in dimensions \[2, 3\]": lambda: BALL - np.ones(3),
    "radius cannot be negative": lambda: sets.Ball(X, -1),
    r"write Oracle\(fn, dimension\)": lambda: sets.Oracle(jnp.sign),
    "convex_set must come from": lambda: separate(XS),
    "Unknown method 'simplex'.*auto": lambda: separate(BALL, "simplex"),
    "use separate_batch": lambda: separate(sets.Ball(XS)),
    "There is no batch": lambda: jb.separate_batch(BALL),
    "radius has shape": lambda: jb.separate_batch(sets.Ball(XS, X)),
    "does not fit optax.*bfgs": lambda: jb.as_optax("gradient-sampling"),
    "Unknown problem": lambda: jb.problems.get("nothing"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_refused(message, compilations):
    with compilations() as seen, pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
    assert not any(
        word in name for name in seen for word in ("solve", "tagged", "sequence", "pool")
    )
