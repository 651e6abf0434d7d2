"""The land in a scene: from the offline coastline, from the user's own mask, or none.

Polygons reach a scene's pixels through a plane centred on it, where metres are true and the antimeridian and
poles are nothing special. In pixel space x is the column and y the row, and whole numbers are pixel centres.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyproj
import shapely
import xarray as xr
from affine import Affine
from rasterio import features

from wakeflow.config.land import LandSettings
from wakeflow.errors import InputError
from wakeflow.geometry.angles import wrap_deg
from wakeflow.geometry.grid import Window
from wakeflow.scenes.land.coastline import coastline, fine_coastline

_FINE_BUFFER_M, _COARSE_BUFFER_M = 100.0, 750.0
_ISLET_DEG = 0.03
_BORDER_POINTS = 33
_SLACK_M = 200.0
# Edges are cut this short before each change of coordinates, which bends them.
_SEGMENT_DEG, _SEGMENT_M = 0.02, 2000.0

logger = logging.getLogger("wakeflow")


@dataclass(frozen=True)
class LandMask:
    """Polygons in a scene's pixels: x is the column and y the row."""

    polygons: shapely.Geometry = field(default_factory=shapely.MultiPolygon)
    """Valid, and enough to plan a search by."""
    islets: shapely.Geometry = field(default_factory=shapely.MultiPolygon)
    """More land, in parts that may overlap: joining the 60,000 of an archipelago would take half a minute."""

    def window(self, window: Window) -> np.ndarray | None:
        """True on land, in the window's shape; None where it holds no land."""
        large, small = rasterise(self.polygons, window), rasterise(self.islets, window)
        return small if large is None else large if small is None else large | small


class SceneFrame:
    """The ground that a georeferenced scene covers, with a margin."""

    def __init__(self, scene: xr.Dataset, margin_m: float = 0.0) -> None:
        if scene.wakeflow.geolocation is None:
            raise InputError(
                f"{scene.wakeflow.source}: the image has no georeferencing, so no map can be laid on it"
            )
        self._geolocation = scene.wakeflow.geolocation
        n_rows, n_cols = scene.wakeflow.shape
        lon, lat = self._geolocation.to_lonlat(np.array([n_rows / 2]), np.array([n_cols / 2]))
        self._centre_lon = float(lon[0])
        self._plane = pyproj.Proj(proj="aeqd", lon_0=self._centre_lon, lat_0=float(lat[0]), ellps="WGS84")
        border = shapely.box(-0.5, -0.5, n_cols - 0.5, n_rows - 0.5).segmentize(
            max(scene.wakeflow.shape) / _BORDER_POINTS
        )
        outline = _mapped(border, lambda cols, rows: self._plane(*self._geolocation.to_lonlat(rows, cols)))
        self._margin_m, self._spacing_m = margin_m, scene.wakeflow.pixel_spacing_m[::-1]
        self._covered = outline.buffer(margin_m + _SLACK_M)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east, north. Across the antimeridian, one longitude lies beyond 180."""
        x, y = shapely.get_coordinates(self._covered).T
        lon, lat = self._plane(x, y, inverse=True)
        for pole in (-90, 90):
            if shapely.contains_xy(self._covered, *self._plane(0, pole)):
                return -180, min(lat.min(), pole), 180, max(lat.max(), pole)
        lon = wrap_deg(lon - self._centre_lon) + self._centre_lon
        return lon.min(), lat.min(), lon.max(), lat.max()

    def to_pixels(self, polygons: shapely.Geometry | np.ndarray) -> shapely.Geometry:
        """The part of a longitude and latitude geometry that is over the scene, grown by the margin."""
        west, south, east, north = self.bounds
        parts = shapely.make_valid(shapely.get_parts(polygons))
        boxes = [shapely.box(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]
        near = np.concatenate([shapely.intersection(parts, box) for box in boxes])
        near = _mapped(shapely.segmentize(near[~shapely.is_empty(near)], _SEGMENT_DEG), self._plane)
        grown = shapely.union_all(shapely.buffer(near, self._margin_m, quad_segs=3))
        inside = grown.intersection(self._covered).segmentize(_SEGMENT_M)
        if inside.is_empty:
            return shapely.MultiPolygon()
        return _mapped(
            inside, lambda x, y: self._geolocation.to_pixel(*self._plane(x, y, inverse=True))[::-1]
        )

    def islets_to_pixels(self, islets: np.ndarray) -> shapely.Geometry:
        """Like ``to_pixels`` for polygons a few kilometres across, which are neither cut nor joined."""
        west, south, east, north = shapely.bounds(islets).T
        centres = self._plane((west + east) / 2, (south + north) / 2)
        near = islets[shapely.contains_xy(self._covered.buffer(_SEGMENT_M), *centres)]
        if not len(near):
            return shapely.MultiPolygon()

        def to_metres(points: np.ndarray) -> np.ndarray:
            pixels = self._geolocation.to_pixel(wrap_deg(points[:, 0]), points[:, 1])
            return np.column_stack(pixels[::-1]) * self._spacing_m

        grown = shapely.buffer(shapely.transform(near, to_metres), self._margin_m, quad_segs=2)
        return shapely.transform(
            shapely.multipolygons(shapely.get_parts(grown)), lambda xy: xy / self._spacing_m
        )


def load_land(
    settings: LandSettings, scene: xr.Dataset, storage_options: dict[str, Any] | None = None
) -> LandMask:
    """The land over one scene. An image without georeferencing has no coastline."""
    choice = settings.mask.lower()
    if choice == "none" or (choice == "coastline" and scene.wakeflow.geolocation is None):
        return LandMask()
    if choice == "coastline":
        return _coast_of(scene, settings.buffer_m)
    from wakeflow.scenes.land.files import read_land  # GeoPandas is slow to import, and seldom needed

    return LandMask(read_land(settings.mask, scene, settings.buffer_m or 0.0, storage_options))


def outline_of(window: Window) -> shapely.Geometry:
    """The outer edge of a window's pixels."""
    return shapely.box(window.col0 - 0.5, window.row0 - 0.5, window.col1 - 0.5, window.row1 - 0.5)


