"""Find the sidelobes of every ship in the tile, so that the search can leave them out.

A sidelobe is thin and bright, runs both ways out of a bright target, and lies near a radar axis. Map
projection turns and shears the axes, but alike for the whole tile: one clear sidelobe gives the angle of all.
"""

import numpy as np
from scipy import ndimage

from wakeflow.wakes.auto.clutter import Clutter
from wakeflow.wakes.auto.contrast import Blur
from wakeflow.wakes.auto.frame import Frame
from wakeflow.wakes.auto.lines import SURROUND, half_line_sums, strip, unit

_TURNS = np.radians(np.arange(-18, 18.1, 1.0))
_ENDS_PX = np.array([8.0, 12, 18, 26, 38, 54, 76, 108, 152, 216, 320])
_KNOWN_AXES_TURN = np.radians(3.5)
# A sidelobe fades with distance, so it shows within this of its ship if it shows at all.
_BRIGHTEST_PX = 54
_HALF_WIDTH_PX = 2.5
_MOST_SHIPS = 12
_BOTH_SIDES_Z = 3.6
_ONE_SIDE_Z = 4.0
_ENDLESS_Z = 7.0


def sidelobes(even: np.ndarray, sea: np.ndarray, frame: Frame) -> np.ndarray:
    """True on the sidelobes."""
    band = Blur(even)(1.0, SURROUND) * sea
    compass = np.radians(np.arange(0, 360, 4.0))
    clutter = Clutter(band, sea, compass, _ENDS_PX[3:4], 1.0).sigma()[0]
    turns = _TURNS[np.abs(_TURNS) < _KNOWN_AXES_TURN] if frame.offset_is_known else _TURNS
    covered = np.zeros_like(sea)
    for axis, is_range in ((frame.azimuth + np.pi / 2, True), (frame.azimuth, False)):
        points = _points_across_ships(frame, axis)
        directions = axis + turns
        both_ways = np.concatenate([directions, directions + np.pi])
        sums, wet = half_line_sums(band, sea, points, both_ways, _ENDS_PX, 1.0)
        sigma = np.interp(both_ways, compass, clutter, period=2 * np.pi)
        z = (sums / np.sqrt(np.maximum(wet, 6)) / sigma).reshape(len(_ENDS_PX), len(points), 2, len(turns))
        best, reach = z.max(axis=0), _ENDS_PX[z.argmax(axis=0)]
        weaker_side = z[_ENDS_PX <= _BRIGHTEST_PX].max(axis=0).min(axis=1)
        paired = weaker_side > _BOTH_SIDES_Z
        if not paired.any():
            continue
        turn = int(weaker_side.max(axis=0).argmax())
        # The long side gives the angle more sharply than the short one.
        near = slice(max(turn - 3, 0), turn + 4)
        turn = near.start + int((best.sum(axis=1) * paired)[:, near].max(axis=0).argmax())
        for point, side_z, side_reach in zip(points, best[..., turn], reach[..., turn], strict=True):
            for side in np.flatnonzero(side_z > _ONE_SIDE_Z).tolist():
                length = _length(side_z, side_reach, side, is_range)
                covered |= strip(sea.shape, point, directions[turn] + side * np.pi, 0, length, _HALF_WIDTH_PX)
    return covered


def _length(side_z: np.ndarray, side_reach: np.ndarray, side: int, is_range: bool) -> float:
    # A ship that runs along range is displaced from its wake, so no part of a range line can be its wake.
    if is_range:
        return float(np.inf if side_z.max() > _ENDLESS_Z else 2 * side_reach.max())
    # Along azimuth a wake may lie under the sidelobe, and shows by reaching much farther on one side.
    return float(min(1.5 * side_reach[side], 2.5 * side_reach[1 - side]))


def _points_across_ships(frame: Frame, axis: float) -> np.ndarray:
    """In each of the largest ships, one point for every line along the axis that crosses it."""
    parts, _ = ndimage.label(frame.ships)
    ships = sorted(ndimage.value_indices(parts, ignore_value=0).values(), key=lambda pixels: -len(pixels[0]))
    points = []
    for rows, cols in ships[:_MOST_SHIPS]:
        pixels = np.column_stack([rows, cols])
        lane = np.rint(pixels @ unit(axis + np.pi / 2)).astype(int)
        lane -= lane.min()
        count = np.bincount(lane)
        points.append(
            np.column_stack([np.bincount(lane, rows), np.bincount(lane, cols)])[count > 2]
            / count[count > 2, None]
        )
    return np.vstack(points)
