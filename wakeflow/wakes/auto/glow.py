"""Take out the broad cross of light that a very bright hull spreads along the radar's axes.

Sidelobe power falls as the inverse square of distance and is proportional to the target's, so the hull's own
pixels predict its shape. Only its strength is fitted.
"""

import math

import numpy as np

from wakeflow.compiled import kernel
from wakeflow.wakes.auto.frame import Frame

_SOURCE_OVER_SEA = 10.0
_MAIN_LOBE_PX = 2.0
# Above this share of the sea's power, the glow's own stripes outweigh anything under it.
_OPAQUE = 0.6


def remove_glow(power: np.ndarray, sea: np.ndarray, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The power with the glow divided out, and the sea that still shows through it."""
    level = float(np.median(power[sea][::3]))
    sources = np.argwhere(frame.ships & (power > _SOURCE_OVER_SEA * level))
    if level <= 0 or not len(sources):
        return power, sea
    relative = np.where(sea | frame.ships, power / np.float32(level), np.float32(0))
    glow = np.zeros_like(relative)
    for axis in (frame.azimuth, frame.azimuth + np.pi / 2):
        sides = [_spread(relative, sources, direction) for direction in (axis, axis + np.pi)]
        # A wake brightens one side only, so the fainter side tells the truth.
        strengths = [_strength(side[sea], relative[sea]) for side in sides]
        glow += min((s for s in strengths if s is not None), default=0) * (sides[0] + sides[1])
    clear = sea & (glow < _OPAQUE)
    return (power / (1 + glow), clear) if clear.sum() > sea.sum() / 4 else (power, sea)


def _strength(pattern: np.ndarray, relative: np.ndarray) -> float | None:
    """Fit relative = 1 + strength × pattern under speckle, whose noise grows with the mean."""
    lit = pattern > 0
    if lit.sum() < 20:
        return None
    pattern, excess = pattern[lit].astype(float), relative[lit] - 1
    strength = 0.0
    for _ in range(4):
        weight = pattern / (1 + strength * pattern) ** 2
        strength = max(float(weight @ excess / (weight @ pattern)), 0)
    return strength


@kernel
def _spread(power: np.ndarray, sources: np.ndarray, direction: float) -> np.ndarray:
    pattern = np.zeros_like(power)
    down, right = -math.cos(direction), math.sin(direction)
    stride = 1 / max(abs(down), abs(right))  # one step for each row or column, so that none is hit twice
    for n in range(len(sources)):
        row, col = sources[n, 0], sources[n, 1]
        for step in range(1, len(power)):
            distance = step * stride
            i, j = math.floor(row + distance * down + 0.5), math.floor(col + distance * right + 0.5)
            if not (0 <= i < len(power) and 0 <= j < len(power)):
                break
            pattern[i, j] += power[row, col] / (distance**2 + _MAIN_LOBE_PX**2)
    return pattern
