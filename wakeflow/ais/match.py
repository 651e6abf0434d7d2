"""Match a catalogue's ships to AIS reports."""

import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from wakeflow.ais.assign import CONFLICTS, MATCH_COLUMNS, assign_vessels
from wakeflow.ais.reports import Extent, Reading, list_files, read_reports, seconds_of
from wakeflow.ais.summary import (
    COMPARED_COLUMNS,
    MATCHED,
    NO_COVERAGE,
    NOT_LOCATED,
    UNMATCHED,
    AisSummary,
    summarise,
)
from wakeflow.ais.tracks import Sighting, collect_nearby
from wakeflow.catalogue.flags import has_flag, with_flag
from wakeflow.catalogue.read import Catalogue
from wakeflow.catalogue.selection import Selection, Time
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.config.ais import AisSettings
from wakeflow.config.load import ConfigSource, load_config
from wakeflow.errors import InputError, redact
from wakeflow.geometry.earth import to_xyz
from wakeflow.io.tables.read import Path
from wakeflow.urls import public_url

_FILE_UNREAD = "ais_file_unread"
_FAST_SHIP_MS = 20.0
_COVERAGE_CELL_DEG = 0.01
_CLOCK_STEP_S = 1.0  # reports are timed to whole seconds
_PROGRESS_EVERY_S = 5.0


