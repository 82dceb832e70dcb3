"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from ctrlsim.errors import FileError

PathLike: TypeAlias = "str | os.PathLike[str]"


def as_path(path: PathLike) -> Path:
    """Return ``path`` as a `Path`, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise FileError(f"Expected the name of a file, not {path!r:.80}.")
    return Path(os.path.expanduser(path))


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` once it is complete and on disk.

    If the block fails, or the process dies, whatever was at ``path`` stays as it was.
    """
    with _draft(path) as (file, draft, target):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
        sync_folder(target.parent)


def check_writable(path: PathLike) -> None:
    """Raise now the error that writing ``path`` would raise after a long computation."""
    with _draft(path):
        pass


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on disk, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _draft(path: PathLike) -> Iterator[tuple[BinaryIO, Path, Path]]:
    # Follow a link, so that the file behind it is replaced and not the link.
    target = Path(os.path.realpath(as_path(path)))
    draft = target.parent / f".{target.name[:40]}.{os.urandom(6).hex()}.tmp"
    try:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not an ordinary file"
            raise FileError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise FileError(f"Cannot write {path}: it is read-only. Choose another name.")
        if not target.parent.is_dir():
            raise FileError(f"Cannot write {path}: there is no folder {target.parent}.")
        with open(draft, "xb") as file:
            yield file, draft, target
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
