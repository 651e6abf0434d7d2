"""From a file's bytes to blocks of whole UTF-8 lines, through any usual archive, compression and encoding."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
import posixpath
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from wakeflow.errors import InputError

BLOCK_BYTES = 24 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAX_NESTING = 3
TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".parquet", ".geojson", ".nmea", ".nm4", ".ais"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip"),
)
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: _open_zstd(file),
}
_SAVE_AS_CSV = "it is a spreadsheet workbook; save the sheet as CSV"

logger = logging.getLogger("wakeflow")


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
        if any(name.lower().endswith(".shp") for name in archive.namelist()):
            yield member, magic, file  # a shapefile is read with the files beside it
            return
        for entry in _tables_in(archive):
            with archive.open(entry) as inner:
                yield from unpack(inner, entry.filename, depth + 1)


def _open_zstd(file: IO[bytes]) -> IO[bytes]:
    import pyarrow as pa  # slow to import, and reading a configuration does not need it

    return io.BufferedReader(pa.CompressedInputStream(file, "zstd"))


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
    tables = [entry for entry, suffix in entries.items() if suffix in (*TABLE_SUFFIXES, ".kml", ".gpkg")]
    # Beside other tables, a text file is a note about them.
    tables = [entry for entry in tables if entries[entry] != ".txt"] or tables
    if not tables:
        raise InputError("the archive holds no CSV, Parquet or vector file")
    if any(entry.flag_bits & 1 for entry in tables):
        raise InputError("the archive is encrypted; unpack it first")
    return tables


def utf8_blocks(file: IO[bytes], label: str) -> Iterator[bytes]:
    """Blocks that end at a line end where there is one, with every line end as a line feed."""
    data = file.read(BLOCK_BYTES)
    wide = _wide_encoding(data)
    decoder = codecs.getincrementaldecoder(wide)() if wide else None
    data = data.removeprefix(codecs.BOM_UTF8)
    rest, warned = b"", False
    while data:
        following = file.read(BLOCK_BYTES)
        data = rest + (decoder.decode(data, final=not following).encode() if decoder else data)
        # A carriage return in the last byte may be half of a line end.
        end = (data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1 or len(data)) if following else len(data)
        block, rest = data[:end].replace(b"\0", b""), data[end:]
        if not _is_utf8(block):
            block = _repaired(block)
            if not warned:
                logger.warning(
                    "%s is not UTF-8; letters outside Windows-1252 will be wrong in its text", label
                )
                warned = True
        yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        data = following


def _is_utf8(block: bytes) -> bool:
    try:
        return block.isascii() or bool(block.decode())
    except UnicodeDecodeError:
        return False


def _repaired(block: bytes) -> bytes:
    """Text in a code page seldom forms valid UTF-8, so if most of it does, only the rest is stray."""
    text = block.decode(errors="replace")
    n_invalid = text.count("\ufffd")
    n_valid = len(text) - len(text.encode("ascii", errors="ignore")) - n_invalid
    return (text if n_valid > n_invalid else block.decode("cp1252", errors="replace")).encode()


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:1000:2], start[1:1000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) <= len(letters) / 20:
            return encoding
    if start.count(0, 0, 1000) > 2:
        raise InputError("it is not a table: expected CSV, GeoJSON or Parquet")
    return None
