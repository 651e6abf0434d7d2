"""A raster's outline in longitude and latitude."""

import numpy as np
import shapely
from shapely.affinity import translate

from wakeflow.scenes.geolocation import Geolocation

_POINTS_PER_EDGE = 16


def outline(geolocation: Geolocation, shape: tuple[int, int]) -> shapely.Geometry:
    """Wound anticlockwise, and cut in two at the antimeridian, as GeoJSON asks."""
    along = np.linspace(0, 1, _POINTS_PER_EDGE, endpoint=False)
    rows = np.r_[0 * along, along, 0 * along + 1, 1 - along, 0] * shape[0] - 0.5
    cols = np.r_[along, 0 * along + 1, 1 - along, 0 * along, 0] * shape[1] - 0.5
    lon, lat = geolocation.to_lonlat(rows, cols)
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) > 180:  # the edge runs round a pole
        pole = np.copysign(90, lat[0])
        lon, lat = np.r_[lon, lon[-1], lon[0]], np.r_[lat, pole, pole]
    polygon = shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat])))
    if np.abs(lon).max() > 180:
        world = shapely.box(-180, -90, 180, 90)
        pieces = [translate(polygon, shift).intersection(world) for shift in (-360, 0, 360)]
        polygon = shapely.union_all([piece for piece in pieces if piece.area > 0])
    return shapely.orient_polygons(polygon)
