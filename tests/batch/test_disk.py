"""The cache on disk: whatever goes wrong with it costs a compilation, and changes no result."""

import errno
import os
import stat

import jax
import jax.numpy as jnp
import pytest

from jaxbfgs import cache_objectives, minimize_batch, set_cache
from jaxbfgs._batch import disk

pytestmark = pytest.mark.core


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_chosen", [])
    monkeypatch.setenv("JAXBFGS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles(factor=2.0, function=lambda x: x):
    """Whether the program for this factor had to be compiled. It must be right either way."""
    built, x = [], jnp.eye(2)

    def build():
        built.append(True)
        return jax.jit(lambda x: factor * function(x)).lower(x).compile()

    assert disk.stored(f"times {factor}", build)(x)[0, 0] == factor
    return bool(built)


def test_a_program_is_kept_for_its_user_alone(folder):
    assert [compiles(), compiles(), compiles(3.0)] == [True, False, True]
    assert {stat.S_IMODE(p.stat().st_mode) & 0o077 for p in [folder, *folder.iterdir()]} == {0}


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes((old := path.read_bytes())[:999] + old[999:][::-1]),
        lambda path: path.chmod(0o666),
        lambda path: (path.unlink(), os.mkfifo(path, 0o600)),
    ],
    ids=["empty", "cut short", "garbled", "writable by others", "a pipe"],
)
def test_a_file_that_cannot_be_trusted_is_replaced(folder, damage):
    compiles()
    damage(*folder.iterdir())
    assert [compiles(), compiles()] == [True, False]


def test_a_file_under_the_name_of_another_is_replaced(folder):
    compiles(2.0)
    (first,) = folder.iterdir()
    compiles(3.0)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert [compiles(3.0), compiles(3.0)] == [True, False]


def test_a_file_of_another_user_is_not_run(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert compiles()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_is_left_as_it_was(folder, monkeypatch, code):
    def fail(*args, **options):
        raise OSError(code, os.strerror(code))

    compiles(2.0)
    before = list(folder.iterdir())
    monkeypatch.setattr(
        *((os, "replace") if code == errno.ENOSPC else (disk.tempfile, "mkstemp")), fail
    )
    assert [compiles(3.0), compiles(3.0), compiles(2.0)] == [True, True, False]
    assert list(folder.iterdir()) == before


@pytest.mark.parametrize(
    "change",
    [
        (jax, "__version__", "99"),
        (disk.jaxlib, "__version__", "99"),
        (disk.platform, "machine", lambda: "another processor"),
        (disk, "_SOURCE", "another hash"),
    ],
    ids=["jax", "jaxlib", "processor", "our source"],
)
def test_nothing_is_taken_from_another_release_or_processor(folder, monkeypatch, change):
    monkeypatch.setattr(disk, "_machine", disk._machine.__wrapped__)
    compiles()
    monkeypatch.setattr(*change)
    assert [compiles(), compiles()] == [True, False]


def test_a_process_that_outlives_an_upgrade_stores_under_the_source_that_it_runs(monkeypatch):
    before = disk._machine.__wrapped__()
    monkeypatch.setattr(disk.Path, "rglob", lambda self, pattern: [disk.Path(__file__)])
    assert disk._source() != disk._SOURCE and disk._machine.__wrapped__() == before


def test_the_limit_drops_what_was_used_longest_ago_and_nothing_of_the_users(folder, monkeypatch):
    compiles(5.0)
    (file,) = folder.iterdir()
    (folder / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setattr(disk, "LIMIT", int(2.5 * file.stat().st_size))
    compiles(2.0)
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    assert [compiles(5.0), compiles(3.0), compiles(5.0), compiles(2.0)] == [
        False,
        True,
        False,
        True,
    ]
    assert len(list(folder.iterdir())) == 3 and (folder / "notes.txt").exists()


def test_a_program_that_needs_a_library_loaded_is_not_kept(folder):
    assert compiles(2.0, jnp.linalg.cholesky) and compiles(2.0, jnp.linalg.cholesky)


def test_the_call_overrides_the_environment_which_overrides_the_default(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "default"))
    for value in ("off", "", str(folder / "environment")):
        monkeypatch.setenv("JAXBFGS_CACHE", value)
        assert compiles()
    for value in (None, "off", folder / "call"):
        set_cache(value)
        assert compiles()
    kept = {str(path.parent.relative_to(folder)) for path in folder.rglob("*.jaxbfgs")}
    assert kept == {"default/jaxbfgs", "environment", "call"}
    with pytest.raises(TypeError, match="folder must be a path, or None"):
        set_cache(True)


BATCH = """
import hashlib, jax, jax.numpy as jnp, numpy as np, jaxbfgs
from jaxbfgs._batch.table import Visit
compiled, trace = [], Visit.__init__
Visit.__init__ = lambda self, *parts: compiled.append(1) or trace(self, *parts)
starts = np.random.default_rng(0).normal(size=(50, 3))
results = jaxbfgs.minimize_batch(lambda x: jnp.abs(x[0] - x[1]) + x[1:] @ x[1:], starts)
assert results.success.all()
print(hashlib.sha256(b"".join(map(bytes, jax.tree.leaves(results)))).hexdigest(), len(compiled))
"""


@pytest.mark.slow
def test_processes_that_share_a_cache_get_the_bits_of_one_that_has_none(python, tmp_path):
    def outcomes(*caches):
        processes = [python("-c", BATCH, JAXBFGS_CACHE=str(c), quick=True) for c in caches]
        printed = [process.communicate(timeout=300) for process in processes]
        assert [err for _, err in printed] == [""] * len(caches)
        return [out.split() for out, _ in printed]

    found = outcomes(tmp_path, tmp_path) + outcomes(tmp_path, "off")
    assert len({bits for bits, _ in found}) == 1
    assert int(found[2][1]) == 2 < int(found[3][1])  # only the stages that hold the objective


WITH_JAXS = """
import sys, jax, jax.numpy as jnp
from jaxbfgs._batch import disk
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
x = jnp.ones(3)
jax.config.update("jax_compilation_cache_dir", None if sys.argv[2] == "unset" else sys.argv[1])
assert disk.stored("twice", lambda: jax.jit(lambda x: 2 * x).lower(x).compile())(x)[0] == 2
"""


@pytest.mark.slow
@pytest.mark.parametrize("then", ["kept", "unset"])
def test_what_came_from_jaxs_own_cache_is_not_written(python, tmp_path, then):
    for ours in ("off", tmp_path / "ours"):
        process = python("-c", WITH_JAXS, tmp_path / "jax", then, JAXBFGS_CACHE=str(ours))
        assert process.communicate(timeout=300)[1] == "" and process.returncode == 0
    assert any((tmp_path / "jax").iterdir()) and not (tmp_path / "ours").exists()


@pytest.mark.slow
def test_an_objective_is_kept_on_request_and_never_taken_for_another(folder, compilations):
    def stages_compiled(shift, answer):
        jax.clear_caches()
        with cache_objectives(), compilations() as seen:
            results = minimize_batch(lambda x: (shift(x) - 1) ** 2, jnp.full(2, 0.7), f_target=1e-9)
        assert results.x == pytest.approx(answer, abs=1e-3)
        return seen.count("jit(whole)")

    assert stages_compiled(jnp.exp, 0) > stages_compiled(jnp.exp, 0) == 0
    assert stages_compiled(jnp.sinh, 0.8814) > 0 and not disk.keeps_all.get()
