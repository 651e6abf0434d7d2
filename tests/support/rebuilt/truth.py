"""Geometry for rebuilt products, from pyproj and SciPy. They share only the geoid with the readers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyproj
from numpy.polynomial import Polynomial
from rasterio.transform import xy
from scipy.optimize import brentq, fsolve

from wakeflow.geometry.earth import sea_height_m
from wakeflow.simulation import SENSORS, Painter, Ship
from wakeflow.simulation.sensors import EARTH_RADIUS_M

GEOD = pyproj.Geod(ellps="WGS84")
LIGHT_SPEED_MS = 299792458.0
_TO_XYZ = pyproj.Transformer.from_crs(4979, 4978, always_xy=True)


def xyz(lon, lat, height_m=0.0):
    return np.array(_TO_XYZ.transform(lon, lat, height_m))


def distance_m(first, second):
    return GEOD.inv(*first, *second)[2]


def bearing_deg(first, second):
    return GEOD.inv(*first, *second)[0] % 360


def turn_deg(first, second):
    """The unsigned angle between two bearings."""
    return abs((first - second + 180) % 360 - 180)


def map_locator(crs, transform):
    to_lonlat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return lambda row, col: to_lonlat.transform(*xy(transform, row, col))


class Track:
    """A polynomial through a satellite's positions, and the range-Doppler equations on it."""

    def __init__(self, seconds, positions):
        self._axes = [Polynomial.fit(seconds, axis, 7) for axis in np.transpose(positions)]
        self._span = min(seconds), max(seconds)

    def position(self, second):
        return np.array([axis(second) for axis in self._axes])

    def velocity(self, second):
        return self.position(second + 0.5) - self.position(second - 0.5)

    def locate(self, second, range_m, guess, height_m=None):
        """The (lon, lat) near ``guess`` with this time and slant range, on the sea or at a height."""
        position, velocity = self.position(second), self.velocity(second)

        def misfit(offset):
            place = offset + guess
            line = xyz(*place, sea_height_m(*place) if height_m is None else height_m) - position
            return np.linalg.norm(line) - range_m, line @ velocity / np.linalg.norm(velocity)

        offset, found, *_ = fsolve(misfit, (0.0, 0.0), full_output=True, epsfcn=1e-10)
        assert np.abs(found["fvec"]).max() < 0.01
        return tuple(offset + guess)

    def sight(self, lon, lat, height_m):
        """The time and slant range of a point."""
        ground = xyz(lon, lat, height_m)
        second = brentq(lambda t: (ground - self.position(t)) @ self.velocity(t), *self._span)
        return second, np.linalg.norm(ground - self.position(second))

    def on_sea(self, locate, height_m):
        """Turn the locator of an image that was laid on one height into that of the sea in it."""
        return lambda *pixel: self.locate(*self.sight(*locate(*pixel), height_m), locate(*pixel))

    def view(self, lon, lat):
        height_m = sea_height_m(lon, lat)
        ground, second = xyz(lon, lat, height_m), self.sight(lon, lat, height_m)[0]
        line = self.position(second) - ground
        range_m = np.linalg.norm(line)
        ahead = self.locate(second + 0.05, range_m, (lon, lat), height_m)
        farther = self.locate(second, range_m + 100, (lon, lat), height_m)
        return View(
            flight_deg=bearing_deg((lon, lat), ahead),
            look_deg=bearing_deg((lon, lat), farther),
            incidence_deg=np.degrees(np.arccos(line @ (xyz(lon, lat, height_m + 1) - ground) / range_m)),
            range_m=range_m,
            speed_ms=np.linalg.norm(self.velocity(second)),
        )


@dataclass(frozen=True)
class View:
    flight_deg: float
    look_deg: float
    incidence_deg: float
    range_m: float
    speed_ms: float


@dataclass(frozen=True)
class Planted:
    """A ship's imaged and true (lon, lat), and its motion."""

    imaged: tuple[float, float]
    true: tuple[float, float]
    heading_deg: float
    speed_ms: float


@dataclass(frozen=True)
class Site:
    """A place in a product, with the truth about it."""

    locate: Callable
    """From (row, col) to (lon, lat)."""
    pixel: tuple[int, int]
    view: View

    def window(self, size_px):
        return tuple(slice(centre - size_px // 2, centre + size_px // 2) for centre in self.pixel)

    def paint(self, sensor, size_px, off_look_deg, speed_ms=7.0, **traits):
        """Sigma0 for ``window(size_px)``, with one ship that steers ``off_look_deg`` from the look."""
        row, col = self.pixel
        here, above, beside = self.locate(row, col), self.locate(row - 20, col), self.locate(row, col + 20)
        up_deg = bearing_deg(here, above)
        handedness = 1 if turn_deg(bearing_deg(here, beside), up_deg + 90) < 90 else -1

        def in_image(bearing):
            return handedness * (bearing - up_deg) % 360

        view, heading_deg = self.view, (self.view.look_deg + off_look_deg) % 360
        # The simulator takes an altitude, so find the one that gives this slant range.
        cosine = np.cos(np.radians(view.incidence_deg))
        orbit_m = np.sqrt(view.range_m**2 + EARTH_RADIUS_M**2 + 2 * view.range_m * EARTH_RADIUS_M * cosine)
        radar = replace(
            SENSORS[sensor],
            spacing_m=(distance_m(here, above) / 20, distance_m(here, beside) / 20),
            incidence_deg=view.incidence_deg,
            altitude_m=orbit_m - EARTH_RADIUS_M,
            platform_speed_ms=view.speed_ms,
            **traits,
        )
        ship = Ship(size_px // 2, size_px // 2, in_image(heading_deg), speed_ms, length_m=120)
        painter = Painter(
            (size_px, size_px),
            [ship],
            sensor=radar,
            azimuth_deg=in_image(view.flight_deg),
            look_deg=in_image(view.look_deg),
            seed=row,
        )
        shift = painter.truth.loc[0, ["row", "col"]].to_numpy(float) - size_px // 2
        return painter.paint(), Planted(
            self.locate(row + shift[0], col + shift[1]), here, heading_deg, speed_ms
        )