def match_ais(
    catalogue: Path | Catalogue | CatalogueWriter,
    files: Path | Iterable[Path] | None = None,
    config: ConfigSource | AisSettings = None,
    scene_ids: Iterable[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    *,
    start: Time | None = None,
    end: Time | None = None,
    replace: bool = False,
    progress: bool = False,
    **settings: Any,
) -> AisSummary:
    """Fill in a catalogue's ``mmsi`` and ``ais_*`` columns, as ``wakeflow match-ais`` does.

    Parameters
    ----------
    catalogue
        Its folder or URL, or an open catalogue, which must then be opened again to show the result.
    files
        Files, folders or globs of AIS reports. Default: ``ais.files`` of the configuration.
    config
        A configuration, as a path or a mapping.
    scene_ids, start, end
        Match only the scenes that have a ship in this selection.
    storage_options
        For the files, and for the catalogue if it is given as a URL.
    replace
        Forget these scenes' earlier results. By default, new reports add to them.
    progress
        Tell on standard error how far the reading is.
    **settings
        Keys of the configuration's ``ais`` section, such as ``speed_unit="m/s"``.

    Returns
    -------
    AisSummary
        Counts, how each file was read, and the wakes' errors against AIS. Print it. Files that cannot be read
        are in its ``failed``; only if none can be read is that an error, and then nothing is changed.
    """
    given = load_config(
        {"ais": config.model_dump()} if isinstance(config, AisSettings) else config, {"ais": settings}
    )
    file_options = {**given.storage_options, **(storage_options or {})}
    selection = Selection.parse(start=start, end=end, scene_ids=scene_ids)
    if isinstance(catalogue, Catalogue):
        chosen = [
            one
            for one in catalogue.scenes["scene_id"]
            if selection.scene_ids is None or one in selection.scene_ids
        ]
        selection = Selection.parse(start=start, end=end, scene_ids=chosen)
        catalogue = CatalogueWriter(catalogue._store.url, catalogue._store.storage_options, create=False)
    elif not isinstance(catalogue, CatalogueWriter):
        options = {**(given.catalogue_options or {}), **(storage_options or {})}
        catalogue = CatalogueWriter(catalogue, options, create=False)
    ships = Catalogue(catalogue.store, selection).ships
    if start or end:  # a scene's ships compete for its vessels, so it is matched whole
        ships = Catalogue(catalogue.store, Selection.parse(scene_ids=ships["scene_id"])).ships
    sightings = {str(scene_id): _sighting(group) for scene_id, group in _located(ships).groupby("scene_id")}

    reader = _Reader(sightings, given.ais, file_options, progress)
    sources = given.ais.files if files is None else [files] if isinstance(files, str | os.PathLike) else files
    reader.read([os.fspath(source) for source in sources])
    results = {}

    def change(scene_ships: gpd.GeoDataFrame) -> pd.DataFrame:
        scene_id = scene_ships["scene_id"].iloc[0]
        changed = _with_matches(_cleared(scene_ships) if replace else scene_ships, reader, given.ais)
        results[scene_id] = changed[COMPARED_COLUMNS]
        reader.tell(f"matched {len(results):,} of {n_scenes:,} scenes")
        return changed

    n_scenes = ships["scene_id"].nunique()
    catalogue.update_ships(ships["scene_id"].unique().tolist(), change)
    compared = pd.concat([ships[COMPARED_COLUMNS][:0], *results.values()], ignore_index=True)
    uncovered = Extent().including(_located(compared[compared["ais_status"].isin([NO_COVERAGE])]))
    return summarise(compared, reader.readings, reader.failed, uncovered)


class _Reader:
    """Reads files in turn, keeping the reports near each scene. A file that fails adds none."""

    def __init__(
        self,
        sightings: dict[str, Sighting],
        settings: AisSettings,
        storage_options: Mapping[str, Any],
        progress: bool,
    ) -> None:
        self.sightings = sightings
        self.nearby: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self.readings: list[Reading] = []
        self.failed: dict[str, str] = {}
        self._settings, self._options, self._progress = settings, storage_options, progress
        self._told_s = -np.inf
        self._errors: list[Exception] = []

    def read(self, sources: Sequence[str]) -> None:
        """Raises the first error if no file can be read."""
        if not sources:
            raise InputError("no AIS files: name some, or set 'ais.files' in the configuration")
        paths: dict[str, None] = {}
        for source in sources:
            with self._noting_failure(source):
                paths |= dict.fromkeys(list_files([source], self._options))
        gap_s = self._settings.max_gap_minutes * 60
        margin_m = max(self._settings.coverage_km * 1e3, _FAST_SHIP_MS * gap_s)
        for number, path in enumerate(paths, 1):
            reading = Reading()
            with self._noting_failure(path):
                batches = self._batches(path, reading, f"file {number:,} of {len(paths):,}")
                for scene_id, reports in collect_nearby(batches, self.sightings, gap_s, margin_m).items():
                    self.nearby[scene_id].append(reports)
                self.readings.append(reading)
        if not self.readings:
            raise self._errors[0]

    def tell(self, news: str) -> None:
        if self._progress and time.monotonic() > self._told_s + _PROGRESS_EVERY_S:
            self._told_s = time.monotonic()
            print(f"AIS: {news}", file=sys.stderr, flush=True)

    def _batches(self, path: str, reading: Reading, place: str) -> Iterator[pd.DataFrame]:
        self.tell(f"reading {place}, {public_url(path)}")
        for batch in read_reports(path, self._options, self._settings, reading):
            yield batch
            self.tell(f"reading {place}, {public_url(path)}: {reading.reports:,} reports")

    @contextmanager
    def _noting_failure(self, source: str) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            self._errors.append(error)
            self.failed[public_url(source)] = redact(error)


def _located(ships: gpd.GeoDataFrame) -> pd.DataFrame:
    """The ships that have a time and a position, with these as plain numbers."""
    ships = ships[ships["time"].notna() & ships.geometry.notna()]
    seconds = seconds_of(ships["time"])
    return pd.DataFrame(ships).assign(lon=ships.geometry.x, lat=ships.geometry.y, time_s=seconds)


def _sighting(ships: pd.DataFrame) -> Sighting:
    positions = to_xyz(ships["lon"], ships["lat"])
    centre, first_s, last_s = positions.mean(axis=0), ships["time_s"].min(), ships["time_s"].max()
    radius_m = float(np.linalg.norm(positions - centre, axis=1).max())
    return Sighting((first_s + last_s) / 2, last_s - first_s, centre, radius_m)


def _cleared(ships: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return ships.assign(
        **{name: ships[name].mask(np.ones(len(ships), bool)) for name in [*MATCH_COLUMNS, "ais_status"]}
    )


def _with_matches(ships: gpd.GeoDataFrame, reader: _Reader, settings: AisSettings) -> pd.DataFrame:
    scene_id, located = ships["scene_id"].iloc[0], _located(ships)
    # An archive is matched a few days at a time, and one day's files must not erase another's results.
    status = (
        ships["ais_status"].astype(object).where(ships["ais_status"].isin([MATCHED, UNMATCHED]), NO_COVERAGE)
    )
    status[~ships.index.isin(located.index)] = NOT_LOCATED
    flags = {name: has_flag(ships["flags"], name) for name in (*CONFLICTS, _FILE_UNREAD)}
    if scene_id in reader.nearby and len(located):
        reports = pd.concat(reader.nearby[scene_id], ignore_index=True)
        is_covered = ships.index.isin(
            located.index[_is_covered(located, reports, settings.coverage_km * 1e3)]
        )
        matches = assign_vessels(located, reports, reader.sightings[scene_id].time_s, settings)
        status[status == MATCHED] = NO_COVERAGE
        status[is_covered] = UNMATCHED
        status[matches.index] = MATCHED
        columns = matches[MATCH_COLUMNS].reindex(ships.index).astype(ships[MATCH_COLUMNS].dtypes)
        ships = ships.assign(**columns)
        flags |= {name: ships.index.isin(matches.index[matches[name]]) for name in CONFLICTS}
        flags[_FILE_UNREAD] = np.where(is_covered, bool(reader.failed), flags[_FILE_UNREAD])
    ships = ships.assign(ais_status=status.astype(ships["ais_status"].dtype))
    for name, applies in flags.items():
        wanted = applies & (status == (UNMATCHED if name == _FILE_UNREAD else MATCHED))
        ships["flags"] = with_flag(ships["flags"], name, wanted)
    return ships


def _is_covered(ships: pd.DataFrame, reports: pd.DataFrame, reach_m: float) -> np.ndarray:
    """Whether some vessel near each ship reported at its time or later. Until then, its own may come."""
    reports = reports[reports["time_s"] >= ships["time_s"].min() - _CLOCK_STEP_S].sort_values("time_s")
    latest = reports[~(reports[["lon", "lat"]] // _COVERAGE_CELL_DEG).duplicated(keep="last")]
    tree, times = KDTree(to_xyz(latest["lon"], latest["lat"])), latest["time_s"].to_numpy()
    heard_s = [
        times[tree.query_ball_point(place, reach_m)].max(initial=-np.inf)
        for place in to_xyz(ships["lon"], ships["lat"])
    ]
    return np.array(heard_s) >= ships["time_s"].to_numpy() - _CLOCK_STEP_S
