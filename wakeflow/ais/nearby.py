"""Keep, from a stream of reports, only the few that bear on each scene."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from wakeflow.geometry.earth import to_xyz

# Enough on each side to tell a stray position from its neighbours.
_KEPT_EACH_SIDE = 3


class Sighting(NamedTuple):
    """When and where a scene's ships were imaged."""

    time_s: float
    duration_s: float
    centre: np.ndarray
    radius_m: float


def collect_nearby(
    batches: Iterable[pd.DataFrame], sightings: dict[str, Sighting], gap_s: float, margin_m: float
) -> dict[str, pd.DataFrame]:
    """For each scene that has any, each vessel's last reports before it and first after it, in time order."""
    scene_ids = list(sightings)
    middle_s = np.array([sighting.time_s for sighting in sightings.values()])
    reach_s = np.array([sighting.duration_s / 2 + gap_s for sighting in sightings.values()])
    kept: dict[str, pd.DataFrame] = {}
    for batch in batches:
        order = np.argsort(batch["time_s"].to_numpy(), kind="stable")
        times = batch["time_s"].to_numpy()[order]
        first, last = times.searchsorted(middle_s - reach_s), times.searchsorted(middle_s + reach_s, "right")
        for index in np.flatnonzero(last > first):
            scene_id = scene_ids[index]
            sighting, timely = sightings[scene_id], batch.iloc[order[first[index] : last[index]]]
            distance_m = np.linalg.norm(to_xyz(timely["lon"], timely["lat"]) - sighting.centre, axis=1)
            if len(near := timely[distance_m <= sighting.radius_m + margin_m]):
                kept[scene_id] = _thinned(
                    pd.concat([kept.get(scene_id), near], ignore_index=True), sighting.time_s
                )
    return kept


def _thinned(reports: pd.DataFrame, time_s: float) -> pd.DataFrame:
    # Sorting on every column makes the result independent of the order of rows and files.
    reports = reports.sort_values(list(reports.columns))
    reports["name"] = reports.groupby("mmsi")["name"].transform("first")
    reports = reports.drop_duplicates(["mmsi", "time_s"])
    is_before = reports["time_s"] <= time_s
    sides = reports.groupby([reports["mmsi"], is_before])
    return reports[sides.cumcount().where(~is_before, sides.cumcount(ascending=False)) < _KEPT_EACH_SIDE]
