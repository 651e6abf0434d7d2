"""The sizes, in pixels, at which one image is searched for ships."""

import math
from dataclasses import dataclass

from wakeflow.detection.cfar import BOXES_PX, REACH_CELLS
from wakeflow.detection.ship_settings import ShipSettings

_UNKNOWN_SPACING_LENGTH_PX = 400
_FINEST_SPACING_M = 4.0


@dataclass(frozen=True)
class SearchPlan:
    """Fixed for a whole image, so that every block of it is searched alike."""

    step_px: int
    """Image pixels averaged, each way, into one search pixel. The sizes below are in search pixels."""
    cell_px: int
    max_length_px: float
    spacing_m: float | None

    @property
    def reach_px(self) -> int:
        """How far from its brightest point an object is followed."""
        return max(math.ceil(self.max_length_px), 48)

    @property
    def grid_px(self) -> int:
        """Blocks start on multiples of this many image pixels."""
        return self.cell_px * self.step_px

    @property
    def halo_px(self) -> int:
        """Image pixels around a block that its result depends on: a multiple of ``grid_px``."""
        needed = max(REACH_CELLS * self.cell_px, self.reach_px + 8) + BOXES_PX[-1]
        return math.ceil(needed / self.cell_px) * self.grid_px


def plan_search(shape: tuple[int, int], spacing_m: float | None, settings: ShipSettings) -> SearchPlan:
    """Average very fine pixels, and shrink the clutter cells until a small chip holds enough of them."""
    step = 1 if spacing_m is None else max(min(int(_FINEST_SPACING_M / spacing_m), min(shape) // 32), 1)
    side = math.sqrt(shape[0] * shape[1]) / step
    cell = next((cell for cell in (32, 16, 8) if side >= 4 * cell), 4)
    if spacing_m is None:
        return SearchPlan(step, cell, _UNKNOWN_SPACING_LENGTH_PX, None)
    # Blur makes even a point some pixels long.
    return SearchPlan(step, cell, max(settings.max_length_m / (spacing_m * step), 8), spacing_m * step)
