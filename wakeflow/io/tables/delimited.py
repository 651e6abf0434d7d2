"""Delimited text: find the header and the separator, and split the rest into cells."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from wakeflow.errors import InputError
from wakeflow.io.tables.columns import Cells, Column, locate

_SEPARATORS = ",;\t| "
_MAX_TITLE_LINES = 100
_MAX_LINE_BYTES = 100_000
_MAX_CELL_LINES = 20
_TOTALS = ("total", "totals", "grand total", "sum")


def split_cells(blocks: Iterator[bytes], columns: Sequence[Column]) -> Iterator[Cells]:
    """One batch for each block of UTF-8 lines."""
    lines = next(blocks, b"").split(b"\n", _MAX_TITLE_LINES)
    header_line, separator, headings = _find_header(lines[:_MAX_TITLE_LINES], columns)
    positions = locate(columns, headings)
    first_line = header_line + 2
    for block in chain([b"\n".join(lines[header_line + 1 :])], blocks):
        n_lines = block.count(b"\n") + (not block.endswith(b"\n"))
        values = _split_regular(block, separator, len(headings), positions)
        broken: dict[int, str] = {}
        last_line = block[-1000:].decode(errors="ignore").rstrip().rpartition("\n")[2]
        ends_in_total = _is_remark(last_line.split(separator), 0)
        if values is not None and len(values) == n_lines and not ends_in_total:
            values.index = pd.RangeIndex(first_line, first_line + n_lines)
        else:
            values, broken = _split_ragged(block, separator, len(headings), positions, first_line)
        yield Cells(values, headings, separator, broken)
        first_line += n_lines


def _find_header(lines: list[bytes], columns: Sequence[Column]) -> tuple[int, str, list[str]]:
    """The line and separator that name the most wanted columns. Any lines above are a title."""
    best: tuple[int, str, list[str]] | None = None
    most = -1
    for number, line in enumerate(lines):
        if len(line) > _MAX_LINE_BYTES:
            raise InputError(f"line {number + 1} is longer than the limit of {_MAX_LINE_BYTES:,} bytes")
        for separator in _SEPARATORS if line.strip() else "":
            headings = next(
                csv.reader([line.decode().strip(" ")], delimiter=separator, skipinitialspace=True)
            )
            # A title's words are not headings just because they have spaces between them.
            named = len(set(locate(columns, headings).values())) - (separator == " ") * len(headings) / 2
            if (score := round(named * 1000) + min(len(headings), 50) * (named > 0)) > most:
                best, most = (number, separator, headings), score
    if best is None:
        raise InputError("the file is empty")
    return best


def _split_regular(
    block: bytes, separator: str, width: int, positions: dict[str, int]
) -> pd.DataFrame | None:
    """The quick way, for blocks whose every line has the header's number of cells."""
    if not positions or separator == " " or f'{separator} "'.encode() in block[:_MAX_LINE_BYTES]:
        return None
    wanted = sorted({str(position) for position in positions.values()})
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=[str(index) for index in range(width)], use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.large_string()),
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return pd.DataFrame(
        {
            name: pd.Series(table[str(position)], dtype="string[pyarrow]")
            for name, position in positions.items()
        }
    )


def _split_ragged(
    block: bytes, separator: str, width: int, positions: dict[str, int], first_line: int
) -> tuple[pd.DataFrame, dict[int, str]]:
    rows, numbers, broken = [], [], {}
    for number, cells in _records(io.StringIO(block.decode()).readlines(), separator):
        if any(cell.strip() for cell in cells[width:]):
            broken[first_line + number] = f"it has {len(cells)} cells, but the header has {width}"
        elif cells and not _is_remark(cells, width):
            rows.append([cells[position] if position < len(cells) else "" for position in positions.values()])
            numbers.append(first_line + number)
    return pd.DataFrame(rows, np.array(numbers, int), list(positions), dtype="string[pyarrow]"), broken


def _is_remark(cells: list[str], width: int) -> bool:
    is_total = cells[0].strip(" :").lower() in _TOTALS
    return is_total or (len(cells) < width and cells[0].startswith(("#", "```")))


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with its first line. A quote that never closes is text: it must not swallow later lines."""
    number = 0
    while number < len(lines):
        line, used = lines[number].rstrip("\n"), 1
        if '"' not in line:
            cells = line.split(None if separator == " " else separator)
        else:
            following = lines[number : number + _MAX_CELL_LINES]
            reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
            try:
                cells, used = next(reader), reader.line_num
            except csv.Error:
                cells = [cell.strip().strip('"') for cell in line.split(separator)]
        yield number, cells
        number += used
