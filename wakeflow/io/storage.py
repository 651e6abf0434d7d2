"""Where bytes come from. Every reader goes through a Location, and so through fsspec.

A missing or malformed file raises InputError. Any other storage failure raises OSError, which callers may
retry.
"""

import copy
import errno
import io
import os
import posixpath
import traceback
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import IO, Any, Self
from urllib.parse import unquote

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from wakeflow.errors import InputError, WakeflowError, redact
from wakeflow.io.ranges import PagedFile, fetch_ranges, read_local_ranges
from wakeflow.io.spool import read_spooled

MAX_METADATA_BYTES = 64 << 20
_STREAM_BUFFER_BYTES = 4 << 20
_DISK_FAULTS = {errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOMEM, errno.ENOSPC}


class StorageError(OSError):
    """The store failed, which says nothing about the file."""


class StorageRefusedError(StorageError, PermissionError):
    """The store wants other credentials."""


@dataclass(frozen=True)
class Location:
    """A file or folder on any fsspec filesystem. Small, picklable, and holds no handle."""

    fs: fsspec.AbstractFileSystem = field(repr=False, compare=False)
    path: str
    visit: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)
    """Keys the caches, so that opening a path again sees a file that has changed since."""

    def __str__(self) -> str:
        return self.path if self.is_local else redact(self.fs.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=f"{self.path.rstrip('/')}/{name}")

    @property
    def parent(self) -> Self:
        return replace(self, path=posixpath.dirname(self.path.rstrip("/")))

    @property
    def name(self) -> str:
        name = posixpath.basename(self.path.rstrip("/"))
        return unquote(name.partition("?")[0]) if self.path.startswith(("http:", "https:")) else name

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1].lower()

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def info(self) -> Mapping[str, Any] | None:
        """fsspec's description, with ``type`` and ``size``, or None if nothing is there."""
        return _info(self)

    def is_file(self) -> bool:
        info = self.info()
        return info is not None and info["type"] != "directory"

    def size(self) -> int:
        info = self.info()
        if info is None:
            raise InputError(f"{self}: no such file")
        return len(self.read_bytes()) if info.get("size") is None else int(info["size"])

    def names(self) -> list[str]:
        """What a folder holds; empty where the store cannot list."""
        with self.storage_errors():
            try:
                paths = self.fs.ls(self.path, detail=False)
            except (FileNotFoundError, NotADirectoryError, NotImplementedError):
                return []
        own = self.path.strip("/")
        return sorted({replace(self, path=path).name for path in paths if path.strip("/") != own})

    def read_bytes(self, limit: int = MAX_METADATA_BYTES) -> bytes:
        """The whole file, which is refused if it is longer than ``limit``."""
        with self.storage_errors():
            data = self.fs.cat_file(self.path, start=0, end=limit + 1)
        if len(data) > limit:
            raise too_large(self, limit)
        return data

    def read_ranges(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """These byte ranges, end to end, as uint8."""
        if not lengths.all():
            starts, lengths = starts[lengths > 0], lengths[lengths > 0]
        if len(starts) == 0:
            return np.empty(0, np.uint8)
        with self.storage_errors():
            if int((starts + lengths).max()) > self.size():
                raise EOFError
            return self._read_ranges(starts, lengths)

    def _read_ranges(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        if self.is_local:
            return read_local_ranges(self.path, starts, lengths)
        info = self.info() or {}
        if info.get("partial") is False:  # the server sends the whole file for any range
            key = f"{self} {self.size()} {info.get('ETag') or self.visit}"
            return read_spooled(key, lambda file: self.fs.get_file(self.path, file), starts, lengths)
        return fetch_ranges(self.fs, self.path, starts, lengths)

    def read_range(self, start: int, length: int) -> bytes:
        return self.read_ranges(np.array([start]), np.array([length])).tobytes()

    def signature(self) -> bytes:
        """The first four bytes, which tell most formats apart."""
        return self.read_range(0, min(self.size(), 4))

    @contextmanager
    def parsing(self, kind: str) -> Iterator[IO[bytes]]:
        """An open file for a third-party parser, whose complaints become one InputError."""
        with self._open() as file:
            try:
                yield file
            except Exception as error:
                # HDF5 crashes at exit if a traceback still holds one of its handles on a Python file.
                traceback.clear_frames(error.__traceback__)
                _raise_storage_failure(file)
                if isinstance(error, WakeflowError | StorageError | MemoryError):
                    raise
                if isinstance(error, OSError) and error.errno in _DISK_FAULTS:
                    raise StorageError(f"{self}: {error}") from None
                raise InputError(f"{self}: not a readable {kind}, or truncated ({error})") from error
            # Parsers skip what they cannot read, which would turn an outage into missing metadata.
            _raise_storage_failure(file)

    def stream(self) -> IO[bytes]:
        """An open file for reading from end to end, in few requests and little memory."""
        file = self._open()
        return io.BufferedReader(file, _STREAM_BUFFER_BYTES) if isinstance(file, PagedFile) else file

    def _open(self) -> IO[bytes]:
        if not self.is_local:
            return PagedFile(self.read_range, self.size())  # type: ignore[return-value]
        with self.storage_errors():
            return io.BufferedReader(io.FileIO(self.path))

    @contextmanager
    def storage_errors(self) -> Iterator[None]:
        """Sort whatever a filesystem raises into InputError and OSError."""
        try:
            yield
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise InputError(f"{self}: no such file") from None
        except EOFError:
            raise InputError(f"{self}: the file is truncated") from None
        except (WakeflowError, StorageError, MemoryError):
            raise
        except Exception as error:
            # Unchained, because the cause may quote a signed URL.
            kind = StorageRefusedError if isinstance(error, PermissionError) else StorageError
            raise kind(f"{self}: {redact(error) or type(error).__name__}") from None


def too_large(location: Location, limit: int) -> InputError:
    return InputError(f"{location}: larger than the limit of {limit >> 20:,} MB for this kind of file")


@lru_cache(maxsize=256)
def _info(location: Location) -> Mapping[str, Any] | None:
    with location.storage_errors():
        try:
            return location.fs.info(location.path)
        except (FileNotFoundError, NotADirectoryError):
            return None


def _raise_storage_failure(file: object) -> None:
    if isinstance(file, PagedFile) and file.failure is not None:
        raise copy.copy(file.failure) from None


def resolve(
    source: str | os.PathLike[str] | Location, storage_options: Mapping[str, Any] | None = None
) -> Location:
    """Turn a path or any fsspec URL into a Location."""
    if isinstance(source, Location):
        return replace(source, visit=uuid.uuid4().hex)
    url = os.fspath(source)
    options = dict(storage_options or {})
    try:
        if "://" not in url:
            return Location(LocalFileSystem(), LocalFileSystem._strip_protocol(url))
        if url.lower().startswith(("http://", "https://")):
            from wakeflow.io.http import open_http

            return Location(*open_http(url, options))
        fs, path = fsspec.core.url_to_fs(url, **options)
        fs.invalidate_cache(path)  # fsspec shares filesystems, and their listings outlive a run
        return Location(fs, path)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(f"{redact(url)}: {redact(error)}") from None
