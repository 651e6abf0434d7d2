"""Whether an arm can be seen in a finished tile, judged along its known line and by no detector."""

import numpy as np
from scipy import ndimage

from wakeflow.simulation.arms import TrueArm
from wakeflow.simulation.tile import SimulatedTile

_CLEAR_OF_WAKE_DEG = 30


def arm_visibility(tile: SimulatedTile, arm: TrueArm) -> tuple[float, float]:
    """The arm's contrast with the sea, and that contrast in robust sigmas of the empty half-lines from the
    same apex. Both are positive when the arm has the sign of its kind."""
    assert tile.direction_deg is not None
    size = len(tile.image)
    empty_deg = tile.direction_deg + np.arange(_CLEAR_OF_WAKE_DEG, 360 - _CLEAR_OF_WAKE_DEG, 2)
    angles = np.radians(np.append(empty_deg, arm.direction_deg))[:, None, None]
    along = np.arange(0.12 * size, 0.42 * size)[:, None]
    across = np.array([-1, 0, 1])
    rows = tile.apex[0] - along * np.cos(angles) + across * np.sin(angles)
    cols = tile.apex[1] + along * np.sin(angles) + across * np.cos(angles)
    # The hull is cut down to speckle's brightest, and the local sea level divides out gusts and gradients.
    image = np.minimum(tile.image, 8 * np.median(tile.image))
    relative = image / ndimage.uniform_filter(image, size // 6)
    means = ndimage.map_coordinates(relative, (rows, cols), order=1, mode="nearest").mean(axis=(1, 2))
    sea = np.median(means[:-1])
    contrast = (means[-1] - sea) * (-1 if arm.kind == "turbulent" else 1)
    return float(contrast / sea), float(contrast / (1.4826 * np.median(np.abs(means[:-1] - sea))))
