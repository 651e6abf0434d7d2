"""Where a ship's wake may start, and how likely each start is."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from wakeflow.wakes.auto.lines import unit
from wakeflow.wakes.records import OTHER_SHIP, OWN_SHIP, Point, Surroundings, Tile

# Where the product does not say, assume Sentinel-1 IW at mid-swath: its offsets are among the largest.
_USUAL_OFFSET_M_PER_MS = 80.0
_USUAL_SPACING_M = 10.0
_NEAR_PX = 10.0
_FAR_WEIGHT = 0.03
_UNPHYSICAL_WEIGHT = 0.05


@dataclass(frozen=True)
class Frame:
    """The ship and its surroundings in tile pixels and radians."""

    ship: np.ndarray
    azimuth: float
    max_offset: float
    offset_is_known: bool
    hull_along: float
    """How far the ship's mask reaches along azimuth."""
    hull_across: float
    neighbours: np.ndarray
    """(n, 2): the other ships, whether listed or only seen."""
    ships: np.ndarray
    """True on any ship."""
    others: np.ndarray
    """True on the other ships."""

    @property
    def hull_radius(self) -> float:
        return max(self.hull_along, self.hull_across)

    def apexes(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Points on the ship's azimuth line, and a few beside the ship; with their azimuth offsets."""
        along = _symmetric_steps(self.max_offset, spacing)
        # A wake along azimuth never crosses the azimuth line, so the ship's own width must be searched.
        across = _symmetric_steps(min(0.5 * self.hull_across + 1, 10), spacing)
        across = across[across != 0]
        steps = np.vstack(
            [np.outer(along, unit(self.azimuth)), np.outer(across, unit(self.azimuth + np.pi / 2))]
        )
        return self.ship + steps, np.concatenate([along, np.zeros_like(across)])

    def reach(self, direction: np.ndarray | float) -> np.ndarray:
        """The largest offset of a wake in this direction. Only motion along range displaces a ship."""
        return self.hull_along + 3 + self.max_offset * np.abs(np.sin(direction - self.azimuth))

    def weight(self, offset: np.ndarray | float, direction: np.ndarray | float) -> np.ndarray:
        """The relative prior of an apex."""
        weight = np.where(np.abs(offset) <= self.reach(direction), 1.0, _UNPHYSICAL_WEIGHT)
        if self.offset_is_known:
            return weight
        near = max(self.hull_along, _NEAR_PX)
        return weight * np.maximum(1 / (1 + (np.asarray(offset) / near) ** 2), _FAR_WEIGHT)

    def room(self, offset: float, direction: float) -> float:
        """How much more of the azimuth line is as likely as this apex than lies right at the ship."""
        spread = max(self.max_offset * abs(math.sin(direction - self.azimuth)) / _NEAR_PX, 1)
        return (spread if self.offset_is_known else 1) / float(self.weight(offset, direction))

    def crossing(self, apex: np.ndarray, direction: float, ship: np.ndarray) -> tuple[float, float]:
        """Where a line would start as this ship's wake: (distance along the line, azimuth offset)."""
        step, azimuth = unit(direction), unit(self.azimuth)
        to_ship = ship - apex
        sine = step[0] * azimuth[1] - step[1] * azimuth[0]
        beside = step[0] * to_ship[1] - step[1] * to_ship[0]
        if abs(beside) < 3:
            return float(to_ship @ step), 0.0
        offset = -beside / sine if abs(sine) > 1e-6 else 1e9
        return float((to_ship + offset * azimuth) @ step), float(offset)


def max_offset_px(surroundings: Surroundings, max_speed_ms: float) -> float:
    """How far from the ship, in image pixels, its wake may start."""
    spacing_m = min(surroundings.pixel_spacing_m or (_USUAL_SPACING_M,))
    return surroundings.max_offset_px or _USUAL_OFFSET_M_PER_MS * max_speed_ms / spacing_m


def ship_frame(tile: Tile, ship: Point, surroundings: Surroundings, max_speed_ms: float) -> Frame:
    centre = np.array(tile.to_tile(ship))
    azimuth = math.radians(surroundings.azimuth_deg)
    hull = np.argwhere(tile.mask == OWN_SHIP) - centre
    hull_along, hull_across = (float(np.ptp(hull @ unit(a))) / 2 for a in (azimuth, azimuth + np.pi / 2))
    max_offset = max_offset_px(surroundings, max_speed_ms) / tile.step_px
    ships = (tile.mask == OWN_SHIP) | (tile.mask == OTHER_SHIP)
    # A bright spot that touches the ship is more of the ship, or the start of its wake.
    parts, _ = ndimage.label(ships)
    others = ships & ~np.isin(parts, np.unique(parts[tile.mask == OWN_SHIP]))
    return Frame(
        ship=centre,
        azimuth=azimuth,
        max_offset=min(max(max_offset, hull_along), 0.45 * tile.mask.shape[0]),
        offset_is_known=surroundings.max_offset_px is not None,
        hull_along=hull_along,
        hull_across=hull_across,
        neighbours=_neighbours(tile, surroundings, others),
        ships=ships,
        others=others,
    )


def _neighbours(tile: Tile, surroundings: Surroundings, others: np.ndarray) -> np.ndarray:
    listed = [tile.to_tile(other) for other in surroundings.neighbours]
    boxes = ndimage.find_objects(ndimage.label(others)[0])
    seen = [((rows.start + rows.stop - 1) / 2, (cols.start + cols.stop - 1) / 2) for rows, cols in boxes]
    return np.array(listed + seen, float).reshape(-1, 2)


def _symmetric_steps(reach: float, spacing: float) -> np.ndarray:
    count = int(reach / spacing)
    return np.arange(-count, count + 1) * spacing
