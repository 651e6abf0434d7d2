"""Files inside a zip.

A stored member is read in place. A deflated one cannot be entered midway, so it is inflated once per machine
into a temporary file; only its first megabyte, where headers are, can be had without that.
"""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

import numpy as np

from wakeflow.errors import InputError
from wakeflow.scenes.ranges import read_local_ranges
from wakeflow.scenes.spool import spooled
from wakeflow.scenes.storage import MAX_METADATA_BYTES, Location, too_large

MAX_MEMBER_BYTES = 32 << 30
_HEAD_BYTES = 1 << 20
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

    def read_ranges(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        end = int((starts + lengths).max(initial=0))
        if end > self.size():
            raise InputError(f"{self}: the file is truncated")
        entry = _entries(self.archive)[self._member]
        if entry.compress_type == zipfile.ZIP_STORED and not entry.flag_bits & 1:
            return self.archive.read_ranges(starts + _first_byte(self.archive, entry.header_offset), lengths)
        if end <= _HEAD_BYTES:
            head = _head(self)
            parts = (head[start : start + length] for start, length in zip(starts, lengths, strict=True))
            return np.frombuffer(bytearray().join(parts), np.uint8)
        if entry.file_size > MAX_MEMBER_BYTES:
            raise too_large(self, MAX_MEMBER_BYTES)
        key = f"{self} {entry.CRC} {entry.file_size}"
        try:
            return read_local_ranges(str(spooled(key, self._inflate)), starts, lengths)
        except FileNotFoundError:  # the process that made it has just ended
            return read_local_ranges(str(spooled(key, self._inflate)), starts, lengths)

    def _inflate(self, target: IO[bytes]) -> None:
        full_disk = None
        with self._stream() as stream:
            while full_disk is None and (chunk := stream.read(_CHUNK_BYTES)):
                try:
                    target.write(chunk)
                except OSError as error:  # not the archive's fault
                    full_disk = error
        if full_disk is not None:
            raise OSError(f"{self}: cannot unpack it ({full_disk}); set TMPDIR to a folder with room")

    @contextmanager
    def _stream(self) -> Iterator[IO[bytes]]:
        entry = _entries(self.archive)[self._member]
        with self.archive.parsing("zip") as file, zipfile.ZipFile(file) as archive:
            try:
                with archive.open(entry.filename) as stream:
                    yield stream
            except zlib.error as error:
                raise InputError(f"{self}: the zip is damaged ({error})") from error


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
def _head(member: Zipped) -> bytes:
    with member._stream() as stream:
        return stream.read(_HEAD_BYTES)
