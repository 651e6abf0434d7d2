"""Flipped, rescaled and cropped copies of a labelled image, to make a small real set go further."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

ALTERATIONS = ("flipped left-right", "flipped up-down", "rescaled ×0.7", "rescaled ×1.5", "cropped")
_ZOOMS = {"rescaled ×0.7": 0.7, "rescaled ×1.5": 1.5}
# The share of the margin around the labelled points that a crop keeps: above, left, below, right.
_KEPT_MARGINS = np.array([0.6, 0.8, 0.85, 0.65])


@dataclass(frozen=True)
class Altered:
    """An image, and the mapping position · gain + shift that leads to it from the original."""

    image: np.ndarray
    gain: tuple[float, float] = (1.0, 1.0)
    shift: tuple[float, float] = (0.0, 0.0)

    def point(self, row: float, col: float) -> tuple[float, float]:
        return row * self.gain[0] + self.shift[0], col * self.gain[1] + self.shift[1]

    def direction_deg(self, direction_deg: float) -> float:
        angle = np.radians(direction_deg)
        return float(np.degrees(np.arctan2(np.sin(angle) * self.gain[1], np.cos(angle) * self.gain[0])) % 360)


def alter(image: np.ndarray, alteration: str | None, keep: np.ndarray) -> Altered:
    """``keep`` holds the (row, col) that a crop must not lose."""
    n_rows, n_cols = image.shape
    if alteration is None:
        return Altered(image)
    if alteration == "flipped left-right":
        return Altered(image[:, ::-1].copy(), (1, -1), (0, n_cols - 1))
    if alteration == "flipped up-down":
        return Altered(image[::-1].copy(), (-1, 1), (n_rows - 1, 0))
    if alteration == "cropped":
        first, last = keep.min(axis=0), keep.max(axis=0)
        top, left = np.maximum(first * (1 - _KEPT_MARGINS[:2]), 0).astype(int).tolist()
        bottom, right = np.ceil(last + (image.shape - last) * _KEPT_MARGINS[2:]).astype(int)
        return Altered(image[top:bottom, left:right].copy(), (1, 1), (-top, -left))
    height, width = (round(size * _ZOOMS[alteration]) for size in image.shape)
    resized = np.asarray(
        Image.fromarray(image.astype(np.float32)).resize((width, height), Image.Resampling.BILINEAR)
    )
    if image.dtype.kind in "iu":
        resized = resized.round().astype(image.dtype)
    gain = height / n_rows, width / n_cols
    return Altered(resized, gain, ((gain[0] - 1) / 2, (gain[1] - 1) / 2))
