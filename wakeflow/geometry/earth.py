"""Points and directions on the WGS 84 ellipsoid. Vectors are Earth-fixed, on the last axis."""

import numpy as np
from numpy.typing import ArrayLike

_RADIUS_M = 6378137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3

LIGHT_SPEED_MS = 299792458.0


def local_axes(lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors east, north and up."""
    lam, phi = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    east = np.stack([-np.sin(lam), np.cos(lam), np.zeros_like(lam)], axis=-1)
    up = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)
    north = np.stack([-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)], axis=-1)
    return east, north, up


def to_xyz(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """The position at sea level, in metres."""
    up = local_axes(lon, lat)[2]
    radius = _RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * up[..., 2:] ** 2)
    return radius * up * (1, 1, 1 - _ECCENTRICITY_SQUARED)


def to_lonlat(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of ``to_xyz``, for points at or near sea level."""
    x, y, z = np.moveaxis(xyz, -1, 0)
    lat = np.arctan2(z, (1 - _ECCENTRICITY_SQUARED) * np.hypot(x, y))
    return np.degrees(np.arctan2(y, x)), np.degrees(lat)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def wrapped(lon: ArrayLike) -> np.ndarray:
    """Longitude from -180 up to 180."""
    return (np.asarray(lon, float) + 180) % 360 - 180


def bearing_deg(start: tuple[float, float], end: tuple[float, float]) -> float:
    """From one (lon, lat) to another, as seen halfway."""
    first, second = to_xyz(*start), to_xyz(*end)
    east, north, _ = local_axes(*to_lonlat((first + second) / 2))
    return float(np.degrees(np.arctan2((second - first) @ east, (second - first) @ north)) % 360)
