"""The land in a scene: from the offline coastline, from the user's own mask, or none."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from rasterio import features

from wakeflow.config.land import LandSettings
from wakeflow.geometry.grid import Window
from wakeflow.scenes.land.coastline import coastline
from wakeflow.scenes.land.frame import SceneFrame

_COASTLINE_BUFFER_M = 750.0


@dataclass(frozen=True)
class LandMask:
    """Polygons in a scene's pixels: x is the column and y the row."""

    polygons: shapely.Geometry = field(default_factory=shapely.MultiPolygon)

    def window(self, window: Window) -> np.ndarray | None:
        """True on land, in the window's shape; None where it holds no land."""
        return rasterise(self.polygons, window)


def load_land(
    settings: LandSettings, scene: xr.Dataset, storage_options: dict[str, Any] | None = None
) -> LandMask:
    """The land over one scene. An image without georeferencing has no coastline."""
    choice = settings.mask.lower()
    if choice == "none" or (choice == "coastline" and scene.wakeflow.geolocation is None):
        return LandMask()
    if choice == "coastline":
        frame = SceneFrame(scene, _COASTLINE_BUFFER_M if settings.buffer_m is None else settings.buffer_m)
        return LandMask(frame.to_pixels(coastline(frame.bounds, max_cells=50_000)))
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
