"""What lies on a catalogue's map, in one unbroken range of longitude."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import shapely

from wakeflow.catalogue.read import Catalogue
from wakeflow.catalogue.summary import Bounds, narrowest_bounds
from wakeflow.scenes.land.coastline import coastline

_FINEST_DEG = 1 / 120
_CELLS_ACROSS = 1500
_PATCH_DEG = 2
_MAX_PATCHES = 60


@dataclass(frozen=True)
class Chart:
    """Across the antimeridian, longitudes run on past 180."""

    bounds: Bounds
    ships: np.ndarray
    """(lon, lat) of each ship; NaN where it has none."""
    footprints: np.ndarray
    """Each scene's outline, or None."""

    @classmethod
    def of(cls, catalogue: Catalogue) -> "Chart | None":
        """None if nothing is georeferenced."""
        points, footprints = catalogue.ships.geometry.to_numpy(), catalogue.scenes.geometry.to_numpy()
        bounds = narrowest_bounds(np.concatenate([points, footprints]))
        if bounds is None:
            return None
        ships = shapely.bounds(points)[:, :2]
        ships[ships[:, 0] < bounds[0], 0] += 360
        return cls(bounds, ships, unwrapped(footprints, bounds[0]))

    def land(self, margin_deg: float) -> shapely.Geometry:
        """The land around the bounds. On a wide map it is coarse, except where most ships are."""
        west, south, east, north = self.bounds
        sideways = min(margin_deg, (360 - (east - west)) / 2)
        box = west - sideways, max(south - margin_deg, -85), east + sideways, min(north + margin_deg, 85)
        cell_deg = max((box[2] - box[0]) / _CELLS_ACROSS, (box[3] - box[1]) / _CELLS_ACROSS, _FINEST_DEG)
        land = _smooth_land(box, cell_deg)
        if cell_deg < 2 * _FINEST_DEG:
            return land
        corners = np.floor(self.ships[np.isfinite(self.ships[:, 0])] / _PATCH_DEG) * _PATCH_DEG
        busiest = Counter(map(tuple, corners.tolist())).most_common(_MAX_PATCHES)
        patches = [shapely.box(x, y, x + _PATCH_DEG, y + _PATCH_DEG) for (x, y), _ in busiest]
        fine = [_smooth_land(patch.buffer(0.1).bounds, _FINEST_DEG) & patch for patch in patches]
        parts = shapely.get_parts(shapely.union_all([land - shapely.MultiPolygon(patches).buffer(0), *fine]))
        return shapely.MultiPolygon([part for part in parts if isinstance(part, shapely.Polygon)])


def unwrapped(shapes: np.ndarray, west: float) -> np.ndarray:
    """Move each part that lies west of ``west`` round the globe."""

    def moved(shape: shapely.Geometry | None) -> shapely.Geometry | None:
        if shape is None or shape.bounds[0] >= west:
            return shape
        parts = shapely.get_parts(shape)
        return shapely.union_all(
            [
                shapely.transform(part, lambda xy: xy + np.array([360, 0])) if part.bounds[0] < west else part
                for part in parts
            ]
        )

    return np.array([moved(shape) for shape in shapes], object)


def _smooth_land(box: Bounds, cell_deg: float) -> shapely.Geometry:
    """The coastline comes as the edges of square cells. Joining their midpoints takes the stairs out."""

    def smoothed(ring: shapely.LinearRing) -> np.ndarray:
        corners = shapely.get_coordinates(shapely.segmentize(ring, 1.5 * cell_deg))
        return (corners[:-1] + corners[1:]) / 2

    outlines = (
        [*map(smoothed, shapely.get_rings(part))] for part in shapely.get_parts(coastline(box, _CELLS_ACROSS))
    )
    land = shapely.MultiPolygon([(shell, holes) for shell, *holes in outlines])
    return land.simplify(0.3 * cell_deg, preserve_topology=False).buffer(0)
