"""Compiled programs, kept on disk. Any failure here costs a compilation and nothing else.

A file is named by the hash of its key, and holds a hash of key and content before the content. It
is run as code, so it counts only if it belongs to this user and no other can write it.
"""

import contextlib
import contextvars
import functools
import hashlib
import logging
import os
import pickle
import platform
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib

LIMIT = 2**28  # in bytes: the parts of about a hundred sizes
_FORMAT = 1
_OURS = re.compile(r"[0-9a-f]{64}\.jaxbfgs(\.\w+)?")  # with a suffix while it is being written
_chosen: list[Path | None] = []
# Whether programs with an objective are kept too, as they always are for the command.
keeps_all = contextvars.ContextVar("keeps_all", default=False)


@contextlib.contextmanager
def cache_objectives(wanted: bool = True) -> Iterator[None]:
    """Within this context, an eager batch also keeps on disk the stages that hold its objective.

    A later process then traces the objective, but does not compile it. The key is the whole text of
    the program, so an objective that was edited is compiled anew.

    Args:
        wanted: False turns this off again inside such a context.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> with jaxbfgs.cache_objectives():
        ...     results = jaxbfgs.minimize_batch(lambda x: jnp.abs(x - 2).sum(), jnp.eye(2))
    """
    token = keeps_all.set(wanted)
    try:
        yield
    finally:
        keeps_all.reset(token)


def set_cache(folder: str | os.PathLike[str] | None) -> None:
    """Keep the compiled parts of the solver in ``folder``, or nowhere if it is None or ``"off"``.

    This overrides the environment variable ``JAXBFGS_CACHE``, which takes the same values. The
    default is ``jaxbfgs`` in ``$XDG_CACHE_HOME`` or ``~/.cache``. The cache changes no result.

    Examples:
        >>> import jaxbfgs
        >>> jaxbfgs.set_cache("off")
    """
    if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
        raise TypeError(f"folder must be a path, or None for no cache; got {folder!r}.")
    _chosen[:] = [None if folder is None else _parsed(folder)]


def _parsed(folder: str | os.PathLike[str]) -> Path | None:
    return None if str(folder).lower() == "off" else Path(os.path.expanduser(folder)).absolute()


def _folder() -> Path | None:
    if _chosen:
        return _chosen[0]
    if given := os.environ.get("JAXBFGS_CACHE"):
        return _parsed(given)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxbfgs"


def _source() -> str | None:
    """A hash of our source, if that can be read."""
    with contextlib.suppress(OSError):
        if sources := sorted(Path(__file__).parents[1].rglob("*.py")):
            return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return None


# Read now, as an upgrade may replace the files while this process goes on with the old code.
_SOURCE = _source()


@functools.cache
def _machine() -> str:
    """Our source, the compiler and the processor."""
    processor, described = {platform.machine(), platform.processor()}, Path("/proc/cpuinfo")
    if described.exists():
        names = "model name|flags|Features|CPU implementer|CPU part|isa|cpu"
        processor |= set(re.findall(rf"(?m)^(?:{names})\s*:.*", described.read_text()))
    else:  # the features are unknown, so no other machine may use the files
        processor.add(platform.node())
    if _SOURCE is None:
        raise OSError("the source of jaxbfgs cannot be read")
    versions = _FORMAT, sys.version, jax.__version__, jaxlib.__version__
    return repr((_SOURCE, versions, sorted(processor), os.environ.get("XLA_FLAGS")))


def _name(key: str) -> str:
    settings = sorted(jax.config.values.items())
    return hashlib.sha256(repr((_machine(), settings, jax.devices(), key)).encode()).hexdigest()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path, lowered: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load  # noqa: PLC0415

    # Without O_NONBLOCK, a pipe in place of the file would keep us waiting.
    flags = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
    with open(os.open(path, flags), "rb") as file:
        status = os.fstat(file.fileno())
        if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
            raise PermissionError(f"another user can write {path}")
        checksum, content = file.read(hashlib.sha256().digest_size), file.read(LIMIT)
    if checksum != _checksum(path, content):
        raise ValueError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        os.utime(path)
    device = jax.device_put(0).device
    code, *trees = pickle.loads(content)
    inputs, outputs = trees or (lowered.in_tree, lowered.out_tree)
    return deserialize_and_load(code, inputs, outputs, execution_devices=[device])


def _write(path: Path, executable: Any, lowered: Any) -> None:
    from jax.experimental.serialize_executable import serialize  # noqa: PLC0415

    content = pickle.dumps(serialize(executable)[: 1 if lowered else 3])
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    _make_room(path.parent, len(content))
    handle, temporary = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_checksum(path, content) + content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _make_room(folder: Path, needed: int) -> None:
    """Delete the files of ours that were used longest ago."""
    if needed > LIMIT:
        raise OSError("the program is larger than the cache")
    files = []
    for path in folder.iterdir():
        if _OURS.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process may be at work
                files.append(((status := path.stat()).st_mtime, status.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        if (needed := needed + size) > LIMIT:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def _hits_of_jax() -> Iterator[list[str]]:
    """Collect the hits of JAX's persistent cache, which stays in use after its folder is unset."""
    hits: list[str] = []

    def listen(event: str, **details: Any) -> None:
        if event.endswith("cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def stored(key: str | None, build: Callable[[], Any], lowered: Any = None) -> Any:
    """The executable that ``key`` describes in full, from the disk or else from ``build``.

    One that calls a library is kept only if each use comes with its ``lowered`` form, as lowering
    loads that library.
    """
    path, log = None, logging.getLogger("jaxbfgs")
    try:
        if key is not None and (folder := _folder()) is not None:
            path = folder / f"{_name(key)}.jaxbfgs"
            return _read(path, lowered)
    except Exception as error:  # a loader may fail in any way
        log.debug("Compiling, as the cache has nothing usable: %r", error)
    if path is None:
        return build()
    with _hits_of_jax() as hits:
        executable = build()
    try:
        # What JAX has loaded from its own cache is serialized without its code, and fails when run.
        is_whole = not hits and not jax.config.values["jax_compilation_cache_dir"]
        if is_whole and (lowered or "custom-call(" not in executable.as_text()):
            _write(path, executable, lowered)
    except Exception as error:
        log.debug("The cache could not be written: %r", error)
    return executable
