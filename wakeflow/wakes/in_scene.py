"""One ship of a scene: read its window, find its wake and turn that into catalogue rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from wakeflow.config.wakes import WakeSettings
from wakeflow.geometry import motion
from wakeflow.geometry.grid import Window
from wakeflow.geometry.viewing import LocalGeometry
from wakeflow.scenes.land.mask import LandMask
from wakeflow.scenes.product import Product
from wakeflow.wakes.records import Arm, Point, Surroundings, Wake
from wakeflow.wakes.tile import find_wake, first_pixel, other_ships, window_px

_GEOMETRY_COLUMNS = (
    "row_step_m",
    "col_step_m",
    "azimuth_bearing_deg",
    "look_bearing_deg",
    "incidence_deg",
    "range_over_velocity_s",
)


@dataclass(frozen=True)
class ShipResult:
    """A row of the ships table, its rows of the wakes table, and the detector's result in scene pixels."""

    ship: dict[str, Any]
    arms: list[dict[str, Any]]
    wake: Wake


def tile_window(product: Product, ship: Mapping[str, Any], settings: WakeSettings) -> Window:
    """The pixels that ``measure_ship`` needs."""
    position = _position(ship)
    surroundings = scene_surroundings(product, position, settings)
    return _window(product, position, settings, surroundings)


def measure_ship(
    product: Product,
    ship: Mapping[str, Any],
    neighbours: np.ndarray,
    settings: WakeSettings,
    land: LandMask | None = None,
) -> ShipResult:
    """Find and measure one ship's wake."""
    position = _position(ship)
    geometry = product.local_geometry(*position)
    surroundings = scene_surroundings(product, position, settings, other_ships(position, neighbours))
    wake = find_scene_wake(product, position, settings, surroundings, land)
    row = _imaged_columns(product, ship, geometry)
    flags = list(wake.flags)
    if wake.score is not None:
        row |= {"wake_found": wake.found, "wake_score": wake.score}
    if wake.found:
        measured, reasons = _motion_columns(product, geometry, wake)
        row |= measured
        flags += reasons
    elif wake.score is not None:
        flags.append("no_wake")
    return ShipResult(_flagged(row, flags), [_arm_row(product, arm) for arm in wake.arms if wake.found], wake)


def unmeasured_ship(product: Product, ship: Mapping[str, Any], flag: str) -> ShipResult:
    """The result for a ship whose tile could not be worked on."""
    row = _imaged_columns(product, ship, product.local_geometry(*_position(ship)))
    return ShipResult(_flagged(row, [flag]), [], Wake(False, None, flags=(flag,), ship=_position(ship)))


def scene_surroundings(
    product: Product, ship: Point, settings: WakeSettings, neighbours: tuple[Point, ...] = ()
) -> Surroundings:
    """What a product's geometry tells the detector."""
    geometry = product.local_geometry(*ship)
    surroundings = Surroundings(
        azimuth_deg=90.0 if product.azimuth_axis else 180.0,
        pixel_spacing_m=geometry.pixel_spacing_m if geometry else product.pixel_spacing_m,
        neighbours=neighbours,
    )
    if geometry is None or geometry.azimuth_bearing_deg is None:
        return surroundings
    azimuth_deg = geometry.direction_deg(geometry.azimuth_bearing_deg)
    offset_m = motion.max_offset_m(geometry, settings.max_speed_ms)
    offset_px = offset_m / _metres_per_px(geometry, azimuth_deg) if offset_m else None
    return replace(surroundings, azimuth_deg=azimuth_deg, max_offset_px=offset_px)


def find_scene_wake(
    product: Product,
    ship: Point,
    settings: WakeSettings,
    surroundings: Surroundings,
    land: LandMask | None = None,
) -> Wake:
    """``find_wake`` that reads only the ship's window."""
    window = _window(product, ship, settings, surroundings)
    near = tuple(other for other in surroundings.neighbours if math.dist(other, ship) < window.shape[0])
    surroundings = replace(surroundings, neighbours=near, land=land.window(window) if land else None)
    power = product.read(window, product.co_pol)
    return find_wake(power, ship, settings, surroundings, (window.row0, window.col0), product.shape)


def _position(ship: Mapping[str, Any]) -> Point:
    return float(ship["row"]), float(ship["col"])


