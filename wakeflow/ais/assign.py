"""Give each detected ship at most one vessel, and each vessel at most one ship."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from wakeflow.ais.tracks import Tracks, tracks_at, with_track_numbers
from wakeflow.catalogue.flags import has_flag, is_set_aside
from wakeflow.config.ais import AisSettings
from wakeflow.geometry.angles import wrap_deg
from wakeflow.geometry.earth import local_axes, to_xyz

MATCH_COLUMNS = ["mmsi", "ais_distance_m", "ais_sigma_m", "ais_course_deg", "ais_speed_ms", "ais_name"]
COURSE_CONFLICT, SPEED_CONFLICT = CONFLICTS = ["ais_course_conflict", "ais_speed_conflict"]
UNDER_WAY_MS = 1.0
"""Slower than this, the course over ground is mostly drift."""

_GATE_SIGMAS = 4.0
# A 20 m/s ship at far range is imaged 1.8 km from where it is, and moves on during the scene.
_FARTHEST_SHIFT_M = 3000.0
_UNKNOWN_SHIFT_S = 70.0
_SLOWEST_COURSE_MS = 0.1
# A last resort's merit is scaled by this, so that it takes only ships and vessels that are left over.
_LAST_RESORT = 0.01
_SUSPECT_PENALTY = 2.0
# A wake shows motion through the water, and AIS over the ground.
_CURRENT_MS = 1.0
_LEAST_CONFLICT_DEG, _LEAST_CONFLICT_MS = 30.0, 2.0


def assign_vessels(
    ships: pd.DataFrame, reports: pd.DataFrame, time_s: float, settings: AisSettings
) -> pd.DataFrame:
    """``MATCH_COLUMNS`` and ``CONFLICTS`` of the ships that match, on their index.

    The ships' earlier matches compete with these reports, so that providers add up.
    """
    reports = with_track_numbers(reports, time_s)
    tracks = tracks_at(reports, time_s)
    near = KDTree(to_xyz(ships["lon"], ships["lat"])).sparse_distance_matrix(
        KDTree(tracks.position), settings.max_distance_m + _FARTHEST_SHIFT_M, output_type="ndarray"
    )
    ship, vessel = near["i"], near["j"]
    pairs = ships.select_dtypes(float).assign(is_turning=has_flag(ships["flags"], "turning"))
    is_overruled = ships["review"].isin(["rejected", "corrected"])
    pairs.loc[is_overruled, ["speed_ms", "true_lon", "true_lat"]] = np.nan
    pairs["heading_deg"] = pairs["heading_deg"].mask(is_overruled, pairs["review_heading_deg"])
    pairs = pairs.iloc[ship].reset_index(drop=True)
    found = _reported(pairs, tracks, vessel).assign(ship=ship, vessel=vessel)
    direct = found.join(_fit(pairs, tracks, vessel, time_s, settings))

    # A false speed or course predicts a false shift. Then the positions alone, or the wake, find the ship.
    moved = tracks_at(reports.assign(speed_ms=np.nan), time_s)
    differs = (np.linalg.norm(moved.velocity - tracks.velocity, axis=1) > _LEAST_CONFLICT_MS)[vessel]
    at_wakes = pairs.assign(lon=pairs["true_lon"], lat=pairs["true_lat"], range_over_velocity_s=0.0)
    has_wake = pairs["true_lon"].notna().to_numpy()
    resorts = pd.concat(
        [direct[:0]]
        + [
            found[tried].join(_fit(seen[tried], track, vessel[tried], time_s, settings))
            for seen, track, tried in (
                (at_wakes, tracks, has_wake),
                (pairs, moved, differs),
                (at_wakes, moved, differs & has_wake),
            )
            if tried.any()
        ]
    )
    resorts["merit"] *= _LAST_RESORT
    earlier = _earlier_matches(ships, direct, len(tracks.mmsi), settings)
    new = pd.concat([direct, resorts])
    new = new[(new["merit"] > 0) & (new["ais_distance_m"] <= settings.max_distance_m)]
    options = pd.concat([new, earlier], ignore_index=True).sort_values(
        "merit", ascending=False, kind="stable"
    )
    options = options.drop_duplicates(["ship", "vessel"])

    # A ghost or a sidelobe must not take the vessel of the ship beside it.
    is_suspect = is_set_aside(ships["flags"]) & ~has_flag(ships["flags"], "duplicate")
    ship, vessel, merit = (options[name].to_numpy() for name in ("ship", "vessel", "merit"))
    merit = np.where(is_suspect[ship], np.maximum(merit - _SUSPECT_PENALTY, merit / 10), merit)
    chosen = options[_best_pairs(ship, vessel, merit)]
    return chosen.set_axis(ships.index[chosen["ship"]])[MATCH_COLUMNS + CONFLICTS]


def _fit(
    ships: pd.DataFrame, tracks: Tracks, vessel: np.ndarray, time_s: float, settings: AisSettings
) -> pd.DataFrame:
    """How far each ship is from where its paired vessel would be imaged, and the merit of that pair."""
    velocity = np.nan_to_num(_east_north(tracks.velocity[vessel], ships))
    away = _east_north(tracks.position[vessel] - to_xyz(ships["lon"], ships["lat"]), ships)
    away += velocity * (ships[["time_s"]].to_numpy() - time_s)
    # The antenna can be anywhere along the hull.
    sigma_m = np.hypot(settings.position_sigma_m, ships["length_m"].fillna(0).to_numpy() / 4)
    sigma_m = np.hypot(sigma_m, tracks.position_sigma_m[vessel])
    misses, sigmas = _as_imaged(ships, away, velocity, sigma_m, tracks.velocity_sigma_ms[vessel])
    mean_sigma_m = np.sqrt(sigmas.prod(axis=1))
    merit = _merit(np.hypot(*(misses / sigmas).T), mean_sigma_m, settings)
    return pd.DataFrame(
        {"ais_distance_m": np.hypot(*misses.T), "ais_sigma_m": mean_sigma_m, "merit": merit}, ships.index
    )


def _merit(n_sigmas: np.ndarray, sigma_m: np.ndarray, settings: AisSettings) -> np.ndarray:
    """The log-likelihood ratio against "two different vessels": a vague track must not outbid a sharp one."""
    return (_GATE_SIGMAS**2 - n_sigmas**2) / 2 - 2 * np.log(sigma_m / settings.position_sigma_m)


def _reported(ships: pd.DataFrame, tracks: Tracks, vessel: np.ndarray) -> pd.DataFrame:
    """What each paired vessel reports, and whether the ship's wake contradicts it."""
    east, north = _east_north(tracks.reported_velocity[vessel], ships).T
    speed_ms, course_deg = np.hypot(east, north), np.degrees(np.arctan2(east, north)) % 360
    sigma_ms = tracks.velocity_sigma_ms[vessel]
    slack_ms = 3 * np.hypot(ships["speed_sigma_ms"].fillna(0), sigma_ms) + _CURRENT_MS
    slack_deg = 3 * np.hypot(ships["heading_sigma_deg"].fillna(0), np.degrees(np.arctan2(sigma_ms, speed_ms)))
    slack_deg += np.degrees(np.arctan2(_CURRENT_MS, speed_ms))
    is_off_course = wrap_deg(ships["heading_deg"] - course_deg).abs() > np.maximum(
        slack_deg, _LEAST_CONFLICT_DEG
    )
    is_off_speed = (ships["speed_ms"] - speed_ms).abs() > np.maximum(slack_ms, _LEAST_CONFLICT_MS)
    # A wake that gives no speed still shows that the ship is not at rest.
    is_off_speed |= (
        ships["heading_deg"].notna() & ships["speed_ms"].isna() & (speed_ms + sigma_ms < UNDER_WAY_MS)
    )
    return pd.DataFrame(
        {
            "mmsi": tracks.mmsi[vessel],
            "ais_course_deg": np.where(speed_ms >= _SLOWEST_COURSE_MS, course_deg, np.nan),
            "ais_speed_ms": speed_ms,
            "ais_name": tracks.name[vessel],
            COURSE_CONFLICT: is_off_course & (speed_ms >= UNDER_WAY_MS) & ~ships["is_turning"],
            SPEED_CONFLICT: is_off_speed,
        }
    )


