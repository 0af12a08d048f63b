"""Settings for all tests, the docstrings' examples included."""

import atexit
import gc
import importlib.metadata
import os
import tempfile

# Nearly all the time of the tests is compilation, so they skip LLVM's optimizations. A few run in a
# process of their own with the settings that users get.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# XLA's older emitters compile up to three times faster. Later releases abort on the unknown flag.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "0")
# All processes of a run share one empty cache, so that each common stage is compiled once.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAXBFGS_CACHE"] = (_cache := tempfile.TemporaryDirectory()).name
    atexit.register(_cache.cleanup)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis
import jax
import pytest

from jaxbfgs._batch import disk

# Tracing makes millions of objects and few cycles, so frequent collections find nothing.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=50
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def shared_cache(request):
    """A test that patches the library or counts compilations does without the cache on disk."""
    disk._chosen[:] = [None] if {"monkeypatch", "compilations"} & set(request.fixturenames) else []
