"""AIS position reports, streamed from NOAA, Danish and generic tables."""

from collections.abc import Iterable, Iterator, Mapping
from glob import has_magic
from typing import Any

import numpy as np
import pandas as pd

from wakeflow.errors import InputError, redact
from wakeflow.io.storage import resolve
from wakeflow.io.tables.columns import LAT, LON, Column
from wakeflow.io.tables.containers import TABLE_SUFFIXES
from wakeflow.io.tables.read import Unreadable, read_batches
from wakeflow.io.tables.times import DateOrder

_KNOT_MS = 1852 / 3600

_TIME_NAMES = ("base_date_time", "timestamp", "date_time", "position_time", "msg_time", "date", "ts")
_COLUMNS = (
    Column("mmsi", "identifier", ("user_id", "ssvid", "mmsi_number"), required=True),
    Column("time", "time", _TIME_NAMES, required=True),
    Column("lon", "angle", LON.aliases, required=True),
    Column("lat", "angle", LAT.aliases, required=True),
    Column("sog", "angle", ("speed_over_ground", "speed")),
    Column("cog", "angle", ("course_over_ground", "course")),
    Column("vessel_name", "text", ("ship_name", "name")),
    Column("type_of_mobile", "text"),
)
_NOT_A_SHIP = "base station|aton|sar airborne"
_BASE_STATIONS = (2_000_000, 7_999_999)
_UNKNOWN_SPEED_KN = 102.2


def list_files(sources: Iterable[str], storage_options: Mapping[str, Any] | None) -> list[str]:
    """Files as they are given, and the tables in each folder or glob."""
    files = []
    for source in sources:
        if source.lower().startswith(("http://", "https://")):
            files.append(source)
            continue
        location = resolve(source, storage_options)
        if location.is_file():
            files.append(source)
            continue
        if location.info() is None and not has_magic(location.path):
            raise InputError(f"{redact(source)}: no such file")
        fs = location.fs
        fs.invalidate_cache()
        found = fs.find(location.path) if location.info() else fs.glob(location.path)
        names = {path: path.rpartition("/")[2].lower() for path in sorted(found)}
        tables = [path for path, name in names.items() if name.endswith(TABLE_SUFFIXES) and name[0] != "."]
        tables = [path for path in tables if not names[path].endswith(".txt")] or tables
        if not tables:
            raise InputError(f"{redact(source)}: no AIS files there")
        files += tables if location.is_local else map(fs.unstrip_protocol, tables)
    return list(dict.fromkeys(files))


def read_reports(
    path: str, storage_options: Mapping[str, Any] | None, date_order: DateOrder | None, unreadable: Unreadable
) -> Iterator[pd.DataFrame]:
    """Batches of ships' reports: mmsi, time_s (Unix), lon, lat, speed_ms, course_deg and name.

    A few unreadable rows are usual in AIS, and are tallied. A file that is mostly unreadable is refused.
    """
    own, n_rows = Unreadable(), 0
    for batch in read_batches(
        resolve(path, storage_options), _COLUMNS, date_order=date_order, unreadable=own
    ):
        n_rows += len(batch)
        if own.count > n_rows:
            raise InputError(f"{own.first}; most of its rows cannot be read")
        yield _ship_reports(batch)
    unreadable.count += own.count
    unreadable.first = unreadable.first or own.first


def _ship_reports(batch: pd.DataFrame) -> pd.DataFrame:
    """AIS writes "unknown" as latitude 91, longitude 181, speed 102.3 and course 360."""
    usable = (
        batch["mmsi"].between(1, 999_999_999)
        & ~batch["mmsi"].between(*_BASE_STATIONS)
        & batch["time"].notna()
        & batch["lat"].between(-90, 90)
        & batch["lon"].between(-180, 360)
        & (batch["lon"] != 181)
    )
    if "type_of_mobile" in batch:
        kinds = batch["type_of_mobile"].dropna().drop_duplicates()
        usable &= ~batch["type_of_mobile"].isin(kinds[kinds.str.contains(_NOT_A_SHIP, case=False)])
    batch = batch[usable].reindex(columns=[column.name for column in _COLUMNS])
    speed, course = batch["sog"], batch["cog"]
    return pd.DataFrame(
        {
            "mmsi": batch["mmsi"].astype(np.int64),
            "time_s": batch["time"].astype(np.int64) / 1e6,
            "lon": batch["lon"],
            "lat": batch["lat"],
            "speed_ms": speed.where(speed.between(0, _UNKNOWN_SPEED_KN, "left")) * _KNOT_MS,
            "course_deg": course.where(course.between(0, 360, "left")),
            "name": batch["vessel_name"].astype("string[pyarrow]"),
        }
    )
