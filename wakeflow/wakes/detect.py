"""The public wake detector, for one ship in an array or a scene."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wakeflow.backscatter import to_power
from wakeflow.config.template import from_keywords
from wakeflow.config.wakes import WakeSettings
from wakeflow.errors import InputError
from wakeflow.wakes.records import Point, Surroundings, Wake
from wakeflow.wakes.tile import find_wake, other_ships


def detect_wake(
    image: Any,
    ship: Sequence[float] | None = None,
    *,
    method: str = "auto",
    prior: str = "gmc",
    scale: str | None = None,
    pixel_spacing: float | Sequence[float] | None = None,
    azimuth_axis: int | None = None,
    neighbours: Any = (),
    **settings: Any,
) -> Wake:
    """Find the wake of the ship at ``(row, col)``, which is the image's centre by default.

    Parameters
    ----------
    image
        A 2-D array, or a scene from ``open_scene``, of which only the ship's tile is read. NaN is no data.
    method
        "auto", "paper", "graziano" or "log-hough". Only "auto" can be trusted to say "no wake".
    prior
        "gmc", "l1", "lp", "tv", "nuclear" or "cauchy".
    scale
        "amplitude", "power" or "db". By default integers are amplitude and floats are power.
    pixel_spacing
        Metres per pixel, or (per row, per column). It sizes the tile and bounds the apex search.
    azimuth_axis
        0 if azimuth runs down the rows, which is the default for arrays; 1 if along the columns.
    neighbours
        The (row, col) of other ships. Bright ones are found without this.
    settings
        Any key of the configuration's ``wakes`` section, such as ``false_alarm_rate``.
    """
    chosen = from_keywords(WakeSettings, {"method": method, "prior": prior, **settings})
    overrides = _overrides(pixel_spacing, azimuth_axis)
    if not _is_scene(image):
        power = to_power(image, scale)
        position = _position(ship, power.shape)
        return find_wake(
            power, position, chosen, Surroundings(neighbours=other_ships(position, neighbours), **overrides)
        )

    # Imported here so that arrays do not pay for the readers.
    from wakeflow.config.land import LandSettings
    from wakeflow.scenes.dataset import product_of
    from wakeflow.scenes.land.mask import load_land
    from wakeflow.wakes.in_scene import find_scene_wake, scene_surroundings

    if scale not in (None, "power"):
        raise InputError("a scene is already power; give scale to open_scene instead")
    product = product_of(image)
    position = _position(ship, product.shape)
    surroundings = scene_surroundings(product, position, chosen, other_ships(position, neighbours))
    land = load_land(LandSettings(), product)
    return find_scene_wake(product, position, chosen, replace(surroundings, **overrides), land)


def _is_scene(image: Any) -> bool:
    """A dataset, or one variable of a scene, which keeps its geometry in the ``acquisition`` coordinate."""
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(image, xarray.DataArray):
        return "acquisition" in image.coords
    return xarray is not None and isinstance(image, xarray.Dataset)


def _overrides(pixel_spacing: float | Sequence[float] | None, azimuth_axis: int | None) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    if azimuth_axis is not None:
        if azimuth_axis not in (0, 1):
            raise InputError(f"azimuth_axis must be 0 or 1, not {azimuth_axis!r}")
        overrides["azimuth_deg"] = 90.0 if azimuth_axis else 180.0
    if pixel_spacing is not None:
        spacing = np.atleast_1d(pixel_spacing)
        is_pair = spacing.dtype.kind in "iuf" and spacing.shape in ((1,), (2,))
        if not is_pair or not (np.isfinite(spacing) & (spacing > 0)).all():
            raise InputError(f"pixel_spacing must be one or two positive numbers, not {pixel_spacing!r}")
        overrides["pixel_spacing_m"] = (float(spacing[0]), float(spacing[-1]))
    return overrides


def _position(ship: Sequence[float] | None, shape: tuple[int, ...]) -> Point:
    if ship is None:
        return (shape[0] - 1) / 2, (shape[1] - 1) / 2
    try:
        row, col = map(float, ship)
    except (TypeError, ValueError):
        raise InputError(f"ship must be (row, col), not {ship!r}") from None
    if not (math.isfinite(row + col) and -0.5 <= row < shape[0] and -0.5 <= col < shape[1]):
        raise InputError(f"the ship at row {row:g}, col {col:g} is outside the {shape[0]} × {shape[1]} image")
    return min(row, shape[0] - 1), min(col, shape[1] - 1)
