"""What lies under the ships on the report's map: the land, radar pictures, and the area searched."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import shapely
from affine import Affine
from PIL import Image
from rasterio import warp
from scipy import ndimage

from wakeflow.geometry.angles import wrap_deg
from wakeflow.plots.chart import Bounds, Chart
from wakeflow.scenes.land.coastline import fine_coastline
from wakeflow.scenes.quicklook import Quicklook

_FINE_COAST_UP_TO_DEG = 2.0
_PICTURE_PX = 2048
# The step in grey level between neighbours that calls for one pixel of smoothing.
_CALM_STEP = 25
_MAX_LAT = 85.0
_CELLS_ACROSS = 24
_SAMPLES_ACROSS = 48
_KM_PER_DEG = 111.2
# The coastline here is not the run's land mask, so the two areas never quite agree.
_AREA_TOLERANCE = 1.3


def map_land(chart: Chart) -> tuple[shapely.Geometry, bool]:
    """The land in and well around a chart, and whether some is OpenStreetMap's, which must be credited."""
    west, south, east, north = chart.bounds
    size_deg = max(east - west, north - south)
    land = chart.land(max(size_deg, 4))
    near = shapely.box(*chart.bounds).buffer(0.2, join_style="mitre")
    fine = fine_coastline(near.bounds) if size_deg <= _FINE_COAST_UP_TO_DEG else None
    if fine is None or not len(fine):
        return land, False
    detail_deg = max(size_deg, 0.5) / 2000
    fine = shapely.make_valid(fine[shapely.area(fine) > 4 * detail_deg**2])
    return shapely.union_all([land - near, *fine]).simplify(detail_deg).buffer(0), True


def radar_picture(quicklook: Quicklook, bounds: Bounds) -> tuple[bytes, Bounds] | None:
    """A WebP in the map's Mercator projection, clear where there is no data, and its bounds."""
    grey, transform, crs, _ = quicklook
    west, south, east, north = bounds[0], max(bounds[1], -_MAX_LAT), bounds[2], min(bounds[3], _MAX_LAT)
    if south >= north or west >= east:
        return None
    # Centred on the scene, which may span the antimeridian.
    mercator = f"+proj=merc +a=6378137 +b=6378137 +nadgrids=@null +lon_0={(west + east) / 2}"
    (left, right), (bottom, top) = pyproj.Proj(mercator)([west, east], [south, north])
    pixel_m = max(right - left, top - bottom) / min(max(grey.shape), _PICTURE_PX)
    height, width = math.ceil((top - bottom) / pixel_m), math.ceil((right - left) / pixel_m)
    warped = np.zeros((height, width), np.uint8)
    warp.reproject(
        _despeckled(grey),
        warped,
        src_transform=Affine(*transform[:6]),
        src_crs=crs,
        src_nodata=0,
        dst_transform=Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top),
        dst_crs=mercator,
        resampling=warp.Resampling.bilinear,
    )
    buffer = io.BytesIO()
    layers = np.dstack([warped, np.where(warped, 255, 0).astype(np.uint8)])
    Image.fromarray(layers).save(buffer, "WEBP", quality=60, method=1)
    return buffer.getvalue(), (west, south, east, north)


def _despeckled(grey: np.ndarray) -> np.ndarray:
    """A small scene's quicklook has few looks. The more its neighbours differ, the more it is smoothed."""
    has_data = grey > 0
    steps = np.abs(np.diff(grey.astype(np.int16)))[has_data[:, 1:] & has_data[:, :-1]]
    sigma_px = min(float(np.median(steps)) / _CALM_STEP, 1.5) if steps.size else 0
    total, weight = (
        ndimage.gaussian_filter(layer, sigma_px, output=np.float32) for layer in (grey, has_data)
    )
    return np.where(has_data, np.rint(total / np.maximum(weight, 1e-6)), 0).astype(np.uint8)


@dataclass(frozen=True)
class DensityGrid:
    """Cells in longitude and latitude, about square at the middle of the map."""

    west: float
    south: float
    lon_step: float
    lat_step: float

    @classmethod
    def over(cls, bounds: Bounds) -> "DensityGrid":
        west, south, east, north = bounds
        shrink = max(math.cos(math.radians((south + north) / 2)), 0.1)
        step = max((east - west) * shrink, north - south, 1e-3) / _CELLS_ACROSS
        return cls(west, south, step / shrink, step)

    def searched(
        self,
        footprint: shapely.Geometry,
        sea_km2: float,
        land: shapely.Geometry,
        quicklook: Quicklook | None,
        boxes: Sequence[Bounds],
    ) -> dict[str, Any] | None:
        """The part of a scene's searched area that lies within ``boxes``, if any are given, cell by cell.

        A catalogue records how much sea was searched, but not its outline. That is taken to be the footprint
        less the land and the quicklook's gaps, and the result is None if the two areas disagree.
        Otherwise it holds the first cell's ``row`` and ``col``, and each cell's ``shares`` of ``km2``.
        """
        west, south, east, north = footprint.bounds
        across = max((east - west) / self.lon_step, (north - south) / self.lat_step, 1e-3)
        per_cell = max(math.ceil(_SAMPLES_ACROSS / across), 3)
        rows, lats = _samples(south, north, self.south, self.lat_step, per_cell)
        cols, lons = _samples(west, east, self.west, self.lon_step, per_cell)
        lon, lat = np.meshgrid(lons, lats)
        sea = shapely.contains_xy(footprint, lon, lat) & ~shapely.contains_xy(land, lon, lat)
        if quicklook is not None:
            sea &= _has_data(quicklook, lon, lat)
        areas = sea * np.cos(np.radians(lat)) * self.lon_step * self.lat_step * (_KM_PER_DEG / per_cell) ** 2
        if not sea_km2 / _AREA_TOLERANCE < areas.sum() < sea_km2 * _AREA_TOLERANCE:
            return None
        areas *= sea_km2 / areas.sum()
        if boxes:
            selected = shapely.union_all([shapely.box(*box) for box in boxes])
            areas *= shapely.contains_xy(selected, wrap_deg(lon), lat)
        cells = np.zeros((rows[-1] - rows[0] + 1, cols[-1] - cols[0] + 1))
        np.add.at(cells, np.ix_(rows - rows[0], cols - cols[0]), areas)
        share_km2 = cells.max() / 99
        shares = np.rint(cells / (share_km2 or 1)).astype(int).tolist()
        return {"row": int(rows[0]), "col": int(cols[0]), "km2": share_km2, "shares": shares}


def _samples(
    low: float, high: float, origin: float, step: float, per_cell: int
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced points from ``low`` to ``high``: the cell of each, and its coordinate."""
    spacing = step / per_cell
    indices = np.arange(math.floor((low - origin) / spacing), math.floor((high - origin) / spacing) + 1)
    return indices // per_cell, origin + (indices + 0.5) * spacing


def _has_data(quicklook: Quicklook, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    grey, transform, crs, _ = quicklook
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    if pyproj.CRS(crs).is_geographic:
        x = transform[2] + (x - transform[2]) % 360
    cols, rows = ~Affine(*transform[:6]) @ (x, y)
    return ndimage.map_coordinates(grey, [rows - 0.5, cols - 0.5], order=0, mode="grid-constant") > 0
