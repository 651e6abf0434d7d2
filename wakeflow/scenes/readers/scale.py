"""Whether a plain raster holds amplitude, power or decibels."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from wakeflow.backscatter import Scale
from wakeflow.errors import InputError
from wakeflow.geometry.grid import Window
from wakeflow.io.rasters.raster import Raster
from wakeflow.scenes.calibration import FILL_ABOVE

if TYPE_CHECKING:
    from wakeflow.scenes.readers.plain import Layer

_WORDS: dict[Scale, set[str]] = {
    "db": {"db", "decibel", "decibels"},
    "amplitude": {"amplitude"},
    "power": {"power", "intensity"},
}
_ENOUGH_VALUES = 2000
_SAMPLE_SHAPE = (4, 512)
# Fractions of the height and width: the centre first, since geocoded scenes have empty corners.
_SAMPLE_PLACES = [(r, c) for r in (0.5, 0.3, 0.7, 0.1, 0.9) for c in (0.5, 0.3, 0.7, 0.1, 0.9)]
_SMALL_IMAGE_PX = 1 << 18


def words(text: str) -> set[str]:
    return set(re.findall(r"[a-z0-9]+", text.lower()))


def find_scale(source: str, name: str, layer: "Layer") -> tuple[Scale, str]:
    """The scale, and how it is known."""
    for text in (layer.units, layer.label):
        for scale, markers in _WORDS.items():
            if markers & words(text):
                return scale, f"the metadata ({text})"
    is_integer = layer.dtype.kind != "f" and (layer.gain, layer.offset) == (1, 0)
    if is_integer and layer.dtype.kind == "u":
        return "amplitude", "the values: integers"

    def decoded(raw: np.ndarray, _: Window) -> np.ndarray:
        is_fill = (raw == layer.no_data) | (raw == 0) | (np.abs(raw) > np.float32(FILL_ABOVE))
        return np.where(is_fill, np.nan, raw * layer.gain + layer.offset)

    values = sample_values(layer.raster, decoded)
    low, middle = np.percentile(values, (1, 50)) if values.size else (0, 0)
    # Noise subtraction leaves power a little below zero; nothing but decibels goes far below.
    if low >= 0 or (not is_integer and low > -max(0.1, middle / 4)):
        if is_integer:
            return "amplitude", "the values: integers"
        if words(name) & _WORDS["amplitude"]:
            return "amplitude", "the file's name"
        if not (words(name) & _WORDS["db"] and 1 < middle < 100):
            return "power", "the values: floating point"
    elif low > -100 and (middle < -1 or words(name) & _WORDS["db"]):
        return "db", "the values: negative"
    raise InputError(
        f"{source}: cannot tell whether values around {middle:.3g}, reaching down to {low:.3g}, "
        "are amplitude, power or dB; set scenes.scale (and scenes.no_data, if a value marks no data)"
    )


def sample_values(raster: Raster, convert: Callable[[np.ndarray, Window], np.ndarray]) -> np.ndarray:
    """Finite converted values from a few small windows, or from all of a small image."""
    height, width = raster.shape
    windows = [Window(0, height, 0, width)]
    if height * width > _SMALL_IMAGE_PX:
        corners = [
            (int(r * height), max(int(c * width) - _SAMPLE_SHAPE[1] // 2, 0)) for r, c in _SAMPLE_PLACES
        ]
        windows = [Window(r, r + _SAMPLE_SHAPE[0], c, c + _SAMPLE_SHAPE[1]) for r, c in corners]
    found = np.empty(0)
    for window in (each.clipped(raster.shape) for each in windows):
        values = convert(raster.read(window), window)
        found = np.r_[found, values[np.isfinite(values)]]
        if found.size >= _ENOUGH_VALUES:
            break
    return found
