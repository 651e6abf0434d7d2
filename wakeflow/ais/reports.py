"""AIS position reports, streamed from providers' tables and from raw NMEA."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from glob import has_magic
from typing import Any

import numpy as np
import pandas as pd

from wakeflow.ais.nmea import split_sentences_or_cells
from wakeflow.ais.units import SPEED_HEADINGS, UNKNOWN_SPEEDS, Unit, find_units
from wakeflow.config.ais import AisSettings
from wakeflow.errors import InputError, redact
from wakeflow.geometry.motion import KNOT_MS
from wakeflow.io.storage import Location, resolve
from wakeflow.io.tables.columns import LAT, LON, Column
from wakeflow.io.tables.read import Unreadable, read_batches
from wakeflow.io.tables.text import TABLE_SUFFIXES

# Digitraffic's "timestamp" is only the second of the minute, so its "timestampExternal" comes first.
_TIME_NAMES = (
    *("base_date_time", "timestamp_external", "position_timestamp", "position_time", "timestamp", "tstamp"),
    *("date_time", "timeutc", "datetimeutc", "msg_time", "message_timestamp", "movement_date_time"),
    *("dt_pos", "ts_pos", "unix_time", "epoch", "date", "ts"),
)
_COLUMNS = (
    Column("mmsi", "identifier", ("user_id", "ssvid", "mmsi_number"), required=True),
    Column("time", "time", _TIME_NAMES, required=True),
    replace(LON, required=True),
    replace(LAT, required=True),
    Column("sog", "angle", tuple(SPEED_HEADINGS)),
    Column("cog", "angle", ("course_over_ground", "course")),
    Column("vessel_name", "text", ("ship_name", "name")),
    Column("type_of_mobile", "text"),
    Column("message_type", "text", ("msg_type",)),
)
# Coast stations, aircraft, distress beacons and net buoys, and aids to navigation.
_OTHER_MMSIS = (
    (2_000_000, 7_999_999),
    (111_200_000, 111_799_999),
    (970_000_000, 979_999_999),
    (990_000_000, 999_999_999),
)
_OTHER_KINDS = {
    "type_of_mobile": "base ?station|aton|sar airborne|search and rescue trans|man overboard|epirb",
    "message_type": "^(?:4|9|21)$|base ?station|aton|aids? ?to ?nav|aircraft",
    "vessel_name": r"\d ?%[ @]*$",  # a net buoy's name ends in its battery's charge
}
_UNKNOWN_SPEED_MS = 102.15 * KNOT_MS


@dataclass
class Extent:
    """The span of time, longitude and latitude that some reports or ships cover."""

    low: np.ndarray = field(default_factory=lambda: np.full(3, np.inf))
    high: np.ndarray = field(default_factory=lambda: np.full(3, -np.inf))

    def including(self, points: pd.DataFrame) -> "Extent":
        values = points[["time_s", "lon", "lat"]].dropna().to_numpy(float)
        return self | Extent(values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf))

    def __or__(self, other: "Extent") -> "Extent":
        return Extent(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def __str__(self) -> str:
        if np.isinf(self.low).any():
            return "nothing"
        first, last = (pd.Timestamp(round(edge[0]), unit="s") for edge in (self.low, self.high))
        lon, lat = (f"{self.low[axis]:.2f} to {self.high[axis]:.2f}" for axis in (1, 2))
        return f"{first} to {last} UTC, longitude {lon}, latitude {lat}"


@dataclass
class Reading:
    """What was found in one file."""

    reports: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    """Rows that could be read but not used, by reason."""
    unreadable: Unreadable = field(default_factory=Unreadable)
    layouts: dict[str, str] = field(default_factory=dict)
    """The columns and units used, for each table in the file."""
    extent: Extent = field(default_factory=Extent)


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
        tables = [path for path in tables if not _is_note(replace(location, path=path))] or tables
        if not tables:
            raise InputError(f"{redact(source)}: no AIS files there")
        files += tables if location.is_local else map(fs.unstrip_protocol, tables)
    return list(dict.fromkeys(files))


def _is_note(location: Location) -> bool:
    """Whether a file is text about the data, such as a README."""
    if location.suffix != ".txt":
        return False
    try:
        with location.stream() as file:
            start = file.read(10_000).replace(b"\0", b"").lower()
    except (InputError, OSError):
        return False  # reading it will say what is wrong
    is_header = (b"mmsi" in line and b"lat" in line for line in start.splitlines())
    return location.name.lower().startswith("readme") or not (b"vdm," in start or any(is_header))


def read_reports(
    path: str, storage_options: Mapping[str, Any] | None, settings: AisSettings, reading: Reading
) -> Iterator[pd.DataFrame]:
    """Batches of ships' reports: mmsi, time_s (Unix), lon, lat, speed_ms, course_deg and name.

    A few unreadable rows are usual in AIS, and are tallied in ``reading``. A file that is mostly unreadable
    is refused.
    """
    chosen = {str(name): heading for name, heading in settings.columns.items()}
    columns = [replace(one, heading=chosen.get(one.name)) for one in _COLUMNS]
    units: dict[str, dict[str, Unit]] = {}
    n_rows = 0
    for batch in read_batches(
        resolve(path, storage_options),
        columns,
        settings.date_order,
        reading.unreadable,
        settings.time_zone,
        split_sentences_or_cells,
    ):
        n_rows += len(batch)
        if reading.unreadable.count > n_rows:
            raise InputError(f"{reading.unreadable.first}; most of its rows cannot be read")
        if batch.empty:
            continue
        label, sources, headings = (batch.attrs.pop(key) for key in ("label", "sources", "headings"))
        batch = batch.reindex(columns=[column.name for column in _COLUMNS])
        batch["time_s"] = seconds_of(batch["time"])
        batch = _without(batch, reading, _not_from_ships(batch))
        if batch.empty:
            continue
        if label not in units:
            units[label] = find_units(batch, sources, headings, settings)
            reading.layouts[label] = _layout(sources, units[label], settings.time_zone)
        reports = _in_units(batch, units[label])
        # AIS writes "unknown" as latitude 91 and longitude 181, and some receivers as zeros.
        lon, lat = reports["lon"].round(5), reports["lat"].round(5)
        is_unknown = lon.isna() | lat.isna() | (lon == 181) | (lat == 91) | ((lon == 0) & (lat == 0))
        reading.extent = reading.extent.including(reports[~is_unknown])
        is_outside = ~(lat.between(-90, 90) & lon.between(-180, 360))
        reports = _without(reports, reading, {"with no position": is_unknown, "off the globe": is_outside})
        reading.reports += len(reports)
        yield reports


def seconds_of(times: pd.Series) -> pd.Series:
    """UTC times as Unix time."""
    return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()


def _not_from_ships(batch: pd.DataFrame) -> dict[str, pd.Series]:
    is_other = pd.Series(False, batch.index)
    for first, last in _OTHER_MMSIS:
        is_other |= batch["mmsi"].between(first, last)
    for name, pattern in _OTHER_KINDS.items():
        kinds = batch[name].dropna().drop_duplicates().astype(str)
        if len(others := kinds[kinds.str.contains(pattern, case=False)]):
            is_other |= batch[name].isin(others)
    return {
        "with no MMSI": ~batch["mmsi"].between(1, 999_999_999),
        "from buoys, stations or aircraft": is_other,
        "with no time": batch["time_s"].isna(),
    }


def _without(rows: pd.DataFrame, reading: Reading, reasons: Mapping[str, pd.Series]) -> pd.DataFrame:
    """The rows to which no reason applies. The others are counted under their first."""
    kept = pd.Series(True, rows.index)
    for reason, applies in reasons.items():
        reading.dropped += Counter({reason: int((applies & kept).sum())})
        kept &= ~applies
    return rows[kept]


def _in_units(batch: pd.DataFrame, units: Mapping[str, Unit]) -> pd.DataFrame:
    speed_ms = batch["sog"].mask(batch["sog"].isin(UNKNOWN_SPEEDS)) * units["sog"].size
    course_deg = (batch["cog"] * units["cog"].size).round(6)
    name = batch["vessel_name"].astype("string[pyarrow]").str.rstrip("@ ")  # AIS pads its text with @
    return pd.DataFrame(
        {
            "mmsi": batch["mmsi"].astype(np.int64),
            "time_s": batch["time_s"],
            "lon": batch["lon"] * units["lat"].size,
            "lat": batch["lat"] * units["lat"].size,
            "speed_ms": speed_ms.where(speed_ms.between(0, _UNKNOWN_SPEED_MS)),
            "course_deg": course_deg.where(course_deg.between(0, 360, "left")),
            "name": name.mask(name == ""),
        }
    )


def _layout(sources: Mapping[str, str], units: Mapping[str, Unit], zone: str) -> str:
    def described(name: str, label: str) -> str:
        if name not in sources:
            return f"{label} from the positions"
        unit = units[name]
        return f"{label} {sources[name]!r} in {unit.name}" + (f" ({unit.basis})" if unit.basis else "")

    return (
        f"MMSI {sources['mmsi']!r}; time {sources['time']!r} in {zone} unless it says otherwise; "
        + "; ".join(
            map(described, ("lat", "sog", "cog"), (f"position {sources['lon']!r},", "speed", "course"))
        )
    )
