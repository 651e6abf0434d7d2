"""Size a ship's tile and hand it to the chosen wake detector."""

import math
from dataclasses import replace

import numpy as np

from wakeflow.detection.auto import detect as auto
from wakeflow.detection.auto.frame import max_offset_px
from wakeflow.detection.paper import detect as paper
from wakeflow.detection.records import OWN_SHIP, SEA, Point, Surroundings, Tile, Wake
from wakeflow.detection.tile import cut_tile
from wakeflow.detection.wake_settings import WakeSettings

_DEFAULT_WIDTH_PX = 512
_WIDEST_PX = 4096
_FEWEST_SEA_PIXELS = 400
# Beyond the farthest apex, a tile holds at least this much of the wake.
_WAKE_LENGTH_M = 1100.0
_WAKE_LENGTH_PX = 100


def find_wake(power: np.ndarray, ship: Point, settings: WakeSettings, surroundings: Surroundings) -> Wake:
    """Cut the ship's tile from an image of power and search it."""
    size_px, step_px = tile_grid(power.shape, ship, settings, surroundings)
    return find_wake_on_tile(
        cut_tile(power, ship, size_px, surroundings, step_px), settings, surroundings, ship
    )


def find_wake_on_tile(
    tile: Tile, settings: WakeSettings, surroundings: Surroundings, ship: Point | None = None
) -> Wake:
    """Search a tile that is already cut and masked. The ship is at its centre unless given."""
    ship = ship or tile.centre
    sea = tile.image[tile.mask == SEA]
    if sea.size < _FEWEST_SEA_PIXELS or not (tile.mask == OWN_SHIP).any() or sea.min() == sea.max():
        wake = Wake(found=False, score=None, flags=("no_sea",), tile=tile)
    elif settings.method == "auto":
        wake = auto.detect(tile, ship, settings, surroundings)
    else:
        wake = paper.detect(tile, settings.method, settings.prior, settings.p, settings.paper, surroundings)
    return replace(wake, ship=ship, surroundings=replace(surroundings, land=None))


def tile_grid(
    shape: tuple[int, ...], ship: Point, settings: WakeSettings, surroundings: Surroundings
) -> tuple[int, int]:
    """The tile's size, and the image pixels that each of its pixels spans."""
    width_px = settings.tile_px
    if width_px is None:
        farthest_edge_px = max(
            ship[0] + 0.5, ship[1] + 0.5, shape[0] - 0.5 - ship[0], shape[1] - 0.5 - ship[1]
        )
        width_px = min(_wanted_width_px(settings, surroundings), 2 * math.floor(farthest_edge_px + 0.25))
    step_px = max(math.ceil(width_px / _largest_tile_px(settings)), 1)
    return max(math.ceil(width_px / step_px), 2), step_px


def storage_shapes(settings: WakeSettings) -> tuple[int, tuple[int, int]]:
    """The largest tile and estimate that these settings can give."""
    tile_px = min(settings.tile_px or _WIDEST_PX, _largest_tile_px(settings))
    if settings.method == "auto":
        return tile_px, auto.ESTIMATE_SHAPE
    return tile_px, paper.estimate_shape(tile_px, settings.paper)


def _largest_tile_px(settings: WakeSettings) -> int:
    return (
        auto.LARGEST_TILE_PX if settings.method == "auto" else max(_DEFAULT_WIDTH_PX, settings.tile_px or 0)
    )


def _wanted_width_px(settings: WakeSettings, surroundings: Surroundings) -> int:
    if settings.method != "auto" or not surroundings.pixel_spacing_m:
        return _DEFAULT_WIDTH_PX
    wake_px = max(_WAKE_LENGTH_M / min(surroundings.pixel_spacing_m), _WAKE_LENGTH_PX)
    reach_px = max_offset_px(surroundings, settings.max_speed_ms) + wake_px
    return min(max(2 * math.ceil(reach_px), _DEFAULT_WIDTH_PX), _WIDEST_PX)