def rasterise(polygons: shapely.Geometry, window: Window) -> np.ndarray | None:
    """Which of a window's pixel centres lie in the polygons; None if none does."""
    near = shapely.clip_by_rect(polygons, *outline_of(window.grown(1)).bounds)
    if near.is_empty or 0 in window.shape:
        return None
    transform = Affine.translation(window.col0 - 0.5, window.row0 - 0.5)
    inside = features.rasterize([near], window.shape, transform=transform, dtype="uint8").view(bool)
    return inside if inside.any() else None


def _coast_of(scene: xr.Dataset, buffer_m: float | None) -> LandMask:
    frame = SceneFrame(scene, _FINE_BUFFER_M if buffer_m is None else buffer_m)
    if (land := fine_coastline(frame.bounds)) is None:
        logger.warning(
            "%s: roaring-landmask is not installed, so land comes from the 1 km coastline, which lacks"
            " harbours and small islands",
            scene.wakeflow.name,
        )
        frame = SceneFrame(scene, _COARSE_BUFFER_M if buffer_m is None else buffer_m)
        return LandMask(frame.to_pixels(coastline(frame.bounds, max_cells=50_000)))
    west, south, east, north = shapely.bounds(land).T
    is_islet = np.hypot((east - west) * np.cos(np.radians(south)), north - south) < _ISLET_DEG
    return LandMask(frame.to_pixels(land[~is_islet]), frame.islets_to_pixels(land[is_islet]))


def _mapped(
    geometry: shapely.Geometry, mapping: Callable[[np.ndarray, np.ndarray], tuple]
) -> shapely.Geometry:
    moved = shapely.transform(geometry, lambda points: np.column_stack(mapping(*points.T)))
    return shapely.make_valid(moved, method="structure", keep_collapsed=False)
