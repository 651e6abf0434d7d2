"""Dates and times in their usual spellings. A time without a zone is UTC."""

import warnings
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

DateOrder = Literal["day-first", "month-first"]

_YEAR_LAST = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})\b"
_MONTH_NAME = r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_SPREADSHEET_EPOCH_DAYS = 25_569


def plain_times(cells: pd.Series) -> pd.Series | None:
    """The quick way: times that are typed already, counted from an epoch, or all in ISO 8601."""
    if pd.api.types.is_datetime64_any_dtype(cells):
        return pd.to_datetime(cells, utc=True).dt.as_unit("us")
    if pd.api.types.is_numeric_dtype(cells):
        return _from_counts(cells.astype(float))
    text = pa.array(cells.astype("string[pyarrow]"))
    for zone in (None, "UTC"):
        try:
            pc.cast(text[:1], pa.timestamp("us", zone))  # failing on every value is slow
            times = np.asarray(pc.cast(text, pa.timestamp("us", zone)))
        except pa.ArrowInvalid:
            continue
        return pd.Series(times, cells.index).dt.tz_localize("UTC")
    return None


def date_orders(text: pd.Series) -> tuple[set[DateOrder], str | None]:
    """The orders that some date proves, and one date whose meaning depends on the order."""
    dates = pd.Series(text.dropna().str.slice(0, 10).unique(), dtype=object)
    parts = dates.str.extract(_YEAR_LAST).dropna().astype(int)
    first, second = parts[0], parts[1]
    proven: set[DateOrder] = set()
    if (first.between(13, 31) & (second <= 12)).any():
        proven.add("day-first")
    if (second.between(13, 31) & (first <= 12)).any():
        proven.add("month-first")
    open_dates = dates[parts.index[(first <= 12) & (second <= 12) & (first != second)]]
    return proven, None if open_dates.empty else open_dates.iloc[0]


def parse_times(text: pd.Series, order: DateOrder) -> pd.Series:
    """UTC times, with NaT for what is not a time."""
    iso = text.str.replace(" +", " ", regex=True)
    is_count = iso.str.fullmatch(r"\d+([.,]\d+)?", na=False)
    for pattern, replacement in (
        (_YEAR_LAST, r"\3-\2-\1" if order == "day-first" else r"\3-\1-\2"),
        (r"^(\d{2}-\d{1,2}-\d{1,2})\b", r"20\1"),
        (r"^(\d{4})[/.](\d{1,2})[/.](\d{1,2})", r"\1-\2-\3"),
        (r"^(\d{4}-\d+-\d+|\d{8})(,? |_)", r"\1T"),
        (r"T(\d{1,2})\.(\d{2})\.(\d{2})", r"T\1:\2:\3"),
        (r"(:\d{2}),(\d)", r"\1.\2"),
        (r"(?i) ?(UTC|GMT)([-+]\d)", r"\2"),
        (r"(?i) ?(UTC|GMT|z)$", "Z"),
    ):
        iso = iso.str.replace(pattern, replacement, regex=True)
    times = _to_utc(iso.mask(is_count), "ISO8601")
    if times.count() == text.count():
        return times
    times = times.fillna(_from_counts(text.where(is_count).str.replace(",", ".").astype(float)))
    # The lenient parser fills in today's date and swaps days and months, so it sees only full, plain dates.
    is_plain = iso.str.contains(r"^\d{4}-(?:0?\d|1[0-2])-\d") | (
        iso.str.contains(_MONTH_NAME) & (iso.str.len() > 8)
    )
    return times.fillna(_to_utc(iso.where(is_plain & times.isna()), "mixed"))


def _to_utc(text: pd.Series, style: str) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(text, format=style, utc=True, errors="coerce").dt.as_unit("us")


def _from_counts(counts: pd.Series) -> pd.Series:
    """A spreadsheet's days, Unix time in any unit, or YYYYMMDDhhmmss: their ranges do not overlap."""
    seconds = ((counts - _SPREADSHEET_EPOCH_DAYS) * 86_400).where(counts.between(30_000, 80_000))
    for per_second in (1, 1e3, 1e6, 1e9):
        seconds = seconds.fillna(
            (counts / per_second).where(counts.between(4e8 * per_second, 4e9 * per_second))
        )
    times = pd.to_datetime((seconds * 1e3).round(), unit="ms", utc=True).dt.as_unit("us")
    digits = counts[counts.between(1.98e13, 2.1e13)].astype("int64").astype(str)
    return times.fillna(_to_utc(digits, "%Y%m%d%H%M%S")) if len(digits) else times
