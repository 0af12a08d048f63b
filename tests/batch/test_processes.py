"""Tests that need a process of their own: other devices, other hosts, signals and imports."""

import os
import signal
import socket
import sys

import numpy as np
import pytest

SOLVE = """
import sys
import jax, jax.numpy as jnp, numpy as np
from jax.experimental import multihost_utils
jax.config.update("jax_enable_x64", True)
if sys.argv[2:]:
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
import jaxbfgs

def fun(x, c):
    return 8 * jnp.abs(x[1] - x[0] ** 2) + (c - x[0]) ** 2

mesh = jax.make_mesh((min(jax.device_count(), 2), max(jax.device_count() // 2, 1)), ("a", "b"))
rng = np.random.default_rng(0)
drawn = jaxbfgs.random_trials(jax.random.key(0), fun, 2, 37, sampler=jax.random.uniform, mesh=mesh)
given = jaxbfgs.minimize_batch(fun, rng.normal(size=(8, 2)), (rng.random(8),), in_axes=0, mesh=mesh)
split = jaxbfgs.separate_batch(jaxbfgs.sets.Polytope(rng.normal(size=(11, 4, 2))), mesh=mesh)
found = {"drawn": drawn.x, "given": given.x, "normal": split.normal, "best": given.best().fun}
found = multihost_utils.process_allgather(found, tiled=True) if sys.argv[2:] else found
np.savez(sys.argv[1], summary=given.summary(), shards=len(given.x.sharding.device_set), **found)
"""


