import contextlib
import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxbfgs._batch import chunks

ROOT = Path(__file__).parent.parent


@pytest.fixture
def data():
    """Reads public data: two tables from statsmodels, and the rest from the folder JAXBFGS_DATA."""

    def read(name):
        if name in ("engel", "stackloss"):
            return import_module(f"statsmodels.datasets.{name}").load_pandas().data.to_numpy()
        path = Path(os.environ.get("JAXBFGS_DATA", ""), name)
        if not path.is_file():
            pytest.skip(f"set JAXBFGS_DATA to a folder that has {name}")
        return json.loads(path.read_text()) if name.endswith(".json") else np.loadtxt(path)

    return read


@pytest.fixture
def optimized():
    """Compiles with XLA's optimizations, for a test that runs far longer than it compiles."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def strict():
    """Makes implicit promotion of dtypes and ranks an error."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def compilations():
    """A context that collects the names of what XLA compiles inside it."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, seconds, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture
def python():
    """Starts Python in a process of its own, with JAX's default settings.

    With `quick` it compiles as this process does, without most optimizations.
    """
    started = []

    def start(*arguments, quick=False, **environment):
        kept = ("JAX_DISABLE_MOST_OPTIMIZATIONS", "XLA_FLAGS") if quick else ()
        inherited = {
            name: value
            for name, value in os.environ.items()
            if name in kept or not name.startswith(("JAX_", "XLA_"))
        }
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env={**inherited, "PYTHONPATH": str(ROOT), **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Hundreds of compiled solvers would exhaust the 65,000 memory maps of a process."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()


@pytest.fixture
def widths(monkeypatch):
    """How many trials take their steps at once, for each batch that runs in stages."""
    seen, stages_for = [], chunks.stages_for

    def record(*args):
        seen.append((stages := stages_for(*args)).lanes)
        return stages

    monkeypatch.setattr(chunks, "stages_for", record)
    return seen
