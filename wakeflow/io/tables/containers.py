"""The tables inside a file, which is recognised by its first bytes and unpacked as a stream."""

import bz2
import gzip
import io
import lzma
import posixpath
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import pyarrow as pa

from wakeflow.errors import InputError

_MAX_NESTING = 3
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".geojson", ".gz", ".bz2", ".xz", ".zst", ".zip")
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: io.BufferedReader(pa.CompressedInputStream(file, "zstd")),
}
_SAVE_AS_CSV = "it is a spreadsheet workbook; save the sheet as CSV"


def unpack(file: IO[bytes], member: str = "", depth: int = 0) -> Iterator[tuple[str, bytes, IO[bytes]]]:
    """Each table as its name within the archive, its first bytes, and a stream from its start."""
    if depth > _MAX_NESTING:
        raise InputError(f"archives are nested more than {_MAX_NESTING} deep")
    magic = _peek(file)
    for signature, decompress in _DECOMPRESSORS.items():
        if magic.startswith(signature):
            with decompress(file) as inner:
                yield from unpack(inner, member, depth + 1)
            return
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(_SAVE_AS_CSV)
    if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield member, magic, file
        return
    with zipfile.ZipFile(file) as archive:
        for entry in _tables_in(archive):
            with archive.open(entry) as inner:
                yield from unpack(inner, entry.filename, depth + 1)


def _peek(file: Any) -> bytes:
    if not file.seekable():
        return bytes(file.peek(8)[:8])
    magic = file.read(8)
    file.seek(0)
    return bytes(magic)


def _tables_in(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        raise InputError(_SAVE_AS_CSV)
    entries = {
        entry: posixpath.splitext(entry.filename)[1].lower()
        for entry in archive.infolist()
        if not posixpath.basename(entry.filename).startswith(".")
    }
    tables = [entry for entry, suffix in entries.items() if suffix in TABLE_SUFFIXES]
    # Beside other tables, a text file is a note about them.
    tables = [entry for entry in tables if entries[entry] != ".txt"] or tables
    if not tables:
        raise InputError("the archive holds no CSV or Parquet file")
    if any(entry.flag_bits & 1 for entry in tables):
        raise InputError("the archive is encrypted; unpack it first")
    return tables