def _window(product: Product, ship: Point, settings: WakeSettings, surroundings: Surroundings) -> Window:
    width_px = window_px(product.shape, ship, settings, surroundings)
    row, col = first_pixel(ship, width_px)
    return Window(row, row + width_px, col, col + width_px)


def _metres_per_px(geometry: LocalGeometry, direction_deg: float) -> float:
    angle = math.radians(direction_deg)
    return math.hypot(*geometry.to_ground(-math.cos(angle), math.sin(angle)))


def _lonlat(product: Product, *points: Point) -> np.ndarray | None:
    if product.geolocation is None:
        return None
    return np.column_stack(product.geolocation.to_lonlat(*np.transpose(points)))


def _imaged_columns(
    product: Product, ship: Mapping[str, Any], geometry: LocalGeometry | None
) -> dict[str, Any]:
    position = _position(ship)
    lonlat = _lonlat(product, position)
    row = {**ship, "time": product.time_at(*position), "geometry": None}
    if lonlat is None:
        return _flagged(row, ["not_georeferenced"])
    radar = {name: getattr(geometry, name, None) for name in _GEOMETRY_COLUMNS}
    return row | radar | {"geometry": shapely.Point(lonlat[0])}


def _motion_columns(
    product: Product, geometry: LocalGeometry | None, wake: Wake
) -> tuple[dict[str, Any], list[str]]:
    """Heading, speed and true position, and the reasons for those that are missing."""
    if wake.direction_deg is None or wake.apex is None or wake.ship is None:
        return {}, []  # the detector's own flags give the reason
    row: dict[str, Any] = {
        "direction_deg": wake.direction_deg,
        "apex_row": wake.apex[0],
        "apex_col": wake.apex[1],
    }
    if geometry is None:
        return row, []
    heading_deg = (geometry.bearing_deg(wake.direction_deg) + 180) % 360
    row |= {"heading_deg": heading_deg, "heading_sigma_deg": wake.direction_sigma_deg}
    if wake.kelvin_wavelength_px:
        wavelength_m = wake.kelvin_wavelength_px * _metres_per_px(geometry, wake.direction_deg)
        row["kelvin_speed_ms"] = motion.speed_from_wavelength(wavelength_m)
    offset_m = motion.azimuth_offset_m(geometry, wake.ship[0] - wake.apex[0], wake.ship[1] - wake.apex[1])
    offset_sigma_m = (wake.apex_sigma_px or 0) * max(geometry.pixel_spacing_m)
    speed = motion.speed_from_offset(
        geometry, offset_m, offset_sigma_m, heading_deg, wake.direction_sigma_deg or 0
    )
    if speed.reason:
        return row, [speed.reason]
    row |= {"azimuth_offset_m": offset_m, "speed_ms": speed.speed_ms}
    if (true_lonlat := _lonlat(product, wake.apex)) is not None:
        row["true_lon"], row["true_lat"] = true_lonlat[0].tolist()
    if wake.apex_sigma_px is None:
        return row, ["no_uncertainty"]
    return row | {"speed_sigma_ms": speed.sigma_ms}, []


def _arm_row(product: Product, arm: Arm) -> dict[str, Any]:
    return {
        "kind": arm.kind,
        "f_index": arm.f_index,
        "score": arm.score,
        "direction_deg": arm.direction_deg,
        "start_row": arm.start[0],
        "start_col": arm.start[1],
        "end_row": arm.end[0],
        "end_col": arm.end[1],
        "geometry": _line(_lonlat(product, arm.start, arm.end)),
    }


def _line(ends: np.ndarray | None) -> shapely.Geometry | None:
    """The line between two (lon, lat), cut in two if it crosses the antimeridian."""
    if ends is None:
        return None
    (lon0, lat0), (lon1, lat1) = ends
    if abs(lon1 - lon0) <= 180:
        return shapely.LineString(ends)
    edge = math.copysign(180, lon0)
    lat = lat0 + (lat1 - lat0) * (edge - lon0) / (lon1 + 2 * edge - lon0)
    return shapely.MultiLineString([[(lon0, lat0), (edge, lat)], [(-edge, lat), (lon1, lat1)]])


def _flagged(row: dict[str, Any], flags: list[str]) -> dict[str, Any]:
    earlier = row["flags"].split(",") if isinstance(row.get("flags"), str) else []
    return row | {"flags": ",".join(dict.fromkeys(filter(None, earlier + flags)))}
