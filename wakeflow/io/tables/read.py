"""Read the wanted columns of a table: CSV, Parquet or GeoJSON, plain, compressed or zipped."""

import gzip
import lzma
import os
import pathlib
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import IO, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from wakeflow.errors import InputError, redact
from wakeflow.io.tables import numbers, times
from wakeflow.io.tables.columns import Column, plain_name
from wakeflow.io.tables.containers import unpack
from wakeflow.io.tables.delimited import Cells, split_cells
from wakeflow.io.tables.features import geojson_cells, parquet_cells
from wakeflow.io.tables.text import utf8_blocks

Path = str | os.PathLike[str]

_MAX_ROWS = 5_000_000
_DAMAGE = (EOFError, UnicodeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, pa.ArrowException)


class StoredFile(Protocol):
    """A file that opens itself, as ``scenes.storage.Location`` does. As text, it is its name."""

    def stream(self) -> IO[bytes]: ...


@dataclass
class Unreadable:
    """A tally of the rows that were left out, for callers who would rather go on than stop."""

    count: int = 0
    first: str = ""


def read_table(path: Path | StoredFile, columns: Sequence[Column]) -> pd.DataFrame:
    """The wanted columns of a local or stored file, indexed by line. Any unreadable value is an error."""
    batches, n_rows = [], 0
    for batch in read_batches(path, columns):
        batches.append(batch)
        if (n_rows := n_rows + len(batch)) > _MAX_ROWS:
            raise InputError(f"{redact(path)}: more than the limit of {_MAX_ROWS:,} rows")
    return pd.concat(batches)


def read_batches(
    path: Path | StoredFile,
    columns: Sequence[Column],
    date_order: times.DateOrder | None = None,
    unreadable: Unreadable | None = None,
) -> Iterator[pd.DataFrame]:
    """Like ``read_table``, a few megabytes at a time. Numbers are floats, and blank rows are dropped.

    With ``unreadable``, rows that cannot be read are counted there and left out.
    """
    dates = _DateOrder(date_order, lambda: (cells for _, cells in _read_cells(path, columns)))
    for label, cells in _read_cells(path, columns):
        with _naming(label):
            table, problems = _convert(cells, columns, dates)
            if len(problems):
                place = "line" if cells.separator else "record"
                message = f"{place} {problems.index[0]}: {problems.iloc[0]}"
                if unreadable is None:
                    raise InputError(message)
                unreadable.count += len(problems)
                unreadable.first = unreadable.first or f"{label}: {message}"
                table = table.drop(problems.index, errors="ignore")
        yield table.dropna(how="all")


def _read_cells(path: Path | StoredFile, columns: Sequence[Column]) -> Iterator[tuple[str, Cells]]:
    label = redact(path)
    with _naming(lambda: label), _open(path) as file:
        for member, magic, stream in unpack(file):
            label = f"{redact(path)} ({member})" if member else redact(path)
            if magic.startswith(b"PAR1"):
                batches = parquet_cells(stream, columns)
            else:
                blocks = utf8_blocks(stream, label)
                first = next(blocks, b"")
                split = geojson_cells if first[:1000].lstrip().startswith(b"{") else split_cells
                batches = split(chain([first], blocks), columns)
            for cells in batches:
                yield label, cells


def _open(path: Path | StoredFile) -> IO[bytes]:
    return pathlib.Path(path).open("rb") if isinstance(path, str | os.PathLike) else path.stream()


@contextmanager
def _naming(label: str | Callable[[], str]) -> Iterator[None]:
    """Put the file's name before every error. A failure of the store stays an OSError."""
    try:
        yield
    except Exception as error:
        name = label() if callable(label) else label
        if isinstance(error, FileNotFoundError | IsADirectoryError):
            raise InputError(f"{name}: no such file") from None
        if isinstance(error, InputError):
            raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
        # The decompressors report bad data as an OSError without a number.
        is_bad_data = type(error) in (OSError, gzip.BadGzipFile) and not getattr(error, "errno", None)
        if isinstance(error, _DAMAGE) or (is_bad_data and "://" not in name):
            raise InputError(f"{name}: the file is damaged or truncated ({redact(error)})") from None
        # Cloud clients raise errors of their own kinds, which may quote a signed URL.
        if isinstance(error, OSError) or "://" in name:
            raise OSError(f"{name}: {redact(error).removeprefix(f'{name}: ')}") from None
        raise