def _earlier_matches(
    ships: pd.DataFrame, direct: pd.DataFrame, n_vessels: int, settings: AisSettings
) -> pd.DataFrame:
    """The matches that the ships have, except where the new reports place that vessel at least as sharply."""
    earlier = ships[MATCH_COLUMNS].assign(ship=np.arange(len(ships)))
    earlier = earlier.assign(**{flag: has_flag(ships["flags"], flag) for flag in CONFLICTS})
    earlier = earlier[earlier["mmsi"].notna()].astype({"mmsi": np.int64})
    again = direct.sort_values("ais_distance_m").drop_duplicates(["ship", "mmsi"])
    again = again[["ship", "mmsi", "vessel"]].assign(new_sigma_m=again["ais_sigma_m"])
    earlier = earlier.merge(again, "left", ["ship", "mmsi"])
    earlier = earlier[~(earlier["new_sigma_m"] <= 1.01 * earlier["ais_sigma_m"].fillna(np.inf))]
    distance_m = earlier["ais_distance_m"].fillna(0)
    sigma_m = earlier["ais_sigma_m"].fillna(np.maximum(settings.position_sigma_m, distance_m / 2))
    return earlier.assign(
        vessel=earlier["vessel"].fillna(n_vessels + earlier["ship"]).astype(int),
        merit=np.maximum(_merit(distance_m / sigma_m, sigma_m, settings), _LAST_RESORT),
    )


