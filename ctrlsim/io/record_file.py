"""A file that only grows, one checked record at a time: the container of a journal.

After the line ``ctrlsim journal 1`` each record is::

    b"\\nREC"  text size (uint32)  data size (uint64)  CRC-32 of these 16 bytes (uint32)
    text: a JSON object    data: float64 vectors    CRC-32 of text and data (uint32)

All numbers are little-endian. The object's ``"vectors"`` gives each vector's name and length.
"""

from __future__ import annotations

import errno
import json
import mmap
import os
import re
import struct
import sys
import time
import warnings
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import FileError
from ctrlsim.io.archive import check_version
from ctrlsim.io.atomic import PathLike, as_path, sync_folder
from ctrlsim.io.opening import existing, reading

FORMAT = 1
_TITLE = b"ctrlsim journal "
_FIRST_LINE = _TITLE + b"%d\n" % FORMAT
_MARK = b"\nREC"
_SIZES = struct.Struct("<4sIQ")
_HEAD = _SIZES.size + 4


@dataclass(frozen=True, eq=False)
class Record:
    """A record's text, and where its vectors lie. They stay on disk until they are needed."""

    fields: dict[str, Any]
    offset: int

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]


def is_journal(path: Path) -> bool:
    """Tell a journal by its first line."""
    with reading(path, "file"), open(path, "rb") as file:
        return file.read(len(_TITLE)) == _TITLE


class RecordFile:
    """An open journal file. A writer holds a lock on it, which ends when its process does.

    Parameters
    ----------
    path : path
    write : bool
        Create the file if there is none, and take the lock. A reader needs no lock.
    patience : float
        How many seconds to wait for another writer.
    """

    def __init__(self, path: PathLike, *, write: bool = False, patience: float = 0.0) -> None:
        self.path = as_path(path) if write else existing(path)
        if self.path.exists() and not self.path.is_file():
            raise FileError(f"The journal {path} must be an ordinary file. Choose another name.")
        with self._reporting("open"):
            self._file = open(self.path, "a+b" if write else "rb", buffering=0)  # noqa: SIM115
        try:
            if write:
                _lock(self._file, self.path, patience)
            with self._reporting("read"):
                self.records, self._end = self._scan()
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def vectors(self, record: Record) -> dict[str, Array]:
        """Read a record's vectors."""
        with self._reporting("read"):
            self._file.seek(record.offset)
            sizes = record["vectors"]
            return {name: np.fromfile(self._file, "<f8", size) for name, size in sizes.items()}

    def append(self, fields: Mapping[str, Any], vectors: Mapping[str, Array]) -> Record:
        """Add a record, and return when it is on disk."""
        fields = {**fields, "vectors": {name: vector.size for name, vector in vectors.items()}}
        text = json.dumps(fields).encode()
        data = b"".join(np.asarray(vector, "<f8").tobytes() for vector in vectors.values())
        head = _sealed(_SIZES.pack(_MARK, len(text), len(data)))
        first = b"" if self._end else _FIRST_LINE
        unwritten = memoryview(first + head + _sealed(text + data))
        size = len(unwritten)
        with self._reporting("write"):
            self._file.truncate(self._end)  # This drops a torn record.
            self._file.seek(self._end)
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            os.fsync(self._file.fileno())
        if first:
            sync_folder(self.path.parent)
        self.records.append(Record(fields, self._end + len(first) + _HEAD + len(text)))
        self._end += size
        return self.records[-1]

    def _scan(self) -> tuple[list[Record], int]:
        """Return the whole records, and where they end."""
        self._file.seek(0)
        opening = self._file.read(64)
        if _FIRST_LINE.startswith(opening):
            return [], 0
        title = re.match(_TITLE + rb"(\d+)\n", opening)
        if title is None:
            raise FileError(f"{self.path} is not a ctrlsim journal. Choose another name for one.")
        check_version(int(title[1]), FORMAT, self.path)
        records: list[Record] = []
        end = title.end()
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as contents:
            while found := _record_at(contents, end):
                records.append(found[0])
                end = found[1]
            # Only the last record can be torn by a crash. One that follows shows other damage.
            later = end
            while (later := contents.find(_MARK, later + 1)) >= 0:
                if _record_at(contents, later):
                    raise FileError(
                        f"The journal {self.path} is damaged at byte {end:,}, in its record "
                        f"{len(records) + 1}. Restore it from a copy, or keep what comes before "
                        f"by cutting a copy of it to {end} bytes."
                    )
        return records, end

    @contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            problem = error.strerror or error
            raise FileError(f"Cannot {verb} the journal {self.path}: {problem}.") from error


def _sealed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(4, "little")


def _is_sealed(data: bytes) -> bool:
    return zlib.crc32(memoryview(data)[:-4]) == int.from_bytes(data[-4:], "little")


def _record_at(contents: mmap.mmap, start: int) -> tuple[Record, int] | None:
    head = contents[start : start + _HEAD]
    if len(head) < _HEAD or not head.startswith(_MARK) or not _is_sealed(head):
        return None
    _, text_size, data_size = _SIZES.unpack(head[:-4])
    end = start + _HEAD + text_size + data_size + 4
    if end > len(contents) or not _is_sealed(body := contents[start + _HEAD : end]):
        return None
    return Record(json.loads(body[:text_size]), start + _HEAD + text_size), end


_locked: weakref.WeakSet[BinaryIO] = weakref.WeakSet()


def _lock(file: BinaryIO, path: Path, patience: float) -> None:
    deadline = time.monotonic() + patience
    while True:
        try:
            _try_lock(file)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                warnings.warn(
                    f"{path} cannot be locked here; start no second run on it.", stacklevel=2
                )
                return
            if time.monotonic() >= deadline:
                raise FileError(
                    f"The journal {path} is in use by another run. "
                    "Wait for that one to end, or choose another name."
                ) from None
            time.sleep(0.05)
        else:
            _locked.add(file)
            return


if sys.platform == "win32":
    import msvcrt

    def _try_lock(file: BinaryIO) -> None:
        # Windows keeps readers from locked bytes, so the lock is on one far past the end.
        file.seek(2**40)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _try_lock(file: BinaryIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _let_go() -> None:
        for file in list(_locked):
            with suppress(OSError):
                file.close()

    # A simulator's forked helper that outlives a killed run must not keep its lock.
    os.register_at_fork(after_in_child=_let_go)
