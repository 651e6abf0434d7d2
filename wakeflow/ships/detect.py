"""Find the ships in one image, in the calling thread."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wakeflow.backscatter import to_power
from wakeflow.config.land import LandSettings
from wakeflow.config.scenes import SceneSettings
from wakeflow.config.ships import ShipSettings
from wakeflow.config.template import from_keywords
from wakeflow.io.rasters.colour import GreyRaster
from wakeflow.io.rasters.raster import ArrayRaster
from wakeflow.scenes.calibration import ScaleCalibration
from wakeflow.scenes.land.mask import load_land
from wakeflow.scenes.open import open_product
from wakeflow.scenes.product import Band, Product
from wakeflow.ships.blocks import WHITE, merge_blocks, plan_blocks, search_block


def detect_ships(
    image: Any,
    *,
    scale: str | None = None,
    pixel_spacing: float | tuple[float, float] | None = None,
    azimuth_axis: int | None = None,
    land: str | os.PathLike[str] | None = "coastline",
    land_buffer_m: float | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Find the ships in a 2-D array, a DataArray or a scene from ``open_scene``.

    Parameters
    ----------
    image
        In a bare array, integers are amplitude, floats are power, and NaN or masked pixels are no data.
    scale
        "amplitude", "power" or "db", to override that.
    pixel_spacing
        Metres per pixel, or per row and per column, for an image without georeferencing.
    azimuth_axis
        Accepted as for ``detect_wake``. The search treats both axes alike.
    land, land_buffer_m
        For a georeferenced image: "coastline", a mask file or None, and how much sea to leave out around it.
    **settings
        ``false_alarm_rate``, ``min_contrast_db``, ``min_brightness``, ``max_length_m`` and ``polarisation``.

    Returns
    -------
    One row a ship, sorted by position: ``row``, ``col``, ``length_px``, ``width_px``, ``axis_deg`` (clockwise
    from image up), ``length_m``, ``width_m``, ``hull_axis_deg`` (from north), ``peak_db`` and ``flags``; also
    ``lon`` and ``lat`` if the image is georeferenced. What the image cannot tell is NaN.
    """
    if isinstance(pixel_spacing, np.ndarray | np.generic):
        pixel_spacing = pixel_spacing.tolist()
    ship_settings = from_keywords(ShipSettings, settings)
    land_settings = from_keywords(
        LandSettings, {"mask": "none" if land is None else os.fspath(land), "buffer_m": land_buffer_m}
    )
    scene_settings = from_keywords(
        SceneSettings, {"scale": scale, "pixel_spacing_m": pixel_spacing, "azimuth_axis": azimuth_axis}
    )
    if isinstance(image, xr.Dataset | xr.DataArray | Product | str | os.PathLike):
        product = open_product(image, settings=scene_settings)
        if pixel_spacing is not None:
            product = replace(product, stated_spacing_m=scene_settings.pixel_spacing_m)
    else:
        product = _product_of_array(image, scene_settings)
    mask = load_land(land_settings, product)
    blocks = plan_blocks(product, ship_settings, mask)
    results = (search_block(product, block, ship_settings, mask) for block in blocks)
    ships, _ = merge_blocks(product, results, ship_settings)
    if product.geolocation is not None:
        ships["lon"], ships["lat"] = product.geolocation.to_lonlat(*ships[["row", "col"]].to_numpy().T)
    return ships


def _product_of_array(image: Any, settings: SceneSettings) -> Product:
    values = np.asanyarray(image)
    power = to_power(values, settings.scale)
    band = Band(ArrayRaster(power), ScaleCalibration("power"))
    if values.dtype == np.uint8 and settings.scale in (None, "amplitude") and not np.ma.is_masked(values):
        band = Band(ArrayRaster(np.asarray(values)), ScaleCalibration("amplitude"))
    elif (gain := _picture_gain(power)) is not None:
        grey = np.rint(np.sqrt(np.fmax(power, 0)) / gain).astype(np.uint8)
        raster = GreyRaster((ArrayRaster(grey),), alpha=ArrayRaster(np.isfinite(power)))
        band = Band(raster, ScaleCalibration("amplitude", gain=gain))
    return Product(
        "image",
        "image",
        "the array",
        {"image": band},
        scale=band.calibration.scale,  # type: ignore[attr-defined]
        stated_spacing_m=settings.pixel_spacing_m,
    )


def _picture_gain(power: np.ndarray) -> float | None:
    """The amplitude of one grey level, if this is an 8-bit picture that was converted to another type."""
    gain = float(np.sqrt(np.fmax.reduce(power, axis=None, initial=0))) / WHITE
    if gain == 0:
        return None
    levels = np.sqrt(np.fmax(power.ravel()[:: power.size // 5000 + 1], 0)) / gain
    is_whole = np.abs(levels - np.rint(levels)).max() < 0.01 and np.unique(np.rint(levels)).size > 4
    return gain if is_whole or abs(gain - 1) < 1e-4 else None
