"""Match a catalogue's ships to AIS reports."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from wakeflow.ais.assign import assign_vessels
from wakeflow.ais.nearby import Sighting, collect_nearby
from wakeflow.ais.reports import list_files, read_reports
from wakeflow.ais.summary import (
    COMPARED_COLUMNS,
    MATCHED,
    NO_COVERAGE,
    NOT_LOCATED,
    UNMATCHED,
    AisSummary,
    summarise,
)
from wakeflow.ais.tracks import tracks_at
from wakeflow.catalogue.read import Catalogue
from wakeflow.catalogue.selection import Selection
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.config.ais import AisSettings
from wakeflow.geometry.earth import to_xyz
from wakeflow.io.tables.read import Path, Unreadable

_AIS_COLUMNS = ["mmsi", "ais_status", "ais_distance_m", "ais_course_deg", "ais_speed_ms", "ais_name"]
_EPOCH = pd.Timestamp(0, tz="UTC")
_FAST_SHIP_MS = 20.0


def match_ais(
    catalogue: Path | CatalogueWriter,
    files: Path | Iterable[Path],
    settings: AisSettings | None = None,
    scene_ids: Iterable[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> AisSummary:
    """Fill in the ships' ``mmsi`` and ``ais_*`` columns from files, folders or globs of AIS reports.

    Every file is read before anything is written. Ships that these files do not cover keep earlier results.
    ``storage_options`` are for the files, and for the catalogue if it is given as a URL.
    """
    settings = settings or AisSettings()
    writer = catalogue
    if not isinstance(writer, CatalogueWriter):
        writer = CatalogueWriter(writer, storage_options, create=False)
    sources = [files] if isinstance(files, str | os.PathLike) else files
    paths = list_files([os.fspath(source) for source in sources], storage_options)
    ships = Catalogue(writer.store, Selection.parse(None, None, None, scene_ids)).ships
    sightings = {str(scene_id): _sighting(group) for scene_id, group in _located(ships).groupby("scene_id")}
    unreadable, batch_sizes = Unreadable(), []

    def batches() -> Iterator[pd.DataFrame]:
        for path in paths:
            for batch in read_reports(path, storage_options, settings.date_order, unreadable):
                batch_sizes.append(len(batch))
                yield batch

    gap_s = settings.max_gap_minutes * 60
    nearby = collect_nearby(
        batches(), sightings, gap_s, max(settings.coverage_km * 1e3, _FAST_SHIP_MS * gap_s)
    )
    results = {}

    def change(scene_ships: pd.DataFrame) -> pd.DataFrame:
        scene_id = scene_ships["scene_id"].iloc[0]
        changed = _with_matches(scene_ships, nearby.get(scene_id), sightings.get(scene_id), settings)
        results[scene_id] = changed[COMPARED_COLUMNS]
        return changed

    writer.update_ships(ships["scene_id"].unique().tolist(), change)
    compared = pd.concat([ships[COMPARED_COLUMNS][:0], *results.values()], ignore_index=True)
    return summarise(compared, sum(batch_sizes), unreadable)


def _located(ships: gpd.GeoDataFrame) -> pd.DataFrame:
    """The ships that have a time and a position, with these as plain numbers."""
    ships = ships[ships["time"].notna() & ships.geometry.notna()]
    seconds = (ships["time"] - _EPOCH).dt.total_seconds()
    return pd.DataFrame(ships).assign(lon=ships.geometry.x, lat=ships.geometry.y, time_s=seconds)


def _sighting(ships: pd.DataFrame) -> Sighting:
    positions = to_xyz(ships["lon"], ships["lat"])
    centre, first_s, last_s = positions.mean(axis=0), ships["time_s"].min(), ships["time_s"].max()
    radius_m = float(np.linalg.norm(positions - centre, axis=1).max())
    return Sighting((first_s + last_s) / 2, last_s - first_s, centre, radius_m)


def _with_matches(
    ships: gpd.GeoDataFrame, reports: pd.DataFrame | None, sighting: Sighting | None, settings: AisSettings
) -> pd.DataFrame:
    located = _located(ships)
    new = pd.DataFrame(None, ships.index, _AIS_COLUMNS, dtype=object).assign(ais_status=NOT_LOCATED)
    new.loc[located.index, "ais_status"] = NO_COVERAGE
    if reports is not None and sighting is not None and len(located):
        heard_m, _ = KDTree(to_xyz(reports["lon"], reports["lat"])).query(
            to_xyz(located["lon"], located["lat"])
        )
        new.loc[located.index[heard_m <= settings.coverage_km * 1e3], "ais_status"] = UNMATCHED
        matches = assign_vessels(located, tracks_at(reports, sighting.time_s), sighting.time_s, settings)
        new.loc[matches.index, [*matches.columns, "ais_status"]] = matches.assign(ais_status=MATCHED)
    # An archive is matched a few days at a time, and one day's files must not erase another's results.
    keeps_earlier = (
        (new["ais_status"] == NO_COVERAGE)
        & ships["ais_status"].isin([MATCHED, UNMATCHED])
        & ~ships["mmsi"].isin(new["mmsi"].dropna())
    )
    new = new.mask(keeps_earlier, ships[_AIS_COLUMNS].astype(object), axis=0)
    return ships.assign(**new.astype(ships[_AIS_COLUMNS].dtypes))