def _east_north(vectors: np.ndarray, places: pd.DataFrame) -> np.ndarray:
    east, north, _ = local_axes(places["lon"], places["lat"])
    return np.column_stack([np.vecdot(vectors, east), np.vecdot(vectors, north)])


def _as_imaged(
    ships: pd.DataFrame, away: np.ndarray, velocity: np.ndarray, sigma_m: np.ndarray, sigma_ms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From each ship to where the radar would image its vessel, in azimuth and across it, with the sigmas.

    A vessel that recedes from the radar is imaged back along the track, by R/V times its radial speed.
    """
    azimuth, look, incidence = (
        np.radians(ships[name].to_numpy(float))
        for name in ("azimuth_bearing_deg", "look_bearing_deg", "incidence_deg")
    )
    shift_s = ships["range_over_velocity_s"].to_numpy(float) * np.sin(incidence)
    shift_m = -shift_s * (velocity[:, 0] * np.sin(look) + velocity[:, 1] * np.cos(look))
    # Where the scene does not give the shift, it is an error of about its usual size.
    unknown_m = _UNKNOWN_SHIFT_S * np.hypot(np.hypot(*velocity.T), sigma_ms) / 2
    azimuth_sigma = np.hypot(sigma_m, np.where(np.isnan(shift_m + azimuth), unknown_m, shift_s * sigma_ms))
    across_sigma = np.where(np.isnan(azimuth), azimuth_sigma, sigma_m)
    sin, cos = np.sin(np.nan_to_num(azimuth)), np.cos(np.nan_to_num(azimuth))
    along = away[:, 0] * sin + away[:, 1] * cos + np.where(np.isnan(shift_m + azimuth), 0, shift_m)
    across = away[:, 0] * cos - away[:, 1] * sin
    return np.column_stack([along, across]), np.column_stack([azimuth_sigma, across_sigma])


def _best_pairs(ship: np.ndarray, vessel: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """Which pairs make up the one-to-one choice of greatest total merit."""
    if not len(ship):
        return np.zeros(0, bool)
    n_ships, n_vessels = ship.max() + 1, vessel.max() + 1
    # Each ship also has a stand-in vessel of its own, which means no match. Weights must not be zero.
    weights = sparse.hstack(
        [sparse.coo_array((merit + 1, (ship, vessel)), (n_ships, n_vessels)), sparse.eye_array(n_ships)]
    )
    _, partner = min_weight_full_bipartite_matching(weights.tocsr(), maximize=True)
    return partner[ship] == vessel
