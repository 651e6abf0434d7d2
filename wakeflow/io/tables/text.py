"""Bytes in any usual encoding, as blocks of whole UTF-8 lines."""

import codecs
import logging
from collections.abc import Iterator
from typing import IO

from wakeflow.errors import InputError

BLOCK_BYTES = 24 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

logger = logging.getLogger("wakeflow")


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
