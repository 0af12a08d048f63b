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

mesh = None if jax.device_count() == 1 else jax.make_mesh((2, jax.device_count() // 2), ("a", "b"))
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


def test_devices_and_processes_give_the_answers_of_one_device(python, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    quick = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    for group in (
        lambda: [
            python("-c", SOLVE, tmp_path / "1", **quick),
            python("-c", SOLVE, tmp_path / "4", JAX_NUM_CPU_DEVICES="4", **quick),
        ],
        lambda: [
            python("-c", SOLVE, tmp_path / f"2-{rank}", address, rank, **quick) for rank in (0, 1)
        ],
    ):
        for process in group():
            finished(process)
    one, four, *ranks = (dict(np.load(tmp_path / f"{n}.npz")) for n in ("1", "4", "2-0", "2-1"))
    assert [each["shards"] for each in (one, four, *ranks)] == [1, 4, 2, 2]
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


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot pin a process here")
def test_default_settings_give_the_same_bits_on_one_core_and_on_all(python):
    one, every = map(finished, [python("-c", PINNED, cores) for cores in (1, 1024)])
    assert len(one) > 60 and one == every


ENDLESS = """
import jax, jaxbfgs
p = jaxbfgs.problems.chebyshev_rosenbrock(9)
jaxbfgs.random_trials(jax.random.key(0), p.fun, 9, 2)
print("compiled", flush=True)
jaxbfgs.random_trials(jax.random.key(0), p.fun, 9, 10_000_000, progress=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_run_of_hours(python):
    process = python("-c", "import signal; signal.signal(2, signal.default_int_handler)" + ENDLESS)
    assert process.stdout.readline() == "compiled\n"
    assert process.stderr.read(200)  # the bar is moving
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]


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