@dataclass
class _DateOrder:
    """Settles whether 01/02/2024 is in January or February, for a whole file."""

    order: times.DateOrder | None
    reread: Callable[[], Iterator[Cells]]

    def of(self, text: pd.Series, name: str, headings: Sequence[str]) -> times.DateOrder:
        if self.order is not None:
            return self.order
        proven, open_date = times.date_orders(text)
        if not proven and open_date is None:
            return "day-first"
        # Only day-first countries write dots, and the Danish Maritime Authority's files are day-first.
        is_danish = "# Timestamp" in headings or "typeofmobile" in map(plain_name, headings)
        if not proven and (is_danish or "." in str(open_date)):
            proven = {"day-first"}
        for cells in () if proven else self.reread():
            if proven := times.date_orders(numbers.tidy(cells.values[name]))[0]:
                break
        if len(proven) > 1:
            raise InputError("some dates are day-first and others month-first; write them all as 2024-01-31")
        if not proven:
            line = text.index[text.str.startswith(str(open_date), na=False)][0]
            raise InputError(
                f"line {line}: the date {text[line]!r} is ambiguous: it could be day-first or month-first;"
                " give the date order, or write dates as 2024-01-31"
            )
        self.order = proven.pop()
        return self.order


def _convert(cells: Cells, columns: Sequence[Column], dates: _DateOrder) -> tuple[pd.DataFrame, pd.Series]:
    """The typed table, and what is wrong with each line that could not be read."""
    present = [column for column in columns if column.name in cells.values]
    table = pd.DataFrame(index=cells.values.index)
    problems = [pd.Series(cells.broken, dtype=str)]
    for column in present:
        raw = cells.values[column.name]
        if (values := _convert_plain(raw, column, cells.separator)) is not None:
            table[column.name] = values
            continue
        # Values repeat, times above all, so each spelling is parsed once, under its first line's number.
        codes, _ = pd.factorize(raw.astype("string[pyarrow]").fillna(""))
        text = numbers.tidy(raw.iloc[np.unique(codes, return_index=True)[1]])
        if column.kind == "time":
            values = times.parse_times(text, dates.of(text, column.name, cells.headings))
        elif column.kind == "number":
            peers = (
                [numbers.tidy(cells.values[one.name]) for one in present if one.kind == kind]
                for kind in ("number", "angle")
            )
            values = numbers.parse_numbers(
                text, numbers.decimal_mark(next(peers), next(peers), cells.separator)
            )
        else:
            values = (numbers.parse_angles if column.kind == "angle" else numbers.parse_identifiers)(text)
        table[column.name] = values.array.take(codes)
        if (is_bad := (values.isna() & text.notna()).to_numpy()[codes]).any():
            spelt = raw[is_bad].astype(str).str.slice(0, 40)
            problems.append("'" + spelt + f"' is not a valid {column.name}")
    problem = pd.concat(problems).sort_index(kind="stable")
    return table, problem[~problem.index.duplicated()]


def _convert_plain(raw: pd.Series, column: Column, separator: str | None) -> pd.Series | np.ndarray | None:
    """The values, if they need no cleaning and can mean only one thing."""
    if column.kind == "text":
        text = raw.astype("string[pyarrow]").str.strip()
        return text.mask(text == "")
    if column.kind == "time":
        return times.plain_times(raw)
    if not pd.api.types.is_numeric_dtype(raw):
        unsure = {"identifier": ".", "number": "." if separator == ";" else None}.get(column.kind)
        if unsure and raw.astype("string[pyarrow]").str.contains(unsure, regex=False).any():
            return None
    values = numbers.plain_numbers(raw)
    return None if values is None else np.where(np.isinf(values), np.nan, values)
