"""Files inside a zip.

A stored member is read in place. A deflated one cannot be entered midway, so it is inflated once per machine
into a temporary file; only its start, where the header is, can be had without that.
"""

import struct
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

import numpy as np

from wakeflow.io.spool import read_spooled
from wakeflow.io.storage import MAX_METADATA_BYTES, Location, StorageError, too_large

MAX_MEMBER_BYTES = 32 << 30
_HEAD_BYTES = (1 << 16, 1 << 19)
_CHUNK_BYTES = 8 << 20


@dataclass(frozen=True, kw_only=True)
class Zipped(Location):
    """Its path is the archive's, followed by the member's."""

    archive: Location

    @classmethod
    def root(cls, archive: Location) -> "Zipped":
        return cls(archive.fs, archive.path, archive.visit, archive=archive)

    def __str__(self) -> str:
        return f"{self.archive}/{self._member}".rstrip("/")

    @property
    def is_local(self) -> bool:
        return False

    @property
    def _member(self) -> str:
        return self.path[len(self.archive.path) :].strip("/")

    def info(self) -> Mapping[str, Any] | None:
        if entry := _entries(self.archive).get(self._member):
            return {"type": "file", "size": entry.file_size}
        return {"type": "directory", "size": 0} if self.names() else None

    def names(self) -> list[str]:
        prefix = f"{self._member}/".lstrip("/")
        inside = (name.removeprefix(prefix) for name in _entries(self.archive) if name.startswith(prefix))
        return sorted({name.partition("/")[0] for name in inside})

    def read_bytes(self, limit: int = MAX_METADATA_BYTES) -> bytes:
        if self.size() > limit:
            raise too_large(self, limit)
        with self._stream() as stream:
            return stream.read()

    def _read_ranges(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        entry = _entries(self.archive)[self._member]
        if entry.compress_type == zipfile.ZIP_STORED and not entry.flag_bits & 1:
            return self.archive.read_ranges(starts + _first_byte(self.archive, entry.header_offset), lengths)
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
        with self.archive.parsing("zip") as file, zipfile.ZipFile(file).open(entry.filename) as stream:
            yield stream


@lru_cache(maxsize=16)
def _entries(archive: Location) -> dict[str, zipfile.ZipInfo]:
    with archive.parsing("zip") as file, zipfile.ZipFile(file) as opened:
        named = {each.filename.replace("\\", "/").removeprefix("./"): each for each in opened.infolist()}
    return {name: each for name, each in named.items() if not name.endswith("/") and "__MACOSX" not in name}


@lru_cache(maxsize=16)
def _first_byte(archive: Location, header_offset: int) -> int:
    name_bytes, extra_bytes = struct.unpack("<HH", archive.read_range(header_offset + 26, 4))
    return header_offset + 30 + name_bytes + extra_bytes


@lru_cache(maxsize=8)
def _head(member: Zipped, size: int) -> bytes:
    with member._stream() as stream:
        return stream.read(size)
