"""Files inside a zip.

A stored member is read in place. A deflated one cannot be entered midway, so it is inflated once per machine
into a temporary file; only its start, where the header is, can be had without that.
"""

import posixpath
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import IO, Any

import numpy as np

from wakeflow.io.ranges import PagedFile, read_spooled
from wakeflow.io.storage import MAX_METADATA_BYTES, Location, StorageError, StoredFile, too_large
from wakeflow.urls import printable

MAX_MEMBER_BYTES = 32 << 30
_HEAD_BYTES = (1 << 16, 1 << 19)
_CHUNK_BYTES = 8 << 20


@dataclass(frozen=True, kw_only=True)
class Zipped(Location):
    """Its path is the archive's, followed by the member's."""

    archive: Location

    @classmethod
    def root(cls, archive: Location) -> "Zipped":
        return cls(archive.fs, archive.path, archive.visit, archive.options, archive=archive)

    def __str__(self) -> str:
        return f"{self.archive}/{printable(self._member)}".rstrip("/")

    @property
    def _is_url(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return super().name if self._member else replace(self.archive, path=self.path).name

    @property
    def is_local(self) -> bool:
        return False

    @property
    def _member(self) -> str:
        return self.path[len(self.archive.path) :].strip("/")

    def info(self) -> Mapping[str, Any] | None:
        if entry := _entries(self.archive).get(self._member):
            return {"type": "file", "size": entry.file_size, "CRC": entry.CRC, "etag": f"{entry.CRC:08x}"}
        return {"type": "directory", "size": 0} if self.names() else None

    def names(self) -> list[str]:
        prefix = f"{self._member}/".lstrip("/")
        inside = (name.removeprefix(prefix) for name in _entries(self.archive) if name.startswith(prefix))
        return sorted({name.partition("/")[0] for name in inside})

    def files(self) -> list[StoredFile]:
        prefix = f"{self._member}/".lstrip("/")
        keys = sorted(name.removeprefix(prefix) for name in _entries(self.archive) if name.startswith(prefix))
        return [StoredFile.of(key, (self / key).info() or {}) for key in keys]

    def read_bytes(self, limit: int = MAX_METADATA_BYTES) -> bytes:
        if self.size() > limit:
            raise too_large(self, limit)
        with self._stream() as stream:
            return stream.read()

    def _read_ranges(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        entry = _entries(self.archive)[self._member]
        if _is_stored(entry):
            return self.archive.read_ranges(starts + _first_byte(self), lengths)
        if size := next((size for size in _HEAD_BYTES if (starts + lengths).max() <= size), None):
            head = _head(self, size)
            parts = (head[start : start + length] for start, length in zip(starts, lengths, strict=True))
            return np.frombuffer(bytearray().join(parts), np.uint8)
        if entry.file_size > MAX_MEMBER_BYTES:
            raise too_large(self, MAX_MEMBER_BYTES)
        return read_spooled(f"{self} {entry.CRC} {entry.file_size}", self._inflate, starts, lengths)

    def _inflate(self, target: IO[bytes]) -> None:
        with self._stream() as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                try:
                    target.write(chunk)
                except OSError as error:
                    raise StorageError(
                        f"{self}: cannot unpack it ({error}); set TMPDIR to a larger disk"
                    ) from None

    @contextmanager
    def _stream(self) -> Iterator[IO[bytes]]:
        entry = _entries(self.archive)[self._member]
        with self.archive.parsing("zip") as file, zipfile.ZipFile(file).open(entry) as stream:
            yield stream


def open_stored(archive: zipfile.ZipFile, file: IO[bytes], name: str) -> IO[bytes]:
    """A member of the archive in ``file`` that seeks without reading, unlike zipfile's before 3.12."""
    entry = archive.getinfo(name)
    if not _is_stored(entry):
        return archive.open(entry)
    first_byte = _data_offset(archive, file, entry)

    def read_range(start: int, length: int) -> bytes:
        file.seek(first_byte + start)
        if len(content := file.read(length)) < length:
            raise zipfile.BadZipFile(f"{name} is truncated")
        return content

    return PagedFile(read_range, entry.file_size)  # type: ignore[return-value]


def _is_stored(entry: zipfile.ZipInfo) -> bool:
    is_encrypted = entry.flag_bits & 1
    return (
        entry.compress_type == zipfile.ZIP_STORED
        and entry.compress_size == entry.file_size
        and not is_encrypted
    )


def _data_offset(archive: zipfile.ZipFile, file: IO[bytes], entry: zipfile.ZipInfo) -> int:
    """zipfile checks the member's own header, and leaves the file just past it."""
    with archive.open(entry):
        return file.tell()


@lru_cache(maxsize=16)
def _entries(archive: Location) -> dict[str, zipfile.ZipInfo]:
    with archive.parsing("zip") as file, zipfile.ZipFile(file) as opened:
        named = {each.filename.replace("\\", "/"): each for each in opened.infolist()}
    files = {name: each for name, each in named.items() if not name.endswith("/") and "__MACOSX" not in name}
    # Without "..", "." and "//", which would make a folder its own child.
    tidy = {posixpath.normpath(f"/{name}").lstrip("/"): each for name, each in files.items()}
    return {name: each for name, each in tidy.items() if name}


@lru_cache(maxsize=16)
def _first_byte(member: Zipped) -> int:
    with member.archive.parsing("zip") as file:
        return _data_offset(zipfile.ZipFile(file), file, _entries(member.archive)[member._member])


@lru_cache(maxsize=8)
def _head(member: Zipped, size: int) -> bytes:
    with member._stream() as stream:
        return stream.read(size)
