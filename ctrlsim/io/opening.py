"""What all readers share: finding a file, and reporting one that is damaged."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from ctrlsim._checks import Matrix
from ctrlsim.errors import CtrlsimError, FileError
from ctrlsim.io.atomic import PathLike, as_path

Variables: TypeAlias = dict[str, Matrix]
"""A file's arrays by name: dense, sparse or `Unreadable`."""


@dataclass(frozen=True)
class Unreadable:
    """Stands for a variable that cannot be read. It is an error only if it is needed."""

    reason: str


def existing(path: PathLike) -> Path:
    """Return the path of a file or folder, or say that there is none."""
    found = as_path(path)
    with reading(found, "file"):
        if found.is_file() or found.is_dir():
            return found
        if found.exists():
            raise FileError(f"{found} is not an ordinary file. Save its contents to one.")
    raise FileError(f"There is no file {found}. Check the name and the current folder.")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises about a damaged file into a `FileError`."""
    try:
        yield
    except CtrlsimError:
        raise
    except MemoryError:
        raise FileError(f"There is not enough memory to read {path}.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise FileError(f"Cannot read {path}: {error.strerror}.") from error
        raise FileError(
            f"Cannot read {path} as a {kind}; it is damaged or cut short "
            f"({error or type(error).__name__}). Save or copy it again."
        ) from error
