"""Where a ship's wake may start, and how likely each start is.

Everything in this package is in tile pixels, and directions are radians clockwise from up.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from wakeflow.wakes.records import OTHER_SHIP, OWN_SHIP, Point, Surroundings, Tile

# Where the product does not say, assume Sentinel-1 IW at mid-swath: its offsets are among the largest.
_USUAL_OFFSET_M_PER_MS = 80.0
_USUAL_SPACING_M = 10.0
_NEAR_PX = 10.0
_FAR_WEIGHT = 0.03
UNPHYSICAL_LOG_PRIOR = math.log(0.05)
"""Added for an apex beyond ``Frame.reach``."""


def unit(direction: float) -> np.ndarray:
    """The (row, col) step of length one."""
    return np.array([-math.cos(direction), math.sin(direction)])


def line_coordinates(
    shape: tuple[int, ...], apex: np.ndarray, direction: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's distance along a line, and clockwise of it."""
    rows = np.arange(shape[0], dtype=np.float32)[:, None] - np.float32(apex[0])
    cols = np.arange(shape[1], dtype=np.float32) - np.float32(apex[1])
    down, right = unit(direction).tolist()
    return rows * down + cols * right, rows * right - cols * down


@dataclass(frozen=True)
class Frame:
    """The ship and its surroundings."""

    ship: np.ndarray
    azimuth: float
    max_offset: float
    offset_is_known: bool
    hull_along: float
    """How far the ship's mask reaches along azimuth."""
    hull_across: float
    hull_axis: float
    hull_elongation: float
    """From 0 for a round mask to 1 for a line."""
    neighbours: np.ndarray
    """(n, 2): the other ships, whether listed or only seen."""

    @property
    def hull_radius(self) -> float:
        return max(self.hull_along, self.hull_across)

    def reach(self, direction: np.ndarray | float) -> np.ndarray:
        """The largest offset of a wake in this direction. Only motion along range displaces a ship."""
        return self.hull_along + 3 + self.max_offset * np.abs(np.sin(direction - self.azimuth))

    def log_prior(self, offset: np.ndarray) -> np.ndarray:
        """The log of the relative prior of an apex at this azimuth offset, if that is within reach."""
        if self.offset_is_known:
            return np.zeros(len(offset), np.float32)
        near = max(self.hull_along, _NEAR_PX)
        return np.log(np.maximum(1 / (1 + (offset / near) ** 2), _FAR_WEIGHT), dtype=np.float32)


def max_offset_px(surroundings: Surroundings, max_speed_ms: float) -> float:
    """How far from the ship, in image pixels, its wake may start."""
    spacing_m = min(surroundings.pixel_spacing_m or (_USUAL_SPACING_M,))
    return surroundings.max_offset_px or _USUAL_OFFSET_M_PER_MS * max_speed_ms / spacing_m


def ship_frame(tile: Tile, ship: Point, surroundings: Surroundings, max_speed_ms: float) -> Frame:
    """Read the hull's size and axis, and the other ships, from the tile's mask."""
    centre = np.array(tile.to_tile(ship))
    azimuth = math.radians(surroundings.azimuth_deg)
    hull = np.column_stack(np.divmod(np.flatnonzero(tile.mask == OWN_SHIP), len(tile.mask))) - centre
    hull_along, hull_across = (float(np.ptp(hull @ unit(a))) / 2 for a in (azimuth, azimuth + np.pi / 2))
    # As complex numbers whose argument is the direction, the squares add up along the long axis.
    spokes = (hull - hull.mean(axis=0)) @ (-1, 1j)
    moment = (spokes**2).sum() / max(float((np.abs(spokes) ** 2).sum()), 1)
    max_offset = max_offset_px(surroundings, max_speed_ms) / tile.step_px
    return Frame(
        ship=centre,
        azimuth=azimuth,
        max_offset=min(max(max_offset, hull_along), 0.45 * tile.mask.shape[0]),
        offset_is_known=surroundings.max_offset_px is not None,
        hull_along=hull_along,
        hull_across=hull_across,
        hull_axis=float(np.angle(moment)) / 2,
        hull_elongation=float(abs(moment)),
        neighbours=_neighbours(tile, surroundings),
    )


def _neighbours(tile: Tile, surroundings: Surroundings) -> np.ndarray:
    points = [tile.to_tile(other) for other in surroundings.neighbours]
    others, own = tile.mask == OTHER_SHIP, tile.mask == OWN_SHIP
    if others.any():
        # A bright spot that touches the ship is more of the ship, or the start of its wake.
        for rows, cols in ndimage.find_objects(ndimage.label(others | own)[0]):
            if not own[rows, cols].any():
                points.append(((rows.start + rows.stop - 1) / 2, (cols.start + cols.stop - 1) / 2))
    return np.array(points, float).reshape(-1, 2)
