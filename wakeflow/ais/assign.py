"""Give each detected ship at most one vessel, and each vessel at most one ship."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from wakeflow.ais.tracks import Tracks
from wakeflow.config.ais import AisSettings
from wakeflow.geometry.earth import local_axes, to_xyz

_GATE_SIGMAS = 4.0
# A 20 m/s ship at far range is imaged 1.8 km from where it is, and moves on during the scene.
_FARTHEST_SHIFT_M = 3000.0
_UNKNOWN_SHIFT_S = 70.0
_SLOWEST_COURSE_MS = 0.1


def assign_vessels(ships: pd.DataFrame, tracks: Tracks, time_s: float, settings: AisSettings) -> pd.DataFrame:
    """The AIS columns of the ships that match, on their index. ``tracks`` hold at ``time_s``."""
    imaged = to_xyz(ships["lon"], ships["lat"])
    near = KDTree(imaged).sparse_distance_matrix(
        KDTree(tracks.position), settings.max_distance_m + _FARTHEST_SHIFT_M, output_type="ndarray"
    )
    ship, vessel = near["i"], near["j"]
    pairs = ships.iloc[ship]
    east, north, _ = local_axes(pairs["lon"], pairs["lat"])
    velocity = np.column_stack([np.vecdot(tracks.velocity[vessel], axis) for axis in (east, north)])
    away = np.column_stack(
        [np.vecdot(tracks.position[vessel] - imaged[ship], axis) for axis in (east, north)]
    )
    away += np.nan_to_num(velocity) * (pairs[["time_s"]].to_numpy() - time_s)

    # The antenna can be anywhere along the hull.
    sigma_m = np.hypot(settings.position_sigma_m, pairs["length_m"].fillna(0).to_numpy() / 4)
    sigma_m = np.hypot(sigma_m, tracks.position_sigma_m[vessel])
    misses, sigmas = _as_imaged(
        pairs, away, np.nan_to_num(velocity), sigma_m, tracks.velocity_sigma_ms[vessel]
    )
    distance_m = np.hypot(*misses.T)
    # The log-likelihood ratio against "two different vessels": a vague track must not outbid a sharp one.
    merit = (_GATE_SIGMAS**2 - ((misses / sigmas) ** 2).sum(axis=1)) / 2
    merit -= np.log(sigmas / settings.position_sigma_m).sum(axis=1)
    allowed = np.flatnonzero((merit > 0) & (distance_m <= settings.max_distance_m))
    chosen = allowed[_best_pairs(ship[allowed], vessel[allowed], merit[allowed])]

    speed_ms = np.hypot(*velocity[chosen].T)
    course_deg = np.degrees(np.arctan2(*velocity[chosen].T)) % 360
    return pd.DataFrame(
        {
            "mmsi": tracks.mmsi[vessel[chosen]],
            "ais_distance_m": distance_m[chosen],
            "ais_course_deg": np.where(speed_ms >= _SLOWEST_COURSE_MS, course_deg, np.nan),
            "ais_speed_ms": speed_ms,
            "ais_name": tracks.name[vessel[chosen]],
        },
        ships.index[ship[chosen]],
    )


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
