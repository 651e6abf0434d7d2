"""Flag objects that stay put from date to date: platforms, turbines, wrecks, long-moored ships."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from wakeflow.catalogue.journal.revision import Entry
from wakeflow.catalogue.schema import FAILED
from wakeflow.catalogue.write import CatalogueWriter

FLAG = "fixed"
# Geolocation errors, and the lean of a tall structure towards the radar, which changes sides between passes.
RADIUS_M = 75.0
MIN_DATES = 3
# On a busy lane, some place is bound to hold a ship on three dates out of hundreds.
MIN_SHARE_OF_LOOKS = 0.5

_CELL_M = 15.0
_EARTH_RADIUS_M = 6_371_000.0
_MARGIN_DEG = 0.01
_DAY_US = 86_400_000_000
_PLACES_PER_BATCH = 2000


def flag_fixed_objects(writer: CatalogueWriter, scene_ids: Iterable[str] | None = None) -> int:
    """Set or clear the flag wherever these scenes (default: all) bear on it. Returns how many ships changed.

    A ship is fixed if something was detected within 75 m of it on at least three dates, and on at least half
    of the dates between the first and last of them on which a scene covered the place. The result does not
    depend on the order in which scenes arrived. Only scenes that overlap these are read.
    """
    entries = {key: found for key, found in writer.journal.entries().items() if found[1].bounds}
    wanted = entries if scene_ids is None else [key for key in scene_ids if key in entries]
    area = shapely.STRtree(_boxes({tuple(entries[key][1].bounds or ()) for key in wanted}))
    ships, scenes = _read_near(writer, entries, area)
    if ships.empty:
        return 0
    fixed = _is_fixed(ships, scenes)
    flagged = ships["flags"].str.contains(f"(?:^|,){FLAG}(?:,|$)").to_numpy(bool)
    changed = ships.assign(fixed=fixed)[fixed != flagged]
    # Beyond the area, other scenes that were not read have their say.
    changed = changed[_meets(area, shapely.points(changed["lon"], changed["lat"]), _MARGIN_DEG)]
    verdicts = dict(zip(changed["ship_id"], changed["fixed"], strict=True))
    writer.update_ships(changed["scene_id"].unique(), partial(_with_verdicts, verdicts=verdicts))
    return len(changed)


def _boxes(bounds: Collection[Iterable[float]]) -> np.ndarray:
    return np.asarray(shapely.box(*np.array(list(bounds), float).reshape(-1, 4).T))


def _meets(area: shapely.STRtree, shapes: np.ndarray, margin_deg: float) -> np.ndarray:
    """Nearest-neighbour search stops at one box, where a plain query would list every overlapping scene."""
    meets = np.zeros(len(shapes), bool)
    meets[area.query_nearest(shapes, max_distance=margin_deg, all_matches=False)[0]] = True
    return meets


def _read_near(
    writer: CatalogueWriter, entries: Mapping[str, tuple[int, Entry]], area: shapely.STRtree
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The placed and dated ships of the scenes that come near the area, and those scenes."""
    near = _meets(area, _boxes([entry.bounds or () for _, entry in entries.values()]), 2 * _MARGIN_DEG)
    by_part = defaultdict(list)
    for (scene_id, (part, entry)), is_near in zip(entries.items(), near, strict=True):
        if is_near and entry.status != FAILED and entry.times_us:
            by_part[part].append(scene_id)
    columns = {"ships": ["ship_id", "scene_id", "flags", "bbox"], "scenes": ["scene_id", "geometry"]}
    tables = writer.journal.read(by_part, columns)
    scenes = tables["scenes"].to_pandas()
    scenes["day"] = [(entries[scene_id][1].times_us or [0])[0] // _DAY_US for scene_id in scenes["scene_id"]]
    ships = tables["ships"].flatten().to_pandas().rename(columns={"bbox.xmin": "lon", "bbox.ymin": "lat"})
    ships["day"] = ships["scene_id"].map(scenes.set_index("scene_id")["day"])
    return ships.dropna(subset="lon"), scenes


def _is_fixed(ships: pd.DataFrame, scenes: pd.DataFrame) -> np.ndarray:
    """Detections are gathered into small cells, so that a thousand sightings are not a million pairs."""
    lon, lat = np.radians(ships["lon"].to_numpy()), np.radians(ships["lat"].to_numpy())
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    grid = np.round(unit * _EARTH_RADIUS_M / _CELL_M).astype(np.int64)
    # Each coordinate fits in 20 bits.
    _, first, place = np.unique((grid + 2**19) @ (2**40, 2**20, 1), return_index=True, return_inverse=True)
    cells = grid[first]
    days = np.unique(scenes["day"])
    seen = _incidence(place, np.searchsorted(days, ships["day"]), (len(cells), len(days)))
    pairs = KDTree(cells, balanced_tree=False).query_pairs(RADIUS_M / _CELL_M, output_type="ndarray")
    beside = _incidence(pairs[:, 0], pairs[:, 1], (len(cells), len(cells)))
    seen = seen + (beside + beside.T) @ seen

    candidates = np.flatnonzero(np.diff(seen.indptr) >= MIN_DATES)
    footprints = shapely.STRtree(shapely.from_wkb(scenes["geometry"].to_numpy(object, na_value=None)))
    scene_days = np.searchsorted(days, scenes["day"])
    fixed = np.zeros(len(cells), bool)
    for start in range(0, len(candidates), _PLACES_PER_BATCH):
        batch = candidates[start : start + _PLACES_PER_BATCH]
        x, y, z = cells[batch].T
        points = shapely.points(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))))
        point, scene = footprints.query(points, predicate="intersects")
        sightings = seen[batch].toarray()
        looks = sightings.copy()
        looks[point, scene_days[scene]] = True
        since_first = np.logical_or.accumulate(sightings, axis=1)
        until_last = np.logical_or.accumulate(sightings[:, ::-1], axis=1)[:, ::-1]
        fixed[batch] = sightings.sum(1) >= MIN_SHARE_OF_LOOKS * (looks & since_first & until_last).sum(1)
    return fixed[place]


def _incidence(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, cols)), shape)


def _with_verdicts(ships: pd.DataFrame, verdicts: Mapping[str, bool]) -> pd.DataFrame:
    def revised(ship_id: str, flags: str) -> str:
        if ship_id not in verdicts:
            return flags
        others = [flag for flag in flags.split(",") if flag and flag != FLAG]
        return ",".join([*others, FLAG] if verdicts[ship_id] else others)

    return ships.assign(flags=list(map(revised, ships["ship_id"], ships["flags"])))
