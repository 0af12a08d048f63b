"""Writing a file whole or not at all, and never in place of one that the user has not given up."""

import contextlib
import itertools
import os
import secrets
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

_STEM_BYTES = 200  # of another name, so that it stays within the 255 of most file systems


def check(flag: str, path: Path, suffixes: Sequence[str], force: bool) -> None:
    """Raise ValueError unless `write` can put a file at ``path`` now."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: the name must end in one of {', '.join(suffixes)}.")
    try:
        target = Path(os.path.realpath(path))
        with contextlib.suppress(FileNotFoundError):
            target.stat()  # fails for a name that is too long, or a loop of links
            if not target.is_file():
                raise OSError(0, "it is not a plain file")
        with _scratch(target.parent):
            pass
    except OSError as error:
        raise ValueError(
            f"{flag} {path}: cannot write there ({error.strerror}). Name a file in a folder that exists."
        ) from None
    if target.exists() and not force:
        raise ValueError(f"{flag} {path}: the file exists. Choose another name, or add --force.")


@contextlib.contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    scratch = folder / f".jaxbfgs-{secrets.token_hex(8)}"
    try:
        scratch.touch(exist_ok=False)
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def write(path: Path, fill: Callable[[Path], None], force: bool) -> tuple[Path, str | None]:
    """Have ``fill`` write the file. If that must lie elsewhere than at ``path``, say where and why."""
    target = Path(os.path.realpath(path))  # a symbolic link stays one
    try:
        written = _write(target, fill, force)
    except OSError as error:
        folder = Path(tempfile.mkdtemp(prefix="jaxbfgs-"))
        try:
            return _write(folder / path.name, fill, False), f"could not be written ({error})"
        except OSError:
            folder.rmdir()
            raise error from None
    return (path, None) if written == target else (written, "appeared during the run")


def _write(target: Path, fill: Callable[[Path], None], force: bool) -> Path:
    with _scratch(target.parent) as scratch:
        if force and target.is_file():
            old = target.stat()
            scratch.chmod(0o600)  # the old file may be private
            fill(scratch)
            with contextlib.suppress(OSError, AttributeError):  # only root may give a file away
                os.chown(scratch, old.st_uid, old.st_gid)
            scratch.chmod(old.st_mode & 0o777)
            return scratch.replace(target)
        fill(scratch)
        stem = os.fsencode(target.stem)[:_STEM_BYTES].decode(errors="ignore")
        others = (target.with_name(f"{stem}-{n}{target.suffix}") for n in itertools.count(1))
        return scratch.replace(next(filter(_claim, itertools.chain([target], others))))


def _claim(path: Path) -> bool:
    """Whether this process has created ``path``, which only one can."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True
