"""How the image, the ground and the radar lie to each other at one point."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LocalGeometry:
    """Bearings are clockwise from true north. What the product does not tell is None."""

    row_step_m: tuple[float, float]
    """Metres (east, north) covered by one step down the rows."""
    col_step_m: tuple[float, float]
    """Metres (east, north) covered by one step along the columns."""
    azimuth_bearing_deg: float | None = None
    """The flight direction on the ground."""
    look_bearing_deg: float | None = None
    """The ground direction away from the radar."""
    incidence_deg: float | None = None
    range_over_velocity_s: float | None = None
    """Slant range over the platform's Earth-fixed speed."""
    ghost_spacing_m: float | None = None
    """Ground distance to the first azimuth ambiguity, from the sub-swath's PRF."""

    @property
    def pixel_spacing_m(self) -> tuple[float, float]:
        """Metres per row and per column."""
        return math.hypot(*self.row_step_m), math.hypot(*self.col_step_m)

    def to_ground(self, rows: float, cols: float) -> tuple[float, float]:
        """Turn a step in pixels into metres (east, north)."""
        east, north = self._matrix() @ (rows, cols)
        return float(east), float(north)

    def to_image(self, east_m: float, north_m: float) -> tuple[float, float]:
        """Turn a step in metres into pixels (rows, cols)."""
        rows, cols = np.linalg.solve(self._matrix(), (east_m, north_m))
        return float(rows), float(cols)

    def bearing_deg(self, direction_deg: float) -> float:
        """The bearing of an image direction that is given clockwise from image up."""
        angle = math.radians(direction_deg)
        return math.degrees(math.atan2(*self.to_ground(-math.cos(angle), math.sin(angle)))) % 360

    def direction_deg(self, bearing_deg: float) -> float:
        """The image direction, clockwise from image up, of a bearing."""
        angle = math.radians(bearing_deg)
        rows, cols = self.to_image(math.sin(angle), math.cos(angle))
        return math.degrees(math.atan2(cols, -rows)) % 360

    def _matrix(self) -> np.ndarray:
        return np.column_stack([self.row_step_m, self.col_step_m])
