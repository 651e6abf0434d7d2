"""Cut the ship-centred tile out of an image."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from wakeflow.detection.masking import mask_ships
from wakeflow.detection.records import LAND, NO_DATA, SEA, Point, Surroundings, Tile
from wakeflow.errors import InputError


def first_pixel(ship: Point, width_px: int) -> tuple[int, int]:
    """The top left corner of a square of this width around the ship."""
    return math.floor(ship[0] - width_px / 2 + 1), math.floor(ship[1] - width_px / 2 + 1)


def other_ships(ship: Point, positions: np.ndarray | Sequence[Point]) -> tuple[Point, ...]:
    """The positions, less the ship's own."""
    points = np.asarray(positions, float)
    if points.size and (points.shape[-1:] != (2,) or not np.isfinite(points).all()):
        raise InputError(f"neighbours must be finite (row, col) pairs; their shape is {points.shape}")
    points = points.reshape(-1, 2)
    return tuple((row, col) for row, col in points[np.hypot(*(points - ship).T) > 1].tolist())


def cut_tile(
    power: np.ndarray,
    ship: Point,
    size_px: int,
    surroundings: Surroundings,
    step_px: int = 1,
    corner: tuple[int, int] = (0, 0),
) -> Tile:
    """Centre on the ship, average ``step_px`` pixels each way, and mask ships, land and no data.

    ``corner`` is where ``power`` and the land start in the image that the points refer to.
    """
    width_px = size_px * step_px
    row, col = first_pixel(ship, width_px)
    start = (row - corner[0], col - corner[1])
    image = _multilook(_square(power, start, width_px), step_px)
    mask = np.where(np.isnan(image), NO_DATA, SEA).astype(np.uint8)
    if surroundings.land is not None:
        mask[_multilook(_square(surroundings.land, start, width_px), step_px) > 0] = LAND
    origin = (row + (step_px - 1) / 2, col + (step_px - 1) / 2)
    tile = Tile(image, mask, origin, step_px)
    mask_ships(image, mask, tile.to_tile(ship), [tile.to_tile(other) for other in surroundings.neighbours])
    return tile


def _square(image: np.ndarray, corner: tuple[int, int], width_px: int) -> np.ndarray:
    """A copy of the square, NaN where it hangs over the image's edge."""
    square = np.full((width_px, width_px), np.nan, np.float32)
    row, col = corner
    inside = image[max(row, 0) : max(row + width_px, 0), max(col, 0) : max(col + width_px, 0)]
    square[max(-row, 0) :, max(-col, 0) :][: inside.shape[0], : inside.shape[1]] = inside
    return square


def _multilook(square: np.ndarray, step_px: int) -> np.ndarray:
    """The mean of each block; NaN if any of it is missing, since fewer looks would be noisier."""
    rows = reduce(np.add, (square[start::step_px] for start in range(step_px)))
    return reduce(np.add, (rows[:, start::step_px] for start in range(step_px))) / step_px**2