def finished(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return out


@pytest.mark.slow
def test_devices_and_processes_give_the_answers_of_one_device(python, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for group in (
        lambda: [
            python("-c", SOLVE, tmp_path / "1", quick=True),
            python("-c", SOLVE, tmp_path / "4", JAX_NUM_CPU_DEVICES="4", quick=True),
        ],
        lambda: [
            python("-c", SOLVE, tmp_path / f"2-{rank}", address, rank, quick=True)
            for rank in (0, 1)
        ],
    ):
        for process in group():
            finished(process)
    one, four, *ranks = (dict(np.load(tmp_path / f"{n}.npz")) for n in ("1", "4", "2-0", "2-1"))
    assert [each["shards"] for each in (one, four, *ranks)] == [1, 4, 2, 2]
    np.testing.assert_allclose(one["given"][:, 1], one["given"][:, 0] ** 2, atol=1e-8)
    assert one["best"] < 1e-8
    for many in (four, *ranks):
        for field in ("drawn", "given", "normal", "best", "summary"):
            np.testing.assert_array_equal(many[field], one[field])


PINNED = """
import hashlib, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, jaxbfgs
p = jaxbfgs.problems.l1_regression(n=10)
results = jaxbfgs.random_trials(jax.random.key(0), p.fun, 10, 600, p.args)
assert results.x.dtype == "float32" and abs(results.fun / p.f_opt - 1).max() < 1e-4
print(hashlib.sha256(jax.device_get(results.x).tobytes()).hexdigest())
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot pin a process here")
def test_default_settings_give_the_same_bits_on_one_core_and_on_all(python):
    one, every = map(finished, [python("-c", PINNED, cores) for cores in (1, 1024)])
    assert len(one) > 60 and one == every


ENDLESS = """
import signal, sys
import jax, jaxbfgs
signal.signal(signal.SIGINT, signal.default_int_handler)
p = jaxbfgs.problems.chebyshev_rosenbrock(9)
if sys.argv[1] == "batch":
    jaxbfgs.random_trials(jax.random.key(0), p.fun, 9, 2)
    print("ready", flush=True)
    jaxbfgs.random_trials(jax.random.key(0), p.fun, 9, 3_000_000, progress=True)
else:
    jax.config.update("jax_enable_x64", True)
    d, method = 4.0 ** jax.numpy.arange(20), jaxbfgs.SteepestDescent(safeguards=False)
    jaxbfgs.minimize(lambda x: d @ x**2, 1 / d, method=method, maxiter=50_000, tol=0)
    print("ready", flush=True)
    jaxbfgs.minimize(lambda x: d @ x**2, 1 / d, method=method, maxiter=10**9, tol=0, progress=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("kind", ["batch", "one run"])
def test_ctrl_c_ends_a_run_of_hours(kind, python):
    process = python("-c", ENDLESS, kind, quick=True)
    assert process.stdout.readline() == "ready\n"
    assert process.stderr.read(800)  # the bar is moving
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]


CLOSED_OVER = """
import jax, jax.numpy as jnp, numpy as np, jaxbfgs
jax.config.update("jax_enable_x64", True)
y = np.arange(1261.0)
def fun(x, y):
    return jnp.abs(x - y).sum()
def one(x):
    return jaxbfgs.minimize(fun, x, (y,)).x
def batch(x):
    return jaxbfgs.minimize_batch(fun, x, (y,)).x
starts = np.zeros(2)
found = jax.jit(one)(0.0), jax.jit(jax.vmap(one))(starts), jax.jit(batch)(starts)
print(np.hstack(found).round(3).tolist())
"""


@pytest.mark.slow
def test_jit_around_a_call_that_closes_over_its_data(python):
    assert finished(python("-c", CLOSED_OVER)) == f"{[630.0] * 5}\n"


PLACED = """
import jax, jax.numpy as jnp, numpy as np, jaxbfgs
first, second = jax.devices()
spread = jax.NamedSharding(jax.sharding.Mesh([first, second], ("a",)), jax.P("a"))
def fun(x, y):
    return jnp.sum((x - y) ** 2)
def solve(y):
    one, many = jaxbfgs.minimize(fun, 0.0, (y,)), jaxbfgs.minimize_batch(fun, np.zeros(2), (y,))
    own = jaxbfgs.minimize_batch(fun, np.zeros(4), (y,), in_axes=0)
    assert np.allclose(np.append(one.x, many.x), 1.5, atol=1e-4) and np.allclose(own.x, y, atol=1e-4)
    return one.x.device, many.x.device
y = np.arange(4.0)
assert solve(y) == (first, first)
assert solve(jax.device_put(y, second))[0] == second
solve(jax.device_put(y, spread))
with jax.default_device(second):
    assert solve(y) == (second, second)

def oracle(x):
    assert x.dtype == jnp.ones(1).dtype == np.float64
    return np.abs(x - 1 / 3), np.sign(x - 1 / 3)
with jax.enable_x64(True):
    one = jaxbfgs.minimize(jaxbfgs.from_callback(oracle), 0.0, f_target=1e-12)
    many = jaxbfgs.minimize_batch(jaxbfgs.from_callback(oracle), np.zeros(3), f_target=1e-12)
print(np.abs(np.append(one.x, many.x) - 1 / 3).max() <= 1e-12)
"""


@pytest.mark.slow
def test_data_on_other_devices_and_settings_as_contexts(python):
    assert finished(python("-c", PLACED, quick=True, JAX_NUM_CPU_DEVICES="2")) == "True\n"


def test_importing_changes_nothing(python):
    code = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxbfgs
assert dict(os.environ) == before[0] and all(jax.config.values[k] == v for k, v in before[1].items())
assert not {"matplotlib", "optax"} & set(sys.modules)
print(all(hasattr(jaxbfgs, name) for name in jaxbfgs.__all__))
"""
    assert finished(python("-c", code)) == "True\n"


LIMITED = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, 3 * 10**9))
import jax, jaxbfgs, numpy as np, pytest
with pytest.raises(ValueError, match="GB of memory"):
    jaxbfgs.minimize(lambda x: x @ x, np.ones(20_000))
with pytest.raises(ValueError, match="GB of memory.*fewer trials"):
    jaxbfgs.random_trials(jax.random.key(0), lambda x: x @ x, 2, 10**8)
print(jaxbfgs.minimize(lambda x: x @ x, np.ones(2)).success)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on data")
def test_work_beyond_a_ulimit_is_refused(python):
    assert finished(python("-c", LIMITED, quick=True)) == "True\n"
